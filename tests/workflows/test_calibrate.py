import json
import tomllib

import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import fho
from tests.commands import fho_command
from tests.oracles import FORMULATIONS, GROWTH, entries, fit, growth_run

STARTS = (0.5, 0.2, 0.9)
RUNS = [growth_run(seed, start) for seed, start in enumerate(STARTS)]


def misfits(starts, rates, runs=RUNS):
    return np.concatenate(
        [(x * np.exp(mu * run.t) - run.X) / 0.1 for x, mu, run in zip(starts, rates, runs, strict=True)]
    )


def test_a_shared_parameter_matches_scipy_with_its_prior_counted_once():
    values, covariance, cost = fit(lambda v: np.r_[misfits(v[1:], [v[0]] * 3), (v[0] - 0.28) / 0.005], [0.3, *STARTS])
    calibration = fho.calibrate(
        fho.load_formulation(GROWTH, {"parameters": {"mu": {"guess": 0.28, "sd": 0.005}}}), RUNS
    )
    found = np.hstack([entries(calibration, "mu"), *(entries(run, "X") for run in calibration.runs.values())])
    assert_allclose(found[0], values, rtol=1e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)
    assert calibration.summary["cost"] == pytest.approx(cost, rel=1e-3)
    learnt = calibration.formulation.parameters["mu"]
    assert (learnt.guess, learnt.sd) == pytest.approx(found[:, 0], rel=1e-5)


def test_a_per_run_parameter_is_each_runs_own():
    runs = [growth_run(seed, mu=mu) for seed, mu in enumerate((0.25, 0.3, 0.35))]
    calibration = fho.calibrate(fho.load_formulation(GROWTH, {"parameters": {"mu": {"per_run": True}}}), runs)
    alone = np.array([entries(fho.estimate(GROWTH, run), "mu") for run in runs])
    assert_allclose([entries(run, "mu") for run in calibration.runs.values()], alone, rtol=1e-3)
    learnt = calibration.formulation.parameters["mu"]
    assert (learnt.guess, learnt.sd) == pytest.approx(
        (alone[:, 0].mean(), alone[:, 0].std(ddof=1) * (4 / 3) ** 0.5), rel=1e-2
    )


@pytest.mark.parametrize("jobs", [1, 2])
def test_the_profile_interval_matches_a_plain_one(jobs):
    runs = [run[:5] for run in RUNS]

    def lowest(mu):
        return fit(lambda starts: misfits(starts, [mu] * 3, runs), STARTS)[2]

    values, _, cost = fit(lambda v: misfits(v[1:], [v[0]] * 3, runs), [0.3, *STARTS])
    ends = [brentq(lambda mu: lowest(mu) - cost - 3.841459 / 2, values[0], end) for end in (0.01, 1)]
    unseen = fho.load_formulation(GROWTH, {"parameters": {"unseen": {"guess": 1, "min": 0}}})
    summary = fho.calibrate(unseen, runs, profile=True, jobs=jobs).summary
    found = [[entry["profile_lower"], entry["profile_upper"]] for entry in summary["parameters"].values()]
    assert found[0] == pytest.approx(ends, rel=1e-3)
    assert found[1] == [0, None] and any("no upper limit on unseen" in warning for warning in summary["warnings"])


def test_runs_together_fix_what_each_alone_cannot():
    """Each run is at one temperature, which shows a · exp(b T) and neither a nor b."""
    warm = {"parameters": {"b": {"guess": 0.2}}, "inputs": {"T": {"column": "T"}}}
    formulation = fho.load_formulation(GROWTH, warm, {"reactions": {"growth": {"rate": "mu * exp(b * T) * X"}}})
    runs = [growth_run(T, mu=0.2 * np.exp(0.15 * T)).assign(T=T) for T in (1, 2, 4)]
    assert fho.calibrate(formulation, runs[:1]).formulation.parameters["b"].sd is None
    values, sds = entries(fho.calibrate(formulation, runs), "mu", "b")
    assert (np.abs(values - [0.2, 0.15]) < 3 * sds).all() and (sds < 0.03).all()


def test_the_command_writes_a_formulation_for_the_next_batch(tmp_path):
    source = FORMULATIONS / "monod.toml"
    for seed in range(3):
        fho.simulate(source, seed).run.to_csv(tmp_path / f"batch {seed}.csv", index=False)
    done = fho_command("calibrate", source, "batch 0.csv", "batch 1.csv", "--profile", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    text, summary = ((tmp_path / "out" / name).read_text() for name in ("calibrated.toml", "summary.json"))
    entry = json.loads(summary)["parameters"]["mu_max"]
    guess, sd = (pytest.approx(entry[key], rel=1e-5) for key in ("value", "sd"))
    assert tomllib.loads(text)["parameters"]["mu_max"] == {"guess": guess, "sd": sd, "min": 0, "unit": "1/h"}
    assert text.splitlines()[0] == source.read_text().splitlines()[0]
    assert (tmp_path / "out" / "batch 1" / "states.csv").is_file()
    assert 'href="./batch%201/report.html"' in (tmp_path / "out" / "report.html").read_text()
    next_batch = fho.estimate(tmp_path / "out" / "calibrated.toml", tmp_path / "batch 2.csv")
    assert next_batch.summary["parameters"]["mu_max"]["sd"] < entry["sd"]


def test_a_failure_leaves_the_earlier_calibration(tmp_path):
    (tmp_path / "f.toml").write_text(tomlkit.dumps(GROWTH))
    RUNS[0].to_csv(tmp_path / "run.csv", index=False)
    assert fho_command("calibrate", "f.toml", "run.csv", "--no-report", cwd=tmp_path).returncode == 0
    earlier = (tmp_path / "out" / "calibrated.toml").read_text()
    done = fho_command("calibrate", "f.toml", "run.csv", "--set", "reactions.growth.rate=mu*log(-X)", cwd=tmp_path)
    assert done.returncode == 1 and "fho check" in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "out" / "calibrated.toml").read_text() == earlier


def test_bad_input_is_refused(tmp_path):
    with pytest.raises(fho.InputError, match="at least one run"):
        fho.calibrate(GROWTH, [])
    with pytest.raises(fho.InputError, match="given twice"):
        fho.calibrate(GROWTH, [tmp_path, tmp_path])
    with pytest.raises(fho.InputError, match="nothing to calibrate"):
        fho.calibrate(fho.load_formulation(GROWTH, {"parameters": {"mu": 0.3}}), RUNS)


def test_two_real_runs_calibrate_for_the_third(shared):
    yeast = shared / "yeast"
    calibration = fho.calibrate(yeast / "yeast.toml", [yeast / "F4", yeast / "F5"])
    summary = fho.estimate(calibration.formulation, yeast / "F6", hold_out="X").summary
    assert calibration.summary["converged"] and summary["converged"]
    assert summary["measurements"]["X"]["rmse"] < 1.54  # that of the guesses, in the README of the data


def test_a_chance_pattern_in_one_of_many_runs_starts_no_wider_search(monkeypatch):
    formulation = fho.load_formulation(FORMULATIONS / "yeast.toml")
    monkeypatch.setattr("fho.horizon.joint._fit_alone", lambda *_: pytest.fail("each run was fitted alone"))
    runs = [fho.simulate(formulation, seed).run for seed in range(30)]
    assert fho.calibrate(formulation, runs).summary["converged"]
