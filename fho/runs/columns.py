"""Read the cells of one series: its readings, their own sds, or the marks of its events."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, takewhile

import numpy as np

from fho.runs.cells import Numbers, as_text, is_missing, quoted
from fho.runs.headers import TIERS, Match, find, split_unit
from fho.runs.run import Selection
from fho.runs.table import Body, Table

SHOWN = 5  # faults of one column; the rest are counted
_UNMARKED = {"0", "0.0", "0,0", "0.00", "0,00", "false", "no", "off"}


@dataclass(frozen=True)
class Found:
    """A series in a table."""

    selection: Selection
    match: Match
    sd: Match | None = None
    outside_block: bool = False  # the table is not the one that [data] block names, and its file has none that is


@dataclass(frozen=True)
class Column:
    header: str
    match: Match
    values: np.ndarray  # one for each timed row; NaN where there is no sample
    spread: np.ndarray
    faults: Sequence[str] = ()  # of the whole column
    unreadable: Mapping[int, str] = field(default_factory=dict)  # the fault of a cell, by its place among `values`
    unit: str = ""
    outside_block: bool = False

    @classmethod
    def unread(cls, table: Table, found: Found) -> "Column":
        header, none = table.label(found.match.places[0]), np.empty(0)
        return cls(header, found.match, none, none, outside_block=found.outside_block)

    @property
    def filled(self) -> bool:
        return bool(self.faults or self.unreadable) or not np.isnan(self.values).all()


def read_column(found: Found, table: Table, body: Body, timed: np.ndarray, numbers: Callable[[int], Numbers]) -> Column:
    if found.selection.kind == "marks":
        cells = compress(body.cells[found.match.places[0]], timed)
        marked = np.array([not is_missing(cell) and as_text(cell).casefold() not in _UNMARKED for cell in cells])
        return replace(Column.unread(table, found), values=np.where(marked, 1.0, np.nan), spread=np.zeros(len(marked)))
    column = _readings(found.selection.column, found.match, table, body, timed, numbers)
    column = replace(column, outside_block=found.outside_block)
    if found.selection.lognormal:  # a detection limit's spread is in the unit of the readings
        column = replace(column, spread=column.spread / np.where(column.values > 0, column.values, 1.0))
    name = found.selection.sd_column
    if name is None or not column.filled:
        return column
    if found.sd is None:
        fault = f'{table.name}: no column "{name}" beside {column.header}, which sd_column asks for.'
        return replace(column, faults=[*column.faults, fault], values=np.full(len(column.values), np.nan))
    sd = _readings(name, found.sd, table, body, timed, numbers)
    sampled, stated = ~np.isnan(column.values), sd.values > 0
    unreadable = {i: fault for i, fault in sd.unreadable.items() if sampled[i]}
    rows = np.flatnonzero(timed)
    for i in np.flatnonzero(sampled & ~stated).tolist() if found.selection.needs_sd and not sd.faults else []:
        cell = as_text(body.cells[found.sd.places[0]][rows[i]])
        cause = f"the sd {quoted(cell)} is not above 0" if not np.isnan(sd.values[i]) else "the reading has no sd"
        way_out = "Correct the cell, or give the measurement an sd."
        unreadable.setdefault(i, f"{table.cell(body.rows[rows[i]], sd.header)}: {cause}. {way_out}")
    values = column.values.copy()
    values[slice(None) if sd.faults else list(unreadable)] = np.nan
    return replace(
        column,
        values=values,
        spread=np.hypot(column.spread, np.where(stated, sd.values, 0.0)),
        faults=[*column.faults, *sd.faults],
        unreadable=dict(sorted({**column.unreadable, **unreadable}.items())),
    )


def _readings(
    name: str, match: Match, table: Table, body: Body, timed: np.ndarray, numbers: Callable[[int], Numbers]
) -> Column:
    filled = [j for j in match.places if not all(map(is_missing, compress(body.cells[j], timed)))]
    place = (filled or match.places)[0]
    header, read = table.label(place), numbers(place)
    if any(not np.array_equal(numbers(j).values[timed], read.values[timed], equal_nan=True) for j in filled[1:]):
        names = _told_apart(name, match, table)
        fault = (
            f"{table.name}: columns {' and '.join(str(j + 1) for j in filled[:SHOWN])} are each filled and answer to "
            f'"{name}". Choose one with ' + " or ".join(f'column = "{names[j]}"' for j in filled[:SHOWN]) + "."
        )
        return Column(header, match, np.full(timed.sum(), np.nan), read.spread[timed], [fault])
    among_timed = np.cumsum(timed) - 1
    unreadable = {
        int(among_timed[i]): f"{table.cell(body.rows[i], header)}: {cause}"
        for i, cause in read.unreadable.items()
        if timed[i]
    }
    beneath = [] if table.across else table.beneath(place)  # beside a well's name stands what it holds
    unit = split_unit(table.headers[place])[1] or "".join(beneath[-1:]).strip("()[]")
    return Column(header, match, read.values[timed], read.spread[timed], (), unreadable, unit)


def merged_header(found: Found, table: Table, others: Collection[str]) -> list[str]:
    """A warning, if the name is that of a header over several sub-headers, of which only the first is read."""
    first, name = found.match.places[0], found.selection.column
    rest = takewhile(lambda j: not table.headers[j] and table.beneath(j), range(first + 1, len(table.headers)))
    names = [TIERS.join([table.headers[first], *table.beneath(j)[:1]]) for j in (first, *rest)]
    if len(names) < 2 or not table.beneath(first) or not find(name, table.headers, others, table.file):
        return []
    choices = " or ".join(f'column = "{x}"' for x in names[:SHOWN])
    return [f'{table.name}: "{name}" stands over {len(names)} columns, and the first was read. Choose with {choices}.']


def _told_apart(name: str, match: Match, table: Table) -> dict[int, str]:
    """A name for each of several columns that answer to one."""
    whole = {j: table.headers[j] for j in match.places}
    tiered = {j: TIERS.join([table.headers[j], *table.beneath(j)[:1]]) for j in match.places}
    numbered = {j: f"{name}#{k}" for k, j in enumerate(match.places, start=1)}
    return next(names for names in (whole, tiered, numbered) if len(set(names.values())) == len(names))
