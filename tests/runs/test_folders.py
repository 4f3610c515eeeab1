import csv
import tomllib
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from fho.errors import InputError
from fho.runs import delimited, files, limits, workbooks
from fho.runs.reader import read_run
from fho.runs.run import Request


def test_all_but_the_needed_columns_is_left_alone(read):
    other = "t,S\n0,99\n"
    run = read(
        {
            "run.csv": "t,S,junk\n0,1,inf\n",
            **dict.fromkeys(["truth.csv", "states.csv", "scores.csv", ".run.csv", "~$run.xlsx", "run.csv.bak"], other),
            "run.toml": "not [ toml",
            "broken.xlsx": b"PK\x03\x04",
            "noise.dat": bytes(range(256)),
            "empty.csv": "",
            "notes.txt": "At time 3 S was low, so we fed more\n",
            "pH.csv": "when,pH\nnever,high\n",
            "loose.csv": "t,s\n0,text\n",
        }
    )
    assert run.columns["S"].values.tolist() == [1]
    assert [warning.split(": ")[0].split("/")[1] for warning in run.warnings] == ["loose.csv"]
    assert all(name in " ".join(run.readings) for name in ("truth.csv", "pH.csv", "broken.xlsx"))


def test_a_log_in_several_files_is_joined(read):
    run = read({"b.csv": "t,S\n0,1\n1,2\n", "a.csv": "t,S (g/L)\n2,3\n", "c.csv": "t,S\n"})
    assert (run.columns["S"].values.tolist(), run.warnings) == ([1, 2, 3], ())


def test_repeated_samples_count_once(read):
    run = read({"a.csv": "t,S\n0,1\n1,2\n1,2\n", "copy.csv": "t,S\n1,2\n1,2\n2,3\n"})
    assert run.columns["S"].values.tolist() == [1, 2, 2, 3]
    assert "counted once" in run.warnings[0]


def test_two_tables_that_differ_over_one_period_need_a_choice(samples):
    both = {"hplc.csv": "t,S\n0,1\n2,2\n", "kit.csv": "t,S\n1,5\n"}
    with pytest.raises(InputError, match=r'column = "hplc.csv:S" or column = "kit.csv:S".*"\*:S"'):
        samples(both)
    assert samples(both, "kit.csv:S") == [(1, 5)]
    assert samples(both, "*:S") == [(0, 1), (1, 5), (2, 2)]
    assert samples(both | {"kit.csv": "t,S (mM)\n1,5\n"}) == [(0, 1), (2, 2)]


def test_two_tables_that_differ_at_one_time_need_a_choice(samples):
    with pytest.raises(InputError, match="same period"):
        samples({"a.csv": "t,S\n0,1\n", "b.csv": "t,S\n0,2\n"})
    with pytest.raises(InputError, match="same period"):
        samples({"a.csv": "t,S\n0,1\n1,2\n", "b.csv": "t,S\n0,1\n1,2.5\n"})


def test_two_units_are_not_joined(samples):
    with pytest.raises(InputError, match=r"g/L.*mM"):
        samples({"a.csv": "t,S (g/L)\n0,1\n", "b.csv": "t,S (mM)\n1,5\n"})


@pytest.mark.parametrize("name", ["run.toml.txt", "run.toml.toml", "run.TOML"])
def test_a_misnamed_overlay_is_warned_of(read, tmp_path, name):
    run = read({"log.csv": "t,S\n0,1\n", name: "[species]\nX.guess = 2\n"})
    unused = not (tmp_path / "run.toml").exists()
    assert [f"{name} was not used" in warning for warning in run.warnings] == [True] * unused
    assert read({"run.toml": ""}).warnings == run.warnings * (name != "run.TOML")


def test_absent_and_empty_places(tmp_path):
    (tmp_path / "F4").mkdir()
    with pytest.raises(InputError, match=r'no such file or folder. Did you mean "F4"'):
        read_run(tmp_path / "f4x", Request({"S": ""}))
    with pytest.raises(InputError, match="no table"):
        read_run(tmp_path / "F4", Request({"S": ""}))


def test_a_file_past_the_size_limit_is_refused_only_if_it_is_needed(read, tmp_path):
    with (tmp_path / "big.csv").open("wb") as stream:
        stream.write(b"t,X\n0,1\n")
        stream.truncate(limits.MAX_BYTES + 1)
    assert len(read({"run.csv": "t,S\n0,1\n"}).columns["S"].t) == 1
    with pytest.raises(InputError, match="limit of 256 MB"):
        read({}, ["X"])


def test_the_other_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 16,384"):
        read("t,S" + ",x" * limits.MAX_COLUMNS + "\n0,1\n")
    monkeypatch.setattr(delimited, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read("t,S\n" + "0,1\n" * 4)
    monkeypatch.setattr(workbooks, "MAX_BYTES", 10_000)
    pd.DataFrame({"t": [0] * 500, "X": 1}).to_excel(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="unpacked, it is past the limit"):
        read({}, ["X"])
    monkeypatch.setattr(files, "MAX_FILES", 1)
    with pytest.raises(InputError, match="2 tables is past the limit"):
        read({})


@pytest.mark.parametrize("name", ["F4", "F5", "F6"])
def test_the_yeast_runs_unedited(shared, name):
    folder = shared / "yeast" / name
    start = tomllib.loads((folder / "run.toml").read_text())["data"]["start"]
    places = {
        "cX": ("offline.csv", 1, 2),
        "Concentration [Vol.%]": ("CO2.dat", 2, 2),
        "Pressure": ("CO2.dat", 2, 4),
        "SUBST_A": ("online.CSV", 3, 24),
    }
    run = read_run(folder, Request(dict.fromkeys(places, ""), start=start))
    assert (run.name, run.warnings) == (name, ())
    for column, (file, skipped, j) in places.items():
        rows = list(csv.reader((folder / file).read_text("latin-1").splitlines()[skipped:], delimiter=";"))
        rows = [row for row in rows if len(row) > j and row[j].strip() not in ("", "NA")]
        t = [(datetime.strptime((row[0] + ":00")[:19], "%d.%m.%Y %H:%M:%S") - start).total_seconds() for row in rows]
        assert run.columns[column].t.tolist() == [seconds / 3600 for seconds in t]
        assert run.columns[column].values.tolist() == [float(row[j].replace(",", ".")) for row in rows]
    understood = next(line for line in run.readings if "online.CSV" in line)
    assert all(word in understood for word in ("Windows-1252", "semicolons", "row 4", "decimal commas", "PDatTime"))


@pytest.mark.parametrize("batch", [11, 12, 21])
def test_the_cell_culture_workbook_unedited(shared, batch):
    path = shared / "cho" / "Package_input_Example.xlsx"
    names = {"Glucose": "Glucose (mM)", "Sample Volume": "Sample Volume (mL)", "F01": "F01", "F01-CL2": "F01-CL2"}
    run = read_run(path, Request(dict.fromkeys(names, ""), "d", where={"ID": batch}))
    frame = pd.read_excel(path, "Measured Data", header=1, engine="openpyxl").query("ID == @batch")
    days = (frame.iloc[:, 0] - frame.iloc[0, 0]).dt.total_seconds() / 86400
    assert run.warnings == ()
    assert len(run.columns["Glucose"].t) == 13
    for name, header in names.items():
        np.testing.assert_array_equal(run.columns[name].values, frame[header].dropna())
        np.testing.assert_allclose(run.columns[name].t, days[frame[header].notna()], rtol=1e-12)
