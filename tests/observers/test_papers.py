"""The key results of docs/papers.md, against the published figures and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.papers import adaptive_mlico, hybrid_horizon, hybrid_luenberger, obe_tuning, sode_tuning
from benchmarks.papers.page import Finding, Section, render
from tests.observers.cultures import warned


def test_the_badly_started_kalman_filter_ends_near_22_and_is_warned_of():
    result = obe_tuning.kalman()
    assert result.states.mu.iloc[-1] == pytest.approx(21.96, abs=0.1)
    assert warned(result, "keep to one side")


def test_square_wave_rates_are_followed_alike_at_any_biomass():
    truth, _, jumps = obe_tuning.square_wave()
    assert truth.X.iloc[-1] == pytest.approx(6, rel=0.02)
    assert_allclose([share for *_, share in jumps], 1 - 3.5 * np.exp(-2.5), atol=0.05)


def test_the_asymptotic_observer_has_the_published_error_and_its_hybrid_is_best():
    errors = {method: hybrid_luenberger.rmse(method) for method in hybrid_luenberger.PUBLISHED}
    assert errors["asymptotic"] == pytest.approx(0.4676, abs=5e-4)
    assert min(errors, key=errors.get) == "hybrid-luenberger"


def test_the_itae_grows_with_tau():
    assert (np.diff(sode_tuning.measured(4), axis=0) > 0).all()


def test_the_itae_is_least_at_half_damping():
    assert np.argmin(sode_tuning.measured(3).sum(axis=1)) == 1


def test_euler_steps_diverge_beyond_table_1():
    outcomes = [sode_tuning.euler(tau, zeta)[0] for tau, zeta in ((0.065, 0.75), (0.075, 0.75), (0.1, 1))]
    assert outcomes == ["diverges", "rings", "stable"]


def test_the_hybrid_horizon_leaves_wrong_kinetics_and_beats_the_full_horizon():
    errors, deltas = hybrid_horizon.study("hybrid-bad-model", hybrid_horizon.PUBLISHED, 2)
    assert (errors["hybrid"] < errors["full-horizon"]).all() and (deltas["hybrid"] < 0.35).all()
    # 5 % to 95 % of the noise draws, by an independent SciPy implementation.
    for method, (low, high) in {
        "asymptotic": (0.5, 0.68),
        "full-horizon": (0.43, 0.72),
        "hybrid": (0.41, 0.71),
    }.items():
        assert low < errors[method].mean() < high


@pytest.mark.parametrize("name", adaptive_mlico.CASES)
def test_the_mlico_finds_its_rates_from_the_guesses_of_the_paper(name):
    last = adaptive_mlico.online(name)[1].iloc[-1]
    for parameter, true in adaptive_mlico.CASES[name].items():
        assert abs(last[parameter] - true) < 3 * last[f"{parameter}_sd"] < 0.2 * true


def test_a_difference_without_a_reason_is_marked():
    findings = [
        Finding("a", "1", "1", True, "why"),
        Finding("b", "1", "2", False, "why"),
        Finding("c", "1", "2", False),
    ]
    page = render([Section("Subject", "Authors", "Title", "Setting", findings)])
    assert "| a | 1 | 1 | agrees |\n| b | 1 | 2 | differs: why |\n| c | 1 | 2 | **unexplained** |" in page
