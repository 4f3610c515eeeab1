"""On a linear process with drift, the NLPs must be the Kalman filter and its smoother."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import fho
from fho.workflows.loading import load_case
from fho.workflows.methods import make_estimator
from tests.oracles import GROWTH

LINEAR = {
    "species": {"A": {"guess": 5, "sd": 2, "drift": 0.3, "min": -100}, "B": {"guess": 1, "sd": 1, "min": -100}},
    "parameters": {"supply": {"guess": 1, "sd": 0.5, "drift": 0.1}, "leak": {"guess": 0, "sd": 0.3}},
    "reactions": {"conversion": {"stoichiometry": {"A": -1, "B": 2}, "rate": "0.4 * A"}},
    "exchange": {"A": "supply", "B": "leak - 0.3 * B"},
    "measurements": {"A": {"sd": 0.5}, "B": {"sd": 0.2}},
}
NAMES = ["A", "B", "supply", "leak"]
SYSTEM = np.array([[-0.4, 0, 1, 0], [0.8, -0.3, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]])


def linear_run():
    random = np.random.default_rng(3)
    t = np.cumsum(random.uniform(0.2, 1.0, 30))
    run = pd.DataFrame({"t": t, "A": 3 + np.sin(t / 2), "B": 8 - 7 * np.exp(-t / 2) + np.sin(t / 2 - 1)})
    run[["A", "B"]] += random.normal(0, [0.5, 0.2], (30, 2))
    return run.assign(A=run.A.where(run.index % 3 == 0))


def kalman(run, times):
    """The filter's and the smoother's means and covariances."""
    mean, covariance = np.array([5.0, 1, 1, 0]), np.diag([2, 1, 0.5, 0.3]) ** 2
    samples, filtered, predicted = run.set_index("t").reindex(times), [], []
    for gap, (_, row) in zip(np.diff(times, prepend=0), samples.iterrows(), strict=True):
        blocks = expm(np.block([[-SYSTEM, np.diag([0.3, 0, 0.1, 0]) ** 2], [0 * SYSTEM, SYSTEM.T]]) * gap)
        move = blocks[4:, 4:].T
        mean, covariance = move @ mean, move @ covariance @ move.T + move @ blocks[:4, 4:]
        predicted.append((move, mean, covariance))
        for i, sd in enumerate([0.5, 0.2]):
            if not np.isnan(row.iloc[i]):
                gain = covariance[i] / (covariance[i, i] + sd**2)
                mean, covariance = mean + gain * (row.iloc[i] - mean[i]), covariance - np.outer(gain, covariance[i])
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for (mean, covariance), (move, ahead, wider) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain, (later, narrower) = covariance @ move.T @ np.linalg.inv(wider), smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - ahead), covariance + gain @ (narrower - wider) @ gain.T))
    return filtered, smoothed


def assert_equals(states, beliefs, names):
    means, sds = np.array([(mean, np.sqrt(covariance.diagonal())) for mean, covariance in beliefs]).swapaxes(0, 1)
    assert_allclose((states[names] - means[:, : len(names)]) / sds[:, : len(names)], 0, atol=2e-3)
    assert_allclose(states[[f"{name}_sd" for name in names]], sds[:, : len(names)], rtol=2e-3)


@pytest.mark.parametrize("window", [0.3, 1.7, 5, 100, None])
def test_the_moving_horizon_is_the_kalman_filter_whatever_the_window(window, monkeypatch):
    monkeypatch.setattr("fho.horizon.moving_horizon.LINEAR", np.inf)  # so that the arrival cost alone must be right
    options = {"methods": {"moving-horizon": {"window": window} if window else {}}}
    states = fho.estimate(LINEAR | options, linear_run(), "moving-horizon", online=True).states
    assert_equals(states, kalman(linear_run(), states.t)[0], NAMES)


def test_the_full_horizon_is_the_filter_online():
    states = fho.estimate(LINEAR, linear_run(), online=True).states
    assert_equals(states, kalman(linear_run(), states.t)[0], NAMES)


def test_the_full_horizon_is_the_smoother_between_samples_too():
    states = fho.estimate(LINEAR, linear_run(), every=0.37).states
    assert_equals(states, kalman(linear_run(), states.t)[1], NAMES[:3])


def test_the_windows_costs_add_up_to_the_whole():
    moving = fho.estimate(LINEAR | {"methods": {"moving-horizon": {"window": 2}}}, linear_run(), "moving-horizon", True)
    assert moving.summary["cost"] == pytest.approx(fho.estimate(LINEAR, linear_run()).summary["cost"], rel=1e-3)


def test_a_forecast_widens_by_the_drift():
    ahead = fho.estimate(LINEAR, linear_run()).predict(until=30, every=2)
    times = np.union1d(linear_run().t, ahead.t)
    assert_equals(ahead, kalman(linear_run(), times)[0][-len(ahead) :], NAMES[:3])


def stalling_culture():
    t = np.arange(0, 20.1, 0.5)
    logarithm = 0.3 * np.minimum(t, 8) - 0.05 * np.maximum(t - 12, 0)
    return pd.DataFrame({"t": t, "X": np.exp(logarithm) + np.random.default_rng(0).normal(0, 0.1, len(t))})


@pytest.mark.parametrize("online", [False, True])
def test_a_drifting_parameter_follows_a_change_and_keeps_to_its_bounds(online):
    free, bounded = (
        fho.estimate(
            fho.load_formulation(GROWTH, {"parameters": {"mu": {"drift": 0.05} | x}}), stalling_culture(), online=online
        )
        for x in ({}, {"min": 0})
    )
    mu = free.states.set_index("t").mu
    assert mu[6.0] == pytest.approx(0.3, abs=0.05) and mu[16.0] == pytest.approx(-0.05, abs=0.03)
    assert bounded.summary["converged"] and bounded.states.mu.min() >= 0
    assert bounded.states.mu.iloc[-1] == pytest.approx(0, abs=1e-3)
    assert bounded.summary["cost"] > free.summary["cost"] + 10


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("rate", [5, 50, 500])
def test_a_fast_state_has_the_stationary_sd_of_its_drift(rate, online):
    fast = {"species": {"A": {"value": 1, "drift": 0.2}}, "exchange": {"A": f"{rate} * (1 - A)"}}
    states = fho.estimate(fho.load_formulation(GROWTH, fast), stalling_culture()[:13:2], online=online).states
    assert_allclose(states.A_sd[1:], 0.2 / np.sqrt(2 * rate), rtol=1e-2)


def test_a_drifting_species_that_is_used_up_keeps_the_mesh_small():
    """In a late window it is near 0 throughout, so a tolerance relative to its size alone would ask for ever more."""
    t = np.arange(0, 12, 0.25)
    used_up = {
        "species": {"E": {"guess": 2, "sd": 1, "drift": 0.04}},
        "reactions": {"uptake": {"stoichiometry": {"E": -1}, "rate": "4 * E / (0.1 + E)"}},
        "measurements": {"E": {"sd": 0.1}},
    }
    estimator = make_estimator(fho.load_formulation(used_up), "moving-horizon")
    samples = np.maximum(2 - 4 * t, 0) + np.random.default_rng(0).normal(0, 0.1, len(t))
    evidence = load_case(used_up, pd.DataFrame({"t": t, "E": samples})).evidence
    for now in t.tolist():
        assert estimator.advance(evidence.upto(now), now, now)["converged"]
        nlp = estimator.solution.iterate.trajectories[0].nlp
        assert len(nlp.edges) <= 3 * len(nlp.horizon.samples)
