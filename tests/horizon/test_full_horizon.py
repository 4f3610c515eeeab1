from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fho
from tests.oracles import (
    FED_BATCH,
    FED_BATCH_TRUTH,
    FED_BATCH_UNKNOWNS,
    FORMULATIONS,
    GROWTH,
    entries,
    fed_batch_residuals,
    fed_batch_run,
    fed_batch_states,
    fit,
    growth_run,
    spread,
)


@cache
def scipy_fed_batch():
    return fit(fed_batch_residuals(fed_batch_run()), FED_BATCH_TRUTH)


def test_a_straight_line_is_weighted_least_squares():
    run = growth_run()
    line = fho.load_formulation(GROWTH, {"reactions": {"growth": {"rate": "mu"}}})
    result = fho.estimate(line, run)
    design = np.c_[np.ones(len(run)), run.t] / 0.1
    covariance = np.linalg.inv(design.T @ design)
    values = covariance @ design.T @ run.X / 0.1
    assert_allclose(entries(result, "X", "mu"), [values, np.sqrt(covariance.diagonal())], rtol=1e-5)
    rows = np.c_[np.ones(len(result.states)), result.states.t]
    assert_allclose(result.states.X_sd, np.sqrt(((rows @ covariance) * rows).sum(axis=1)), rtol=1e-5)
    assert result.summary["cost"] == pytest.approx(np.sum((design @ values - run.X / 0.1) ** 2) / 2, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_exponential_growth_matches_its_closed_form(seed):
    run = growth_run(seed)
    values, covariance, cost = fit(lambda v: (v[0] * np.exp(v[1] * run.t) - run.X) / 0.1, [0.5, 0.3])
    result = fho.estimate(GROWTH, run, every=0.7)
    t = result.states.t.to_numpy()
    found = entries(result, "X", "mu")
    assert_allclose(found[0], values, rtol=1e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)
    assert result.summary["cost"] == pytest.approx(cost, rel=1e-3)
    assert result.summary["warnings"] == []
    for name, exact in {
        "X": lambda v: v[0] * np.exp(v[1] * t),
        "growth": lambda v: v[1] * v[0] * np.exp(v[1] * t),
        "growth_specific": lambda v: v[1] + 0 * t,
    }.items():
        assert_allclose(result.states[name], exact(values), rtol=1e-3)
        assert_allclose(result.states[f"{name}_sd"], spread(exact, values, covariance), rtol=1e-2)


def test_a_fed_batch_with_events_matches_scipy():
    values, covariance, cost = scipy_fed_batch()
    result = fho.estimate(FED_BATCH, fed_batch_run())
    found, t = entries(result, *FED_BATCH_UNKNOWNS), result.states.t.to_numpy()
    assert_allclose(found[0], values, rtol=1e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)
    assert result.summary["cost"] == pytest.approx(cost, rel=1e-3)
    assert_allclose(result.states[["S", "X", "V"]], fed_batch_states(values, t), rtol=1e-3)
    sds = spread(lambda v: fed_batch_states(v, t), values, covariance)
    assert_allclose(result.states[["S_sd", "X_sd"]], sds[:, :2], rtol=1e-2)
    scale = np.sqrt(covariance.diagonal())
    assert_allclose(result.correlation, covariance / np.outer(scale, scale), atol=0.01)


@pytest.mark.parametrize("factors", [(10, 10, 10, 10), (0.1, 0.1, 0.1, 0.1), (10, 0.1, 10, 0.1), (0.1, 10, 0.1, 10)])
def test_guesses_ten_times_off_give_the_same_answer(factors):
    def loose(guesses):
        quantities = [{"guess": guess, "min": 0} for guess in guesses]
        named = dict(zip(FED_BATCH_UNKNOWNS, quantities, strict=True))
        tables = {"species": {"S": named["S"], "X": named["X"]}}
        return FED_BATCH | tables | {"parameters": {"mu_max": named["mu_max"], "Y": named["Y"], "Ks": 2}}

    near, far = (fho.estimate(loose(FED_BATCH_TRUTH * x), fed_batch_run()) for x in (1, np.array(factors)))
    assert_allclose(entries(far, *FED_BATCH_UNKNOWNS), entries(near, *FED_BATCH_UNKNOWNS), rtol=2e-3)


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico"])
@pytest.mark.parametrize(("cells", "mass", "seconds"), [(1e10, 1, 3600), (1e-6, 1e-6, 1), (1e9, 1e3, 1 / 24)])
def test_other_units_give_the_same_answer(method, cells, mass, seconds):
    plain = fho.load_formulation(FORMULATIONS / "monod.toml")
    run = fho.simulate(plain).run
    restated = {
        "species": {"S": {"guess": 12 * mass}, "X": {"guess": cells, "sd": cells}},
        "parameters": {"mu_max": {"guess": 1 / seconds}, "Km": 12 * mass},
        "reactions": {"growth": {"stoichiometry": {"S": -5 * mass / cells}}},
        "reactor": {"dilution": f"{0.015 / seconds**2} * t", "inlet": {"S": 20 * mass}},
        "measurements": {"S": {"sd": 0.5 * mass}},
    }
    expected = fho.estimate(plain, run, method)
    found = fho.estimate(plain.overlaid(restated), run * [seconds, mass], method)
    names = "S", "X", "mu_max"
    assert_allclose(entries(found, *names) / [mass, cells, 1 / seconds], entries(expected, *names), rtol=1e-3)
    assert_allclose(found.states[["X", "X_sd"]] / cells, expected.states[["X", "X_sd"]], rtol=1e-3)
    assert found.summary["warnings"] == expected.summary["warnings"]


def test_a_product_of_unknowns_is_named_and_gets_no_sd():
    overlay = {"parameters": {"k": {"guess": 2}}, "reactions": {"growth": {"rate": "k * mu * X"}}}
    result, plain = (fho.estimate(fho.load_formulation(GROWTH, x), growth_run()) for x in (overlay, {}))
    assert "cannot determine mu, k" in result.summary["warnings"][0]
    assert [entry["sd"] for entry in result.summary["parameters"].values()] == [None, None]
    assert_allclose(result.states[["X", "X_sd", "growth_sd"]], plain.states[["X", "X_sd", "growth_sd"]], rtol=1e-3)


@pytest.mark.parametrize("online", [False, True])
def test_what_the_data_cannot_determine_stays_near_its_guess(online):
    """The substrate shows X / Y, and neither of them."""
    free_yield = {"reactions": {"growth": {"stoichiometry": {"S": "-1 / Y"}}}, "parameters": {"Y": {"guess": 0.3}}}
    overlays = free_yield, {"species": {"X": 0}}, {"species": {"X": {"guess": 0.2}}}
    formulation = fho.load_formulation(FORMULATIONS / "monod.toml", *overlays)
    result = fho.estimate(formulation, fho.simulate(FORMULATIONS / "monod.toml").run, online=online)
    values, sds = entries(result, "X", "Y")
    assert np.isnan(sds).all() and np.isinf(result.states.X_sd).all()
    assert_allclose(np.log(values / [0.2, 0.3]), 0, atol=1)


def test_a_reactor_that_runs_empty_is_named():
    result = fho.estimate(
        fho.load_formulation(FED_BATCH, {"reactor": {"outflow": 0.2}}), fed_batch_run().assign(sample=0)
    )
    assert not result.summary["converged"] and "outflow empties the reactor" in result.summary["warnings"][0]


def test_an_unseen_species_has_no_error_bar_or_only_its_prior():
    overlay = {"species": {"P": {"guess": 2}, "Q": {"guess": 2, "sd": 0.5}}}
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), growth_run())
    assert np.isinf(result.states.P_sd).all() and result.summary["initial"]["P"]["sd"] is None
    assert_allclose(result.states.Q_sd, 0.5)
    blind, prior = result.summary["warnings"]
    assert "the initial P" in blind and "initial Q is hardly informed" in prior


