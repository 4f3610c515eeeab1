"""What one table holds of a request, read with no regard to the run's other files.

Faults are recorded, not raised: whether one matters depends on the other tables, and on who is asking.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, groupby

import numpy as np

from fho.errors import InputError
from fho.process.sources import Where
from fho.runs.cells import Cell, Marks, Numbers, as_text, is_missing, quoted, read_numbers
from fho.runs.columns import SHOWN, Column, Found, merged_header, read_column
from fho.runs.files import File
from fho.runs.pooling import case_twins, pooled_series, possible_labels
from fho.runs.run import Request
from fho.runs.selection import find_column, in_block, label_columns, select_rows
from fho.runs.stamps import Stamps
from fho.runs.table import Body, Stacking, Table, is_value
from fho.runs.timing import NoTime, Timing, list_headers, named_time, read_timing, time_candidates

SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|avg|median|min|max|std|stdev|sd)\W*", re.IGNORECASE)
UNCALCULATED = "because no spreadsheet program has calculated the workbook"


@dataclass(frozen=True)
class Extract:
    """The series that share one selection of a table's rows."""

    name: str
    file: str
    form: str = ""
    headers: Sequence[str] = ()
    sheet: str | None = None
    guessed_encoding: bool = False
    stacking: Stacking = field(default_factory=Stacking)
    across: bool = False
    tiered: Sequence[str] = ()  # names such as `OD / Value`
    columns: Mapping[str, Column] = field(default_factory=dict)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))  # those that have a time
    times: Stamps | np.ndarray = field(default_factory=lambda: np.empty(0))
    time_header: str = ""
    time_cells: Sequence[Cell] = ()
    time_named: bool = False  # by [data] time
    counts_in: int | None = None  # the length of the unit that its elapsed numbers are written in, in microseconds
    unit_assumed: bool = False  # nothing states that unit
    where: Where = field(default_factory=dict)  # as far as the table has its columns
    filters: Mapping[str, str] = field(default_factory=dict)  # those columns, with the values found
    failure: str = ""  # why none of it can be read
    untimed: bool = False
    faults: Sequence[str] = ()
    warnings: Sequence[str] = ()
    stale: bool = False  # its file cannot be read now, and this is what it last held

    @property
    def appendable(self) -> bool:
        """Whether lines added to its file are rows added to it."""
        return self.stacking.alone and not self.across and self.sheet is None


def extract_file(file: File, request: Request) -> list[Extract]:
    try:
        return extract_tables(file.tables(request.clues, request.sheet, request.encoding), request)
    except InputError as error:
        return [Extract(file.label, file.name, failure=str(error))]


def extract_tables(tables: Sequence[Table], request: Request) -> list[Extract]:
    """From the tables of one file. With no series requested, the times alone."""
    extracts = []
    for _, sheet in groupby(tables, lambda table: table.sheet):
        stack = list(sheet)
        found = {series: locate(series, stack, request) for series in request.columns}
        for k, table in enumerate(stack):
            extracts += _extracts(table, {series: own[k] for series, own in found.items() if k in own}, request)
    return extracts


def locate(series: str, stack: Sequence[Table], request: Request) -> dict[int, Found]:
    """A series in the tables of one file or sheet, by their places. `[data] block` passes over a lone table."""
    selection = request.selection(series)
    block = request.block if selection.block is None else selection.block
    chosen = {id(table) for table in (stack if block is None else in_block(stack, block))}
    found = {}
    for k, table in enumerate(stack):
        eligible = id(table) in chosen or not chosen
        match = find_column(selection.column, table, request.names) if eligible else None
        if match and len(label_columns(table, selection.where)) == len(selection.where):
            sd = find_column(selection.sd_column, table, request.names) if selection.sd_column else None
            found[k] = Found(selection, match, sd, outside_block=not chosen)
    return found if chosen or (selection.block is None and len(found) == 1) else {}


def _extracts(table: Table, found: Mapping[str, Found], request: Request) -> list[Extract]:
    blank = Extract(
        table.name, table.file, table.form, table.headers, table.sheet, table.guessed_encoding, table.stacking
    )
    if not request.columns:
        return [blank] if table.across else [_guarded(blank, table, {}, request.where, request)]
    groups: dict[str, dict[str, Found]] = {}
    for series, own in found.items():
        times = time_candidates(table, request, beside=own.match.places[0])
        groups.setdefault(repr([own.selection.where, times]), {})[series] = own
    blank = replace(blank, across=table.across, tiered=[] if found else [name for _, name in table.tiered])
    wheres = [{**request.where, **next(iter(group.values())).selection.where} for group in groups.values()]
    return [_guarded(blank, table, *group, request) for group in zip(groups.values(), wheres, strict=True)] or [blank]


def _guarded(blank: Extract, table: Table, found: Mapping[str, Found], where: Where, request: Request) -> Extract:
    try:
        return _read(blank, table, found, where, request)
    except InputError as error:
        columns = {series: Column.unread(table, own) for series, own in found.items()}
        return replace(blank, columns=columns, failure=str(error), untimed=isinstance(error, NoTime))


