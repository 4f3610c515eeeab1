"""One table, saved in many ways."""

import io
import math
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fho.errors import InputError
from fho.runs.reader import read_run
from fho.runs.run import Request

PLAIN = "t,S,note\n0,10.5,é\n1.5,8.25,\n26,0.5,ok\n"
EXPECTED = [(0, 10.5), (1.5, 8.25), (26, 0.5)]
FORMS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "spaces": "# t  S\n 0    10.5\n 1.5  8.25\n26    0.5\n",
    "single spaces": "t S\n0 10.5\n1.5 8.25\n26 0.5\n",
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,S\n0,"10,5"\n"1,5","8,25"\n26,"0,5"\n',
    "both marks": "t;S\n0;10,5\n1.5;8.25\n26;0,5\n",
    "title": "Run 4, reactor 2; glucose\n\nOperator,AB\nDate,2024-01-05\n\n" + PLAIN,
    "sep line": "sep=,\n" + PLAIN,
    "banner": "Clock,Assays\nt,S\n0,10.5\n1.5,8.25\n26,0.5\n",
    "unit rows": "t,S\n,Value\n(min),(g/L)\n0,10.5\n90,8.25\n1560,0.5\n",
    "empty rows": "t,S\n\n0,10.5\n,\n  \n1.5,8.25\n26,0.5\n,,,\n\n",
    "trailing separators": "t;S;;\n0;10.5;\n1.5;8.25;;;\n26;0.5\n",
    "out of order": "t,S\n26,0.5\n0,10.5\n1.5,8.25\n",
    "case and spaces": " TIME , s \n0, 10.5\n1.5, 8.25\n26, 0.5\n",
    "capital T": PLAIN.replace("t,", "T,", 1),
    "units": "Time [s],S (g/L)\n0,10.5\n5400,8.25\n93600,0.5\n",
    "appended units": "time_min;S, g/L\n0;10.5\n90;8.25\n1560;0.5\n",
    "header on two lines": 't,"S\n(g/L)"\n0,10.5\n1.5,8.25\n26,0.5\n',
    "missing marks": PLAIN + "2,NA\n3,n.d.\n4,-\n5,#N/A\n6,\n7,nan\n8\n",
    "comments and footer": PLAIN + "# 27,5\nEnd of export\n",
    "repeated header": "t,S\n0,10.5\nt,S\n1.5,8.25\n26,0.5\n",
    "note on two lines": 't,note,S\n0,"foam,\nthen none",10.5\n1.5,,8.25\n26,,0.5\n',
    "quote never closed": 't,S,note\n0,10.5,"5 inch\n1.5,8.25,\n26,0.5,"ok"\n',
    "commas in a last note": "t,S,note\n0,10.5,foam, then none\n1.5,8.25\n26,0.5\n",
    "row names from R": '"t","S"\n"1",0,10.5\n"2",1.5,8.25\n"3",26,0.5\n',
    "hh:mm:ss": "time,S\n0:00:00,10.5\n01:30:00,8.25\n26:00:00,0.5\n",
    "durations": "time,S\n0 days 00:00:00,10.5\n0 days 01:30:00,8.25\n1 days 02:00:00,0.5\n",
    "date and time apart": "Date;Time;S\n31.01.2024;11:00 PM;10.5\n01.02.2024;00:30;8.25\n02.02.2024;1:00 AM;0.5\n",
    "bare dates beside t": "date,t,S\n2024-01-31,0,10.5\n2024-01-31,1.5,8.25\n2024-02-01,26,0.5\n",
    "a constant stamp": "begun,t,S\n2024-01-31 9:00,0,10.5\n2024-01-31 9:00,1.5,8.25\n2024-01-31 9:00,26,0.5\n",
    "stamps before t": "t,when,S\n5,2024-01-31 9:00,10.5\n6,2024-01-31 10:30,8.25\n7,2024-02-01 11:00,0.5\n",
    "spreadsheet days": "time,S\n45322.5,10.5\n45322.5625,8.25\n45323.58333333,0.5\n",
    "Unix time": "timestamp,S\n1700000000,10.5\n1700005400,8.25\n1700093600,0.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(samples, read, form):
    assert samples(FORMS[form]) == EXPECTED
    assert read(FORMS[form]).warnings == ()


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%a, %B %d, %Y %I:%M%p",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_stamps(samples, pattern):
    rows = "".join(f"{datetime(2024, 3, 4, 11) + timedelta(hours=t):{pattern}};{y}\n" for t, y in EXPECTED)
    assert samples("when;S\n" + rows) == EXPECTED


@pytest.mark.parametrize("encoding", ["cp1251", "gbk"])
def test_the_code_page_is_the_one_that_spells_the_name(samples, encoding):
    assert samples("t;Глюкоза\n0;1\n".encode(encoding), "Глюкоза") == [(0, 1)]


