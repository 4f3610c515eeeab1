import json
import tomllib

import numpy as np
import pytest

import fho
from tests.commands import fho_command
from tests.tune.plant import LAG, TOML, batch

GIVEN = tomllib.loads(TOML)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the command has tuned on three runs."""
    folder = tmp_path_factory.mktemp("tune")
    (folder / "batch.toml").write_text(TOML)
    for seed, name in enumerate("abc"):
        batch(seed)[0].to_csv(folder / f"{name}.csv", index=False)
    command = "tune batch.toml a.csv b.csv c.csv --hold-out X --jobs 2 --out tuned"
    done = fho_command(*command.split(), cwd=folder)
    assert done.returncode == 0, done.stderr
    assert "CER lags by" in done.stdout
    return folder


@pytest.fixture(scope="module")
def summary(folder):
    return json.loads((folder / "tuned" / "summary.json").read_text())


def test_a_tuning_follows_fresh_runs_with_a_band_that_holds(folder, summary):
    assert (summary["written"], summary["method"], summary["warnings"]) == ("tuned", "moving-horizon", [])
    assert summary["before"]["X"]["coverage"] < 0.6 < 0.85 < summary["after"]["X"]["coverage"]
    assert summary["tuned"]["measurements.CER.lag"] == pytest.approx(LAG, rel=0.5)
    errors, sds = [], []
    for table, truth in map(batch, range(10, 16)):
        states = fho.estimate(folder / "tuned" / "tuned.toml", table.drop(columns="X"), online=True).states
        errors, sds = np.r_[errors, states["X"] - truth], np.r_[sds, states["X_sd"]]
    assert np.mean(np.abs(errors) < 1.96 * sds) > 0.9
    assert np.sqrt(np.mean(errors**2)) < sds.mean() * 1.5 < summary["before"]["X"]["rmse"]


def test_each_run_is_scored_by_a_tuning_that_did_not_see_it(folder, summary):
    blind = fho.tune(folder / "batch.toml", [folder / "a.csv", folder / "b.csv"], ["X"]).formulation
    for stage, formulation in (("before", folder / "batch.toml"), ("after", blind)):
        scores = fho.estimate(formulation, folder / "c.csv", "moving-horizon", True, "X").summary["measurements"]["X"]
        reported = summary["runs"]["c"][stage]["X"]
        assert reported["rmse"] == pytest.approx(scores["rmse"], rel=0.02)
        assert reported["coverage"] == pytest.approx(scores["coverage"])


def test_tuned_toml_keeps_what_the_user_stated_and_explains_what_it_adds(folder):
    text = (folder / "tuned" / "tuned.toml").read_text()
    tuned = tomllib.loads(text)
    assert all(comment in text for comment in ("# dry weight", "# from a paper", "# We doubt this", "# the analyser"))
    assert tuned["parameters"]["zero"] == GIVEN["parameters"]["zero"]
    assert all(tuned["measurements"][name]["sd"] == GIVEN["measurements"][name]["sd"] for name in ("X", "CER"))
    added = [line for line in text.splitlines() if any(f"{key} = " in line for key in ("drift", "lag", "method"))]
    assert len(added) == 5
    assert all("Tuned:" in line.partition("#")[2] for line in added)


@pytest.mark.parametrize("method", ["full-horizon", "ekf", "mlico", "hybrid"])
def test_other_methods_take_it(folder, method):
    table, truth = batch(20)
    states = fho.estimate(folder / "tuned" / "tuned.toml", table, method).states
    assert np.sqrt(np.mean((states["X"] - truth) ** 2)) < 0.1


def test_the_report_shows_each_run_before_and_after(folder, browser):
    page = browser.new_page()
    page.goto((folder / "tuned" / "report.html").as_uri())
    page.wait_for_selector(".js-plotly-plot")
    text = page.inner_text("body")
    assert text.count("X before tuning") == text.count("X after tuning") == 3
    assert "Logistic <b>batch</b>" in text
    assert "CER lags by" in text


def test_one_run_gives_no_figures_and_a_tuning_can_be_tuned_again(folder, tmp_path):
    tunings = [fho.tune(folder / "tuned" / "tuned.toml", folder / "a.csv", "X", seed=3) for _ in range(2)]
    assert tunings[0].summary["before"] is tunings[0].summary["after"] is None
    first, second = ((x.save(tmp_path / str(k)) / "tuned.toml").read_text() for k, x in enumerate(tunings))
    assert first == second
    assert first.count("Written by fho tune") == first.count("WARNING: With one run") == 1
    assert all(line.count("Tuned:") < 2 for line in first.splitlines())


def test_an_exact_model_is_only_calibrated():
    model = GIVEN | {"estimator": {"method": "moving-horizon"}, "species": {"X": 0.2}}
    like = batch(0)[0].query("t <= 6")
    runs = [fho.simulate(model, seed, like).run for seed in range(3)]
    tuning = fho.tune(model, runs, "X")
    assert tuning.summary["written"] == "calibrated"
    assert tuning.summary["after"] == tuning.summary["calibrated"]
    assert any("did not beat plain calibration" in warning for warning in tuning.summary["warnings"])
    assert tuning.formulation.parameters == fho.calibrate(model, runs).formulation.parameters


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hold_out": []}, "name one with --hold-out"),
        ({"hold_out": ["X", "CER"]}, "nothing is left to follow"),
        ({"hold_out": "Z"}, "Z"),
        ({"seed": -1}, "seed must be"),
        ({"runs": batch(0)[0].assign(X=lambda table: table["X"].where(table["t"] == 0))}, "no run has a sample of X"),
        (
            {"formulation": GIVEN | {"species": GIVEN["species"] | {f"S{k}": 1 for k in range(50)}}},
            "over tune's limit of 40",
        ),
    ],
)
def test_what_cannot_be_tuned_is_refused(arguments, message):
    with pytest.raises(fho.InputError, match=message):
        fho.tune(**{"formulation": GIVEN, "runs": batch(0)[0], "hold_out": "X"} | arguments)


def test_only_an_optional_measurement_may_lack_its_column():
    table, optional = batch(0)[0].drop(columns="X"), {"measurements": {"X": {"optional": True}}}
    with pytest.raises(fho.InputError, match=r"set measurements\.X\.optional = true"):
        fho.estimate(GIVEN, table, "ekf")
    assert (
        "X has no samples in this run."
        in fho.estimate(fho.load_formulation(GIVEN, optional), table).summary["warnings"]
    )


def test_a_slipped_decimal_point_is_named_and_teaches_nothing():
    table = batch(0)[0]
    slipped, blank = (table.assign(X=table["X"].mask(table["t"] == 6, value)) for value in (35.0, np.nan))
    tuning, clean = (fho.tune(GIVEN, run, "X") for run in (slipped, blank))
    assert "nothing was learnt from X = 35 at t = 6," in tuning.summary["warnings"][0]
    assert tuning.formulation.content == clean.formulation.content


def test_a_shared_size_of_noise_is_learnt_and_written(tmp_path):
    model = fho.load_formulation(GIVEN, {"noise": {"n": {"guess": 0.1}}, "measurements": {"X": {"sd": "2 * n"}}})
    run = batch(0)[0]
    written = fho.load_formulation(fho.tune(model, run, "X").save(tmp_path) / "tuned.toml")
    size = fho.calibrate(model, [run]).summary["errors"]["noise.n.value"]
    assert written.measurements["X"].sd == pytest.approx(2 * size, rel=1e-3)
