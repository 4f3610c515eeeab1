"""Read only the lines that were appended to a text file.

What a cell means can depend on other rows, as its decimal mark does. So the new lines are read in an abridged file,
under the file's top and its last lines, and are taken only if all of those come out as they did in the whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fho.runs.columns import Column
from fho.runs.decoding import raw_lines
from fho.runs.extracts import Extract, extract_file
from fho.runs.files import File
from fho.runs.run import Request
from fho.runs.stamps import Stamps

CONTEXT = 50  # lines of data from each end. A quoted cell spans no more.
# Some doubts take all the rows, such as whether two vessels share the table. To read them all each time that the file
# has grown by this factor adds a constant to the mean cost of a row.
REREAD = 1.1


@dataclass(frozen=True)
class Growing:
    """A file that has been read. Its abridgement is `top`, then `tail`, with `omitted` lines left out between."""

    data: bytes
    extracts: tuple[Extract, ...]
    top: Sequence[bytes]
    omitted: int
    tail: Sequence[bytes]
    limit: float  # bytes

    @classmethod
    def of(cls, file: File, extracts: tuple[Extract, ...]) -> "Growing | None":
        """None unless it is one long table that is in use."""
        firsts = [int(extract.rows[0]) for extract in extracts if len(extract.rows)]
        if not firsts or len(file.data) < file.size or not all(e.appendable and not e.failure for e in extracts):
            return None
        lines, height = raw_lines(file.data), min(firsts) + CONTEXT
        if (omitted := len(lines) - height - CONTEXT) <= 0:
            return None
        return cls(file.data, extracts, lines[:height], omitted, lines[-CONTEXT:], REREAD * len(file.data))

    def grown(self, file: File, request: Request) -> "Growing | None":
        """None where the file must be read whole: an earlier byte has changed, or the new lines raise a doubt."""
        if len(file.data) < file.size or len(file.data) > self.limit or not file.data.startswith(self.data):
            return None
        short = b"".join([*self.top, *self.tail, file.data[len(self.data) :]])
        found = extract_file(replace(file, data=short, size=len(short)), request)
        if len(found) != len(self.extracts):
            return None
        extracts = tuple(filter(None, map(self._extended, self.extracts, found)))
        if len(extracts) < len(found):
            return None
        below = raw_lines(short)[len(self.top) :]
        omitted = self.omitted + len(below) - CONTEXT
        return replace(self, data=file.data, extracts=extracts, omitted=omitted, tail=below[-CONTEXT:])

    def _extended(self, whole: Extract, short: Extract) -> Extract | None:
        doubts = {*short.faults, *short.warnings} - {*whole.faults, *whole.warnings}
        if doubts or short.failure or not short.appendable or short.columns.keys() != whole.columns.keys():
            return None
        height = len(self.top)
        rows = np.where(short.rows > height, short.rows + self.omitted, short.rows)
        shared = np.flatnonzero((whole.rows <= height) | (whole.rows > height + self.omitted))
        count = int(rows.searchsorted(height + self.omitted + len(self.tail), "right"))
        if not len(rows) and not len(shared):  # `where` keeps none of these lines
            return whole
        if _understanding(short) != _understanding(whole) or not np.array_equal(rows[:count], whole.rows[shared]):
            return None
        pairs = list(zip(_arrays(whole), _arrays(short), strict=True))
        if not all(np.array_equal(old[shared], new[:count], equal_nan=True) for old, new in pairs):
            return None
        goes_back = (np.diff(pairs[0][1][max(count - 1, 0) :]) < 0).any()
        if goes_back or any(_is_doubtful(column, count) for column in short.columns.values()):
            return None
        joined = (np.concatenate([old, new[count:]]) for old, new in pairs)
        if isinstance(whole.times, Stamps):
            times = replace(whole.times, day_first=next(joined), month_first=next(joined), offset=next(joined))
        return replace(
            whole,
            rows=np.concatenate([whole.rows, rows[count:]]),
            times=times if isinstance(whole.times, Stamps) else next(joined),
            time_cells=[*whole.time_cells, *short.time_cells[count:]],
            columns={name: replace(x, values=next(joined), spread=next(joined)) for name, x in whole.columns.items()},
        )


def _understanding(extract: Extract) -> object:
    columns = [(column.header, column.match, column.unit, list(column.faults)) for column in extract.columns.values()]
    times = extract.times.dotted if isinstance(extract.times, Stamps) else (extract.counts_in, extract.unit_assumed)
    return extract.form, list(extract.headers), extract.time_header, times, columns


def _arrays(extract: Extract) -> list[np.ndarray]:
    """All that it has for each row."""
    t = extract.times
    times = [t.day_first, t.month_first, t.offset] if isinstance(t, Stamps) else [t]
    return [*times, *(array for column in extract.columns.values() for array in (column.values, column.spread))]


def _is_doubtful(column: Column, count: int) -> bool:
    """Other rows may settle a new cell that cannot be read, and which of two columns of one name is the filled one."""
    return len(column.match.places) > 1 or max(column.unreadable, default=-1) >= count
