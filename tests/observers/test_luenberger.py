from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fho
from fho.observers.poles import place
from tests.observers.cultures import fed_batch, monod, noise_free, warned

BAD_MODEL = Path(__file__).parents[2] / "formulations" / "luenberger-bad-model.toml"


@pytest.mark.parametrize(("states", "outputs"), [(1, 1), (2, 1), (4, 1), (5, 2), (3, 3), (2, 4)])
def test_every_pole_is_placed(states, outputs):
    random = np.random.default_rng(states)
    system, output = random.normal(size=(states, states)), random.normal(size=(outputs, states))
    closed = system - place(system, output, -2.0, 1e-9, 1e-9) @ output
    assert_allclose(np.poly(closed), np.poly([-2.0] * states), rtol=1e-7)


def test_an_unobservable_mode_keeps_its_pole():
    system, output = np.array([[-1.0, 0], [1, 0.5]]), np.array([[1.0, 0]])
    assert_allclose(np.sort(np.linalg.eigvals(system - place(system, output, -2, 1e-9, 1e-9) @ output)), [-2, 0.5])


@pytest.mark.parametrize("every", [0.05, 1.0])
def test_the_error_of_a_linear_process_has_a_double_pole(every):
    content = {
        "species": {"A": {"guess": 12}, "B": 1},
        "reactions": {"decay": {"stoichiometry": {"A": -1, "B": 1}, "rate": "0.3 * A"}},
        "measurements": {"B": {}},
        "methods": {"luenberger": {"tau": 0.8}},
        "simulation": {"until": 6, "every": every},
        "plant": {"species": {"A": 10}},
    }
    truth, run = fho.simulate(content)
    error = (fho.estimate(content, run, "luenberger").states.A - truth.A) * np.exp(truth.t / 0.8)
    assert_allclose(error, np.polyval(np.polyfit(truth.t, error, 1), truth.t), atol=2e-3)


@pytest.mark.parametrize(("method", "sigma"), [("luenberger", np.inf), ("hybrid-luenberger", 1.0)])
def test_dense_samples_give_the_continuous_observer_of_the_paper(method, sigma):
    tau = 2.0

    def estimate(t, x):
        s, _, s_hat, z = x
        delta = 1 - (1 - np.exp(-(((s - s_hat) / sigma) ** 2))) * (1 - np.exp(-t / tau))
        return delta, z - (delta * s_hat + (1 - delta) * s) / 5

    def equations(t, x):
        (s, biomass, s_hat, z), (delta, x_hat), d = x, estimate(t, x), 0.01 * t
        rate, by_x, by_s = 1.4 * s / (12 + s) * biomass, 0.7 * s_hat / (18 + s_hat), 0.7 * 18 * x_hat / (18 + s_hat) ** 2
        first = 2 / tau - 2 * d - 5 * by_s + by_x
        second = (1 / tau**2 - d * (5 * by_s - by_x + d + first) + first * by_x) / (-5 * by_x)
        observer = [-5 * by_x * x_hat + d * (20 - s_hat), d * (4 - z)]
        gains = np.array([first, delta * (first / 5 + second)])
        return [-5 * rate + d * (20 - s), rate - d * biomass, *(observer + gains * (s - s_hat))]

    options = {"tau": tau} | ({"sigma": sigma} if sigma < np.inf else {})
    formulation = fho.load_formulation(BAD_MODEL, {"methods": {method: options}, "simulation": {"every": 0.04}})
    states = fho.estimate(formulation, fho.simulate(formulation).run, method, online=True).states
    path = solve_ivp(equations, (0, 30), [12, 0.14, 12, 1 + 12 / 5], t_eval=states.t, rtol=1e-8)
    delta, expected = estimate(path.t, path.y)
    assert_allclose(states.X, expected, rtol=0.03)
    assert_allclose(states.delta.fillna(1), delta, atol=0.03)


@pytest.mark.parametrize("model", ["luenberger", "ekf"])
@pytest.mark.parametrize("culture", [monod, fed_batch])
def test_a_hybrid_has_its_two_limits(model, culture):
    overlay = {"species": {"X": {"guess": 0.3, "sd": 0.2}}, "simulation": {"until": 8}}
    run = fho.simulate(culture()).run.query("t <= 8")
    for delta, limit in ((0, "asymptotic"), (1, model)):
        formulation = culture(overlay, {"methods": {f"hybrid-{model}": {"delta": delta}}})
        hybrid, expected = (fho.estimate(formulation, run, name, online=True) for name in (f"hybrid-{model}", limit))
        columns = [name for name in ("S", "X", "X_sd") if name in hybrid.states]
        assert_allclose(hybrid.states[columns], expected.states[columns], rtol=1e-4)
        assert hybrid.summary["delta"] == delta


@pytest.mark.parametrize("model", ["luenberger", "ekf"])
def test_a_hybrid_leaves_wrong_kinetics(model):
    truth, run = fho.simulate(monod())
    wrong = monod({"parameters": {"mu_max": 0.7, "Km": 18}})
    plain, hybrid = (fho.estimate(wrong, run, name, online=True).states for name in (model, f"hybrid-{model}"))
    assert (hybrid.X - truth.X).abs().mean() < (plain.X - truth.X).abs().mean() / 2
    assert hybrid.delta.min() < 0.2


def test_an_unobservable_product_fails_condition_c1():
    overlay = {"species": {"P": 0}, "reactions": {"growth": {"stoichiometry": {"P": 1}}}, "reactor": {"dilution": 0}}
    formulation = monod(overlay, {"simulation": {"until": 4}})
    result = fho.estimate(formulation, noise_free(formulation).run, "luenberger")
    assert warned(result, "Condition C1 failed") and warned(result, "an error in P")
    assert not fho.estimate(monod(), noise_free(monod()).run, "luenberger").summary["warnings"]


def test_a_batch_that_runs_out_of_substrate_does_not_blow_up():
    formulation = monod({"reactor": {"dilution": 0}})
    truth, run = fho.simulate(formulation)
    states = fho.estimate(formulation, run, "luenberger").states
    assert_allclose(states.X[truth.t > 4], truth.X[truth.t > 4], rtol=0.3)