def test_an_unknown_on_its_bound_is_named():
    result = fho.estimate(fho.load_formulation(GROWTH, {"parameters": {"mu": {"max": 0.28}}}), growth_run())
    assert result.summary["parameters"]["mu"]["value"] == pytest.approx(0.28)
    assert result.summary["parameters"]["mu"]["sd"] is None
    assert "mu sits on its bound, max = 0.28" in result.summary["warnings"][0]


def test_a_fit_far_outside_the_noise_is_warned_of():
    result = fho.estimate(fho.load_formulation(GROWTH, {"measurements": {"X": {"sd": 0.02}}}), growth_run())
    assert result.summary["converged"] and "does not fit" in result.summary["warnings"][0]


def test_with_nothing_unknown_it_simulates_and_scores():
    run = growth_run()
    result = fho.estimate(fho.load_formulation(GROWTH, {"species": {"X": 0.5}, "parameters": {"mu": 0.3}}), run)
    assert result.summary["converged"] and (result.states.X_sd == 0).all()
    assert result.summary["cost"] == pytest.approx(np.sum((run.X - 0.5 * np.exp(0.3 * run.t)) ** 2) / 0.02, rel=1e-3)


def test_a_held_out_measurement_has_no_influence():
    run = fed_batch_run()
    one, other = (fho.estimate(FED_BATCH, table, hold_out=["S"]) for table in (run, run.assign(S=run.S * 3)))
    pd.testing.assert_frame_equal(one.states, other.states)
    errors = (one.states.set_index("t").S - run.set_index("t").S).dropna()
    expected = {"held_out": True, "samples": 12, "rmse": np.sqrt(np.mean(errors**2))}
    assert {key: one.summary["measurements"]["S"][key] for key in expected} == pytest.approx(expected)
    assert [any("held-out S" in w for w in x.summary["warnings"]) for x in (one, other)] == [False, True]


