"""Tables in text files: CSV, TSV and columns set apart by spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell, is_number, quoted
from fho.runs.decoding import GUESSED, detect_encoding, split_lines
from fho.runs.limits import HEAD_BYTES, HEAD_ROWS, MAX_BYTES, MAX_ROWS
from fho.runs.run import Request
from fho.runs.table import SAMPLE_ROWS, Body, Header, Row, Table, filled_width, find_header, is_value, split_head

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "  ": "spaces", " ": "spaces"}
_SPACED = {"  ": re.compile(r"\s{2,}"), " ": re.compile(r"\s+")}
_WHOLE = re.compile(r"\s*[-+<]?\d+")
_FRACTION = re.compile(r"\d+(\.\d+)?([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class _Layout:
    name: str
    encoding: str
    delimiter: str
    width: int
    first_line: int  # of the data, from 0
    ends_in_notes: bool  # the last column of the full rows holds no numbers


def text_table(name: str, file: str, data: bytes, size: int, request: Request) -> Table:
    """The table in a text file. `data` may be only the head of a file whose `size` is past the limit."""
    encoding = detect_encoding(data[:HEAD_BYTES], request.encoding, [*request.columns, *request.time, *request.where])
    lines = split_lines(data[:HEAD_BYTES], encoding)[: HEAD_ROWS + SAMPLE_ROWS]
    if not any(line.strip() for line in lines):
        raise InputError(f"{name}: the file is empty. It needs a header and at least one row.")
    delimiter, header, records = _split(name, file, lines, request)
    rows = [row for _, row in records]
    headers, first = split_head(rows, header.place, name)
    sample = [row for row in rows[first : first + SAMPLE_ROWS] if filled_width(row)]
    first_line = records[first][0] - 1 if first < len(records) else len(lines)
    form = f"{encoding.replace('utf', 'UTF')}, {_DELIMITERS[delimiter]}, header in row {records[header.place][0]}"
    if first_line > records[header.place][0] and sample:
        form += f", data from row {first_line + 1}"
    if (gap := _unnamed_column(headers, sample, "".join(lines[first_line : first_line + 1]))) is not None:
        form += f", column {gap + 1} has no name"
        headers.insert(gap, "")
    ends = [row[-1] for row in sample if len(row) == len(headers)]
    layout = _Layout(name, encoding, delimiter, len(headers), first_line, bool(ends) and not any(map(is_number, ends)))
    take = partial(_take, data, size, layout)
    under = rows[header.place + 1 : first]
    return Table(name, file, form, headers, under, sample, take, guessed_encoding=encoding == GUESSED)


def _split(name: str, file: str, lines: list[str], request: Request) -> tuple[str, Header, list[tuple[int, list[str]]]]:
    """The delimiter that gives the likeliest header."""
    found: list[tuple[str, Header, list[tuple[int, list[str]]]]] = []
    for delimiter in _DELIMITERS:
        if delimiter in _SPACED and any(header.fits and header.names for _, header, _ in found):
            break
        if any(delimiter in line for line in lines):
            records = list(_records(lines, delimiter))
            header = find_header([row for _, row in records[:HEAD_ROWS]], request, file)
            if header and (delimiter not in _SPACED or _is_block(records[header.place :])):
                found.append((delimiter, header, records))
    if not found:
        raise InputError(
            f"{name}: found no header in its first {HEAD_ROWS} rows, which begin {quoted(''.join(lines[:1]))}. "
            "A table needs a row that names its time column and the others, set apart by commas, semicolons or tabs."
        )
    return max(found, key=lambda option: option[1])


def _is_block(records: list[tuple[int, list[str]]]) -> bool:
    """Whether values lie under each word, as they do not in prose."""
    header, *rows = (row for _, row in records[:6] if row)
    return any(len(row) == len(header) and 2 * sum(map(is_value, row)) >= len(row) for row in rows)


def _unnamed_column(headers: list[str], sample: Sequence[Row], first_line: str) -> int | None:
    """Where the column lies that the header skips, if every row has a field more and shows which."""
    if not sample or not headers[-1] or any(filled_width(row) > len(headers) + 1 for row in sample):
        return None
    if re.match(r'"1"[^"]{2}', first_line) and all(len(row) > len(headers) for row in sample):
        return 0  # R writes quoted row names under no header
    shifted = [len(row) == len(headers) + 1 and row[-2] == "" and is_number(row[-1]) for row in sample]
    unused = all(len(row) < len(headers) or row[len(headers) - 1] == "" for row in sample)
    return len(headers) - 1 if unused and 2 * sum(shifted) > len(sample) else None


def _records(lines: list[str], delimiter: str, first: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The fields of each row, with the number of its first line."""
    resume = first
    for i in range(first, len(lines)):
        line = lines[i]
        if i < resume:
            continue
        if delimiter in _SPACED:
            text = line.strip().removeprefix("# ").lstrip() if first == 0 else line.strip()
            yield i + 1, [field.strip('"') for field in _SPACED[delimiter].split(text)] if text else []
        elif '"' in line:
            fields, resume = _quoted_record(lines, i, delimiter)
            yield i + 1, fields
        else:
            yield i + 1, line.split(delimiter)


