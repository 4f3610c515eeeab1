"""Tables in workbooks: xlsx, strict or not, xlsm, xlsb, xls and ods."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fho.errors import InputError, suggest
from fho.runs.blocks import Block, find_blocks, likeliest_header, opens_with_time
from fho.runs.cells import Cell, is_number
from fho.runs.limits import HEAD_ROWS, MAX_BYTES
from fho.runs.reshape import block_table
from fho.runs.run import Clues
from fho.runs.sheet_xml import Place, SheetFacts, sheet_facts
from fho.runs.table import Body, Row, Table, column, is_value

_MAX_CELLS = MAX_BYTES // 8  # empty ones count, as they take memory but no room in the file
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _Contents(NamedTuple):
    rows: list[Any]
    uncalculated: list[Place]  # formulas that have no value
    merged: list[tuple[Place, Place]]  # the first and the last cell of each


@dataclass(frozen=True)
class _Sheet:
    cells: list[list[Cell]]

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, first: int, stop: int) -> Iterator[tuple[int, Row]]:
        return ((i, self.cells[i]) for i in range(first, min(stop, len(self.cells))))

    def headings(self, clues: Clues) -> list[int]:
        def may_head(row: Row) -> bool:
            return opens_with_time(row, clues) or (sum(cell != "" for cell in row) > 1 and not any(map(is_value, row)))

        return [i for i, row in enumerate(self.cells) if len(row) > 1 and isinstance(row[0], str) and may_head(row)]


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def workbook_tables(name: str, file: str, data: bytes, size: int, clues: Clues, sheet: str | int | None) -> list[Table]:
    tables = []
    for title, (values, uncalculated, merged) in _sheets(name, data, size, sheet).items():
        grid = _Sheet([[value if type(value) in (float, str) else _as_cell(value) for value in row] for row in values])
        label = f'{name}, sheet "{title}"'
        for block in find_blocks(grid, clues, file, likeliest_header(list(grid.rows(0, HEAD_ROWS)), clues, file)):
            form, read = (
                f"workbook, header in row {block.place + 1}",
                partial(_read, grid.cells, block, uncalculated, merged),
            )
            tables.append(block_table(label, file, form, grid, block, block.headers, read, uncalculated, sheet=title))
    if not tables:
        raise InputError(f"{name}: the sheet is empty, or has no row that names its time column and the others.")
    return tables


def read_sheets(name: str, data: bytes, size: int, sheet: str | int | None = None) -> dict[str, list[Sequence[Any]]]:
    """The values of the given sheet, or of every visible one."""
    sheets = _sheets(name, data, size, sheet).items()
    return {title: [[None if x == "" else _elapsed(x) for x in row] for row in rows] for title, (rows, *_) in sheets}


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


def _as_cell(value: Any) -> Cell:
    return as_cell(_elapsed(value))


def _elapsed(value: Any) -> Any:
    """A duration of a day or more, formatted as a time of day, comes as a date in the first year of the calendar."""
    if not isinstance(value, date):
        return value
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    if moment.year == 1904:
        return moment - datetime(1904, 1, 1)
    if moment.year > 1900:
        return moment
    if (moment.month, moment.day) == (2, 28):  # spreadsheets count a 29 February that 1900 did not have
        return "day 59 or 60: format the column as [h]:mm"
    return moment - datetime(1899, 12, 31 if moment.month < 3 or moment.year < 1900 else 30)


@contextmanager
def _opening(name: str) -> Iterator[None]:
    from python_calamine import PasswordError

    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError:
        raise InputError(f"{name}: the workbook has a password. Save it without one.") from None
    except BaseException as error:  # each layer fails in its own way, and a panic in Rust is no Exception
        raise InputError(f"{name}: cannot read it as a workbook ({error}). Save it again as xlsx or CSV.") from None


def _sheets(name: str, data: bytes, size: int, sheet: str | int | None) -> dict[str, _Contents]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _opening(name):
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(_ZIP) and size <= MAX_BYTES else None
        if size > MAX_BYTES or (archive and sum(part.file_size for part in archive.filelist) > MAX_BYTES):
            raise InputError(f"{name}: unpacked, it is past the limit of {MAX_BYTES // 2**20} MB. Save it as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
        visible = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
        sheets = {}
        for title in visible if sheet is None else [_title(name, sheet, book.sheet_names, visible)]:
            facts = sheet_facts(archive, title) if archive else SheetFacts()
            _check_size(name, title, facts.cells)
            page = book.get_sheet_by_name(title)
            _check_size(name, title, (page.end[0] + 1) * (page.end[1] + 1) if page.end else 0)
            rows: list[Any] = page.to_python(skip_empty_area=False)
            for (i, j), text in facts.errors.items():
                rows += [[] for _ in range(i + 1 - len(rows))]
                rows[i] += [""] * (j + 1 - len(rows[i]))
                rows[i][j] = text
            sheets[title] = _Contents(rows, facts.uncalculated, page.merged_cell_ranges or [])
        return sheets


def _check_size(name: str, title: str, cells: int) -> None:
    if cells > _MAX_CELLS:
        raise InputError(f'{name}: sheet "{title}" is past the limit of {_MAX_CELLS:,} cells. Save it as CSV.')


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


def _read(
    cells: Sequence[Row],
    block: Block,
    uncalculated: Sequence[Place],
    merged: Sequence[tuple[Place, Place]],
    places: Sequence[int],
) -> Body:
    rows = cells[block.first : block.stop]
    lacking: dict[int, list[int]] = {}
    for i, j in uncalculated:
        if i > block.place and (i < block.stop or block.stop == len(cells)):
            lacking.setdefault(j, []).append(i + 1)
    columns = {j: column(rows, j) for j in places}
    # A label or a date that is merged down holds for each of its rows. A number would count several times.
    for (top, j), (bottom, _) in merged:
        first, stop = top - block.first, min(bottom + 1 - block.first, len(rows))
        if j in columns and 0 <= first < stop and not is_number(columns[j][first]):
            columns[j][first:stop] = [columns[j][first]] * (stop - first)
    return Body(np.arange(len(rows)) + block.first + 1, dict(columns), uncalculated=lacking)
