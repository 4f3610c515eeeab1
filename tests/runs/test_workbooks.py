"""What only workbooks hold."""

import io
import zipfile
from datetime import datetime

import openpyxl
import pytest

import fho
from fho.errors import InputError
from tests.runs.test_forms import workbook
from tests.runs.test_keys import GROWTH


def rewritten(content, change):
    """The workbook with `change` made to the text of each of its parts."""
    source, out = zipfile.ZipFile(io.BytesIO(content["run.xlsx"])), io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, change(source.read(name).decode()))
    return {"run.xlsx": out.getvalue()}


def strict(text):
    text = text.replace("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml")
    return text.replace("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument")


def test_a_strict_workbook(samples):
    assert samples(rewritten(workbook(data=[["t", "S"], [0, 1.5]]), strict)) == [(0, 1.5)]


@pytest.mark.parametrize("form", [str, strict])
def test_an_error_in_a_cell_is_no_empty_cell(read, form):
    with pytest.raises(InputError, match='row 3, column S: cannot read "#DIV/0!"'):
        read(rewritten(workbook(notes=[["none"]], data=[["t", "S"], [0, 1], [1, "#DIV/0!"]]), form))


def test_formulas_that_nobody_calculated_are_warned_of(read):
    content = workbook(data=[["t", "S", "X"], [0, 1, "=1"], [1, "=B2*2"], [2, "=B3*2"]])
    (warning,) = read(content).warnings
    assert "row 3, column S: this formula and 1 more have no value" in warning
    assert "row 2" in read(workbook(data=[["t", "S"], ["=0", "=1"], [1, 2]])).warnings[0]
    assert "column 3, row S" in read(workbook(data=[["time", 0, 1, 2], ["S", 1, "=B2", 3]])).warnings[0]

    def calculated(text):
        text = text.replace("<f>B2*2</f><v />", "<f>B2*2</f><v>2</v>").replace("<f>B2*2</f><v/>", "<f>B2*2</f><v>2</v>")
        return text.replace('<c r="B4">', '<c r="B4" t="str">')  # its result is the empty text

    run = read(rewritten(content, calculated))
    assert (run.columns["S"].values.tolist(), run.warnings) == ([1, 2], ())


@pytest.mark.parametrize("rows", [[[0, "=1"], [1, "=2"]], [[0, 1], ["=A2+1", 2]]])
def test_a_refusal_names_the_uncalculated_formulas_behind_it(tmp_path, rows):
    ((name, content),) = workbook(data=[["t", "X"], *rows]).items()
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="no spreadsheet program has calculated"):
        fho.estimate(GROWTH, tmp_path)


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
@pytest.mark.parametrize("hours", [[24, 30, 74], [0, 12, 36, 24 * 70]])
def test_durations_that_are_formatted_as_times_of_day(samples, epoch, hours):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    book.active.append(["time", "S"])
    for hour in hours:
        book.active.append([hour / 24, 1])
        book.active.cell(book.active.max_row, 1).number_format = "h:mm"
    book.save(content)
    assert samples({"run.xlsx": content.getvalue()}) == [(hour, 1) for hour in hours]


def test_an_open_document_spreadsheet(samples):
    def cell(value):
        kind = f'"float" office:value="{value}"' if isinstance(value, float) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in (["t", "S"], [1.0, 2.5]))
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    body = f'<office:body><office:spreadsheet><table:table table:name="data">{rows}</table:table></office:spreadsheet>'
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{body}</office:body></office:document-content>"
        )
    assert samples({"run.ods": content.getvalue()}) == [(1, 2.5)]


def test_a_stray_cell_in_the_far_corner_is_refused_before_the_sheet_is_loaded(read):
    content = rewritten(
        workbook(data=[["t", "S"], [0, 1]]),
        lambda text: text.replace("</sheetData>", '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'),
    )
    with pytest.raises(InputError, match="past the limit"):
        read(content)


def test_a_label_or_a_date_merged_down_holds_for_its_rows_and_a_number_does_not(samples):
    book, out = openpyxl.Workbook(), io.BytesIO()
    rows = [["R1", "2024-05-16", "08:00", 1], [None, None, "09:00", 2], [None, None, "10:00", None]]
    for row in [["id", "Date", "Time", "S"], *rows, ["R2", "2024-05-17", "08:00", 9]]:
        book.active.append(row)
    for cells in ("A2:A4", "B2:B4", "D3:D4"):
        book.active.merge_cells(cells)
    book.save(out)
    assert samples({"run.xlsx": out.getvalue()}, where={"id": "R1"}) == [(0, 1), (1, 2)]
