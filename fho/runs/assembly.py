"""A Run from the extracts of its tables."""

from collections.abc import Iterator, Sequence

import numpy as np

from fho.errors import suggest
from fho.runs.clock import align
from fho.runs.extracts import Extract
from fho.runs.headers import split_unit
from fho.runs.joining import Part, join
from fho.runs.run import Request, Run
from fho.runs.timing import list_headers


def assemble(
    name: str, extracts: Sequence[Extract], others: Sequence[str], request: Request, growing: bool = False
) -> tuple[Run, list[str]]:
    """The Run of all that can be read, and the faults in the rest. `others` are the files that are no tables."""
    holders, warnings = {}, _misnamed_overlays(name, [*others, *(extract.file for extract in extracts)])
    for column in request.columns:
        holders[column], passed_over = _holders(column, extracts)
        warnings += passed_over
    supplies = [[column for column in holders if k in holders[column]] for k in range(len(extracts))]
    used = [k for k, columns in enumerate(supplies) if columns]
    tables = [extracts[k] for k in used]
    clock = align(tables, request, growing)
    t = dict(zip(used, clock.t, strict=True))

    faults = [_missing(name, column, extracts, others, request) for column in holders if not holders[column]]
    faults += _unmatched_keys(name, tables, request)
    for k in used:
        faults += _table_faults(extracts[k], supplies[k])
        warnings += extracts[k].warnings
    faults += clock.faults
    columns = {}
    for column, places in holders.items():
        columns[column], conflicts, doubts = join(column, [Part.of(extracts[k], column, t[k]) for k in places])
        faults += conflicts
        warnings += doubts

    notes = dict(zip(used, clock.notes, strict=True))
    readings: list[str] = []
    for k, extract in enumerate(extracts):
        readings += _describe(extract, supplies[k], t[k], notes[k], request) if k in t else [_left_alone(extract)]
    readings += [f"Left alone, as no tables of measurements: {list_headers(others)}."] if others else []
    run = Run(name, columns, tuple(dict.fromkeys(warnings + clock.warnings)), tuple(readings), clock.start)
    return run, list(dict.fromkeys(faults))


def _misnamed_overlays(name: str, files: Sequence[str]) -> list[str]:
    """Notepad adds .txt unseen, and the run would be estimated without its own settings."""
    return [
        f"{name}/{file} was not used. If it holds this run's settings, rename it to run.toml."
        for file in files
        if file.lower().startswith("run.toml") and file.lower().endswith((".toml", ".txt"))
    ]


def _holders(column: str, extracts: Sequence[Extract]) -> tuple[list[int], list[str]]:
    """The tables to read a column from, and a warning for each other one that seems to hold it."""
    having = {k: e for k, e in enumerate(extracts) if column in e.columns}
    timed = {k: e for k, e in having.items() if not e.untimed} or having
    timed = {k: e for k, e in timed.items() if len(e.rows) or e.faults or e.failure or e.filters} or timed
    # Headers that differ only by a unit are one column. One in another case may be another quantity.
    folded = {k: e.columns[column].match.rank > 1 for k, e in timed.items()}
    best = [k for k in timed if folded[k] == min(folded.values())]
    warnings = [
        f'{e.name}: its column {e.columns[column].header} was not taken for "{column}", because '
        + ("the table has no time column." if e.untimed else f"{extracts[best[0]].name} has that very name.")
        for k, e in having.items()
        if k not in best and (e.columns[column].filled or (e.untimed and e.file != extracts[best[0]].file))
    ]
    return best, warnings


