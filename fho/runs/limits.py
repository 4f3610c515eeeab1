"""The sizes past which a run is refused."""

MAX_BYTES = 256 * 2**20  # of a file, and of a workbook once unpacked
MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384
MAX_FILES = 2_000  # tables in a folder
MAX_RUNS = 10_000  # in one file or folder: six 1536-well plates. More means that {run} stands on the wrong column
HEAD_ROWS = 500  # within so many rows,
HEAD_BYTES = 2**20  # and so many bytes, of the top, the likeliest row is a header. Further down it must plainly be one
