"""Sizes that are "auto", and constants beside a drift, against exact likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import norm
from scipy.stats import t as student

import fho
from tests.oracles import GROWTH, entries

METHODS = ["full-horizon", "hybrid", "mlico", "moving-horizon", "ekf"]
T = np.arange(0, 12, 0.5)
NOISE = np.random.default_rng(4).normal(size=len(T))
LINE = {
    "species": {"X": {"guess": 3}},
    "parameters": {"q": {"guess": 0.8}},
    "reactions": {"supply": {"stoichiometry": {"X": 1}, "rate": "q"}},
    "measurements": {"X": {"sd": "auto"}},
}


def table(y, t=T):
    return pd.DataFrame({"t": t, "X": y})


def residual_sd(t, y, weights=None):
    return float(np.sqrt(np.polyfit(t, y, 1, w=weights, full=True)[1][0] / (len(t) - 2)))


@pytest.mark.parametrize("method", METHODS)
def test_an_sd_is_that_of_the_regressions_residuals(method):
    y = 2 + T + 0.3 * NOISE
    result = fho.estimate(LINE, table(y), method)
    assert result.summary["errors"] == pytest.approx({"measurements.X.sd": residual_sd(T, y)}, rel=0.01)
    assert entries(result, "q")[1] == pytest.approx(np.sqrt(np.polyfit(T, y, 1, cov=True)[1][0, 0]), rel=0.02)
    assert result.summary["warnings"] == []


def test_a_relative_sd_is_that_of_the_weighted_residuals():
    y, fitted = (2 + T) * (1 + 0.1 * NOISE), 2 + T
    for _ in range(20):
        fitted = np.polyval(np.polyfit(T, y, 1, w=1 / fitted), T)
    errors = fho.estimate(LINE | {"measurements": {"X": {"relative_sd": "auto"}}}, table(y)).summary["errors"]
    assert errors == pytest.approx({"measurements.X.relative_sd": residual_sd(T, y, 1 / fitted)}, rel=0.01)


def test_a_fine_sensor_on_decades_of_growth_is_not_held_at_the_floor():
    overlay = {"measurements": {"X": {"sd": "auto"}}}
    summary = fho.estimate(fho.load_formulation(GROWTH, overlay), table(0.05 * np.exp(0.6 * T) + 0.005 * NOISE)).summary
    assert summary["errors"]["measurements.X.sd"] == pytest.approx(0.005 * NOISE.std(), rel=0.1)


def test_a_calibration_pools_the_runs_and_writes_the_size_down():
    ys = [start + T + np.random.default_rng(k).normal(0, 0.3, len(T)) for k, start in enumerate([2, 3, 5])]
    design = np.column_stack([np.tile(T, 3), np.repeat(np.eye(3), len(T), axis=0)])
    expected = np.sqrt(np.linalg.lstsq(design, np.concatenate(ys))[1][0] / (len(design) - 4))
    calibration = fho.calibrate(LINE, [table(y) for y in ys])
    assert calibration.summary["errors"] == pytest.approx({"measurements.X.sd": expected}, rel=0.01)
    assert calibration.formulation.measurements["X"].sd == pytest.approx(expected, rel=0.01)


def test_a_size_alone_can_be_calibrated():
    ys = [2 + T + 0.3 * NOISE, 4 + T + 0.3 * NOISE[::-1]]
    calibration = fho.calibrate(LINE | {"parameters": {"q": 1}}, [table(y) for y in ys])
    assert calibration.formulation.measurements["X"].sd == pytest.approx(0.3 * NOISE.std(ddof=1), rel=0.01)


@pytest.mark.parametrize("method", ["full-horizon", "moving-horizon", "ekf"])
def test_an_online_row_knows_nothing_of_later_noise(method):
    y = 2 + T + np.where(T < 6, 0.1, 1.0) * NOISE
    whole, early = (fho.estimate(LINE, table(y)[:count], method, online=True) for count in (None, 12))
    pd.testing.assert_frame_equal(whole.states[:12], early.states, rtol=1e-4)
    assert early.summary["errors"]["measurements.X.sd"] == pytest.approx(residual_sd(T[:12], y[:12]), rel=0.02)
    assert whole.summary["errors"]["measurements.X.sd"] > 0.5


def test_a_late_sample_gives_a_monitor_the_same_sizes():
    y, monitor = 2 + T + 0.3 * NOISE, fho.Monitor(LINE, "ekf")
    for k in [0, 1, 2, *range(4, 12), 3]:
        monitor.update(T[k], {"X": y[k]})
    assert monitor.result().summary["errors"]["measurements.X.sd"] == pytest.approx(
        residual_sd(T[:12], y[:12]), rel=0.02
    )


@pytest.mark.parametrize(
    ("y", "overlay", "said"),
    [
        (2 + T, {}, "drive measurements.X.sd to zero"),
        ((2 + T + NOISE)[:2], {}, "cannot fix measurements.X.sd"),
        (
            2 + T + 0.1 * (-1) ** np.arange(len(T)),
            {"measurements": {"X": {"sd": 0.1}}, "parameters": {"q": {"drift": "auto"}}},
            "drive parameters.q.drift to zero",
        ),
    ],
)
def test_a_size_that_the_data_cannot_fix_is_held_at_a_stated_floor(y, overlay, said):
    summary = fho.estimate(fho.load_formulation(LINE, overlay), table(y, T[: len(y)])).summary
    ((size,), (warning,)) = summary["errors"].values(), [x for x in summary["warnings"] if said in x]
    assert size > 1e-5 and f"floor of {size:.3g}" in warning


def test_an_sd_from_a_few_samples_gives_students_interval():
    t, y = T[::5], (2 + T + 0.1 * NOISE)[::5]
    summary = fho.estimate(LINE, table(y, t)).summary
    half = student.ppf(0.975, len(t) - 2) * np.sqrt(np.polyfit(t, y, 1, cov=True)[1][0, 0])
    assert summary["parameters"]["q"]["upper"] - summary["parameters"]["q"]["value"] == pytest.approx(half, rel=0.03)
    assert "only roughly known" in summary["warnings"][0]


LONG = np.arange(0.5, 30.1, 0.5)


def relaxing(k=0.4, drift="auto", sd=0.2):
    """dX = k (5 − X) dt + drift · dW, from a known 8."""
    return {
        "species": {"X": {"value": 8, "drift": drift}},
        "parameters": {"k": k},
        "reactions": {"relaxation": {"stoichiometry": {"X": 1}, "rate": "k * (5 - X)"}},
        "measurements": {"X": {"sd": sd}},
    }


def relaxing_samples(seed=0):
    random, kept, x = np.random.default_rng(seed), np.exp(-0.4 * 0.5), [3.0]
    for _ in LONG:
        x.append(kept * x[-1] + random.normal(0, 0.5 * np.sqrt((1 - kept**2) / 0.8)))
    return 5 + np.array(x[1:]) + random.normal(0, 0.2, len(LONG))


def kalman_likelihood(y, k=0.4, drift=0.5, sd=0.2):
    mean, variance, total, kept = 3.0, 0.0, 0.0, np.exp(-k * 0.5)
    for sample in y - 5:
        mean, variance = kept * mean, kept**2 * variance + drift**2 * (1 - kept**2) / (2 * k)
        total += norm.logpdf(sample, mean, np.sqrt(variance + sd**2))
        gain = variance / (variance + sd**2)
        mean, variance = mean + gain * (sample - mean), (1 - gain) * variance
    return total


@pytest.mark.parametrize("method", METHODS)
def test_a_drift_maximises_the_kalman_filters_likelihood(method):
    y = relaxing_samples()
    best = minimize_scalar(lambda drift: -kalman_likelihood(y, drift=drift), bounds=(0.01, 3))
    summary = fho.estimate(relaxing(), table(y, LONG), method).summary
    assert summary["errors"] == pytest.approx({"species.X.drift": best.x}, rel=0.01)
    assert summary["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)


def test_a_drift_from_a_few_samples_is_widened_and_says_what_fits_best():
    y = relaxing_samples()[:6]
    best = minimize_scalar(lambda drift: -kalman_likelihood(y, drift=drift), bounds=(0.01, 3)).x
    summary = fho.estimate(relaxing(), table(y, LONG[:6])).summary
    (size,), (warning,) = summary["errors"].values(), summary["warnings"]
    stated = float(warning.split(" fits best")[0].split()[-1])  # on so flat a top, only its height is well defined
    assert kalman_likelihood(y, drift=stated) == pytest.approx(kalman_likelihood(y, drift=best), abs=1e-3)
    assert 1.2 * best < size and f"floor of {size:.3g}" in warning


def test_a_drift_a_noise_and_a_constant_maximise_it_together():
    y = relaxing_samples(1)
    best = minimize(lambda x: -kalman_likelihood(y, *np.exp(x)), np.log([0.4, 0.5, 0.2]), method="Nelder-Mead")
    formulation = relaxing({"guess": 1, "min": 0}, sd="auto") | {"estimator": {"sizes": "joint"}}
    summary = fho.estimate(formulation, table(y, LONG)).summary
    found = summary["parameters"]["k"]["value"], *map(summary["errors"].get, ("species.X.drift", "measurements.X.sd"))
    assert_allclose(found, np.exp(best.x), rtol=0.03)


@pytest.mark.parametrize(("method", "online"), [("full-horizon", False), ("moving-horizon", True)])
def test_a_constant_beside_a_drift_maximises_it_too(method, online):
    y = relaxing_samples(2)
    best = minimize_scalar(lambda k: -kalman_likelihood(y, k), bounds=(0.05, 3))
    result = fho.estimate(relaxing({"guess": 1, "min": 0.01}, 0.5), table(y, LONG), method, online)
    (value,), (sd,) = entries(result, "k")
    assert abs(value - best.x) < (0.3 if online else 0.05) * sd
    assert result.summary["log_likelihood"] == pytest.approx(-best.fun, abs=0.5 if online else 0.02)


def test_a_blank_beside_a_drifting_rate_is_found():
    """The most likely path and blank together put the blank below 8."""
    t = np.arange(0, 12.1, 0.15)
    biomass = 1 / (np.exp(-0.45 * t) * (1 - 1 / 80) + 1 / 80)
    y = 12 + biomass + np.hypot(0.2, 0.01 * (12 + biomass)) * np.random.default_rng(0).normal(size=len(t))
    overlay = {
        "parameters": {"mu": {"guess": 0.3, "sd": 0.3, "drift": 0.1}, "blank": {"guess": 10, "sd": 4}},
        "measurements": {"X": {"expression": "X + blank", "sd": 0.2, "relative_sd": 0.01}},
    }
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), table(y, t))
    assert entries(result, "blank")[0] == pytest.approx(12, abs=0.7)
    assert np.interp(4, t, result.states.mu) == pytest.approx(0.42, abs=0.08)


def test_an_overstated_drift_does_not_bend_a_constant():
    """A small gain would hide the drift that is not there, and only its prior says that the gain is 1."""
    t = np.arange(0.25, 30, 0.25)
    formulation = {
        "species": {"X": {"guess": 5, "sd": 5, "drift": 1}},
        "parameters": {"gain": {"guess": 1, "sd": 0.1}},
        "measurements": {"X": {"expression": "gain * X", "sd": 0.01}},
    }
    walk = 5 + np.cumsum(np.random.default_rng(0).normal(0, 0.1 * np.sqrt(0.25), len(t)))
    assert entries(fho.estimate(formulation, table(walk, t)), "gain")[0] == pytest.approx(1, abs=0.05)


def test_a_drift_on_a_real_run_is_not_lured_to_a_less_likely_optimum(shared):
    """With a wide drift, q_max can sink until it copies the off-gas: a lower cost, but a far lower likelihood."""

    def likelihood(drift):
        formulation = fho.load_formulation(shared / "yeast" / "yeast.toml", {"parameters": {"q_max": {"drift": drift}}})
        return fho.estimate(formulation, shared / "yeast" / "F6").summary["log_likelihood"]

    assert likelihood("auto") > likelihood(0.1)
