"""What one table holds of a request, read with no regard to the run's other tables.

Faults are recorded, not raised: whether one matters depends on the other tables, and on who is asking.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, compress

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell, Marks, Numbers, as_text, is_missing, quoted, read_numbers
from fho.runs.files import File
from fho.runs.headers import Match, find, split_unit, tidy
from fho.runs.run import Request
from fho.runs.stamps import Stamps
from fho.runs.table import Body, Table
from fho.runs.timing import NoTime, Timing, list_headers, named_time, read_timing, time_candidates

_SHOWN = 5  # faults of one column; the rest are counted
_SUMMARY = re.compile(r"(totals?|sum|summe|mean|average|avg|median|min|max|std|stdev|sd)\W*", re.IGNORECASE)
_RUN_LABEL = re.compile(r"id|(run|batch|experiment|(bio)?reactor|vessel|ferment[eo]r)[ _-]?(id|no\.?|name)?", re.I)


@dataclass(frozen=True)
class Column:
    header: str
    match: Match
    values: np.ndarray  # one for each timed row; NaN where there is no sample
    spread: np.ndarray
    faults: Sequence[str] = ()
    skipped: int = 0  # unreadable cells

    @property
    def filled(self) -> bool:
        return bool(self.faults) or not np.isnan(self.values).all()


@dataclass(frozen=True)
class Extract:
    name: str
    file: str
    form: str = ""
    headers: Sequence[str] = ()
    sheet: str | None = None
    guessed_encoding: bool = False
    columns: Mapping[str, Column] = field(default_factory=dict)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))  # those that have a time
    times: Stamps | np.ndarray = field(default_factory=lambda: np.empty(0))
    time_header: str = ""
    time_cells: Sequence[Cell] = ()
    time_named: bool = False  # by [data] time
    filters: Mapping[str, str] = field(default_factory=dict)  # the `where` keys it has, with the values found
    failure: str = ""  # why none of it can be read
    untimed: bool = False
    faults: Sequence[str] = ()
    warnings: Sequence[str] = ()
    stale: bool = False  # its file cannot be read now, and this is what it last held


def extract_file(file: File, request: Request) -> list[Extract]:
    try:
        return [extract(table, request) for table in file.tables(request)]
    except InputError as error:
        return [Extract(file.label, file.name, failure=str(error))]


def extract(table: Table, request: Request) -> Extract:
    """The requested columns with their times. With no column requested, the times alone."""
    blank = Extract(table.name, table.file, table.form, table.headers, table.sheet, table.guessed_encoding)
    matches = {name: match for name in request.columns if (match := _find(name, table, request))}
    if request.columns and not matches:
        return blank
    try:
        return _read(blank, table, matches, request)
    except InputError as error:
        none = np.empty(0)
        columns = {name: Column(table.label(match.places[0]), match, none, none) for name, match in matches.items()}
        return replace(blank, columns=columns, failure=str(error), untimed=isinstance(error, NoTime))


def _find(name: str, table: Table, request: Request) -> Match | None:
    if match := find(name, table.headers, request.columns, table.file):
        return match
    with_units = [f"{h} ({''.join(table.beneath(j)[-1:]).strip('()[]')})" for j, h in enumerate(table.headers)]
    return find(name, with_units) if table.under and split_unit(name)[1] else None


def _read(blank: Extract, table: Table, matches: dict[str, Match], request: Request) -> Extract:
    filters = {key: match.places[0] for key in request.where if (match := find(key, table.headers))}
    wanted = sorted({place for match in matches.values() for place in match.places})
    candidates = time_candidates(table, request)
    labels = [] if filters else [j for j, header in enumerate(table.headers) if _RUN_LABEL.fullmatch(tidy(header))]
    whole = table.take(sorted({0, *wanted, *candidates, *filters.values(), *labels}))
    found = {key: list_headers(list(dict.fromkeys(map(as_text, whole.cells[j])))) for key, j in filters.items()}
    body, unlabelled = _select(table, whole, filters, wanted, request)
    around = cache(lambda: Marks.of(chain(*table.sample, *body.cells.values())))
    numbers = cache(lambda place: read_numbers(body.cells[place], request.decimal, around))
    if any(not is_missing(cell) for cell in chain(*body.cells.values())):
        timing = read_timing(table, body, candidates, request, numbers)
    else:
        timing = Timing((), np.full(len(body.rows), np.nan), "", "")
    timed = timing.readable
    faults, summaries = _untimed_rows(table, body, timing, wanted)
    pooled = [_pooled_runs(table, body[timed], j, timing) for j in labels if j not in wanted]
    columns = {name: _column(name, match, table, body, timed, numbers) for name, match in matches.items()}
    commas = ", decimal commas" if any(numbers(place).comma for place in wanted) else ""
    time_header = " and ".join(table.label(place) for place in timing.places)
    return replace(
        blank,
        form=f"{table.form}{commas}" + (f"; time from {time_header} ({timing.form})" if timing.places else ""),
        columns=columns,
        rows=body.rows[timed],
        times=timing.times[timed],
        time_header=time_header,
        time_cells=body[timed].cells[timing.places[0]] if isinstance(timing.times, Stamps) else (),
        time_named=named_time(table, request) is not None,
        filters=found,
        faults=abridged([*body.faults, *faults], table.name),
        warnings=[*body.warnings, *timing.warnings, *unlabelled, *summaries[:_SHOWN], *filter(None, pooled)],
    )


def abridged(faults: Sequence[str], place: str) -> list[str]:
    more = [f"{place}: {len(faults) - _SHOWN:,} more like those."] if len(faults) > _SHOWN else []
    return [*faults[:_SHOWN], *more]


def _select(
    table: Table, body: Body, filters: dict[str, int], wanted: list[int], request: Request
) -> tuple[Body, list[str]]:
    """The rows that `where` keeps, and a warning for those that it cannot place."""
    warnings = []
    for key, place in filters.items():
        cells = body.cells[place]
        equal = {cell: _equals(cell, request.where[key]) for cell in set(cells) if cell == cell}
        blank = (i for i, cell in enumerate(cells) if not as_text(cell))
        if lost := [i for i in blank if any(not is_missing(body.cells[j][i]) for j in wanted)]:
            warnings.append(
                f"{table.name}: rows with values but no {key} were left out ({len(lost)}, from row "
                f"{body.rows[lost[0]]}). Fill in {key} on every row."
            )
        body = body[np.array([equal.get(cell, False) for cell in cells], dtype=bool)]
    return body, warnings


def _pooled_runs(table: Table, body: Body, place: int, timing: Timing) -> str:
    """A warning if a column such as `ID` parts the rows into series. One that names samples has one time to a name."""
    rows = set(zip(map(as_text, body.cells[place]), *(body.cells[j] for j in timing.places), strict=True))
    names = sorted(name for name, count in Counter(row[0] for row in rows).items() if name and count > 2)
    if len(names) < 2:
        return ""
    key, first = json.dumps(table.headers[place], ensure_ascii=False), json.dumps(names[0], ensure_ascii=False)
    return (
        f"{table.name}: column {table.label(place)} holds {list_headers(names, 6)}, and all were read as one run. If "
        f"they are several, choose one under [data], as in where = {{ {key} = {first} }}."
    )


def _equals(cell: Cell, value: str | float | bool) -> bool:
    text = tidy(as_text(cell))
    if isinstance(value, str):
        return text.casefold() == tidy(value).casefold()
    if isinstance(value, bool):
        return text.casefold() in (("true", "yes", "1") if value else ("false", "no", "0"))
    try:
        return float(text.replace(",", ".")) == value
    except ValueError:
        return False


def _untimed_rows(table: Table, body: Body, timing: Timing, wanted: list[int]) -> tuple[list[str], list[str]]:
    """Faults for rows whose values have no time, and warnings for rows of totals. Comments and headers pass."""
    faults, summaries = [], []
    labels = {place: {table.headers[place], *table.beneath(place)} for place in wanted}
    for i in np.flatnonzero(~timing.readable).tolist():
        if all(is_missing(body.cells[j][i]) or as_text(body.cells[j][i]) in labels[j] for j in wanted):
            continue
        row, first = f"{table.name}, row {body.rows[i]}", as_text(body.cells[0][i])
        if re.match(r"#(\s|[-+.\d]|[a-z])", first) and (0 in timing.places or first.startswith("# ")):
            continue
        if label := next(filter(_SUMMARY.fullmatch, [first, *(as_text(body.cells[j][i]) for j in timing.places)]), ""):
            summaries.append(f"{row}: {quoted(label)} is a summary, not a sample, and was left out.")
        else:
            faults.append(f"{row}, column {table.label(timing.places[0])}: {timing.cause(i, body)}")
    return faults, summaries


def _column(
    name: str, match: Match, table: Table, body: Body, timed: np.ndarray, numbers: Callable[[int], Numbers]
) -> Column:
    filled = [j for j in match.places if not all(map(is_missing, compress(body.cells[j], timed)))]
    place = (filled or match.places)[0]
    header, read = table.label(place), numbers(place)
    if any(not np.array_equal(numbers(j).values[timed], read.values[timed], equal_nan=True) for j in filled[1:]):
        distinct = len({table.headers[j] for j in match.places}) == len(match.places)
        names = [table.headers[j] if distinct else f"{name}#{match.places.index(j) + 1}" for j in filled[:_SHOWN]]
        fault = (
            f"{table.name}: columns {' and '.join(str(j + 1) for j in filled[:_SHOWN])} are each filled and answer to "
            f'"{name}". Choose one with ' + " or ".join(f'column = "{choice}"' for choice in names) + "."
        )
        return Column(header, match, np.full(timed.sum(), np.nan), read.spread[timed], [fault])
    faults = [
        f"{table.name}, row {body.rows[i]}, column {header}: {cause}"
        for i, cause in read.unreadable.items()
        if timed[i]
    ]
    shown = abridged(faults, f"{table.name}, column {header}")
    return Column(header, match, read.values[timed], read.spread[timed], shown, len(faults))
