import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fho
from tests.observers.cultures import fed_batch, monod, noise_free, warned


@pytest.mark.parametrize("online", [False, True])
def test_the_error_and_its_sd_wash_out_with_the_dilution(online):
    truth, run = noise_free(monod())
    states = fho.estimate(monod(), run, "asymptotic", online).states
    left = np.exp(-0.0075 * states.t**2)
    assert_allclose(states.X - truth.X, 0.06 * left, atol=1e-6)
    assert_allclose(states.X_sd, np.hypot(0.1 * left, 0.1 / 5), rtol=1e-5)


def test_a_guessed_start_that_is_sampled_shares_its_error_with_that_sample():
    formulation = monod({"species": {"S": {"guess": 3}}, "reactor": {"dilution": 0}})
    states = fho.estimate(formulation, pd.DataFrame({"t": [0, 1], "S": [12, 7]}), "asymptotic").states
    assert_allclose(states.X, [0.2, 1.2])
    assert_allclose(states.X_sd, [0.1, np.sqrt(0.1**2 + 2 * 0.02**2)])


def test_a_gas_is_integrated_and_its_noise_accumulates():
    content = {
        "species": {"X": 1},
        "reactions": {"growth": {"stoichiometry": {"X": 1, "CO2": 2}}},
        "reactor": {"gases": ["CO2"]},
        "measurements": {"CO2": {"sd": 0.3}},
    }
    t = np.linspace(0, 10, 101)
    states = fho.estimate(content, pd.DataFrame({"t": t, "CO2": 4 * t}), "asymptotic").states
    assert_allclose(states.X, 1 + t**2, rtol=1e-6)
    assert_allclose(states.X_sd, 0.3 / 2 * np.sqrt(0.1 * t), rtol=1e-4)


def test_boluses_and_withdrawals_keep_the_balance():
    truth, run = noise_free(fed_batch())
    states = fho.estimate(fed_batch(), run, "asymptotic").states
    assert_allclose(states.V, truth.V, rtol=1e-6)
    assert_allclose(states[["S", "X"]], truth[["S", "X"]], rtol=3e-3)


def test_exchange_reads_the_measured_species():
    content = {
        "species": {"C": 2, "X": 1},
        "reactions": {"growth": {"stoichiometry": {"X": 1, "C": -4}}},
        "exchange": {"C": "10 * (7 - C)"},
        "measurements": {"C": {}},
    }
    states = fho.estimate(content, pd.DataFrame({"t": [0, 1, 3], "C": 2}), "asymptotic").states
    assert_allclose(states.X, 1 + 50 / 4 * states.t, rtol=1e-6)


def test_redundant_measurements_count_by_their_precision():
    content = {
        "species": {"S": 10, "P": 0, "X": 1},
        "reactions": {"growth": {"stoichiometry": {"S": -2, "P": 1, "X": 1}}},
        "measurements": {"S": {"sd": 0.2}, "P": {"sd": 0.2}},
    }
    last = fho.estimate(content, pd.DataFrame({"t": [1], "S": [6], "P": [3]}), "asymptotic").states.iloc[-1]
    weights = np.array([1 / 0.1**2, 1 / 0.2**2])
    assert_allclose([last.X, last.X_sd], [1 + weights @ [2, 3] / weights.sum(), weights.sum() ** -0.5])


def test_an_overdue_assay_is_read_off_the_other_sensors():
    content = {
        "species": {"S": 10, "P": 0, "X": 1},
        "parameters": {"Y": {"guess": 2, "sd": 0.1}},
        "reactions": {"growth": {"stoichiometry": {"S": "-Y", "P": 1, "X": 1}}},
        "measurements": {"S": {"sd": 0.2}, "P": {"sd": 0.2}},
    }
    run = pd.DataFrame({"t": [0, 1, 2, 3], "S": [10, np.nan, np.nan, np.nan], "P": [0, 1, 2, 3]})
    last = fho.estimate(content, run, "asymptotic").states.iloc[-1]
    assert_allclose([last.S, last.S_sd, last.X, last.X_sd], [4, np.hypot(2 * 0.2, 3 * 0.1), 4, 0.2], rtol=1e-3)


