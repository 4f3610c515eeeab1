"""A Run from the extracts of its tables."""

from collections.abc import Mapping, Sequence

import numpy as np

from fho.runs.clock import align
from fho.runs.describing import describe, is_emptied, left_alone, missing, no_rows, unmatched_keys
from fho.runs.extracts import Extract, abridged
from fho.runs.joining import Part, join
from fho.runs.run import Request, Run
from fho.runs.timing import list_headers


def assemble(
    name: str, extracts: Sequence[Extract], others: Sequence[str], request: Request, growing: bool = False
) -> tuple[Run, list[str]]:
    """The Run of all that can be read, and the faults in the rest. `others` are the files that are no tables."""
    holders, warnings = {}, _misnamed_overlays(name, [*others, *(extract.file for extract in extracts)])
    for series in request.columns:
        holders[series], passed_over = _holders(series, extracts)
        warnings += passed_over
    places = sorted({k for own in holders.values() for k in own})
    tables = [extracts[k] for k in places]
    clock = align(tables, request, growing)
    t, notes = dict(zip(places, clock.t, strict=True)), dict(zip(places, clock.notes, strict=True))
    used: dict[int, dict[str, np.ndarray]] = {k: {} for k in places}
    for series, own in holders.items():
        for k in own:
            filled = ~np.isnan(extracts[k].columns[series].values)
            used[k][series] = clock.window.used(t[k], filled, request.selection(series))

    lacking = [
        series for series, own in holders.items() if not (own or (places and request.selection(series).optional))
    ]
    faults = [missing(name, series, extracts, others, request) for series in lacking]
    faults += unmatched_keys(name, tables, request)
    for k in places:
        faults += _table_faults(extracts[k], used[k])
        warnings += extracts[k].warnings
    faults += clock.faults
    columns, units = {}, dict[str, str]()
    for series, own in holders.items():
        selection = request.selection(series)
        parts = [Part.of(extracts[k], series, t[k], used[k][series], selection) for k in own]
        columns[series], conflicts, doubts = join(series, selection.column, parts)
        faults += conflicts
        warnings += doubts
        units[series] = next((extracts[k].columns[series].unit for k in own if len(t[k])), "")
        if own and all(is_emptied(extracts[k]) for k in own):
            cause = no_rows(extracts[own[0]], request.where)
            warnings += [] if cause in faults else [f"{cause} If the tables' labels differ, give them all in a list."]

    readings: list[str] = []
    for k, extract in enumerate(extracts):
        readings += describe(extract, used[k], t[k], notes[k], request) if k in t else [left_alone(extract)]
    readings += [f"Left alone, as no tables of measurements: {list_headers(others)}."] if others else []
    run = Run(name, columns, tuple(dict.fromkeys(warnings + clock.warnings)), tuple(readings), clock.start, units)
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
    having = {k: e for k, e in having.items() if not e.columns[column].outside_block} or having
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


def _table_faults(extract: Extract, used: Mapping[str, np.ndarray]) -> list[str]:
    if extract.failure:
        return [extract.failure]
    if not len(extract.rows) and not extract.faults and not extract.filters:
        return [f"{extract.name}: the table is empty. It has a header, but no rows with a time under it."]
    faults = list(extract.faults)
    for series, rows in used.items():
        column = extract.columns[series]
        cells = [fault for i, fault in column.unreadable.items() if rows[i]]
        faults += [*column.faults, *abridged(cells, f"{extract.name}, column {column.header}")]
    return faults