def test_with_everything_held_out_the_priors_remain():
    priors = {"species": {"X": {"sd": 0.2}}, "parameters": {"mu": {"sd": 0.05}}}
    result = fho.estimate(fho.load_formulation(GROWTH, priors), growth_run(), hold_out="X")
    assert_allclose(entries(result, "X", "mu"), [[1, 0.1], [0.2, 0.05]], rtol=1e-6)


def test_replicates_count_each():
    run = growth_run()
    once, twice = fho.estimate(GROWTH, run), fho.estimate(GROWTH, pd.concat([run, run]))
    assert_allclose(entries(twice, "X", "mu"), entries(once, "X", "mu") / [[1], [np.sqrt(2)]], rtol=1e-4)
    assert len(twice.states) == len(once.states)


def test_samples_at_the_start_alone_are_averaged():
    result = fho.estimate(GROWTH, pd.DataFrame({"t": [0, 0], "X": [0.4, 0.6]}))
    assert_allclose(entries(result, "X"), [[0.5], [0.1 / np.sqrt(2)]], rtol=1e-5)
    assert result.summary["parameters"]["mu"]["sd"] is None


@pytest.mark.parametrize("online", [False, True])
def test_a_batch_whose_best_saturation_constant_is_zero(online):
    """Growth is then exponential until the substrate is gone, which has a closed form."""
    t, noise = np.arange(16.0), np.random.default_rng(0).normal(size=(2, 16))

    def states(v):
        biomass = np.minimum(v[1] * np.exp(v[2] * t), v[1] + v[3] * v[0])
        return np.array([v[0] - (biomass - v[1]) / v[3], biomass])

    samples = states([10, 0.1, 0.5, 0.5]) + noise * [[0.1], [0.05]]
    values, _, cost = fit(lambda v: ((states(v) - samples) / [[0.1], [0.05]]).ravel(), [10, 0.1, 0.5, 0.5])
    batch = {
        "species": {"S": {"guess": 10}, "X": {"guess": 0.2}},
        "parameters": {"mu": {"guess": 1, "min": 0}, "Y": {"guess": 0.3, "min": 0}, "Ks": {"guess": 0.1, "min": 0}},
        "reactions": {"growth": {"stoichiometry": {"S": "-1 / Y", "X": 1}, "rate": "mu * S / (Ks + S) * X"}},
        "measurements": {"S": {"sd": 0.1}, "X": {"sd": 0.05}},
    }
    result = fho.estimate(batch, pd.DataFrame({"t": t, "S": samples[0], "X": samples[1]}), online=online)
    assert result.summary["converged"] and any(warning.startswith("Ks ") for warning in result.summary["warnings"])
    assert_allclose(entries(result, "mu", "Y")[0], values[2:], rtol=1e-3)
    assert result.summary["cost"] == pytest.approx(cost, abs=0.02)


