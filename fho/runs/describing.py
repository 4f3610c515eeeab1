"""In words: how each table was understood, and why a series or a key was not found."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fho.errors import suggest
from fho.process.sources import Where, spell_where
from fho.runs.cells import quoted
from fho.runs.extracts import Extract
from fho.runs.headers import TIERS, find, split_unit
from fho.runs.run import Request
from fho.runs.timing import list_headers


def missing(name: str, series: str, extracts: Sequence[Extract], others: Sequence[str], request: Request) -> str:
    readable = list({extract.name: extract for extract in extracts if extract.headers}.values())
    failures = [extract.failure for extract in extracts if not extract.headers][:10]
    if not readable:
        holds = f" It holds only {list_headers(others)}." if others else ""
        return " ".join(failures) or f"{name}: the folder has no table (csv, tsv, txt, dat or a workbook).{holds}"
    selection, asker = request.selection(series), request.columns[series]
    place, column = readable[0].name if len(readable) == 1 and not failures else name, selection.column
    block = request.block if selection.block is None else selection.block
    if holding := [extract for extract in readable if find(column, extract.headers, table=extract.file)]:
        for key in selection.where:
            if not any(find(key, extract.headers) for extract in holding):
                column, asker, readable = key, f"{asker.removesuffix('.column')}.where", holding
                break
        else:
            if block is not None:
                asking = f", which {asker} asks for" if asker else ""
                tables = "; ".join(extract.name for extract in holding[:10])
                return f'{place}: no block {quoted(str(block))} holds "{column}"{asking}. It is in {tables}.'
    headers = [header for extract in readable for header in extract.headers if header]
    tiered = [name for extract in readable for name in extract.tiered] if TIERS in column else []
    nearest = suggest(column, tiered or [*headers, *(split_unit(header)[0] for header in headers)])
    lines = [f'{place}: no column "{column}"{f", which {asker} asks for" if asker else ""}.']
    lines += [nearest] if nearest.startswith("Did you") else []
    lines += [f"Found in {extract.name}: {list_headers(extract.headers)}." for extract in readable[:10]]
    if selection.kind == "samples" and not nearest.startswith("Did you") and any(x.columns for x in readable):
        lines.append(f"If this run lacks it, set {request.columns[series]}.optional = true.")
    if not column.isascii() and any(extract.guessed_encoding for extract in readable):
        lines.append('If those look garbled, name the code page under [data], as in encoding = "cp1251".')
    return " ".join([*lines, *(f"Not read: {failure}" for failure in failures)])


def unmatched_keys(name: str, tables: Sequence[Extract], request: Request) -> Iterator[str]:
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
    if all(column.outside_block for table in tables for column in table.columns.values()):
        names = "; ".join(dict.fromkeys(table.name for table in tables))
        yield f"{name}: no block {quoted(str(request.block))}, which data.block asks for. The columns are in {names}."
    for key in request.where:
        if not any(key in table.filters for table in tables):
            yield f'{name}: no column "{key}", which data.where asks for. {suggest(key, headers)} {found}'
    shared = [table for table in tables if table.filters.keys() & request.where.keys()]
    for filtered in (shared, tables):
        if filtered and all(is_emptied(table) for table in filtered):
            yield no_rows(filtered[0], request.where)
            return


def is_emptied(table: Extract) -> bool:
    return bool(table.filters) and not len(table.rows) and not table.faults


def no_rows(table: Extract, shared: Where) -> str:
    asked = " and ".join(f"{key} = {list(x) if isinstance(x, tuple) else x!r}" for key, x in table.where.items())
    held = "; ".join(f"{key} holds {values or 'nothing'}" for key, values in table.filters.items())
    asker = "data.where" if table.where.keys() <= shared.keys() else "where"
    return f"{table.name}: no row has {asked}, which {asker} asks for. {held}."


def describe(
    extract: Extract, used: Mapping[str, np.ndarray], t: np.ndarray, note: str, request: Request
) -> Iterator[str]:
    """`used` has, for each series that the table supplies, the rows that count."""
    if is_emptied(extract):
        yield f"{extract.name}: left alone, as no row has {spell_where(extract.where)}."
        return
    timed = ~np.isnan(t)
    span = f"t = {t[timed].min():.6g} to {t[timed].max():.6g} {request.time_unit}" if timed.any() else "no times"
    rows = _count(timed.sum(), "row") + (f" with {spell_where(extract.where)}" if extract.where else "") + f", {span}"
    yield f"{extract.name}: {'; '.join(filter(None, [extract.form, note, rows]))}."
    for series, rows_used in used.items():
        column, selection = extract.columns[series], request.selection(series)
        filled = rows_used & ~np.isnan(column.values)
        counts = {
            "below a detection limit": 0 if selection.sd_column else (column.spread[filled] > 0).sum(),
            "before t = 0": (t[filled] < 0).sum(),
            "left out by from, until or skip": (timed & ~rows_used & ~np.isnan(column.values)).sum(),
            "empty cells skipped": np.isnan(column.values).sum() - len(column.unreadable),
            "unreadable cells skipped": len(column.unreadable),
        }
        details = "".join(f"; {what}: {count:,}" for what, count in counts.items() if count)
        header = column.header if column.header == selection.column else f'{column.header} (for "{selection.column}")'
        sds = f", with their sds in {selection.sd_column}" if selection.sd_column else ""
        yield f"{extract.name}, column {header}: {_count(filled.sum(), 'sample')}{sds}{details}."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def left_alone(extract: Extract) -> str:
    if extract.untimed:
        return f"{extract.name}: left alone, as it has no time column."
    if extract.columns:
        return f"{extract.name}: left alone, as another table supplies {list_headers(list(extract.columns))}."
    if extract.failure:
        return f"{extract.name}: left alone, {extract.failure.removeprefix(extract.name).lstrip(':, ')}"
    return f"{extract.name}: left alone, as nothing is asked of it ({list_headers(extract.headers, 12)})."