def test_a_lone_sample_that_is_held_is_not_trusted():
    truth, run = noise_free(monod())
    states = fho.estimate(monod(), run[run.t.isin([0, 4])], "asymptotic", online=True, every=0.25).states
    assert ((states.X - truth.X[: len(states)]).abs() < 2 * states.X_sd).all()


@pytest.mark.parametrize("online", [False, True])
def test_a_plateau_before_a_long_gap_is_not_trusted(online):
    run = pd.DataFrame({"t": [0, 1, 2, 3, 4, 5, 25], "S": [12, 8, 4, 4, 4, 4, 4]})
    states = fho.estimate(monod(), run, "asymptotic", online, every=0.5).states.set_index("t")
    assert states.S_sd[5.5] < 0.2 and states.S_sd[15] > 8 / 3


@pytest.mark.parametrize("method", ["asymptotic", "obe"])
def test_a_species_far_below_zero_is_warned_of(method):
    run = pd.DataFrame({"t": [1, 2], "S": [16, 20]})
    assert warned(fho.estimate(monod(), run, method), "take X down to")


def test_the_intervals_hold_the_truth_as_often_as_they_say():
    formulation, random, errors = monod({"simulation": {"every": 4}}), np.random.default_rng(0), []
    truth, run = noise_free(formulation)
    for _ in range(100):
        guessed = fho.load_formulation(formulation, {"species": {"X": {"guess": random.normal(0.14, 0.1), "min": -1}}})
        states = fho.estimate(guessed, run.assign(S=random.normal(run.S, 0.1)), "asymptotic").states
        errors.append((states.X - truth.X) / states.X_sd)
    assert_allclose(np.std(errors, axis=0), 1, atol=0.2)


def test_a_rate_law_does_not_read_a_negative_sample():
    formulation = monod({"parameters": {"Km": 0.1}})
    states = fho.estimate(formulation, pd.DataFrame({"t": [0, 1], "S": [12, -0.1]}), "asymptotic").states
    assert (states.S.iloc[-1], states.growth.iloc[-1]) == (-0.1, 0)


def test_a_guess_without_sd_is_warned_of():
    formulation = monod({"species": {"X": 1}}, {"species": {"X": {"guess": 0.2}}})
    assert warned(fho.estimate(formulation, noise_free(monod()).run, "asymptotic"), "100 % uncertain")


def test_too_few_measurements_are_refused():
    with pytest.raises(fho.InputError, match="needs 2 independent measured species or gases"):
        fho.estimate(fed_batch(), noise_free(fed_batch()).run, "asymptotic", hold_out="P")


@pytest.mark.parametrize("also", ["CO2", "O"])
def test_a_sensor_that_must_be_integrated_gives_no_confident_error(also):
    """Hourly samples cannot follow the gas when the substrate runs out, and the guess of kLa is far off."""
    rate = "0.5 * S / (0.1 + S) * X"
    batch = {
        "species": {"S": 10, "X": 0.1, "O": 0.007},
        "parameters": {"kLa": {"guess": 50}},
        "reactions": {"growth": {"stoichiometry": {"S": -2, "X": 1, "O": -0.1, "CO2": 1}, "rate": rate}},
        "reactor": {"gases": ["CO2"]},
        "exchange": {"O": "kLa * (0.007 - O)"},
        "measurements": {"S": {"sd": 0.1}, also: {"sd": 1e-4}},
        "simulation": {"until": 12, "every": 1},
        "plant": {"parameters": {"kLa": 200}, "measurements": {"S": {"sd": 0}}},
    }
    truth, run = fho.simulate(batch)
    states = fho.estimate(batch, run, "asymptotic").states
    assert (np.abs(states.X - truth.X) <= (2 * states.X_sd if also == "CO2" else 1e-3)).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sensor_whose_gain_is_zero_ends_in_a_marked_failure():
    formulation = {
        "species": {"A": {"guess": 1, "sd": 1}, "B": 0},
        "reactions": {"decay": {"stoichiometry": {"A": -1, "B": 1}, "rate": "0.3 * A"}},
        "measurements": {"y": {"expression": "A * t", "sd": 0.01}},
    }
    result = fho.estimate(formulation, pd.DataFrame({"t": [0, 1, 2], "y": [0.005, 0.74, 1.1]}), "asymptotic")
    assert not result.summary["converged"] and warned(result, "full-horizon")