def _missing(name: str, column: str, extracts: Sequence[Extract], others: Sequence[str], request: Request) -> str:
    readable = [extract for extract in extracts if extract.headers]
    failures = [extract.failure for extract in extracts if not extract.headers][:10]
    if not readable:
        holds = f" It holds only {list_headers(others)}." if others else ""
        return " ".join(failures) or f"{name}: the folder has no table (csv, tsv, txt, dat or xlsx).{holds}"
    headers = [header for extract in readable for header in extract.headers if header]
    whole = {split_unit(header)[0]: header for header in headers}
    nearest = suggest(column, [*headers, *whole])
    asker = f", which {request.columns[column]} asks for" if request.columns[column] else ""
    lines = [f'{readable[0].name if len(extracts) == 1 else name}: no column "{column}"{asker}.']
    lines += [nearest] if nearest.startswith("Did you") else []
    lines += [f"Found in {extract.name}: {list_headers(extract.headers)}." for extract in readable[:10]]
    if not column.isascii() and any(extract.guessed_encoding for extract in readable):
        lines.append('If those look garbled, name the code page under [data], as in encoding = "cp1251".')
    return " ".join([*lines, *(f"Not read: {failure}" for failure in failures)])


def _unmatched_keys(name: str, tables: Sequence[Extract], request: Request) -> Iterator[str]:
    """Faults for the `[data]` keys that fit none of the tables used."""
    headers = [header for table in tables for header in table.headers if header]
    if not tables or any(table.failure and not table.untimed for table in tables):
        return
    found = f"Found: {list_headers(headers)}."
    if request.time and not any(table.time_named for table in tables):
        first = request.time[0]
        yield f'{name}: no column "{first}", which data.time asks for. {suggest(first, headers)} {found}'
    if any(table.failure for table in tables):
        return
    for key in request.where:
        if not any(key in table.filters for table in tables):
            yield f'{name}: no column "{key}", which data.where asks for. {suggest(key, headers)} {found}'
    filtered = [table for table in tables if table.filters]
    if filtered and not any(len(table.rows) or table.faults for table in filtered):
        asked = " and ".join(f"{key} = {request.where[key]!r}" for key in filtered[0].filters)
        held = "; ".join(f"{key} holds {values or 'nothing'}" for key, values in filtered[0].filters.items())
        yield f"{filtered[0].name}: no row has {asked}, which data.where asks for. {held}."


def _table_faults(extract: Extract, columns: Sequence[str]) -> list[str]:
    if extract.failure:
        return [extract.failure]
    if not len(extract.rows) and not extract.faults and not extract.filters:
        return [f"{extract.name}: the table is empty. It has a header, but no rows with a time under it."]
    return [*extract.faults, *(fault for column in columns for fault in extract.columns[column].faults)]


def _describe(extract: Extract, columns: Sequence[str], t: np.ndarray, note: str, request: Request) -> Iterator[str]:
    timed = ~np.isnan(t)
    span = f"t = {t[timed].min():.6g} to {t[timed].max():.6g} {request.time_unit}" if timed.any() else "no times"
    chosen = " and ".join(f"{key} = {request.where[key]}" for key in extract.filters)
    rows = _count(timed.sum(), "row") + (f" with {chosen}" if chosen else "") + f", {span}"
    yield f"{extract.name}: {'; '.join(filter(None, [extract.form, note, rows]))}."
    for name in columns:
        column = extract.columns[name]
        filled = timed & ~np.isnan(column.values)
        counts = {
            "below a detection limit": (column.spread[filled] > 0).sum(),
            "before t = 0": (t[filled] < 0).sum(),
            "empty cells skipped": np.isnan(column.values).sum() - column.skipped,
            "unreadable cells skipped": column.skipped,
        }
        details = "".join(f"; {what}: {count:,}" for what, count in counts.items() if count)
        header = column.header if column.header == name else f'{column.header} (for "{name}")'
        yield f"{extract.name}, column {header}: {_count(filled.sum(), 'sample')}{details}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _left_alone(extract: Extract) -> str:
    if extract.untimed:
        return f"{extract.name}: left alone, as it has no time column."
    if extract.columns:
        return f"{extract.name}: left alone, as another table supplies {list_headers(list(extract.columns))}."
    if extract.failure:
        return f"{extract.name}: left alone, {extract.failure.removeprefix(extract.name).lstrip(':, ')}"
    return f"{extract.name}: left alone, as none of its columns is needed ({list_headers(extract.headers, 12)})."
