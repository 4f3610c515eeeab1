import json
import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pytest
from scipy.stats import norm

from fho.cli import main
from tests.commands import fho_command


@pytest.fixture
def fho(tmp_path, monkeypatch, capsys):
    """The command in this process, in a folder with the monod example. Returns its status, stdout and stderr."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fho", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    run("example", "monod", ".")
    return run


def test_estimate_writes_what_the_design_says(fho, tmp_path):
    status, out, _ = fho("estimate", "monod.toml", "run.csv", "--every", "0.5", "--out", "here")
    assert status == 0 and "mu_max" in out
    states = pd.read_csv("here/states.csv")
    assert list(states) == ["t", *(x + sd for x in ("S", "X", "growth", "growth_specific") for sd in ("", "_sd"))]
    assert list(states.t) == [k / 2 for k in range(41)]
    summary = json.loads((tmp_path / "here/summary.json").read_text(), parse_constant=pytest.fail)
    assert (
        " ".join(summary)
        == "format method online converged iterations cost delta warnings initial parameters measurements"
        " solver ipopt_iterations log_likelihood errors made_from"
    )
    entry = summary["parameters"]["mu_max"]
    assert entry["upper"] - entry["value"] == pytest.approx(1.959964 * entry["sd"])
    assert (tmp_path / "here/report.html").is_file()


def test_online_rows_have_the_parameters_and_the_status(fho, tmp_path):
    assert fho("estimate", "monod.toml", "run.csv", "--online", "--method", "hybrid", "--no-report")[0] == 0
    assert {"mu_max", "mu_max_sd", "delta", "iterations", "converged"} <= set(pd.read_csv("out/states.csv"))
    assert not (tmp_path / "out/report.html").exists()


def test_many_runs_get_a_folder_each(fho):
    for seed in "12":
        assert fho("simulate", "monod.toml", "--seed", seed, "--out", seed)[0] == 0
    assert fho("estimate", "monod.toml", "1/run.csv", "2/run.csv", "--no-report")[0] == 0
    assert not pd.read_csv("out/1-run/states.csv").equals(pd.read_csv("out/2-run/states.csv"))


def test_set_comes_after_the_plant_in_a_simulation(fho):
    fho("simulate", "monod.toml", "--set", "species.X.value=0.5", "--set", "species.S.guess=3")
    assert list(pd.read_csv("out/truth.csv").loc[0, ["S", "X"]]) == [12, 0.5]


@pytest.mark.parametrize(
    ("arguments", "table", "message"),
    [
        (["--set", "species.X.gues=1"], None, '"guess"'),
        (["--set", "reactions.growth.rate=mu_mx * X"], None, '"mu_max"'),
        (["--set", "definitions.a=b", "--set", "definitions.b=a"], None, "circular"),
        (["--set", "reactions.growth.rate=eval(X)"], None, '"eval" is not allowed'),
        (["--set", "reactions.growth.rate=X / (Km - 12)"], None, "division by zero"),
        (["--set", "measurements.S.sd=-1"], None, "measurements.S.sd"),
        (["--set", "species"], None, "KEY=VALUE"),
        (["--method", "hybird"], None, '"hybrid"'),
        (["--hold-out", "s"], None, '"S"'),
        (["--every", "0"], None, "above 0"),
        (["--out", "run.csv"], None, "no writable folder"),
        ([], "t,glucose\n0,1\n", "glucose"),
        ([], "t,S\n0,1\n1,7.4.9\n", '"7.4.9"'),
        ([], "t,S\n", "run.csv"),
        ([], "", "run.csv"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results(fho, tmp_path, arguments, table, message):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/states.csv").write_text("earlier")
    if table is not None:
        (tmp_path / "run.csv").write_text(table)
    status, _, error = fho("estimate", "monod.toml", "run.csv", *arguments)
    assert status == 2 and message in error and error.count("\n") == 1
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


@pytest.mark.parametrize("online", [[], ["--online"]])
def test_a_failed_solve_exits_1_says_what_to_try_and_is_written(fho, tmp_path, online):
    done = fho_command(
        "estimate", "monod.toml", "run.csv", "--set", "reactions.growth.rate=log(-X)", *online, cwd=tmp_path
    )
    assert done.returncode == 1 and "fho check" in done.stderr and "Traceback" not in done.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["converged"] is False


def test_a_monitors_record_is_never_overwritten(fho, tmp_path):
    fho_command("monitor", "monod.toml", "run.csv", "--once", "--method", "asymptotic", cwd=tmp_path)
    record = (tmp_path / "out/states.csv").read_text()
    assert fho("estimate", "monod.toml", "run.csv")[0] == 2
    assert (tmp_path / "out/states.csv").read_text() == record


def test_examples_are_listed_and_never_overwrite_an_edit(fho, tmp_path):
    assert all(name in fho("example")[1] for name in ("yeast", "monod", "cho"))
    (tmp_path / "monod.toml").write_text("mine")
    assert fho("example", "monod", ".")[0] == 2 and (tmp_path / "monod.toml").read_text() == "mine"


def test_help_loads_no_engine():
    program = "import sys, fho.cli; print({'numpy', 'pandas', 'pyomo', 'casadi', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


def test_the_plate_example_and_run_on_each_command(fho, tmp_path):
    fho("example", "plate", "plate")
    files = "plate/plate.toml", "plate/run.csv"
    status, out, _ = fho("estimate", *files, "--run", "A[12]", "--run", "d1", "--no-report")
    rows = pd.read_csv("out/runs.csv", index_col="run")
    truth = pd.read_csv("plate/truth.csv").groupby("run")["growth_specific"].max()[["A1", "A2", "D1"]]
    assert status == 0 and "3 of 3 runs converged" in out and list(rows.index) == list(truth.index)
    assert ((rows["growth_specific_max"] - truth).abs() < 2 * rows["growth_specific_max_sd"]).all()
    assert fho("estimate", *files, "--run", "B2", "--no-report", "--out", "one")[0] == 0
    assert {path.name for path in (tmp_path / "one").iterdir()} == {"states.csv", "summary.json"}
    assert fho("calibrate", *files, "--run", "?1", "--no-report", "--out", "all")[0] == 0
    assert list(pd.read_csv("all/runs.csv")["run"]) == ["A1", "B1", "C1", "D1"]
    assert "6 runs: C1, C2" in fho("check", *files, "--run", "C*")[1]
    assert fho("simulate", files[0], "--run", "C3", "--out", "c3")[0] == 0
    assert list(pd.read_csv("c3/run.csv")) == ["t", "C3"]
    status, _, error = fho("estimate", *files, "--run", "A7")
    assert status == 2 and 'no run "A7"' in error


def test_a_users_own_runs_csv_is_never_overwritten(fho, tmp_path):
    (tmp_path / "runs.csv").write_text("t,A,B\n0,1,1\n")
    status, _, error = fho("estimate", "monod.toml", "runs.csv", "--set", "measurements.S.column={run}", "--out", ".")
    assert status == 2 and "overwritten" in error and (tmp_path / "runs.csv").read_text() == "t,A,B\n0,1,1\n"


@pytest.mark.parametrize("command", [["estimate", "monod.toml", "run.csv", "--no-report"], ["simulate", "monod.toml"]])
def test_a_misspelt_setting_is_warned_of_once(fho, command):
    assert (
        fho(*command, "--set", "parameters.km=0.1")[2].count(
            'nothing uses "km", so it changes nothing. Did you mean "Km"'
        )
        == 1
    )


def test_the_version(fho):
    assert fho("--version")[:2] == (0, f"fho {version('fho')}\n")


@pytest.mark.parametrize(("command", "states"), [("estimate", "out/states.csv"), ("calibrate", "out/run/states.csv")])
def test_clock_is_the_last_column_where_there_is_one(fho, command, states):
    arguments = command, "monod.toml", "run.csv", "--clock", "--no-report"
    status, _, error = fho(*arguments)
    assert status == 0 and "--clock added nothing" in error and "clock" not in pd.read_csv(states)
    assert fho(*arguments, "--set", "data.start=2024-05-06T23:00:00")[0] == 0
    assert pd.read_csv(states).iloc[:2, -1].tolist() == ["2024-05-06T23:00:00", "2024-05-07T00:00:00"]
    assert fho(*arguments, "--set", "definitions.clock=t")[0] == 2


def test_a_formulation_without_unknowns_is_scored(fho, tmp_path):
    (tmp_path / "known.toml").write_text('species.A = 1\nmeasurements.A = { column = "{run}", sd = 0.5 }\n')
    (tmp_path / "two.csv").write_text("t,a,b\n0,1,1\n1,1,2\n")
    status, output, _ = fho("estimate", "known.toml", "two.csv", "--no-report")
    expected = norm.logpdf([[1, 1], [1, 2]], 1, 0.5).sum(axis=1)
    assert status == 0 and f"{expected.sum():.3f}, summed over 2 runs" in output
    assert pd.read_csv("out/runs.csv")["log_likelihood"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("command", ["estimate", "calibrate"])
def test_sizes_that_were_auto_are_printed(fho, tmp_path, command):
    _, output, _ = fho(command, "monod.toml", "run.csv", "--set", "measurements.S.sd=auto", "--no-report")
    size = json.loads((tmp_path / "out" / "summary.json").read_text())["errors"]["measurements.S.sd"]
    assert ["measurements.S.sd", f"{size:.4g}"] in map(str.split, output.splitlines())


def test_a_fault_in_the_samples_names_its_run(fho, tmp_path):
    (tmp_path / "second.csv").write_text("t,S\n0,12\n1,0\n")
    status, _, error = fho("estimate", "monod.toml", "second.csv", "--set", "measurements.S.noise=lognormal")
    assert status == 2 and error.startswith("fho: second: ")
