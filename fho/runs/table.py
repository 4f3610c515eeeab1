"""A table of any origin, and how its header is found among title, unit and data rows."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell, as_text, is_number
from fho.runs.headers import find, is_timelike, time_unit
from fho.runs.limits import MAX_COLUMNS
from fho.runs.run import Request
from fho.runs.stamps import is_clock, is_stamp

Row = Sequence[Cell]
SAMPLE_ROWS = 50
_GLANCE = 100  # cells of a row that tell what kind of row it is
_TITLE_ROWS = 20  # further down, a row of words is a header only if data follows it


@dataclass(frozen=True)
class Body:
    """Some columns of the rows under the header."""

    rows: np.ndarray  # the number of each row, as an editor or a spreadsheet shows it
    cells: dict[int, Sequence[Cell]]
    faults: list[str] = field(default_factory=list)  # rows that were left out
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, kept: np.ndarray) -> "Body":
        if kept.all():
            return self
        places = np.flatnonzero(kept).tolist()
        cells: dict[int, Sequence[Cell]] = {j: [column[i] for i in places] for j, column in self.cells.items()}
        return Body(self.rows[kept], cells, self.faults, self.warnings)


@dataclass(frozen=True)
class Table:
    """A header with a sample of the rows under it. Only the columns asked of `take` are read in full."""

    name: str  # in messages: "F4/offline.csv"
    file: str
    form: str  # how it was understood
    headers: Sequence[str]
    under: Sequence[Row]  # rows of units and the like
    sample: Sequence[Row]
    take: Callable[[Sequence[int]], Body]
    sheet: str | None = None
    guessed_encoding: bool = False

    def label(self, place: int) -> str:
        return self.headers[place] or f"{place + 1}"

    def beneath(self, place: int) -> list[str]:
        return [text for text in map(as_text, column(self.under, place)) if text]


@dataclass(frozen=True, order=True)
class Header:
    """A row that may be the header. The greater is the likelier."""

    names: int  # how many of the requested columns it has; time counts as one
    fits: bool  # whether data of its width follows
    words: int
    height: int  # minus its place, so that the first of two equal rows wins

    @property
    def place(self) -> int:
        return -self.height


def column(rows: Iterable[Row], place: int) -> list[Cell]:
    return [row[place] if place < len(row) else "" for row in rows]


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_stamp(cell) or is_clock(cell)


def filled_width(row: Row) -> int:
    return next((j + 1 for j in reversed(range(len(row))) if as_text(row[j])), 0)


def find_header(rows: Sequence[Row], request: Request, file: str) -> Header | None:
    """The likeliest header among the first rows of a table."""
    best = None
    wide = [(i, row) for i, row in enumerate(rows) if len(row) > 1]
    is_data = cache(lambda k: any(map(is_value, wide[k][1][:_GLANCE])))
    for k, (i, row) in enumerate(wide):
        words = [cell for cell in row[:MAX_COLUMNS] if isinstance(cell, str) and _is_word(cell)]
        if not words or (k > 0 and 2 * len(words) < sum(cell != "" for cell in row)):
            continue
        data = next((wide[below][1] for below in range(k + 1, min(k + 6, len(wide))) if is_data(below)), ())
        if (not data and k >= _TITLE_ROWS) or (k > 0 and any(map(is_stamp, row[:_GLANCE]))):
            continue
        headers = [as_text(cell) for cell in row[:MAX_COLUMNS]]
        if sum(map(bool, headers)) < 2 and headers[0]:
            continue
        names = sum(find(name, headers, table=file) is not None for name in request.columns)
        timed = any(find(name, headers) for name in request.time) or any(map(is_timelike, words))
        if best is not None and names + timed < best.names:
            continue
        fits = filled_width(data) - 1 <= len(row) and filled_width(row) <= len(data) and not any(map(is_stamp, row))
        candidate = Header(names + timed, fits, sum(not is_value(word) for word in words), -i)
        best = candidate if best is None else max(best, candidate)
    return best


def split_head(rows: Sequence[Row], place: int, name: str) -> tuple[list[str], int]:
    """The names in the header at `place`, and the place of the first row that is not units or the like."""
    headers = [as_text(cell) for cell in rows[place]]
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"{name}: {len(headers):,} columns is past the limit of {MAX_COLUMNS:,}. Export fewer.")
    headers[0] = re.sub(r"^#\s*(?=\w)", "", headers[0])  # numpy.savetxt writes its header as a comment
    times = [j for j, header in enumerate(headers) if is_timelike(header)]
    first, skipped = place + 1, 0
    while first < len(rows) and skipped < 4:
        row = rows[first]
        labels = [as_text(row[j]) for j in times if j < len(row)]
        if any(map(is_value, row)) and not any(time_unit(x) and not any(map(str.isdigit, x)) for x in labels):
            break
        first, skipped = first + 1, skipped + bool(filled_width(row))
    return headers, first


def _is_word(cell: str) -> bool:
    return cell.lstrip()[:1] not in "0123456789-+.<"
