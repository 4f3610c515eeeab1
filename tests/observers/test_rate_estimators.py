from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.integrate import solve_ivp

import fho
from tests.observers.cultures import RATE_ESTIMATORS, fed_batch, growing, monod, noise_free, warned

FORMULATIONS = Path(__file__).parents[2] / "formulations"
RATES = ["growth_specific", "making_specific"]


def step_response(t, damping, stiffness):
    return signal.step(([stiffness], [1, damping, stiffness]), T=t)[1]


@pytest.mark.parametrize("zeta", [0.25, 1, 1.25])
def test_the_sode_answers_a_step_as_a_second_order_system(zeta):
    t = np.linspace(0, 5, 51)
    rates = growing(t, 0.8 * t, "sode", tau=0.4, zeta=zeta).states.growth_specific
    assert_allclose(rates, 0.8 * step_response(t, 2 * zeta / 0.4, 1 / 0.4**2), atol=1e-9)


def test_irregular_samples_give_the_same_response():
    t = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 5, 15))]
    rates = growing(t, 0.8 * t, "sode", tau=0.4).states.growth_specific
    assert_allclose(rates, 0.8 * (1 - (1 + t / 0.4) * np.exp(-t / 0.4)), atol=1e-9)


def test_the_poles_of_the_obe_stay_put_while_the_biomass_grows_tenfold():
    after = np.arange(20) / 10
    t = np.r_[0:4:0.5, 4 + after, 6:50:2, 50 + after]
    early, late = np.searchsorted(t, 4) + np.arange(20), np.searchsorted(t, 50) + np.arange(20)
    log_biomass = 0.05 * t + 0.02 * (np.clip(t, 4, 6) - 4) + 0.02 * (np.clip(t, 50, 52) - 50)
    assert log_biomass[late[0]] - log_biomass[early[0]] > np.log(10)
    fixed = growing(t, log_biomass, "obe", omega=10).states.growth_specific.to_numpy()
    moving = growing(t, log_biomass, "reduced-obe", omega=10, gamma=25).states.growth_specific.to_numpy()
    double_pole = 0.05 + 0.02 * step_response(after, 10, 25)
    assert_allclose([fixed[early], fixed[late]], [double_pole, double_pole], atol=1e-4)
    # The poles of the reduced-order OBE are those of s² + ω s + γ X².
    for rows in (early[:2], late[:2]):
        stiffness = 25 * np.exp(2 * log_biomass[rows].mean())
        assert_allclose(moving[rows], 0.05 + 0.02 * step_response(after[:2], 10, stiffness), atol=2e-4)
    assert moving[late[1]] - 0.05 > 2 * (moving[early[1]] - 0.05)


@pytest.mark.parametrize("method", ["obe", "reduced-obe", "classical-obe"])
def test_the_printed_equations_give_the_same_rates(method):
    omega, gamma = np.array([1.0, 2.0]), np.array([0.3, 0.8])
    yields, feed = np.array([[-1.7, -8.5], [0, 17]]), np.array([0.0005 * 3300, 0])

    def equations(t, x):
        (s, lactate), biomass, volume, predicted, rates = x[:2], x[2], x[3], x[4:6], x[6:]
        true = np.array([0.055 * s / (10 + s) * 50 / (50 + lactate), 0.045 * s / (10 + s)])
        transport, miss = (feed - 0.0005 * x[:2]) / volume, x[:2] - predicted
        if method == "classical-obe":
            pull, adaptation = omega * miss, biomass * yields.T @ (gamma * miss)
        else:
            own = np.linalg.solve(yields, miss)
            pull, adaptation = yields @ (omega * own), gamma * own * (1 / biomass if method == "obe" else biomass)
        plant = np.r_[yields @ true * biomass + transport, (true.sum() - 0.0005 / volume) * biomass, 0.0005]
        return np.r_[plant, yields @ rates * biomass + transport + pull, adaptation]

    overlay = {
        "species": {"X": 0.18},
        "simulation": {"until": 30, "every": 0.2},
        "methods": {method: {"omega": omega, "gamma": gamma}},
    }
    formulation = fho.load_formulation(FORMULATIONS / "hek.toml", overlay)
    states = fho.estimate(formulation, fho.simulate(formulation).run, method).states
    start = [21, 0.13, 0.18, 19, 21, 0.13, 0, 0]
    expected = solve_ivp(equations, (0, 30), start, t_eval=states.t, rtol=1e-9, atol=1e-12).y[6:].T
    assert_allclose(states[["respiration_specific", "glycolysis_specific"]], expected, atol=2e-5)


@pytest.mark.parametrize("method", RATE_ESTIMATORS)
@pytest.mark.parametrize("online", [False, True])
def test_events_and_asynchronous_samples_leave_no_spike(method, online):
    states = fho.estimate(fed_batch(), noise_free(fed_batch()).run, method, online).states
    assert_allclose(states[RATES][states.t > 2] / [0.2, 0.05], 1, rtol=0.03)


def test_a_sparse_redundant_assay_does_not_hold_the_rates_back():
    formulation = fed_batch({"measurements": {"S": {"sd": 0.1}}, "simulation": {"every": {"S": 4}}})
    states = fho.estimate(formulation, noise_free(formulation).run, "obe").states
    assert_allclose(states[RATES][states.t > 2] / [0.2, 0.05], 1, rtol=0.05)