def test_encoding_settles_any_other_code_page(samples):
    content = "t;Глюкоза\n0;1\n".encode("cp866")
    with pytest.raises(InputError, match="encoding ="):
        samples(content, "Глюкоза")
    assert samples(content, "Глюкоза", encoding="cp866") == [(0, 1)]
    with pytest.raises(InputError, match="no known encoding"):
        samples(content, encoding="cyrilic")


def test_a_detection_limit_is_a_uniform_reading(read):
    series = read("t;S\n0;<0,05\n1;2\n2;< 1\n").columns["S"]
    assert series.values.tolist() == [0.025, 2, 0.5]
    assert series.spread == pytest.approx([0.05 / math.sqrt(12), 0, 1 / math.sqrt(12)])


@pytest.mark.parametrize(
    ("cells", "decimal", "value"),
    [
        (["1,234", "0,5"], None, 1.234),
        (["1,234", "2,345.5"], None, 1234),
        (["1.234", "2.345,5"], None, 1234),
        (["1.234", "7"], None, 1.234),
        (["1\xa0234,5", "7"], None, 1234.5),
        (["−1,5e-3", "7"], None, -0.0015),
        (["1,234", "7"], ",", 1.234),
        (["1,234", "7"], ".", 1234),
        (["1.234", "0,5"], ",", 1234),
        (["1.234", "0.5"], ",", 1.234),
    ],
)
def test_decimal_and_thousands_marks(samples, cells, decimal, value):
    assert samples(f"t;S\n0;{cells[0]}\n1;{cells[1]}\n", decimal=decimal)[0] == (0, value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;S\n0;1,234\n1;7\n", r'row 2, column S: "1,234" can be 1.234 or 1234.*decimal ='),
        ('t,S\n0,"1,234"\n1,2.5\n', "decimal ="),
        ("t;S\n0;1.234\n1;2,5\n", "decimal ="),
        ("t;S\n1,500;1\n2;7\n", "column t.*decimal ="),
        *[
            (f"t;S\n0;1\n\n1;{cell}\n", f'run.csv, row 4, column S: cannot read "{cell}"')
            for cell in ("inf", ">5", "lost", "7,4.9", "1_0", "1e999", "10²", "<0", "#DIV/0!")
        ],
        ("t,S\n0,lost\n1,2\n", 'row 2, column S: cannot read "lost"'),
        ("t,S\n0,1\n1,2,5\n", "row 3.*3 fields under 2 names"),
        ("t,S,X,note\n0,1,5,3,\n1,2,3,\n", "row 2.*5 fields under 4 names"),
        ("t S X\n0 1 2\n1 3\n", "row 3.*2 fields under 3 names"),
        ("t,S\n0,1\n,2\n", "row 3.*no time"),
        ("t,S\n2024-02-28 10:00,1\n2024-02-30 10:00,2\n", 'row 3.*"2024-02-30 10:00"'),
        ("t,Sugar,X\n0,1,2\n", r'no column "S", which measurements.S asks for.*t, Sugar, X'),
        ("t,cS\n0,1\n", 'Did you mean "cS"'),
        ("t,S\n", "empty"),
        ("t,S\nh,g/L\n,\n", "empty"),
        ("", "empty"),
        ("sample,S\n1,2\n", "time ="),
        ("Age,T,S\n1,30,2\n", "time ="),
        ("T (°C),S\n30,2\n", "time ="),
        ("t (moons),S\n1,2\n", "no known unit"),
        ("time,S\n2:30 PM,2\n", "times of day"),
        ("t,S,S\n0,1,2\n", 'column = "S#1" or column = "S#2"'),
        ("t,S (g/L),S (mM)\n0,1,2\n", r'column = "S \(g/L\)" or column = "S \(mM\)"'),
        (b"%PDF-1.4 t,S", "PDF"),
        (b"PK\x03\x04 cut short", "workbook"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_columns_of_one_name(samples):
    assert samples("t,S,S,S\n0,,2,\n") == samples("t,S,S\n0,1,2\n", "S#2") == [(0, 2)]


def test_an_exact_header_beats_a_loose_one(read, samples):
    run = read("T,t,s,S,S (mM)\n30,0,1,2,3\n", ["S", "s", "T"])
    assert [(x.t[0], x.values[0]) for x in run.columns.values()] == [(0, 2), (0, 1), (0, 30)]
    with pytest.raises(InputError, match='no column "s"'):
        read("t,S\n0,1\n", ["S", "s"])
    with pytest.raises(InputError, match='no column "T"'):
        read("t,S\n0,1\n", ["T"])
    assert samples("t,S,S\n,g/L,mM\n0,1,2\n", "S (mM)") == [(0, 2)]


def test_a_hyphen_between_words_is_spacing_but_a_sign_is_not(samples):
    assert samples("t,F01 Cl2\n0,1\n", "F01-CL2") == [(0, 1)]
    with pytest.raises(InputError, match='no column "Cl-"'):
        samples("t,Cl\n0,1\n", "Cl-")


def test_empty_columns_replicates_and_early_samples(samples):
    assert samples("t,S,X\n0,,1\n") == []
    assert samples("t,S\n1,3\n-1,5\n1,2\n") == [(-1, 5), (1, 3), (1, 2)]


def test_a_row_of_totals_is_left_out_with_a_warning(read):
    run = read(PLAIN + "Total,19.25\n")
    assert len(run.columns["S"].t) == 3
    assert "row 5" in run.warnings[0]


def test_where(samples, read):
    content = "ID,line,t,S\n11,a,0,1\n12,a,0,broken\n11.0,B,1,2\n"
    assert samples(content, where={"ID": 11}) == [(0, 1), (1, 2)]
    assert samples(content, where={"id": 11, "line": "b"}) == [(1, 2)]
    assert "no ID" in read(content + ",,2,3\n", where={"ID": 11}).warnings[0]
    with pytest.raises(InputError, match=r"no row has ID = 13.*11, 12"):
        read(content, where={"ID": 13})
    with pytest.raises(InputError, match=r'no column "batch", which data.where'):
        read(content, where={"batch": 13})


def test_runs_below_one_another_are_not_pooled_in_silence(read):
    rows = [(run, t) for run in (11, 12) for t in range(3)]
    content = "ID,t,S\n" + "".join(f"{run},{t},1\n" for run, t in rows)
    (warning,) = read(content).warnings
    assert "column ID holds 11, 12" in warning and 'where = { "ID" = "11" }' in warning
    assert read(content, where={"ID": "11"}).warnings == ()
    triplicates = "ID,t,S\n" + "".join(f"A{t},{t},{k}\n" for t in range(4) for k in range(3))
    assert read(triplicates).warnings == ()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content)
    return {"run.xlsx": content.getvalue()}


def test_workbook_cells(samples):
    day, next_day = datetime(2024, 1, 31), datetime(2024, 2, 1)
    rows = [[day, time(9), 10.5], [day, time(10, 30), "8,25"], [day, time(11), "#N/A"], [next_day, time(11), 0.5]]
    assert samples(workbook(notes=[["nothing"]], data=[["Title"], [], ["Date", "Time", "S"], *rows])) == EXPECTED
    assert samples(workbook(data=[["time", "S"], *([timedelta(hours=t), y] for t, y in EXPECTED)])) == EXPECTED


def test_workbook_sheets(samples):
    content = workbook(first=[["t", "S"], [0, 1]], second=[["t", "S"], [5, 2]])
    assert samples(content, sheet="second") == samples(content, sheet=2) == [(5, 2)]
    with pytest.raises(InputError, match='sheet = "first" or sheet = "second"'):
        samples(content)
    with pytest.raises(InputError, match='Did you mean "second"'):
        samples(content, sheet="secnd")


T, Y = map(list, zip(*EXPECTED, strict=True))
STAMPS = pd.Timestamp("2024-03-30 12:00") + pd.to_timedelta(T, "h")
FRAMES = {
    "numbers": pd.DataFrame({"t": T, "S": Y, 7: [[], {}, None]}),
    "strings": pd.DataFrame({"t": ["0", "1,5", "26", "27"], "S": ["10.5", "8.25", "0.5", None]}),
    "mixed": pd.DataFrame({"t": [*T, 27], "S": [10.5, "8.25", np.float32(0.5), pd.NA]}),
    "nullable": pd.DataFrame({"t": [*T, 27], "S": pd.array([*Y, None], dtype="Float32")}),
    "stamps": pd.DataFrame({"when": [*STAMPS, pd.NaT], "S": [*Y, None]}),
    "summer time": pd.DataFrame({"when": STAMPS.tz_localize("UTC").tz_convert("Europe/Berlin"), "S": Y}),
    "durations": pd.DataFrame({"time": pd.to_timedelta(T, "h"), "S": Y}),
    "named index": pd.DataFrame({"t": T, "S": Y}).set_index("t"),
    "index and column": pd.DataFrame({"t": T, "S": Y}).set_index("t", drop=False),
    "float index": pd.DataFrame({"S": Y}, index=T),
    "stamp index": pd.DataFrame({"S": Y}, index=STAMPS),
    "duration index": pd.DataFrame({"S": Y}, index=pd.to_timedelta(T, "h")),
    "unit level": pd.DataFrame({("t", "min"): [0, 90, 1560], ("S", "g/L"): Y}),
}


@pytest.mark.parametrize("form", FRAMES)
def test_dataframes(form):
    series = read_run(FRAMES[form], Request({"S": ""})).columns["S"]
    assert (series.t.tolist(), series.values.tolist()) == (T, Y)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"t": [0, 1], "S": [1, np.inf]}), 'row 1, column S: cannot read "inf"'),
        (pd.DataFrame({"t": [], "S": []}), "empty"),
        (pd.DataFrame(), "empty"),
        (pd.DataFrame({"S": [1.0, 2.0]}), "time ="),
        ([1, 2], "not a list"),
    ],
)
def test_dataframe_refusals(frame, message):
    with pytest.raises(InputError, match=message):
        read_run(frame, Request({"S": ""}))
