"""The sizes past which a run is refused."""

MAX_BYTES = 256 * 2**20  # of a file, and of a workbook once unpacked
MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384
MAX_FILES = 2_000  # tables in a folder
HEAD_ROWS = 500  # the header lies within so many rows,
HEAD_BYTES = 2**20  # and so many bytes, of the top
