"""Each kind of error against a textbook regression, in every method that honours it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import lognorm, multivariate_normal, norm

import fho
from tests.oracles import GROWTH, entries

NLPS = ["full-horizon", "hybrid", "mlico", "moving-horizon"]
EVERY_WAY = pytest.mark.parametrize(
    ("method", "online"), [*((x, online) for x in NLPS for online in (False, True)), ("ekf", True)]
)
T = np.arange(0, 8.1, 0.5)
NOISE = np.random.default_rng(1).normal(size=len(T))
DESIGN = np.column_stack([np.ones(len(T)), T])
GUESSES, SDS = np.array([3.0, 0.8]), np.array([2.0, 1.0])


def line(**measurement):
    """X = X(0) + q t. A short window makes the moving horizon use its arrival cost."""
    return {
        "species": {"X": {"guess": 3, "sd": 2}},
        "parameters": {"q": {"guess": 0.8, "sd": 1}},
        "reactions": {"supply": {"stoichiometry": {"X": 1}, "rate": "q"}},
        "measurements": {"X": measurement},
        "methods": {"moving-horizon": {"window": 3}},
    }


def gls(design, y, covariance, prior=None):
    """Generalised least squares with the priors of `line`: the estimate and its covariance."""
    prior, weighted = np.linalg.inv(np.diag(SDS**2) if prior is None else prior), np.linalg.solve(covariance, design).T
    spread = np.linalg.inv(weighted @ design + prior)
    return spread @ (weighted @ y + prior @ GUESSES), spread


def assert_line(result, values, covariance, sds=0.01):
    """At the last row, where a filter has seen all the samples too."""
    last, reach = result.states.iloc[-1], np.array([[1, T[-1]], [0, 1]])
    expected = np.sqrt((reach @ covariance @ reach.T).diagonal())
    value, sd = entries(result, "q")[:, 0]
    assert result.summary["converged"]
    assert_allclose(([last.X, value] - reach @ values) / expected, 0, atol=sds)
    assert_allclose([last.X_sd, sd], expected, rtol=sds)


def assert_likelihood(result, y, design, values, covariance):
    """The filter's innovations average over the priors. The others' likelihood is at the estimates."""
    if result.summary["method"] == "ekf":
        values, covariance = GUESSES, covariance + design * SDS**2 @ design.T
    expected = multivariate_normal.logpdf(y, design @ values, covariance)
    assert result.summary["log_likelihood"] == pytest.approx(expected, abs=0.02)


@EVERY_WAY
def test_a_column_of_sds_gives_the_weighted_regression(method, online):
    sds = np.random.default_rng(2).uniform(0.05, 0.6, len(T))
    y, covariance = 2 + T + sds * NOISE, np.diag(sds**2 + 0.1**2)
    result = fho.estimate(line(sd=0.1, sd_column="e"), pd.DataFrame({"t": T, "X": y, "e": sds}), method, online)
    assert_line(result, *(expected := gls(DESIGN, y, covariance)))
    assert_likelihood(result, y, DESIGN, expected[0], covariance)


@EVERY_WAY
def test_a_bias_gives_generalised_least_squares(method, online):
    covariance = 0.3**2 * np.exp(-np.abs(T - T[:, None]) / 2) + 0.1**2 * np.eye(len(T))
    y = 2 + T + np.linalg.cholesky(covariance) @ NOISE
    result = fho.estimate(line(sd=0.1, bias={"sd": 0.3, "time": 2}), pd.DataFrame({"t": T, "X": y}), method, online)
    assert_line(result, *(expected := gls(DESIGN, y, covariance)))
    assert_likelihood(result, y, DESIGN, expected[0], covariance)


@EVERY_WAY
def test_a_lag_follows_its_closed_form(method, online):
    """A sensor that starts at s reads X(t − τ) + (s − X(−τ)) exp(−t/τ), and only the samples tell s."""
    fading = np.exp(-T / 1.5)
    design = np.column_stack([1 - fading, T - 1.5 * (1 - fading)])
    y = design @ [2, 1] + 0.5 * fading + 0.1 * NOISE
    result = fho.estimate(line(sd=0.1, lag=1.5), pd.DataFrame({"t": T, "X": y}), method, online)
    assert_line(result, *gls(design, y, 0.1**2 * np.eye(len(T)) + 1e6 * np.outer(fading, fading)))


@EVERY_WAY
def test_correlated_priors_give_the_bayesian_regression(method, online):
    y, prior = 2 + T + 3 * NOISE, np.array([[1, -0.9], [-0.9, 1]]) * np.outer(SDS, SDS)
    formulation = fho.load_formulation(line(sd=3), {"correlations": {"X, q": -0.9}, "species": {"X": {"min": -99}}})
    result = fho.estimate(formulation, pd.DataFrame({"t": T, "X": y}), method, online)
    assert_line(result, *gls(DESIGN, y, 9 * np.eye(len(T)), prior))


@EVERY_WAY
def test_relative_sd_gives_the_regression_weighted_by_its_own_fit(method, online):
    y, values = (2 + T) * (1 + 0.15 * NOISE), GUESSES
    for _ in range(30):
        values, covariance = gls(DESIGN, y, np.diag((0.15 * DESIGN @ values) ** 2))
    result = fho.estimate(line(relative_sd=0.15), pd.DataFrame({"t": T, "X": y}), method, online)
    forgets = online and method in ("moving-horizon", "ekf")  # they weigh a sample by the estimate of its own time
    assert_line(result, values, covariance, 0.25 if forgets else 0.01)


@pytest.mark.parametrize("method", ["full-horizon", "ekf"])
def test_much_proportional_noise_leaves_no_bias(method):
    """Weights from the readings would put the level 2 · 0.15² = 4.5 % low."""
    t = np.linspace(0, 8, 1500)
    run = pd.DataFrame({"t": t, "X": (2 + t) * (1 + 0.15 * np.random.default_rng(0).normal(size=len(t)))})
    states = fho.estimate(line(relative_sd=0.15), run, method).states
    assert states.X.iloc[-1] == pytest.approx(10, rel=0.015)


@EVERY_WAY
def test_lognormal_noise_gives_the_log_linear_regression(method, online):
    y = 0.5 * np.exp(0.3 * T + 0.1 * NOISE)
    overlay = {"measurements": {"X": {"noise": "lognormal"}}, "parameters": {"mu": {"guess": 0.3, "sd": 1}}}
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), pd.DataFrame({"t": T, "X": y}), method, online)
    (slope, intercept), covariance = np.polyfit(T, np.log(y), 1, w=np.full(len(T), 10), cov="unscaled")
    (value,), (sd,) = entries(result, "mu")
    # A filter keeps each sample as it linearised it, about the rough estimate of that time. So does an arrival cost.
    tolerance = {"ekf": 0.25, "moving-horizon": 0.1}.get(method, 0.01) if online else 0.01
    assert abs(value - slope) < tolerance * sd
    assert sd == pytest.approx(np.sqrt(covariance[0, 0]), rel=min(tolerance, 0.1))
    if method != "ekf":
        expected = lognorm.logpdf(y, 0.1, scale=np.exp(intercept + slope * T)).sum()
        assert result.summary["log_likelihood"] == pytest.approx(expected, abs=0.05)


def test_a_reading_of_zero_is_an_outlier_and_not_the_best_sample():
    run = pd.DataFrame({"t": T, "X": np.where(T == 6, 0, np.exp(0.3 * T) * (1 + 0.05 * NOISE))})
    overlay = {"measurements": {"X": {"sd": 0.005, "relative_sd": 0.05}}, "estimator": {"loss": "huber"}}
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), run)
    assert entries(result, "mu")[0] == pytest.approx(0.3, abs=0.01)
    assert result.samples.t[result.samples.outlier].tolist() == [6]


def test_the_filter_gives_a_drifting_parameter_at_its_start():
    run = pd.DataFrame({"t": T, "X": 2 + np.minimum(T, 4) + 0.1 * NOISE})
    result = fho.estimate(fho.load_formulation(line(sd=0.1), {"parameters": {"q": {"drift": 0.3}}}), run, "ekf")
    assert_allclose(entries(result, "q")[:, 0], result.states.loc[0, ["q", "q_sd"]].to_numpy(float))
    assert result.states.q.iloc[-1] == pytest.approx(0, abs=0.3)


def test_a_monitor_and_a_calibration_take_the_same_keys():
    sds, formulation = np.linspace(0.05, 0.3, len(T)), line(sd_column="e", bias={"sd": 0.3, "time": 2})
    covariance = 0.3**2 * np.exp(-np.abs(T - T[:, None]) / 2) + np.diag(sds**2)
    run = pd.DataFrame({"t": T, "X": 2 + T + np.linalg.cholesky(covariance) @ NOISE, "e": sds})
    monitor = fho.Monitor(formulation, "moving-horizon")
    for row in run.to_dict("records"):
        monitor.update(row.pop("t"), row)
    for result in (monitor.result(), *fho.calibrate(formulation, [run]).runs.values()):
        assert_line(result, *gls(DESIGN, run.X, covariance))


def test_the_likelihood_counts_the_constants_and_not_the_priors():
    y = 2 + T + 0.1 * NOISE
    tight = fho.load_formulation(line(sd=0.1), {"parameters": {"q": {"sd": 0.01}}})
    result = fho.estimate(tight, pd.DataFrame({"t": T, "X": y}))
    expected = norm.logpdf(y, DESIGN @ entries(result, "X", "q")[0], 0.1).sum()
    assert result.summary["log_likelihood"] == pytest.approx(expected, abs=1e-3)


FED = {
    "species": {"S": {"guess": 9, "sd": 2}, "X": {"guess": 0.4, "sd": 0.3}},
    "parameters": {"mu_max": {"guess": 0.3, "sd": 0.2, "min": 0}},
    "reactions": {"growth": {"stoichiometry": {"S": -2, "X": 1}, "rate": "mu_max * S / (1 + S) * X", "regressor": "X"}},
    "reactor": {"volume": 1, "withdrawn": "out"},
    "feeds": {"pump": {"flow": 0.1, "composition": {"S": 15}}, "shot": {"bolus": "in", "composition": {"S": 100}}},
    "measurements": {"S": {"sd": 0.03, "noise": "lognormal", "lag": 0.5, "bias": {"sd": 0.02, "time": 2}}},
    "correlations": {"X, mu_max": -0.5},
    "simulation": {"until": 8, "every": 0.5, "events": {"out": [[3, 0.2]], "in": [[6, 0.05]]}},
    "plant": {"species": {"S": {"value": 10}, "X": {"value": 0.5}}, "parameters": {"mu_max": {"value": 0.35}}},
}


def test_a_sensors_states_are_not_diluted_fed_or_withdrawn():
    exact = {"measurements": {"S": {"sd": 0, "bias": {"sd": 0.3, "time": 1e12}}}, "simulation": {"every": 0.01}}
    truth, run = fho.simulate(fho.load_formulation(FED, exact))
    assert np.ptp(truth.S_bias) < 1e-4 < abs(truth.S_bias[0])
    followed, share = [truth.S[0]], 1 - np.exp(-0.01 / 0.5)
    for t, before, after in zip(truth.t, truth.S, truth.S[1:], strict=False):
        followed.append(followed[-1] + share * ((after if t == 6 else (before + after) / 2) - followed[-1]))
    assert_allclose(run.S, followed * np.exp(truth.S_bias), rtol=1e-4)


def test_a_comparison_draws_and_honours_all_keys_together():
    found = fho.compare(FED, methods=[*NLPS, "ekf"], seed=1)
    biomass = found.scores[found.scores.variable == "X"]
    assert len(biomass) == 5 and found.failures.empty
    assert (biomass.coverage > 0.8).all() and (biomass.relative_rmse < 0.2).all()


@pytest.mark.parametrize("method", ["asymptotic", "obe", "luenberger", "hybrid-luenberger"])
def test_other_methods_name_what_they_ignore(method):
    run = fho.simulate(FED).run
    result = fho.estimate(fho.load_formulation(FED, {"parameters": {"mu_max": {"drift": "auto"}}}), run, method)
    said = " ".join(warning for warning in result.summary["warnings"] if warning.startswith(f"{method} ignores"))
    assert all(key in said for key in ("S.lag", "S.bias", "S.noise", "[correlations]", "mu_max.drift"))
    plain = FED | {"measurements": {"S": {"relative_sd": 0.03}}, "correlations": {}}
    assert_allclose(result.states.X, fho.estimate(plain, run, method).states.X, rtol=1e-6)


def test_a_simulation_draws_each_error_at_its_size():
    sensors = {
        "relative": {"relative_sd": 0.15},
        "logged": {"sd": 0.5, "noise": "lognormal"},
        "wandering": {"bias": {"sd": 0.3, "time": 0.05}},
        "listed": {"sd_column": "e"},
    }
    formulation = {
        "species": {"X": 4},
        "measurements": {name: {"expression": "X"} | keys for name, keys in sensors.items()},
        "simulation": {"until": 40, "every": 0.01},
        "plant": {"measurements": {"listed": {"relative_sd": 0.1}}},
    }
    run = fho.simulate(formulation).run
    spreads = [run.relative.std(), np.log(run.logged).std(), run.wandering.std(), run.listed.std()]
    assert_allclose(spreads, [0.6, 0.5, 0.3, 0.4], rtol=0.1)
    assert run.logged.median() == pytest.approx(4, rel=0.03) and (run.e == 0.4).all()
    assert run.wandering.autocorr(5) == pytest.approx(np.exp(-1), abs=0.08)
    with pytest.raises(fho.InputError, match=r"plant\.measurements\.listed\.sd"):
        fho.simulate(formulation | {"plant": {}})


def test_a_simulation_draws_shared_noise_at_its_guess():
    formulation = line(sd="2 * hplc") | {"noise": {"hplc": {"guess": 0.1}}, "simulation": {"until": 8, "every": 0.5}}
    assert_allclose(fho.simulate(formulation).run.X, fho.simulate(formulation | line(sd=0.2)).run.X)