def _read(blank: Extract, table: Table, found: Mapping[str, Found], where: Where, request: Request) -> Extract:
    filters = label_columns(table, where)
    wanted = sorted({place for own in found.values() for place in own.match.places})
    sds = [place for own in found.values() if own.sd for place in own.sd.places]
    candidates = time_candidates(table, request, beside=wanted[0] if wanted else 0)
    used = [*wanted, *sds, *candidates, *filters.values()]
    labels = possible_labels(table, used, bool(filters)) if found else []
    body, unlabelled = select_rows(table, table.take(sorted({0, *used, *labels})), filters, where, wanted)
    read = [body.cells[j] for j in {0, *used}]
    around = cache(lambda: Marks.of(chain(*table.sample, *read)))
    numbers: Callable[[int], Numbers] = cache(lambda place: read_numbers(body.cells[place], request.decimal, around))
    if any(not is_missing(cell) for cell in chain(*read)):
        timing = read_timing(table, body, candidates, request, numbers)
    else:
        timing = Timing((), np.full(len(body.rows), np.nan), "", "")
    timed, times = timing.readable, timing.times[timing.readable]
    faults, left_out = _untimed_rows(table, body, timing, wanted)
    columns = {series: read_column(own, table, body, timed, numbers) for series, own in found.items()}
    measured = {series: columns[series].values for series, own in found.items() if own.selection.kind != "marks"}
    kept = body[timed]
    order = times.order if isinstance(times, Stamps) else times
    pooled = pooled_series(table, kept, labels, order, measured, bool(filters))
    pooled += [warning for place in filters.values() for warning in case_twins(table, kept, place, order)]
    numeric = [place for own in found.values() if own.selection.kind != "marks" for place in own.match.places]
    commas = ", decimal commas" if any(numbers(place).comma for place in numeric) else ""
    time_header = " and ".join(table.label(place) for place in timing.places)
    uncalculated = _uncalculated(table, body, [*wanted, *sds, *timing.places])
    # A row without its time is a fault, and this is its cause.
    faults = [*_uncalculated(table, body, timing.places), *faults] if faults else faults
    doubts = [*uncalculated, *pooled, *(x for own in found.values() for x in merged_header(own, table, request.names))]
    return replace(
        blank,
        form=f"{table.form}{commas}" + (f"; time from {time_header} ({timing.form})" if timing.places else ""),
        columns=columns,
        rows=kept.rows,
        times=times,
        time_header=time_header,
        time_cells=kept.cells[timing.places[0]] if isinstance(times, Stamps) else (),
        time_named=named_time(table, request) is not None,
        counts_in=timing.unit,
        unit_assumed=timing.unit_assumed,
        where={key: where[key] for key in filters},
        filters={key: _held(table, place) if not len(body.rows) else "" for key, place in filters.items()},
        faults=abridged([*body.faults, *faults], table.name),
        warnings=[*body.warnings, *timing.warnings, *unlabelled, *left_out[:SHOWN], *doubts],
    )


def abridged(faults: Sequence[str], place: str) -> list[str]:
    more = [f"{place}: {len(faults) - SHOWN:,} more like those."] if len(faults) > SHOWN else []
    return [*faults[:SHOWN], *more]


def _held(table: Table, place: int) -> str:
    return list_headers(table.labels(place)[0], 30)


def _uncalculated(table: Table, body: Body, places: Sequence[int]) -> list[str]:
    return [
        f"{table.cell(rows[0], table.label(place))}: this formula "
        + (f"and {len(rows) - 1} more have" if len(rows) > 1 else "has")
        + f" no value, {UNCALCULATED}. Open it in one, and save it. Until then, such cells count as empty."
        for place in dict.fromkeys(places)
        if (rows := body.uncalculated.get(place))
    ]


def _untimed_rows(table: Table, body: Body, timing: Timing, wanted: list[int]) -> tuple[list[str], list[str]]:
    """Faults for rows whose values have no time, and warnings for totals and footers. Comments and headers pass."""
    faults, left_out = list[str](), []
    labels = {place: {table.headers[place], *table.beneath(place)} for place in wanted}
    footer = _footer(body, timing, wanted)
    for i in np.flatnonzero(~timing.readable).tolist():
        if all(is_missing(body.cells[j][i]) or as_text(body.cells[j][i]) in labels[j] for j in wanted):
            continue
        row, first = table.cell(body.rows[i]), as_text(body.cells[0][i])
        if re.match(r"#(\s|[-+.\d]|[a-z])", first) and (0 in timing.places or first.startswith("# ")):
            continue
        if label := next(filter(SUMMARY.fullmatch, [first, *(as_text(body.cells[j][i]) for j in timing.places)]), ""):
            left_out.append(f"{row}: {quoted(label)} is a summary, not a sample, and was left out.")
        elif i >= footer:
            return faults, [*left_out, f"{table.cell(body.rows[footer])}: what follows has no times, and was left out."]
        else:
            faults.append(f"{table.cell(body.rows[i], table.label(timing.places[0]))}: {timing.cause(i, body)}")
    return faults, left_out


def _footer(body: Body, timing: Timing, wanted: list[int]) -> int:
    """Where a section of another kind begins: under the last time, after an empty row, with a heading."""
    timed, gap = np.flatnonzero(timing.readable), False
    for i in range(timed[-1] + 1 if len(timed) else len(body.rows), len(body.rows)):
        if not any(as_text(cells[i]) for cells in body.cells.values()):
            gap = True
        elif gap:
            return len(body.rows) if any(is_value(body.cells[j][i]) for j in wanted) else i
    return len(body.rows)
