"""A table of any origin: its names, a sample of its rows, and its columns, which are split from the rows once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, filterfalse, islice

import numpy as np

from fho.runs.cells import Cell, as_text, is_missing, is_number
from fho.runs.headers import TIERS
from fho.runs.stamps import is_clock, is_stamp

Row = Sequence[Cell]
SAMPLE_ROWS = 50
_PASSES = 2  # over the rows for some columns. A table that is asked for yet more has a column for each of many runs


@dataclass(frozen=True)
class Body:
    """Some columns of the rows under the header."""

    rows: np.ndarray  # the number of each row, as an editor or a spreadsheet shows it
    cells: dict[int, Sequence[Cell]]
    faults: list[str] = field(default_factory=list)  # rows that were left out
    warnings: list[str] = field(default_factory=list)
    uncalculated: dict[int, list[int]] = field(default_factory=dict)  # by column, the rows of formulas with no value

    def __getitem__(self, kept: np.ndarray) -> "Body":
        if kept.all():
            return self
        places = np.flatnonzero(kept).tolist()
        cells: dict[int, Sequence[Cell]] = {j: [column[i] for i in places] for j, column in self.cells.items()}
        return replace(self, rows=self.rows[kept], cells=cells)


@dataclass(frozen=True)
class Stacking:
    """A table's place among those of its file or sheet."""

    number: int = 1
    titles: tuple[str, ...] = ()  # the rows above its header, its title first
    alone: bool = True
    repeats: tuple[int, ...] = ()  # the rows at which its header comes again

    @property
    def title(self) -> str:
        return self.titles[0] if self.titles else ""


@dataclass
class Table:
    """A header with a sample of the rows under it. Only the columns asked of `take` are read in full."""

    name: str  # in messages: "F4/offline.csv"
    file: str
    form: str  # how it was understood
    headers: Sequence[str]
    under: Sequence[Row]  # rows of sub-headers and units
    sample: Sequence[Row]
    read: Callable[[Sequence[int]], Body]
    height: int
    over: Row = ()  # a banner
    stacking: Stacking = field(default_factory=Stacking)
    across: bool = False  # time runs along a row of the file, so its columns are the rows here
    sheet: str | None = None
    guessed_encoding: bool = False
    _taken: list[Body] = field(default_factory=list)
    _labels: dict[int, tuple[list[str], np.ndarray]] = field(default_factory=dict)

    def take(self, places: Iterable[int]) -> Body:
        places = list(places)
        known = {j: cells for body in self._taken for j, cells in body.cells.items()}
        if missing := [j for j in places if j not in known]:
            if len(self._taken) >= _PASSES:
                missing = [j for j in range(len(self.headers)) if j not in known]
            self._taken.append(self.read(missing))
            known |= self._taken[-1].cells
        return replace(self._taken[0], cells={j: known[j] for j in places})

    def labels(self, place: int) -> tuple[list[str], np.ndarray]:
        """The distinct texts of a column, and which of them each row has."""
        if place not in self._labels:
            self._labels[place] = distinct(self.take([place]).cells[place])
        return self._labels[place]

    def label(self, place: int) -> str:
        return self.headers[place] or f"{place + 1}"

    def beneath(self, place: int) -> list[str]:
        return [text for text in map(as_text, column(self.under, place)) if text]

    @cached_property
    def tiered(self) -> list[tuple[int, str]]:
        """Each column under its names of two tiers, such as `OD / Value`. A merged cell stands over those after it."""
        names = []
        banner = header = ""
        for j, own in enumerate(self.headers):
            above = as_text(self.over[j]) if j < len(self.over) else ""
            banner, header = above or banner, own or (header if self.beneath(j) else "")
            tiers = [tier for tier in (banner, header, *self.beneath(j)) if tier]
            names += [(j, TIERS.join(some)) for count in (2, 3) for some in combinations(tiers, count)]
        return names

    @cached_property
    def clocked(self) -> set[int]:
        """The columns that begin with stamps or clock times."""
        first = (islice(filterfalse(is_missing, column(self.sample, j)), 5) for j in range(len(self.headers)))
        return {j for j, cells in enumerate(first) if any(is_stamp(cell) or is_clock(cell) for cell in cells)}

    @cached_property
    def discrete(self) -> dict[int, bool]:
        """The named columns that begin mostly filled, with words (True) or with whole numbers (False)."""
        found = {}
        for j in (j for j, header in enumerate(self.headers) if header):
            texts = [as_text(cell) for cell in column(self.sample, j) if not is_missing(cell)]
            whole = all(text.removesuffix(".0").isdecimal() for text in texts)
            if 2 * len(texts) > len(self.sample) and (whole or not any(map(is_value, texts))):
                found[j] = not whole
        return found

    def cell(self, number: int, label: str = "") -> str:
        return cell_place(self.name, number, label, self.across)


def cell_place(table: str, number: int, label: str, across: bool) -> str:
    """Where a cell is in its file, for a message."""
    numbered, named = ("column", "row") if across else ("row", "column")
    return f"{table}, {numbered} {number}" + (f", {named} {label}" if label else "")


def distinct(cells: Sequence[Cell]) -> tuple[list[str], np.ndarray]:
    codes: dict[str, int] = {}
    rows = [codes.setdefault(text, len(codes)) for text in map(as_text, cells)]
    return list(codes), np.array(rows, dtype=int)


def column(rows: Iterable[Row], place: int) -> list[Cell]:
    return [row[place] if place < len(row) else "" for row in rows]


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_stamp(cell) or is_clock(cell)


def filled_width(row: Row) -> int:
    return next((j + 1 for j in reversed(range(len(row))) if as_text(row[j])), 0)
