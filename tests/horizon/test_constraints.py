"""Constraints, path bounds and initial values, against closed forms and SciPy's SLSQP."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import fho
from tests.oracles import GROWTH, entries, fit, growth_run

NLPS = ["full-horizon", "hybrid", "mlico", "moving-horizon"]
LINES = {
    "species": {"A": 0, "B": 0},
    "parameters": {"a": {"guess": 0.2}, "b": {"guess": 0.2}, "total": 1},
    "reactions": {
        "first": {"stoichiometry": {"A": 1}, "rate": "a"},
        "second": {"stoichiometry": {"B": 1}, "rate": "b"},
    },
    "measurements": {"A": {"sd": 0.1}, "B": {"sd": 0.2}},
}


def lines_run():
    t, noise = np.arange(1, 11) / 10, np.random.default_rng(0).normal(size=(2, 10))
    return pd.DataFrame({"t": t, "A": 0.8 * t + 0.1 * noise[0], "B": 0.6 * t + 0.2 * noise[1]})


def warned(result, text):
    return any(text in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize("limit", ["a + b <= total", "total >= A + B"])
@pytest.mark.parametrize(("method", "online"), [(method, False) for method in NLPS] + [("full-horizon", True)])
def test_an_active_constraint_is_constrained_least_squares(method, online, limit, solver):
    run = lines_run()
    free, variances = run.t @ run[["A", "B"]] / (run.t @ run.t), np.array([0.1, 0.2]) ** 2 / (run.t @ run.t)
    formulation = LINES | {"constraints": {"sum": limit}, "estimator": {"solver": solver}}
    result = fho.estimate(formulation, run, method, online)
    values, sds = entries(result, "a", "b")
    assert_allclose(values, free - variances / variances.sum() * (free.sum() - 1), atol=1e-5)
    assert_allclose(sds, np.sqrt(variances.prod() / variances.sum()), rtol=1e-3)
    assert warned(result, "constraints.sum is active")


def test_a_constraint_with_room_changes_nothing():
    plain, bounded = (fho.estimate(LINES | x, lines_run()) for x in ({}, {"constraints": {"sum": "A + B <= 3"}}))
    assert_allclose(entries(bounded, "a", "b"), entries(plain, "a", "b"), rtol=1e-5)
    assert bounded.summary["warnings"] == []


def test_a_peak_between_samples_keeps_to_its_limit_as_in_slsqp():
    t = np.array([0.3, 0.6, 1, 4, 5, 6, 8])
    dense = np.union1d(t, np.linspace(0, 8, 801))

    def middle(k, times):
        change = lambda _, y: [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]  # noqa: E731
        return solve_ivp(change, (0, 8), [1, 0], t_eval=times, rtol=1e-10, atol=1e-12).y[1]

    samples = middle([0.9, 0.3], t) + np.random.default_rng(0).normal(0, 0.02, len(t))
    limit = {"type": "ineq", "fun": lambda k: 0.5 - middle(k, dense).max()}
    best = minimize(
        lambda k: np.square(middle(k, t) - samples).sum(), [0.7, 0.35], method="SLSQP", constraints=limit, tol=1e-12
    )
    chain = {
        "species": {"A": 1, "B": 0},
        "parameters": {"k1": {"guess": 0.4}, "k2": {"guess": 0.4}},
        "exchange": {"A": "-k1 * A", "B": "k1 * A - k2 * B"},
        "measurements": {"B": {"sd": 0.02}},
        "constraints": {"peak": "B <= 0.5"},
    }
    result = fho.estimate(chain, pd.DataFrame({"t": t, "B": samples}), every=0.01)
    assert_allclose(entries(result, "k1", "k2")[0], best.x, rtol=1e-3)
    assert result.states.B.max() == pytest.approx(0.5, abs=1e-4)


def test_constraints_that_cannot_hold_are_named():
    result = fho.estimate(LINES | {"constraints": {"low": "a <= 0.1", "high": "A >= 0.5 * t"}}, lines_run())
    assert not result.summary["converged"] and "constraints.low" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("overlay", "message"),
    [
        ({"constraints": {"c": "A < 3"}}, "constraints.c: write it"),
        ({"constraints": {"c": "A + Z <= 3"}}, 'constraints.c: unknown name "Z"'),
        ({"species": {"A": "2 * c"}}, 'species.A: unknown name "c"'),
        ({"species": {"A": "2 * B", "B": "A"}}, "species.A: its initial value reads B"),
        ({"estimator": {"solver": "sqp"}}, "estimator.solver"),
        ({"estimator": {"ipopt": {"max_itr": 5}}}, "estimator.ipopt.max_itr"),
        ({"estimator": {"ipopt": {"tol": -1.0}}}, "estimator.ipopt.tol"),
    ],
)
def test_bad_keys_are_refused(overlay, message):
    with pytest.raises(fho.InputError, match=message):
        fho.estimate(fho.load_formulation(LINES, overlay), lines_run())


@pytest.mark.parametrize("method", ["ekf", "asymptotic"])
def test_a_method_that_ignores_a_constraint_says_so(method):
    result = fho.estimate(LINES | {"constraints": {"sum": "A + B <= 1"}}, lines_run(), method)
    assert warned(result, f"{method} ignores constraints.sum")


def test_a_species_without_drift_that_passes_its_max_is_warned_of():
    result = fho.estimate(fho.load_formulation(GROWTH, {"species": {"X": {"max": 3}}}), growth_run())
    assert warned(result, "above its max of 3")


@pytest.mark.parametrize(("method", "online"), [("full-horizon", False), ("moving-horizon", True)])
def test_a_species_with_drift_keeps_to_its_bounds(method, online):
    t = np.arange(0, 10.1, 0.25)
    run = pd.DataFrame({"t": t, "S": np.maximum(2 - t / 2, 0) - 0.1 * (t > 5)})
    used_up = {
        "species": {"S": {"guess": 2, "sd": 1, "drift": 0.3}},
        "reactions": {"use": {"stoichiometry": {"S": -1}, "rate": "0.5 * S / (0.05 + S)"}},
        "measurements": {"S": {"sd": 0.1}},
    }
    result = fho.estimate(used_up, run, method, online, every=0.05)
    assert result.summary["converged"] and result.states[["S", "use"]].min(axis=None) >= 0
    assert (result.states.S_sd > 0).all() and result.states.S.iloc[-1] < 0.05


@pytest.mark.parametrize(("method", "online"), [*((x, False) for x in NLPS), ("moving-horizon", True), ("ekf", True)])
def test_an_initial_value_that_is_an_expression(method, online):
    run = growth_run(count=30)
    overlay = {"species": {"X": "0.4 * OD0**2"}, "parameters": {"OD0": {"guess": 1.1, "sd": 0.1}, "mu": 0.3}}
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), run, method, online)
    values, covariance, _ = fit(
        lambda v: np.r_[(0.4 * v[0] ** 2 * np.exp(0.3 * run.t) - run.X) / 0.1, (v[0] - 1.1) / 0.1], [1]
    )
    assert_allclose(
        entries(result, "OD0").ravel(), [values[0], covariance.item() ** 0.5], rtol=0.02 if online else 1e-4
    )


CHEMOSTAT = {
    "species": {"S": "steady", "X": "steady"},
    "parameters": {"mu": {"guess": 0.6, "sd": 0.3, "min": 0.25}, "Y": {"guess": 0.4, "sd": 0.2, "min": 0.1}},
    "reactions": {"growth": {"stoichiometry": {"S": "-1 / Y", "X": 1}, "rate": "mu * S / (1 + S) * X"}},
    "inputs": {"D": {"times": [0, 5], "values": [0.2, 0.3]}},
    "reactor": {"dilution": "D", "inlet": {"S": 10}},
    "measurements": {"S": {"sd": 0.05}, "X": {"sd": 0.1}},
    "simulation": {"until": 20, "every": 1},
    "plant": {"parameters": {"mu": 0.5, "Y": 0.5}},
}


@pytest.mark.parametrize(("method", "online"), [*((x, False) for x in NLPS), ("moving-horizon", True)])
def test_a_steady_start(method, online):
    truth, run = fho.simulate(CHEMOSTAT)
    assert_allclose(truth.loc[:5, ["S", "X"]], [[2 / 3, 0.5 * (10 - 2 / 3)]] * 6, rtol=1e-7)

    def residuals(v):
        def change(t, y):
            growth, d = v[0] * y[0] / (1 + y[0]) * y[1], 0.3
            return [d * (10 - y[0]) - growth / v[1], growth - d * y[1]]

        start = np.array([s := 0.2 / (v[0] - 0.2), v[1] * (10 - s)])
        path = solve_ivp(change, (5, 20), start, t_eval=run.t[5:], rtol=1e-10).y.T
        errors = (np.r_[[start] * 5, path] - run[["S", "X"]].to_numpy()) / [0.05, 0.1]
        return np.r_[errors.ravel(), (v - [0.6, 0.4]) / [0.3, 0.2]]

    values, covariance, _ = fit(residuals, np.array([0.5, 0.5]))
    found = entries(fho.estimate(CHEMOSTAT, run, method, online), "mu", "Y")
    assert_allclose(found, [values, np.sqrt(covariance.diagonal())], rtol=0.02 if online else 2e-3)


def test_the_filter_starts_steady_with_the_parameters_doubt():
    first = fho.estimate(CHEMOSTAT, pd.DataFrame({"t": [1.0], "S": [0.5], "X": [4.0]}), "ekf").states.iloc[0]
    assert_allclose(first[["S", "X", "S_sd"]].astype(float), [0.5, 3.8, 0.3 * 0.2 / 0.4**2], rtol=1e-6)


def test_a_start_that_never_rests_is_named():
    result = fho.estimate(
        fho.load_formulation(GROWTH, {"species": {"X": "steady"}, "parameters": {"mu": 0.3}}), growth_run()
    )
    assert not result.summary["converged"] and "no single steady state" in result.summary["warnings"][0]
