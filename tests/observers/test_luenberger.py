from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fho
from benchmarks.papers.hybrid_luenberger import continuous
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
    options = {"tau": tau} | ({"sigma": sigma} if sigma < np.inf else {})
    formulation = fho.load_formulation(
        BAD_MODEL, {"methods": {method: options}, "simulation": {"every": 0.04, "until": 15}}
    )
    states = fho.estimate(formulation, fho.simulate(formulation).run, method, online=True).states
    delta, expected, _ = continuous(states.t.to_numpy(), tau, sigma)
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


def test_wrong_kinetics_that_fast_poles_hide_from_delta_are_warned_of():
    run, tuning = noise_free(monod()).run, {"methods": {"hybrid-luenberger": {"tau": 0.3, "sigma": 3}}}
    wrong = fho.estimate(monod(tuning, {"parameters": {"mu_max": 0.7}}), run, "hybrid-luenberger")
    assert wrong.summary["delta"] > 0.9 and warned(wrong, "The kinetics moved X")
    assert not fho.estimate(monod(tuning), run, "hybrid-luenberger").summary["warnings"]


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
