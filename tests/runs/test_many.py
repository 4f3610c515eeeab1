"""Several runs in one file: how they are found, and what the commands make of them."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fho
from fho.runs import delimited
from fho.runs.files import File
from fho.workflows.estimate import estimate_many
from fho.workflows.loading import formulation_for, load_cases
from fho.workflows.output import run_folders
from tests.runs.test_forms import workbook
from tests.runs.test_keys import GROWTH

T = np.arange(7.0)
RATES = {"A1": 0.2, "A2": 0.3, "A10": 0.4}


def curve(well):
    return (0.1 * np.exp(RATES[well] * T)).round(6)


def pairs(well, label=""):
    return "".join(f"{label}{t},{x}\n" for t, x in zip(T, curve(well), strict=True))


def wide(name="{}"):
    return pd.DataFrame({"t": T, "note": "fine", "empty": None} | {name.format(well): curve(well) for well in RATES})


def with_keys(column="X", **data):
    return fho.load_formulation(GROWTH, {"measurements": {"X": {"column": column}}, "data": data})


FORMS = {
    "columns": ({"run.csv": wide().to_csv()}, with_keys("{run}")),
    "parts of headers": ({"run.csv": wide("OD {} [-]").assign(pH=7).to_csv()}, with_keys("OD {run}")),
    "twice in a header": ({"run.csv": wide("Unit {0}.OD{0}").to_csv()}, with_keys("Unit {run}.OD{run}")),
    "rows": ({"run.csv": wide().drop(columns="note").T.to_csv(header=False)}, with_keys("{run}")),
    "labels": (
        {"run.csv": "".join("well,t,X\n" + pairs(well, f"w {well},") for well in RATES) + "w all,Total,9\n"},
        with_keys(where={"well": "w {run}"}),
    ),
    "blocks": ({"run.csv": "".join(f"[Well {x}]\nt,X\n{pairs(x)}\n" for x in RATES)}, with_keys(block="Well {run}")),
    "sheets": (
        workbook(notes=[["none"]], **{x: [["t", "X"], *zip(T, curve(x), strict=True)] for x in RATES}),
        with_keys(sheet="{run}"),
    ),
    "files": ({f"{well}_log.csv": f"t,X\n{pairs(well)}" for well in RATES}, with_keys("{run}_*.csv:X")),
    "sub-headers": (
        {
            "run.csv": "t,A1,,A2,,A10,\n"
            + ",OD,pH" * 3
            + "\n"
            + "".join(f"{t}" + "".join(f",{curve(x)[k]},7" for x in RATES) + "\n" for k, t in enumerate(T))
        },
        with_keys("{run} / OD"),
    ),
    "a list": (
        {"run.csv": wide("x{}").to_csv()},
        fho.load_formulation(GROWTH, {"runs": {x: {"measurements": {"X": {"column": f"x{x}"}}} for x in RATES}}),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_hold_runs_and_each_file_is_read_once(tmp_path, monkeypatch, form):
    files, formulation = FORMS[form]
    for name, content in files.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    calls = []
    for owner, step in ((File, "read"), (File, "tables")):
        work = getattr(owner, step)
        monkeypatch.setattr(owner, step, lambda *given, work=work: calls.append(1) or work(*given))
    runs = fho.find_runs(formulation, tmp_path)
    batch = load_cases(formulation, runs)
    assert list(runs) == list(RATES) and len(calls) == 2 * len(files)
    assert {name: case.evidence.samples.values.tolist() for name, case in batch.cases.items()} == {
        well: curve(well).tolist() for well in RATES
    }


def test_the_rows_are_split_no_more_often_for_more_runs(tmp_path, monkeypatch):
    wells = {f"W{k}": 1.0 for k in range(40)}
    pd.DataFrame({"t": T} | wells).to_csv(tmp_path / "run.csv")
    calls, work = [], delimited._read
    monkeypatch.setattr(delimited, "_read", lambda *given: calls.append(1) or work(*given))
    listed = fho.load_formulation(GROWTH, {"runs": {x: {"measurements": {"X": {"column": x}}} for x in wells}})
    assert len(load_cases(listed, tmp_path / "run.csv").cases) == 40 and len(calls) <= 3


def test_names_and_patterns_narrow_the_list():
    plate, table = with_keys("{run}"), wide().assign(Temperature=30.0)
    assert list(fho.find_runs(plate, table)) == [*RATES, "Temperature"]
    assert list(fho.find_runs(with_keys("{run}", runs="[A-H]?*"), table)) == list(RATES)
    assert list(fho.find_runs(with_keys("{run}", runs=["A1*"]), table, only=["a?"])) == ["A1"]
    sensed = plate.overlaid({"inputs": {"T": {"column": "Temperature"}}})
    assert list(fho.find_runs(sensed, table)) == list(RATES)
    for formulation, only in ((plate, "A11"), (with_keys("{run}", runs=["A11"]), None)):
        with pytest.raises(fho.InputError, match=r'no run "A11". Did you mean "A1"'):
            fho.find_runs(formulation, table, only)
    with pytest.raises(fho.InputError, match=r'no column "OD \{run\}".*A1, A2'):
        fho.find_runs(with_keys("OD {run}"), table)
    with pytest.raises(fho.InputError, match=r"nothing that \{run\} can stand for"):
        fho.find_runs(with_keys("A1", where={"well": "{run}"}), table)


def test_a_found_run_goes_wherever_a_run_does():
    plate = with_keys("{run}").overlaid(
        {"runs": {"A2": {"parameters": {"mu": {"value": 0.3}}}, "Z9": {"name": "gone"}}}
    )
    runs = fho.find_runs(plate, wide())
    result = fho.estimate(plate, pickle.loads(pickle.dumps(runs["A10"])))
    assert (result.run, result.summary["parameters"]["mu"]["value"]) == ("A10", pytest.approx(0.4, abs=1e-4))
    assert 'no run "Z9"' in result.summary["warnings"][-1]
    assert fho.estimate(plate, runs["A2"]).summary["parameters"] == {}
    assert list(fho.simulate(plate, like=runs["A1"]).run) == ["t", "A1"]
    assert formulation_for(plate, "not begun yet.csv", "B7").measurements["X"].column == "B7"
    with pytest.raises(fho.InputError, match=r"3 runs: A1, A2, A10.*--run"):
        fho.estimate(plate, wide())
    with pytest.raises(fho.InputError, match="neither"):
        fho.estimate(GROWTH, runs["A1"])


def test_the_users_overlay_comes_after_that_of_the_run():
    given = GROWTH | {"runs": {"A1": {"species": {"X": {"guess": 5, "sd": 1}}}}}
    own = fho.load_formulation(given, {"species": {"X": {"guess": 7}}}).named("A1").species["X"]
    assert (own.guess, own.sd) == (7, 1)
    with pytest.raises(fho.InputError, match=r"\[runs.A1\].*gues"):
        fho.load_formulation(GROWTH | {"runs": {"A1": {"species": {"X": {"gues": 5}}}}})


def test_runs_tables_serve_separate_files_of_their_names(tmp_path):
    paths = [tmp_path / f"{well}.csv" for well in RATES]
    for path in paths:
        path.write_text(f"t,X\n{pairs(path.stem)}")
    cases = load_cases(GROWTH | {"runs": {"A2": {"measurements": {"X": {"scale": 2}}}}}, paths).cases
    assert {name: case.evidence.samples.values[0] for name, case in cases.items()} == {"A1": 0.1, "A2": 0.2, "A10": 0.1}


def test_two_plates_keep_their_wells_apart(tmp_path):
    for name in ("monday", "friday"):
        wide().to_csv(tmp_path / f"{name}.csv")
    runs = fho.find_runs(with_keys("{run}"), [tmp_path / "monday.csv", tmp_path / "friday.csv"], only="A2")
    assert list(runs) == ["monday-A2", "friday-A2"]


def test_one_bad_well_is_recorded_and_stops_no_other(tmp_path):
    table, plate = wide().assign(B1=["OVRFLW" if t == 3 else 1 for t in T]), with_keys("{run}")
    (tmp_path / "B1").mkdir()
    (tmp_path / "B1/states.csv").write_text("from an earlier command")
    estimate_many(plate, table).save(tmp_path, report=False)
    rows = pd.read_csv(tmp_path / "runs.csv", index_col="run")
    peak = [f"growth_specific_max{end}" for end in ("", "_sd", "_t")]
    assert list(rows) == ["converged", "X", "X_sd", "mu", "mu_sd", *peak, "warnings"]
    assert rows["converged"].tolist() == [True, True, True, False] and "OVRFLW" in rows["warnings"]["B1"]
    for column in ("mu", peak[0]):
        assert rows[column].dropna().to_dict() == pytest.approx(RATES, abs=1e-4)
    assert not (tmp_path / "B1/states.csv").exists()

    calibration = fho.calibrate(plate.overlaid({"parameters": {"mu": {"per_run": True}}}), table)
    assert list(calibration.runs) == list(RATES) and "B1 was left out" in calibration.summary["warnings"][0]
    assert list(fho.find_runs(calibration.formulation, table)) == [*RATES, "B1"]
    checked = fho.check(plate, table)
    assert checked.runs == (*RATES, "B1") and "B1 cannot be read" in checked.problems[0]
    with pytest.raises(fho.InputError, match="OVRFLW"):
        estimate_many(plate, table[["t", "B1"]])


def test_a_well_that_the_estimator_refuses_stops_no_other():
    plate = with_keys("{run}").overlaid(
        {"runs": {"A2": {"estimator": {"method": "asymptotic"}, "measurements": {"X": {"expression": "X * X"}}}}}
    )
    outcomes = estimate_many(plate, wide()).outcomes
    assert [isinstance(outcome, str) for outcome in outcomes.values()] == [False, True, False]


def test_compare_takes_the_runs_of_one_file():
    plate = with_keys("{run}").overlaid({"measurements": {"Y": {"column": "{run}", "expression": "X", "sd": 0.01}}})
    assert fho.compare(plate, wide(), "ekf", hold_out="Y").scores["run"].tolist() == list(RATES)


def test_runs_in_different_units_are_not_pooled_in_silence():
    tables = {
        name: pd.DataFrame({"t": T, f"X [{unit}]": 1.0})
        for name, unit in zip("abc", ["g/L", "OD600", "g l-1"], strict=True)
    }
    (warning,) = load_cases(GROWTH, tables).warnings
    assert "in g/L in a, c and in OD600 in b" in warning
    assert warning in fho.calibrate(GROWTH, tables).summary["warnings"]


def test_a_simulated_long_table_is_read_back():
    signal = {"column": "value", "sd": 1e-6}
    overlay = {
        "measurements": {
            "X": signal | {"where": {"signal": "OD"}, "scale": 2},
            "Y": signal | {"where": {"signal": "probe"}, "expression": "3 * X"},
        },
        "data": {"where": {"vessel": "{run}"}},
        "simulation": {"until": 6, "every": 1},
        "runs": {well: {"plant": {"parameters": {"mu": {"value": rate}}}} for well, rate in RATES.items()},
    }
    formulation = fho.load_formulation(GROWTH, overlay)
    truth, table = fho.simulate(formulation)
    assert list(truth["run"].unique()) == list(RATES)
    for well, case in load_cases(formulation, table).cases.items():
        assert case.evidence.samples.values == pytest.approx(np.outer(curve(well), [1, 3]).ravel(), abs=1e-4)


def test_names_are_made_safe_as_folders():
    names = ["../up", "..", "a/b", "A\\B", "CON", "x" * 300, "runs.csv", " ", "é:1", "monitor.json"]
    folders = run_folders(names, ["runs.csv"])
    assert folders == ["_._up", "__", "a_b", "A_B-2", "_CON", "x" * 200, "runs.csv-2", "_", "é_1", "monitor.json-2"]


def found_in(tmp_path, text, formulation):
    (tmp_path / "run.csv").write_text(text, encoding="utf-8")
    batch = load_cases(formulation, tmp_path / "run.csv")
    return {name: case.everything.samples.values.tolist() for name, case in batch.cases.items()}, batch


def test_columns_that_share_a_name_or_differ_by_case_are_each_a_run(tmp_path):
    values, _ = found_in(tmp_path, "t,WT,WT,WT,b,B\n0,1,,2,3,4\n1,1,,2,3,4\n", with_keys("{run}"))
    assert sorted(values.values()) == [[k, k] for k in (1, 2, 3, 4)] and values["WT#3"] == [2, 2]


@pytest.mark.parametrize(
    ("text", "formulation", "cause"),
    [
        ("t,A1,A2,A3,note\n0,1,OVRFLW,,x\n1,2,OVRFLW,,y\n", with_keys("{run}"), "OVRFLW"),
        ("t,w,X\n0,A1,1\n,A2,5\n1,A1,2\n,A2,6\n,Mean,4\n", with_keys(where={"w": "{run}"}), "no time"),
    ],
)
def test_a_well_with_no_usable_reading_is_recorded(tmp_path, text, formulation, cause):
    values, batch = found_in(tmp_path, text, formulation)
    assert values == {"A1": [1, 2]} and list(batch.unread) == ["A2"] and cause in batch.unread["A2"]


def test_a_plate_read_along_rows_under_its_settings(tmp_path):
    read = "{}\nCycle Nr.,1,2,3\nTime [s],0,1800,3600\nA1,{},2,3\n\n"
    text = "Date:,06.05.2024\nTime:,10:00:00\n\n" + read.format("OD600", 1) + read.format("GFP", 9)
    for block in ("OD600", 1):
        assert found_in(tmp_path, text, with_keys("{run}", block=block))[0] == {"A1": [1, 2, 3]}


def test_what_a_well_holds_is_not_its_unit(tmp_path):
    text = "Well,Content,Raw,Raw,Raw\n,Time,0 h,0 h 30 min,1 h\nA01,Sample X1,1,2,3\nA02,Blank B,4,5,6\n"
    values, batch = found_in(tmp_path, text, with_keys("{run}"))
    assert values == {"A01": [1, 2, 3], "A02": [4, 5, 6]} and batch.warnings == ()
    assert batch.cases["A02"].times.tolist() == [0, 0.5, 1]
