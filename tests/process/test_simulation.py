import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fho
from tests.oracles import FED_BATCH, FED_BATCH_TRUTH, FORMULATIONS, fed_batch_run, fed_batch_states

EXAMPLES = sorted(path.stem for path in FORMULATIONS.glob("*.toml"))


def truth_of(**tables):
    return fho.simulate({"species": {"A": 1}, "simulation": {"until": 4}} | tables).truth


def test_a_fed_batch_with_events_matches_scipy():
    substrate, biomass, mu_max, yield_ = FED_BATCH_TRUTH
    plant = {"species": {"S": substrate, "X": biomass}, "parameters": {"mu_max": mu_max, "Y": yield_}}
    truth = fho.simulate(FED_BATCH | {"plant": plant}, like=fed_batch_run()).truth
    assert_allclose(truth[["S", "X", "V"]], fed_batch_states(FED_BATCH_TRUTH, truth.t.to_numpy()), rtol=1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        {"reactor": {"dilution": 0.5, "inlet": {"A": 3}}},
        {"reactor": {"volume": 2, "outflow": 1}, "feeds": {"in": {"flow": 1, "composition": {"A": 3}}}},
        {"exchange": {"A": "0.5 * (3 - A)"}},
    ],
)
def test_three_ways_to_write_a_stirred_tank(tables):
    truth = truth_of(**tables)
    assert_allclose(truth.A, 3 - 2 * np.exp(-0.5 * truth.t), rtol=1e-7)


@pytest.mark.parametrize(("hold", "integral"), [("previous", 0 + 2 * 2), ("linear", 2 + 2 * 2)])
def test_an_input_is_held_or_interpolated(hold, integral):
    truth = truth_of(inputs={"u": {"times": [0, 2], "values": [0, 2], "hold": hold}}, exchange={"A": "u"})
    assert truth.A.iloc[-1] == pytest.approx(1 + integral)


def test_a_totaliser_gives_back_its_total():
    formulation = {
        "species": {"A": 0},
        "inputs": {"u": {"column": "total", "cumulative": True, "scale": 2}},
        "exchange": {"A": "u"},
        "measurements": {"A": {"sd": 1}},
    }
    run = pd.DataFrame({"t": [0, 1, 1.5, 4], "total": [5, 6, 6, 9], "A": 0.0})
    assert_allclose(fho.estimate(formulation, run).states.A, 2 * (run.total - 5), atol=1e-6)


def test_noise_has_the_stated_size_and_follows_the_seed():
    formulation = {
        "species": {"A": 10},
        "measurements": {"A": {"sd": 0.3, "relative_sd": 0.04}},
        "simulation": {"until": 4000, "every": 1},
    }
    run = fho.simulate(formulation, seed=1).run
    assert run.A.std() == pytest.approx(0.5, rel=0.04)
    assert run.equals(fho.simulate(formulation, seed=1).run) and not run.equals(fho.simulate(formulation, seed=2).run)


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_shipped_run_is_its_formulations_simulation(name):
    simulation = fho.simulate(FORMULATIONS / f"{name}.toml")
    shipped = pd.read_csv(FORMULATIONS.parent / "data" / name / "run.csv")
    assert_allclose(shipped, simulation.run, rtol=1e-5, atol=1e-6)


def test_a_pulse_written_in_t_is_not_stepped_over():
    pulse = {"A": "(tanh((t - 7) / 0.05) - tanh((t - 8) / 0.05)) / 2"}
    assert truth_of(exchange=pulse, simulation={"until": 20}).A.iloc[-1] == pytest.approx(2)