def test_a_stiff_exchange_beside_slow_growth():
    """Dissolved oxygen settles within seconds, at 8 − 2 μ X / kLa."""
    overlay = {
        "species": {"O": 8},
        "parameters": {"kLa": {"guess": 30}},
        "reactions": {"growth": {"stoichiometry": {"O": -200}}},
        "exchange": {"O": "kLa * (8 - O)"},
        "measurements": {"O": {"sd": 0.05}},
    }
    run = growth_run()

    def oxygen(v):
        return 8 - 200 * v[1] * v[0] * (np.exp(v[1] * run.t) - np.exp(-v[2] * run.t)) / (v[2] + v[1])

    run["O"] = oxygen([0.5, 0.3, 300]) + np.random.default_rng(1).normal(0, 0.05, len(run))
    values, covariance, _ = fit(
        lambda v: np.r_[(v[0] * np.exp(v[1] * run.t) - run.X) / 0.1, (oxygen(v) - run.O) / 0.05], [0.5, 0.3, 300]
    )
    found = entries(fho.estimate(fho.load_formulation(GROWTH, overlay), run), "X", "mu", "kLa")
    assert_allclose(found[0], values, rtol=1e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)


def test_a_failed_solve_is_marked_and_has_no_error_bars():
    overlay = {"species": {"X": 1}, "parameters": {"mu": {"guess": 2, "min": 1}}}
    result = fho.estimate(
        fho.load_formulation(GROWTH, overlay, {"reactions": {"growth": {"rate": "mu * X**2"}}}), growth_run()
    )
    assert not result.summary["converged"] and "fho check" in result.summary["warnings"][0]
    assert result.summary["parameters"]["mu"]["sd"] is None and result.states.X_sd.isna().all()


def test_a_forecast_continues_the_closed_form():
    run = growth_run()
    values, covariance, _ = fit(lambda v: (v[0] * np.exp(v[1] * run.t) - run.X) / 0.1, [0.5, 0.3])
    ahead = fho.estimate(GROWTH, run).predict(until=12)
    t = ahead.t.to_numpy()
    assert t[0] == run.t.max() and t[-1] == 12
    assert_allclose(ahead.X, values[0] * np.exp(values[1] * t), rtol=1e-3)
    assert_allclose(ahead.X_sd, spread(lambda v: v[0] * np.exp(v[1] * t), values, covariance), rtol=1e-2)


@pytest.mark.parametrize("method", ["full-horizon", "mlico"])
def test_intervals_hold_the_truth(method):
    """The benchmark's 500 draws in small: 180 intervals, of which a right method misses 2 to 18."""
    formulation = fho.load_formulation(FORMULATIONS / "mlico-monod.toml")
    truth, held = np.array([12, 0.14, 1.4]), []
    for seed in range(60):
        values, sds = entries(
            fho.estimate(formulation, fho.simulate(formulation, seed).run, method), "S", "X", "mu_max"
        )
        held.append(np.abs(values - truth) < 1.96 * sds)
    assert 0.9 <= np.mean(held) <= 0.99


def test_a_logarithm_is_followed_over_many_decades():
    t = np.arange(21.0)
    run = pd.DataFrame({"t": t, "X": 21 - 1.5 * t + np.random.default_rng(0).normal(0, 0.1, 21)})
    overlay = {"species": {"X": {"guess": 2e9}}, "measurements": {"X": {"expression": "log(X)"}}}
    result = fho.estimate(fho.load_formulation(GROWTH, overlay, {"parameters": {"mu": {"guess": -1}}}), run)
    slope, intercept = np.polyfit(t, run.X, 1)
    assert_allclose(entries(result, "X", "mu")[0], [np.exp(intercept), slope], rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_steady_chemostat_gives_no_confident_wrong_growth_rate(seed):
    """It shows mu · S / (Ks + S) = D at one S, and the noise alone tilts that curved valley."""
    chemostat = {
        "species": {"S": {"guess": 1}, "X": {"guess": 4.5}},
        "parameters": {"mu": {"guess": 0.4, "min": 0}, "Ks": {"guess": 1, "min": 0}},
        "reactions": {"growth": {"stoichiometry": {"S": -2, "X": 1}, "rate": "mu * S / (Ks + S) * X"}},
        "reactor": {"dilution": 0.2, "inlet": {"S": 10}},
        "measurements": {"S": {"sd": 0.1}, "X": {"sd": 0.05}},
        "simulation": {"until": 50, "every": 2},
    }
    entry = fho.estimate(chemostat, fho.simulate(chemostat, seed).run).summary["parameters"]["mu"]
    assert entry["sd"] is None or abs(entry["value"] - 0.4) < 3 * entry["sd"]
