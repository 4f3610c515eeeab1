"""A fault is planted in the true process. The advice must name it, and work when it is pasted."""

import shlex

import pytest

import fho
from fho.process.overlays import parse_setting

CULTURE = {
    "species": {"S": {"guess": 10, "sd": 2}, "X": {"guess": 0.5, "sd": 0.3}},
    "parameters": {"mu_max": {"guess": 0.35, "sd": 0.2, "min": 0}, "Y": 0.5},
    "reactions": {"growth": {"stoichiometry": {"S": "-1 / Y", "X": 1}, "rate": "mu_max * S / (1 + S) * X"}},
    "reactor": {"volume": 1},
    "feeds": {"shot": {"bolus": "added", "composition": {"S": 100}}},
    "measurements": {"S": {"sd": 0.1}, "X": {"sd": 0.05}},
    "simulation": {"until": 8, "every": 0.25, "events": {"added": [[5, 0.05]]}},
}


def culture(*settings):
    return fho.load_formulation(CULTURE, *map(parse_setting, settings))


def run_with(*faults, seed=2):
    return fho.simulate(culture(*faults), seed).run


def pasted(found):
    """The settings of each line, as a shell would split it."""
    return [shlex.split(line)[1::2] for line in str(found).splitlines() if line.lstrip().startswith("--set")]


def misfits(summary):
    return any("does not fit" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("fault", "key", "size"),
    [
        ("parameters.Y=0.42", "parameters.Y.guess", 0.5),
        ("parameters.mu_max.drift=0.08", "parameters.mu_max.drift", pytest.approx(0.08, rel=0.5)),
        ("parameters.Y.drift=0.06", "parameters.Y.drift", pytest.approx(0.06, rel=0.5)),
        ("measurements.S.lag=0.4", "measurements.S.lag", pytest.approx(0.4, rel=0.1)),
        ("measurements.X.sd=0.2", "measurements.X.sd", pytest.approx(0.2, rel=0.25)),
        ("measurements.X.relative_sd=0.1", "measurements.X.relative_sd", pytest.approx(0.1, rel=0.25)),
    ],
)
def test_the_planted_fault_comes_first(fault, key, size):
    run = run_with(fault)
    before, found = fho.estimate(culture(), run).summary, fho.check(culture(), run)
    assert misfits(before) and "fho check" in before["warnings"][0]
    (setting,) = pasted(found)[0]
    assert (setting.split("=")[0], float(setting.split("=")[1])) == (key, size)
    after = fho.estimate(culture(setting), run).summary
    assert found.repairs[0].fits and not misfits(after)
    assert found.repairs[0].gain == pytest.approx(after["log_likelihood"] - before["log_likelihood"], abs=0.5)


def test_two_faults_get_two_changes_and_an_odd_name_survives_the_shell():
    odd = {"measurements": {"S": {"sd": 0.1}, "dry mass 1.0": {"expression": "X", "column": "X", "sd": 0.05}}}
    run = run_with("measurements.S.lag=0.4", "measurements.X.sd=0.3")
    both = pasted(fho.check(CULTURE | odd, run))[1]
    formulation = fho.load_formulation(CULTURE | odd, *map(parse_setting, both))
    assert formulation.measurements["S"].lag == pytest.approx(0.4, rel=0.2)
    assert formulation.measurements["dry mass 1.0"].sd == pytest.approx(0.3, rel=0.25)


def test_a_spike_and_a_tight_prior_are_named():
    run = run_with()
    assert fho.check(culture(), run).repairs is None
    tight = culture("parameters.mu_max.guess=0.3", "parameters.mu_max.sd=0.0005")
    assert pasted(fho.check(tight, run))[0][0].startswith("parameters.mu_max.sd=")
    run.loc[20, "X"] += 2
    assert pasted(fho.check(culture(), run))[0] == ["estimator.loss=huber"]


def test_a_calibration_names_the_parameter_that_differs_and_marks_its_file(tmp_path):
    runs = [run_with(f"parameters.Y={value}", seed=k) for k, value in enumerate([0.45, 0.5, 0.56])]
    calibration = fho.calibrate(culture("parameters.Y.guess=0.5"), runs)
    setting = calibration.summary["warnings"][-1].partition("--set ")[2]
    assert setting == "parameters.Y.per_run=true"
    calibration.save(tmp_path, report=False)
    text = (tmp_path / "calibrated.toml").read_text()
    assert text.startswith("# WARNING:") and "does not fit" in text.splitlines()[0]
    mended = fho.calibrate(culture("parameters.Y.guess=0.5", setting), runs)
    assert not misfits(mended.summary)
    mended.save(tmp_path, report=False)
    assert "WARNING" not in (tmp_path / "calibrated.toml").read_text()
