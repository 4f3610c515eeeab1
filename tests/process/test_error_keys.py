"""Bad values for the keys of errors, and the correlations that a calibration hands on."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fho
from fho.cli import main
from tests.oracles import entries

FORMULATION = """
species.X = { guess = 1, sd = 1 }
parameters = { a = { guess = 1, sd = 1 }, b = { guess = 0, sd = 1 }, free = { guess = 1 } }
reactions.supply = { stoichiometry = { X = 1 }, rate = "a + b * t + 0 * free" }
measurements.X.sd = 0.1
"""


@pytest.mark.parametrize(
    ("setting", "place", "cause"),
    [
        ("measurements.X.lag=-1", "measurements.X.lag", "greater than or equal to 0"),
        ("measurements.X.bias={sd=0.1,time=0}", "measurements.X.bias.time", "greater than 0"),
        ("measurements.X.bias.sd=0.1", "measurements.X.bias.time", "missing"),
        ("measurements.X.sd=Auto", "measurements.X.sd", 'Did you mean "auto"'),
        ("parameters.a.drift=some", "parameters.a.drift", '"auto"'),
        ("measurements.X.noise=log", "measurements.X.noise", "lognormal"),
        ("measurements.X.noise=lognormal", "measurements.X: the reading 0 at t = 2", "no logarithm"),
        ("measurements.X.sd_column=absent", '"absent"', "sd_column"),
        ('correlations={"a, b"=0.9,"a, X"=0.9,"b, X"=-0.9}', "correlations", "not positive definite"),
        ('correlations={"a, b"=1.2}', "correlations.a, b", "less than 1"),
        ('correlations={"a, c"=0.2}', 'correlations."a, c"', '"c" is no species or parameter'),
        ('correlations={"a, free"=0.2}', 'correlations."a, free"', "free has no prior"),
        ('correlations={"a, b"=0.2,"b,a"=0.2}', 'correlations."b,a"', "twice"),
    ],
)
def test_a_bad_value_exits_2_with_its_place_and_cause(setting, place, cause, tmp_path, monkeypatch, capsys):
    (tmp_path / "f.toml").write_text(FORMULATION)
    (tmp_path / "run.csv").write_text("t,X\n0,1\n1,2\n2,0\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fho", "estimate", "f.toml", "run.csv", "--set", setting])
    with pytest.raises(SystemExit) as stop:
        main()
    said = " ".join(capsys.readouterr().err.split())
    assert stop.value.code == 2 and place in said and cause in said


def test_calibrating_and_then_estimating_is_calibrating_on_both(tmp_path):
    """That holds for a linear process, and only if calibrated.toml keeps the correlation."""
    (path := tmp_path / "f.toml").write_text(FORMULATION.replace("{ guess = 1 }", "1"))
    t = np.arange(8.0)
    first, second = (
        pd.DataFrame({"t": t, "X": 1 + t + 0.1 * t**2 + np.random.default_rng(k).normal(0, 0.1, 8)}) for k in (0, 1)
    )
    fho.calibrate(path, [first]).save(tmp_path, report=False)
    calibrated = fho.load_formulation(tmp_path / "calibrated.toml")
    assert calibrated.correlations["a, b"] < -0.9
    found, expected = fho.estimate(calibrated, second[:4]), fho.calibrate(path, [first, second[:4]])
    assert_allclose(entries(found, "a", "b"), entries(expected, "a", "b"), rtol=1e-3)

    fixed = fho.load_formulation(calibrated, {"parameters": {"b": 0.2}})
    assert any("b is known, so its correlations" in x for x in fho.estimate(fixed, second).summary["warnings"])
    assert not fho.calibrate(fixed, [second]).formulation.correlations