def _quoted_record(lines: list[str], i: int, delimiter: str) -> tuple[list[str], int]:
    """The record at line i, and the line after it. A quote that is never closed must not swallow the rows below."""
    following = (lines[j] + "\n" for j in range(i, min(i + 50, len(lines))))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True)
    try:
        fields = next(reader)
    except csv.Error:
        return lines[i].split(delimiter), i + 1
    if reader.line_num > 1 or fields[-1].endswith("\n"):
        spanned, plain = lines[i : i + reader.line_num], lines[i].split(delimiter)
        rowlike = (line.split(delimiter) for line in spanned[1:])
        if "".join(spanned).count('"') % 2 or any(len(row) == len(plain) > 1 and is_value(row[0]) for row in rowlike):
            return plain, i + 1
    return fields, i + reader.line_num


def _take(data: bytes, size: int, layout: _Layout, places: Sequence[int]) -> Body:
    name, width = layout.name, layout.width
    if size > MAX_BYTES:
        raise InputError(f"{name}: {size / 2**20:,.0f} MB is past the limit of {MAX_BYTES // 2**20} MB. Export less.")
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS:
        raise InputError(f"{name}: it is past the limit of {MAX_ROWS:,} rows. Export at a longer interval.")
    rows, faults, warnings = [], [], list[str]()
    columns: list[tuple[int, list[Cell]]] = [(place, []) for place in places]
    for number, fields in _records(split_lines(data, layout.encoding), layout.delimiter, layout.first_line):
        if len(fields) != width:
            if _is_misaligned(fields, layout):
                faults.append(
                    f"{name}, row {number}: {quoted(layout.delimiter.join(fields))} has {len(fields)} fields under "
                    f"{width} names. Put quotes round numbers with commas, or save it with semicolons or tabs."
                )
                continue
            if len(fields) > width and not warnings and any(map(is_number, fields[width:])):
                warnings.append(f"{name}, row {number}: the numbers past the last column name were left out.")
            fields += [""] * (width - len(fields))
        rows.append(number)
        for place, cells in columns:
            cells.append(fields[place])
    return Body(np.array(rows, dtype=int), dict(columns), faults, warnings)


def _is_misaligned(fields: list[str], layout: _Layout) -> bool:
    """Whether a row of the wrong length may have its values under the wrong names."""
    if layout.delimiter in _SPACED:
        return len(fields) > 1 and is_value(fields[0])
    if layout.delimiter != "," or len(fields) < layout.width or not is_number(fields[layout.width - 1]):
        return False
    if filled_width(fields) <= layout.width and not layout.ends_in_notes:  # only a trailing separator
        return False
    return any(_WHOLE.fullmatch(left) and _FRACTION.fullmatch(right) for left, right in pairwise(fields))
