"""Tables in xlsx workbooks, one to a sheet."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fho.errors import InputError, suggest
from fho.runs.cells import Cell
from fho.runs.limits import HEAD_ROWS, MAX_BYTES
from fho.runs.run import Request
from fho.runs.table import SAMPLE_ROWS, Body, Row, Table, column, find_header, split_head

_MAX_CELLS = MAX_BYTES // 8  # empty ones count, as they take memory but no room in the file


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def workbook_tables(name: str, file: str, data: bytes, size: int, request: Request) -> list[Table]:
    tables = []
    for sheet, values in read_sheets(name, data, size, request.sheet).items():
        rows = [[as_cell(value) for value in row] for row in values]
        if header := find_header(rows[:HEAD_ROWS], request, file):
            label = f'{name}, sheet "{sheet}"'
            headers, first = split_head(rows, header.place, label)
            under, sample = rows[header.place + 1 : first], rows[first : first + SAMPLE_ROWS]
            form = f"workbook, header in row {header.place + 1}"
            tables.append(Table(label, file, form, headers, under, sample, partial(_take, rows, first), sheet))
    if not tables:
        raise InputError(f"{name}: the sheet is empty, or has no header in its first {HEAD_ROWS} rows.")
    return tables


def read_sheets(name: str, data: bytes, size: int, sheet: str | int | None = None) -> dict[str, list[Sequence[Any]]]:
    """The values of the given sheet, or of every visible one."""
    import openpyxl

    try:
        if size > MAX_BYTES or sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist) > MAX_BYTES:
            raise InputError(f"{name}: unpacked, it is past the limit of {MAX_BYTES // 2**20} MB. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions, not values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
            titles = visible if sheet is None else [_title(name, sheet, book.sheetnames, visible)]
            return {title: _values(name, book[title]) for title in titles}
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer, each in its own way
        raise InputError(f"{name}: cannot read it as a workbook ({error}). Save it again as xlsx or CSV.") from None


def as_cell(value: Any) -> Cell:
    """A Python value as a number, or as the text that a CSV file would hold."""
    if isinstance(value, str):
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(timedelta(value.days, value.seconds, value.microseconds))
    return "" if value is None else str(value)


def _title(name: str, sheet: str | int, titles: list[str], visible: list[str]) -> str:
    if str(sheet) in titles:
        return str(sheet)
    if isinstance(sheet, int) and 1 <= sheet <= len(visible):
        return visible[sheet - 1]
    for title in titles:
        if title.strip().casefold() == str(sheet).strip().casefold():
            return title
    hint = "Sheets count from 1." if isinstance(sheet, int) else suggest(sheet, titles)
    raise InputError(f'{name}: data.sheet asks for "{sheet}", but its sheets are {", ".join(titles)}. {hint}')


def _values(name: str, page: Any) -> list[Sequence[Any]]:
    page.reset_dimensions()  # some programs state a wrong size
    rows, cells = [], 0
    for row in page.iter_rows(values_only=True):
        rows.append(row)
        cells += len(row) + 8
        if cells > _MAX_CELLS:
            raise InputError(f'{name}: sheet "{page.title}" is past the limit of {_MAX_CELLS:,} cells. Save it as CSV.')
    return rows


def _take(rows: Sequence[Row], first: int, places: Sequence[int]) -> Body:
    return Body(np.arange(first, len(rows)) + 1, {place: column(rows[first:], place) for place in places})
