"""Tables in text files: CSV, TSV and columns set apart by spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from fho.errors import InputError
from fho.process.placeholder import RUN
from fho.runs.blocks import Block, Header, find_blocks, likeliest_header, opens_with_time
from fho.runs.cells import Cell, is_number, quoted
from fho.runs.decoding import GUESSED, detect_encoding, split_lines
from fho.runs.limits import HEAD_BYTES, HEAD_ROWS, MAX_BYTES, MAX_ROWS
from fho.runs.reshape import block_table
from fho.runs.run import Clues
from fho.runs.table import SAMPLE_ROWS, Body, Row, Table, filled_width, is_value

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", "  ": "spaces", " ": "spaces"}
_SPACED = {"  ": re.compile(r"\s{2,}"), " ": re.compile(r"\s+")}
_COMMENT = re.compile(r"^#\s+")
_WHOLE = re.compile(r"\s*[-+<]?\d+")
_FRACTION = re.compile(r"\d+(\.\d+)?([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class _Text:
    """Lines, as rows under one delimiter."""

    lines: list[str]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, first: int, stop: int) -> Iterator[tuple[int, list[str]]]:
        return _records(self.lines, self.delimiter, first, min(stop, len(self.lines)))

    def headings(self, clues: Clues) -> list[int]:
        mark = " " if self.delimiter in _SPACED else self.delimiter
        apart, digits = re.escape(mark), re.escape("-+.,:/ eETZ".replace(mark, ""))
        value = re.compile(rf'(?:^|{apart}) *("?)[-+<]?[.,]?\d[\d{digits}]*\1(?:{apart}|$)')

        def may_head(line: str) -> bool:
            return not value.search(line) or opens_with_time(line.replace('"', "").split(mark, 3)[:3], clues)

        found = [i for i, line in enumerate(self.lines) if not line[:1].isdigit() and mark in line and may_head(line)]
        return [i for i in found if not i or i not in self._continued]

    @cached_property
    def _continued(self) -> set[int]:
        """The lines that carry on a quoted field."""
        continued: set[int] = set()
        for i, line in enumerate(self.lines if self.delimiter not in _SPACED else []):
            if '"' in line and line.count('"') % 2 and i not in continued:
                continued.update(range(i + 1, _quoted_record(self.lines, i, self.delimiter)[1]))
        return continued


@dataclass(frozen=True)
class _Layout:
    name: str
    delimiter: str
    width: int
    ends_in_notes: bool  # the last column of the full rows holds no numbers
    refusal: str  # the limit that the file is past


def text_tables(name: str, file: str, data: bytes, size: int, clues: Clues, encoding: str | None) -> list[Table]:
    """The tables in a text file. `data` may be only the head of a file whose `size` is past the limit."""
    words = [part for word in (*clues.names, *clues.time, *clues.labels) for part in word.split(RUN)]
    encoding, refusal = detect_encoding(data[:HEAD_BYTES], encoding, words), _past_limits(name, data, size)
    lines = split_lines(data[:HEAD_BYTES] if refusal else data, encoding)
    if not any(line.strip() for line in lines):
        raise InputError(f"{name}: the file is empty. It needs a header and at least one row.")
    head = split_lines(data[:HEAD_BYTES], encoding) if len(data) > HEAD_BYTES else lines
    text, blocks = _split(lines, head[: HEAD_ROWS + SAMPLE_ROWS], file, clues)
    if not blocks:
        raise InputError(
            f"{name}: found no header among its rows, which begin {quoted(''.join(lines[:1]))}. "
            "A table needs a row that names its time column and the others, set apart by commas, semicolons or tabs."
        )
    return [_table(name, file, text, block, encoding, refusal) for block in blocks]


def _past_limits(name: str, data: bytes, size: int) -> str:
    if size > MAX_BYTES:
        return f"{name}: {size / 2**20:,.0f} MB is past the limit of {MAX_BYTES // 2**20} MB. Export less."
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS:
        return f"{name}: it is past the limit of {MAX_ROWS:,} rows. Export at a longer interval."
    return ""


def _table(name: str, file: str, text: _Text, block: Block, encoding: str, refusal: str) -> Table:
    form = f"{encoding.replace('utf', 'UTF')}, {_DELIMITERS[text.delimiter]}, header in row {block.place + 1}"
    if block.across is not None and refusal:
        raise InputError(refusal)
    if block.first > block.place + 1 and block.sample:
        form += f", data from row {block.first + 1}"
    headers, first_line = list(block.headers), "".join(text.lines[block.first : block.first + 1])
    if block.across is None and (gap := _unnamed_column(headers, block.sample, first_line)) is not None:
        form += f", column {gap + 1} has no name"
        headers.insert(gap, "")
    ends = [row[-1] for row in block.sample if len(row) == len(headers)]
    layout = _Layout(name, text.delimiter, len(headers), bool(ends) and not any(map(is_number, ends)), refusal)
    read = partial(_read, text.lines, block, layout)
    return block_table(name, file, form, text, block, headers, read, guessed_encoding=encoding == GUESSED)


def _split(lines: list[str], head: list[str], file: str, clues: Clues) -> tuple[_Text, list[Block]]:
    """By the delimiter that gives the likeliest header near the top, or else one that gives a wanted header later."""
    found: dict[str, Header] = {}
    for delimiter in _DELIMITERS:
        if delimiter in _SPACED and any(header.fits and header.names for header in found.values()):
            break
        if any(delimiter in line for line in head):
            records = list(_records(head, delimiter, 0, len(head)))
            header = likeliest_header(records[:HEAD_ROWS], clues, file)
            if header and (delimiter not in _SPACED or _is_block([x for x in records if x[0] >= header.place])):
                found[delimiter] = header
    likeliest = max(found, key=found.__getitem__, default=None)
    options: list[tuple[_Text, list[Block]]] = []
    for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter != likeliest):
        if delimiter != likeliest and delimiter in _SPACED and any(some for _, some in options):
            break
        text = _Text(lines, delimiter)
        blocks = find_blocks(text, clues, file, found[delimiter] if delimiter == likeliest else None)
        if delimiter != likeliest and delimiter in _SPACED:
            blocks = [block for block in blocks if _is_block(list(text.rows(block.place, block.place + 6)))]
        if any(block.wanted for block in blocks):
            return text, blocks
        options.append((text, blocks))
    return max(options, key=lambda option: any(block.evident for block in option[1]))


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


def _records(lines: list[str], delimiter: str, first: int, stop: int) -> Iterator[tuple[int, list[str]]]:
    """The fields of each row, with the place of its first line."""
    resume = first
    for i in range(first, stop):
        line = lines[i]
        if i < resume:
            continue
        if delimiter in _SPACED:
            text = _COMMENT.sub("#", line.strip())
            yield i, [field.strip('"') for field in _SPACED[delimiter].split(text)] if text else []
        elif '"' in line:
            fields, resume = _quoted_record(lines, i, delimiter)
            yield i, fields
        else:
            yield i, line.split(delimiter)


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


def _read(lines: list[str], block: Block, layout: _Layout, places: Sequence[int]) -> Body:
    name, width, spaced = layout.name, layout.width, layout.delimiter in _SPACED
    if layout.refusal:
        raise InputError(layout.refusal)
    rows, faults, warnings = [], [], list[str]()
    columns: list[tuple[int, list[Cell]]] = [(place, []) for place in places]
    for i, fields in _records(lines, layout.delimiter, block.first, block.stop):
        number = i + 1
        if spaced and lines[i].lstrip().startswith("# "):
            continue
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
