"""Kinds of problem that trap a plain collocation, and what bounds a solve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import fho
from benchmarks.starts import PROCESSES, guessed
from tests.oracles import GROWTH, entries, fit, growth_run


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).normal(0, sd, len(values))


def test_a_false_minimum_is_left_even_where_a_generous_sd_would_excuse_it():
    truth, run = guessed("oscillating"), fho.simulate(guessed("oscillating")).run
    far = {"parameters": {x: {"guess": v} for x, v in zip("abcd", (0.6, 0.3, 0.7, 5), strict=True)}}
    best = entries(fho.estimate(truth, run), *"abcd")[0]
    for sd in (0.2, 2):
        result = fho.estimate(truth.overlaid(far, {"measurements": {"prey": {"sd": sd}}}), run)
        assert_allclose(entries(result, *"abcd")[0], best, rtol=2e-3)


@pytest.mark.parametrize("name", PROCESSES)
def test_poor_guesses_reach_the_best_minimum(name):
    run, random = fho.simulate(guessed(name)).run, np.random.default_rng(5)
    costs = [fho.estimate(guessed(name, random), run).summary["cost"] for _ in range(2)]
    assert_allclose(costs, fho.estimate(guessed(name), run).summary["cost"], atol=0.05)


def test_residuals_that_keep_to_one_side_are_warned_of_whatever_the_sd():
    t = np.arange(0, 8, 0.1)
    run = pd.DataFrame({"t": t, "X": noisy(0.5 * np.exp(0.3 * t) + 0.1 * np.sin(2 * t), 0.02)})
    assert "keep to one side" in fho.estimate(GROWTH, run).summary["warnings"][0]


CHAIN = {
    "species": {"A": 1, "B": 0, "C": 0},
    "parameters": {"k1": {"guess": 0.4, "min": 0}, "k2": {"guess": 0.3, "min": 0}},
    "exchange": {"A": "-k1 * A", "B": "k1 * A - k2 * B", "C": "k2 * B"},
}


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(
    ("text", "function"), [("B / (B + C)", lambda a, b: b / (1 - a)), ("log(B)", lambda a, b: np.log(b))]
)
def test_a_measurement_that_has_no_value_at_the_start(text, function, online):
    t = np.arange(1, 9.0)

    def readings(k):
        a = np.exp(-k[0] * t)
        return np.r_[a, function(a, k[0] * (a - np.exp(-k[1] * t)) / (k[1] - k[0]))]

    samples = noisy(readings([0.5, 0.2]), 0.01)
    values, covariance, _ = fit(lambda k: (readings(k) - samples) / 0.01, [0.5, 0.2])
    run = pd.concat([pd.DataFrame({"t": [0], "A": [1]}), pd.DataFrame({"t": t, "A": samples[:8], "y": samples[8:]})])
    measured = CHAIN | {"measurements": {"A": {"sd": 0.01}, "y": {"expression": text, "sd": 0.01}}}
    result = fho.estimate(measured, run, online=online)
    assert_allclose(entries(result, "k1", "k2"), [values, np.sqrt(covariance.diagonal())], rtol=2e-3)


def test_a_species_that_stays_zero():
    run = growth_run()
    idle = {"species": {"P": 0, "Q": 0}, "exchange": {"P": "-mu * P * X", "Q": "mu * P"}}
    found, plain = (fho.estimate(fho.load_formulation(GROWTH, x), run) for x in (idle, {}))
    assert_allclose(entries(found, "X", "mu"), entries(plain, "X", "mu"), rtol=1e-4)
    assert found.summary["warnings"] == []


@pytest.mark.parametrize(
    "switch",
    ["step(t - lag)", "step(since)", "1 / (1 + exp(-500 * since))", "exp(500 * t) / (exp(500 * t) + exp(500 * lag))"],
)
def test_a_sharp_switch_at_an_unknown_time(switch):
    t = np.arange(13.0)
    curve = lambda v: v[0] * np.exp(v[1] * np.maximum(t - v[2], 0))  # noqa: E731
    samples = noisy(curve([0.5, 0.3, 4.4]), 0.1)
    values, covariance, _ = fit(lambda v: (curve(v) - samples) / 0.1, [0.5, 0.3, 4.4])
    overlay = {
        "parameters": {"lag": {"guess": 2, "min": 0}},
        "definitions": {"since": "t - lag"},
        "reactions": {"growth": {"rate": f"mu * X * {switch}"}},
    }
    formulation, run = fho.load_formulation(GROWTH, overlay), pd.DataFrame({"t": t, "X": samples})
    found = entries(fho.estimate(formulation, run), "X", "mu", "lag")
    assert_allclose(found[0], values, rtol=2e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)
    if "exp" in switch:
        assert fho.check(formulation, run).converged


def test_an_inoculum_that_is_eight_decades_below_its_guess():
    t = np.arange(41.0)
    curve = lambda v: v[2] / (1 + (v[2] / v[0] - 1) * np.exp(-v[1] * t))  # noqa: E731
    samples = noisy(curve([1e-10, 0.8, 1.2]), 0.005)
    values, covariance, _ = fit(lambda v: (curve([np.exp(v[0]), *v[1:]]) - samples) / 0.005, [-23, 0.8, 1.2])
    overlay = {
        "species": {"X": {"guess": 0.01}},
        "parameters": {"mu": {"guess": 0.5}, "K": {"guess": 1}},
        "reactions": {"growth": {"rate": "mu * X * (1 - X / K)"}},
        "measurements": {"X": {"sd": 0.005}},
    }
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), pd.DataFrame({"t": t, "X": samples}))
    assert_allclose(entries(result, "X").ravel(), np.exp(values[0]) * np.array([1, covariance[0, 0] ** 0.5]), rtol=0.01)


def test_many_pulses_into_a_stiff_process():
    pulsed = {
        "species": {"S": 0, "O": 100},
        "parameters": {"k": {"guess": 25}, "kLa": {"guess": 300}},
        "exchange": {"S": "-k * S", "O": "kLa * (100 - O) - 2000 * k * S"},
        "reactor": {"volume": 1},
        "feeds": {"sugar": {"bolus": "pulse", "composition": {"S": 400}}},
        "measurements": {"O": {"sd": 1}},
        "simulation": {"until": 6, "every": 1 / 60, "events": {"pulse": [[k / 6, 0.0005] for k in range(36)]}},
        "plant": {"parameters": {"k": 20, "kLa": 400}},
    }
    values, sds = entries(fho.estimate(pulsed, fho.simulate(pulsed).run), "k", "kLa")
    assert (np.abs(values - [20, 400]) < 3 * sds).all() and (sds < 0.03 * values).all()


def test_a_chain_of_sixty_species_is_poissons_distribution():
    t, seen = np.arange(0.5, 10, 0.5), np.array([[5], [25], [45]])
    curves = lambda v: (v[0] * poisson.pmf(seen, v[1] * t)).ravel()  # noqa: E731
    samples = noisy(curves([9, 5]), 0.02)
    values, covariance, _ = fit(lambda v: (curves(v) - samples) / 0.02, [9, 5])
    chain = {
        "species": {f"A{i}": 0 if i else {"guess": 10} for i in range(60)},
        "parameters": {"k": {"guess": 4.5}},
        "exchange": {f"A{i}": f"k * (A{i - 1} - A{i})" if i else "-k * A0" for i in range(60)},
        "measurements": {f"A{i}": {"sd": 0.02} for i in seen.ravel()},
    }
    run = pd.DataFrame(samples.reshape(3, -1).T, columns=list(chain["measurements"])).assign(t=t)
    result = fho.estimate(chain, run)
    assert_allclose(entries(result, "A0", "k"), [values, np.sqrt(covariance.diagonal())], rtol=1e-3)
    assert result.summary["warnings"] == []


def test_when_ipopt_gives_up_the_best_fit_is_kept():
    run = growth_run()
    result = fho.estimate(GROWTH | {"estimator": {"ipopt": {"max_iter": 0}}}, run)
    assert_allclose(entries(result, "X", "mu"), entries(fho.estimate(GROWTH, run), "X", "mu"), rtol=2e-3)
    assert "Maximum_Iterations_Exceeded" in result.summary["warnings"][0]


def test_the_time_limit_ends_a_solve_and_says_so():
    result = fho.estimate(GROWTH | {"estimator": {"time_limit": 1e-9}}, growth_run())
    assert not result.summary["converged"] and "estimator.time_limit" in result.summary["warnings"][0]


def test_a_solve_that_runs_out_of_time_keeps_its_best_fit(monkeypatch):
    monkeypatch.setattr("fho.nlp.outcome.Effort.overdue", property(lambda self: "time is up" * (self.total > 0)))
    monkeypatch.setattr("fho.horizon.fitting.observer_start", lambda _: {})
    run = growth_run()
    summary = fho.estimate(GROWTH, run).summary
    assert not summary["converged"] and "did not finish: time is up" in summary["warnings"][0]
    assert summary["cost"] < np.square((np.exp(0.1 * run.t) - run.X) / 0.1).sum() / 4


def test_ipopts_log_reaches_the_screen_and_a_file(tmp_path, capfd):
    options = {"print_level": 5, "output_file": str(tmp_path / "ipopt.log"), "file_print_level": 5}
    summary = fho.estimate(GROWTH | {"estimator": {"ipopt": options}}, growth_run(), online=True).summary
    for log in (capfd.readouterr().out, (tmp_path / "ipopt.log").read_text()):
        counts = [int(line.split()[-1]) for line in log.splitlines() if line.startswith("Number of Iterations")]
        assert sum(counts) == summary["ipopt_iterations"] > 0


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
@pytest.mark.parametrize("spoilt", [0, 1, 2])
def test_an_early_spike_is_set_aside_and_not_its_good_neighbour(method, spoilt):
    t = np.arange(0, 3, 0.25)
    run = pd.DataFrame({"t": t, "X": np.where(t == t[spoilt], 2.0, noisy(0.1 * np.exp(0.3 * t), 0.01))})
    overlay = {
        "species": {"X": {"guess": 0.1, "sd": 0.1}},
        "parameters": {"mu": {"guess": 0.2, "sd": 0.3}},
        "measurements": {"X": {"sd": 0.01}},
        "estimator": {"loss": "huber"},
    }
    result = fho.estimate(fho.load_formulation(GROWTH, overlay), run, method, online=True)
    assert_allclose(result.states.X, 0.1 * np.exp(0.3 * t), atol=0.03)
    assert list(result.samples.t[result.samples.outlier]) == [t[spoilt]]
