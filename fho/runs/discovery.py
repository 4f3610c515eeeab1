"""The runs in a file or a folder: all the texts that `{run}` can stand for."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from fho.errors import InputError
from fho.process.placeholder import RUN, stands_for
from fho.process.sources import Label, Where
from fho.runs.cells import Cell, is_missing, is_number
from fho.runs.describing import missing
from fho.runs.extracts import SUMMARY, Extract, extract_tables
from fho.runs.headers import TIERS, WELL, is_timelike, names_table, split_unit, tidy
from fho.runs.limits import MAX_RUNS
from fho.runs.reader import Export
from fho.runs.run import Clues, Request, Selection
from fho.runs.selection import bare_title, find_column, in_block, label_columns, rows_with
from fho.runs.stamps import is_duration
from fho.runs.table import Table, is_value
from fho.runs.timing import list_headers, time_candidates

Names = dict[str, str]  # by their case-folded form, as labels and headers match in any case


def run_names(export: Export, request: Request, clues: Clues) -> list[str]:
    """In natural order. The measurements tell which runs there are; inputs and events only where they do not."""
    files = list(export.tables(replace(request, sheet=None) if _varies(request.sheet) else request, clues))
    tables = [table for found in files if isinstance(found, list) for table in found]
    stacks = [list(stack) for _, stack in groupby(tables, lambda table: (table.file, table.sheet))]
    for measured in (True, False):
        selections = [x for x in map(request.selection, request.columns) if (x.kind == "samples") == measured]
        names: Names = {}
        for selection in selections:
            for stack in stacks:
                for found in _in_stack(selection, stack, request):
                    names = found | names
        if len(names) > MAX_RUNS:
            raise InputError(
                f"{export.name}: {RUN} stands for {len(names):,} runs, which is past the limit of {MAX_RUNS:,}. "
                f"They begin {list_headers(list(names.values()), 5)}. Is it on the right column?"
            )
        if names:
            return sorted(names.values(), key=natural_order)
    raise InputError(_none_found(export.name, files, request))


def natural_order(name: str) -> list[tuple[str, int, str]]:
    """A2 before A10."""
    parts = re.findall(r"(\D*)(\d*)", name.casefold())
    return [(text, len(digits.lstrip("0")), digits.lstrip("0")) for text, digits in parts]


def _varies(value: object) -> bool:
    return RUN in str(value)


def _named(names: Sequence[str | None]) -> Names:
    return {name.casefold(): name for name in reversed(names) if name}


def _in_stack(selection: Selection, stack: Sequence[Table], request: Request) -> Iterator[Names]:
    """For each table that holds the series, the names that fit every `{run}` which bears on that table."""
    block = request.block if selection.block is None else selection.block
    if block is not None and not _varies(block):
        stack = in_block(stack, block) or (stack if selection.block is None else [])
    where = {**request.where, **selection.where}
    for table in stack:
        filters = label_columns(table, where)
        if not selection.where.keys() <= filters.keys() or not time_candidates(table, request):
            continue
        values: Sequence[int]
        if _varies(selection.column):
            fits, values = [_in_headers(selection.column, table, request)], ()
        elif match := find_column(selection.column, table, request.names):
            fits, values = [], match.places[:1]
        else:
            continue
        if table.sheet is not None and _varies(request.sheet):
            fits.append(_named([stands_for(str(request.sheet), table.sheet.strip())]))
        if _varies(block) and (len(stack) > 1 or table.stacking.title):
            fits.append(_in_titles(str(block), table))
        fits += [_in_labels(table, key, filters, where, request, values) for key in filters if _varies(where[key])]
        if fits:
            yield {folded: name for folded, name in fits[0].items() if all(folded in other for other in fits)}


def _in_titles(template: str, table: Table) -> Names:
    titles = table.stacking.titles or ([str(table.stacking.number)] if template == RUN else [])
    names = (stands_for(bare_title(template), bare_title(title)) for title in titles)
    return _named([next(filter(None, names), None)])


def _in_headers(template: str, table: Table, request: Request) -> Names:
    """Among the columns of numbers, other than time, labels and those that the formulation names more closely."""
    files, _, rest = template.partition(":")
    if rest and names_table(files, table.file) and ("." in files or "*" in files):
        if _varies(files):
            found = stands_for(files.strip(), table.file, wildcards=True)
            return _named([found] if found and find_column(rest.replace(RUN, found), table) else [])
        template = rest
    closer = [x for x in (*request.names, *request.where) if len(x.replace(RUN, "")) > len(template.replace(RUN, ""))]
    closer = [name for name in closer if name.rpartition(":")[2] != template or not _varies(name)]
    taken = {j for name in closer if (match := find_column(name, table)) for j in match.places}
    taken |= {*time_candidates(table, request), *(j for j, header in enumerate(table.headers) if is_timelike(header))}
    spelt = table.tiered if TIERS in template else list(enumerate(table.headers))
    spelt = [(j, tidy(text)) for j, text in spelt if j not in taken]
    short = {j: name for j, text in reversed(spelt) if (name := stands_for(tidy(template), split_unit(text)[0]))}
    whole = {j: name for j, text in reversed(spelt) if (name := stands_for(tidy(template), text))}
    # What looks like a unit may be all that tells the columns apart, as in "Well (1)" and "Well (2)".
    names = whole | short if len(set(short.values())) >= len(set(whole.values())) else short | whole
    cells = table.take([0, *names]).cells
    numeric = {j for j in names if _holds_numbers(cells[j])}
    # On a plate, a well with nothing but faults is a run too. One that is empty was not read.
    if any(WELL.fullmatch(names[j]) for j in numeric):
        numeric |= {j for j, name in names.items() if WELL.fullmatch(name) and not all(map(is_missing, cells[j]))}
    chosen = {j: names[j] for j in sorted(numeric)}
    runs = _numbered(chosen, names) if template.endswith(RUN) and TIERS not in template else list(chosen.values())
    spellings = Counter(name.casefold() for name in set(runs))  # of headers, the exact one wins, so a is not A
    return {name if spellings[name.casefold()] > 1 else name.casefold(): name for name in runs}


def _numbered(chosen: Mapping[int, str], names: Mapping[int, str]) -> list[str]:
    """Replicates under one name are `WT#1` and `WT#2`, as `column` picks them."""
    counts, seen, numbers = Counter(chosen.values()), Counter[str](), {}
    for j in sorted(names):
        seen[names[j]] += 1
        numbers[j] = seen[names[j]]
    return [f"{name}#{numbers[j]}" if counts[name] > 1 else name for j, name in chosen.items()]


def _holds_numbers(cells: Sequence[str | float]) -> bool:
    """A well that overflows its reader is a run with a fault. A column of notes is none."""
    filled = (cell for cell in cells if not is_missing(cell))
    first = [cell for cell, _ in zip(filled, range(20), strict=False)]
    return bool(first) and (is_number(first[0]) or 2 * sum(map(is_number, first)) > len(first))


def _in_labels(
    table: Table, key: str, filters: dict[str, int], where: Where, request: Request, values: Sequence[int]
) -> Names:
    """A run whose readings all lack a time is listed too, so that its fault is told."""
    times = time_candidates(table, request)
    cells = table.take([0, *times, *values, *filters.values()]).cells
    texts, codes = table.labels(filters[key])
    kept = np.ones(len(codes), dtype=bool)
    for other in (other for other in filters if not _varies(where[other])):
        kept &= rows_with(table, filters[other], where[other])
    labels: set[int] = set()  # a repeated header, a footer and a row of totals have no time
    for i, code in zip(np.flatnonzero(kept).tolist(), codes[kept].tolist(), strict=True):
        if code in labels:
            continue
        untimed = all(is_missing(cells[j][i]) for j in times) and not SUMMARY.fullmatch(texts[code])
        timed = any(is_value(cells[j][i]) or is_duration(cells[j][i]) for j in times)
        if timed or (untimed and i > 0 and any(is_number(cells[j][i]) for j in values) and _is_filled(cells, i - 1)):
            labels.add(code)
    value = where[key]
    listed: Sequence[Label] = value if isinstance(value, tuple) else [value]
    templates = sorted((tidy(str(x)) for x in listed if _varies(x)), key=len, reverse=True)
    fixed = {tidy(str(x)).casefold() for x in listed}
    own = [tidy(texts[code]) for code in sorted(labels) if not is_missing(texts[code])]
    own = [text for text in own if text.casefold() not in fixed]
    return _named([next(filter(None, (stands_for(x, text) for x in templates)), None) for text in own])


def _is_filled(cells: Mapping[int, Sequence[Cell]], row: int) -> bool:
    return any(not is_missing(column[row]) for column in cells.values())


def _none_found(name: str, files: Sequence[list[Table] | Extract], request: Request) -> str:
    plain = replace(request, sheet=None, block=None, where={})
    extracts = [x for found in files for x in ([found] if isinstance(found, Extract) else extract_tables(found, plain))]
    for series in request.columns:
        if request.selection(series).column != RUN and not any(series in extract.columns for extract in extracts):
            return missing(name, series, extracts, [], plain)
    found = " ".join(x.failure or f"Found in {x.name}: {list_headers(x.headers, 30)}." for x in extracts[:10])
    return f"{name}: there is nothing that {RUN} can stand for. Check the keys that hold it. {found}"