def test_the_rates_can_come_from_some_of_the_measurements():
    overlay = {"measurements": {"S": {"sd": 0.1}}, "simulation": {"every": {"S": 0.2}}}
    formulation = fed_batch(overlay, {"methods": {"sode": {"measured": ["P", "offgas"]}}})
    run = noise_free(formulation).run
    last = fho.estimate(formulation, run.assign(S=run.S * (1 + 1e-3 * (-1) ** run.index)), "sode").states.iloc[-1]
    assert last.making_specific / last.growth_specific == pytest.approx(0.25, rel=0.01)


def test_a_wrong_guess_of_a_measured_species_is_no_rate():
    formulation = monod({"species": {"S": {"guess": 30}}, "reactor": {"dilution": 0}})
    states = fho.estimate(formulation, pd.DataFrame({"t": [0.1, 0.2, 0.3], "S": 12.0}), "obe").states
    assert_allclose(states.growth, 0, atol=1e-9)


@pytest.mark.parametrize("method", RATE_ESTIMATORS)
def test_a_regressor_that_reaches_zero_does_not_blow_up(method):
    overlay = {"reactor": {"dilution": 0}, "reactions": {"growth": {"regressor": "S * X"}}, "species": {"X": 0.14}}
    formulation = monod(overlay)
    result = fho.estimate(formulation, fho.simulate(formulation).run, method, online=True)
    assert result.states.growth_specific.abs().max() < 3 * 1.4 / 12
    assert warned(result, "too near zero")


def test_the_recomputed_biomass_lags_by_the_area_of_the_step_response():
    t = np.linspace(0, 10, 101)
    last = growing(t, 0.3 * t, "sode", tau=0.2).states.iloc[-1]
    assert last.X_recomputed == pytest.approx(np.exp(0.3 * (10 - 2 * 0.2)))


def test_rates_that_do_not_add_up_to_the_biomass_are_warned_of():
    t = np.linspace(0, 10, 21)
    assert warned(growing(t, 0.3 * t, "sode", tau=2), "check of the rates fails")
    assert not growing(t, 0.3 * t, "sode", tau=0.5).summary["warnings"]


def test_a_definition_that_reads_a_gas_takes_the_estimated_rate():
    content = fed_batch({"definitions": {"evolution": "CO2 * V"}}).content
    run = noise_free(fho.load_formulation(content)).run
    for reaction in content["reactions"].values():
        del reaction["rate"]
    states = fho.estimate(content, run, "obe").states
    assert_allclose(states.evolution, 0.8 * states.growth * states.V)
    assert "X_sd" in states and not {"growth_sd", "evolution_sd"} & set(states)


def test_euler_steps_are_those_of_the_paper():
    t, expected, error = np.arange(20) / 10, [], np.array([0.0, 0.3])
    for _ in t:
        expected.append(0.3 - error[1])
        error = np.array([[1 - 2 * 0.75 * 0.1 / 0.085, 0.1], [-0.1 / 0.085**2, 1]]) @ error
    result = growing(t, 0.3 * t, "sode", tau=0.085, zeta=0.75, discretisation="euler")
    assert_allclose(result.states.growth_specific, expected, atol=1e-9)
    assert not result.summary["warnings"]


def test_sampling_too_slow_for_the_tuning():
    t = np.arange(100) / 10
    exact, euler = (growing(t, 0.3 * t, "sode", tau=0.05, zeta=0.75, discretisation=d) for d in ("exact", "euler"))
    assert exact.states.growth_specific.iloc[-1] == pytest.approx(0.3)
    assert not euler.summary["converged"] and not euler.states.converged.iloc[-1]
    assert warned(exact, "above 0.0667 would do") and warned(euler, "above 0.0667 would do")


def test_euler_steps_just_inside_the_limit_are_warned_of():
    t = np.arange(20) / 10
    assert warned(growing(t, 0.3 * t, "sode", tau=0.07, zeta=0.75, discretisation="euler"), "ringing")


@pytest.mark.parametrize("method", RATE_ESTIMATORS)
def test_two_gases_give_three_rates_by_switching(method):
    formulation = fho.load_formulation(FORMULATIONS / "yeast-switching.toml", {"methods": {"sode": {"tau": 0.05}}})
    truth, run = fho.simulate(formulation)
    states = fho.estimate(formulation, run, method, online=True).states
    assert (states.fermentation * states.ethanol_uptake == 0).all()
    assert_allclose(states.X, truth.X, rtol=0.05)
    for name in ("respiration_specific", "fermentation_specific", "ethanol_uptake_specific"):
        assert (states[name] - truth[name]).abs().median() < 0.06 * truth[name].max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omega": 0}, "methods.obe.omega: must be a number above 0"),
        ({"omega": [1, 2, 3]}, "one for each of growth, making"),
        ({"omega": {"grwth": 1}}, 'Did you mean "growth"'),
        ({"omega": 1, "gamma": 1, "zeta": 1}, "Leave one out"),
        ({"switch": ["growth"]}, "name two reactions"),
        ({"measured": ["P"]}, "needs 2 independent"),
        ({"measured": ["Q"]}, "measures no single species"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fho.InputError, match=message):
        fho.Monitor(fed_batch({"methods": {"obe": options}}), "obe")
