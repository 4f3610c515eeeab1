"""`[events]`, `[steady]` and `[noise]`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.stats import norm

import fho

T = np.arange(0.0, 9)
DECAY = {
    "species": {"A": 2},
    "parameters": {"k": {"guess": 0.5}, "dose": {"guess": 1}},
    "reactions": {"decay": {"stoichiometry": {"A": -1}, "rate": "k * A"}},
    "events": {"spike": {"at": [3, 6], "set": {"A": "A + dose"}}},
    "measurements": {"A": {"sd": 0.01}},
}
ISOMERS = {
    "species": {"A": "steady", "B": "steady", "E": "steady"},
    "parameters": {"k": 0.8, "back": {"guess": 1.0}, "total": {"guess": 2}},
    "reactions": {
        "turn": {"stoichiometry": {"A": -1, "B": 1}, "rate": "k * A - back * B"},
        "lysis": {"stoichiometry": {"A": -1, "E": 1}, "rate": "E * A"},
    },
    "steady": {"from": {"A": "total", "B": 0, "E": 0}, "under": {"k": 0.3}, "then": {"B": "B + 1"}},
    "measurements": {"A": {"sd": 0.01}},
}


def spiked(after):
    return 2 * np.exp(-0.3 * T) + sum(1.5 * np.exp(-0.3 * (T - at)) * after(T, at) for at in (3, 6))


@pytest.mark.parametrize(("before_samples", "after"), [(False, np.greater), (True, np.greater_equal)])
def test_an_event_sets_a_species_and_its_dose_is_estimated(before_samples, after):
    formulation = fho.load_formulation(DECAY, {"events": {"spike": {"before_samples": before_samples}}})
    found = fho.estimate(formulation, pd.DataFrame({"t": T, "A": spiked(after)})).summary["parameters"]
    assert [found["k"]["value"], found["dose"]["value"]] == pytest.approx([0.3, 1.5], rel=1e-4)


@pytest.mark.parametrize("method", ["ekf", "moving-horizon"])
def test_events_are_followed_on_line(method):
    known = {"parameters": {"k": 0.3, "dose": 1.5}, "species": {"A": {"guess": 2, "sd": 0.1}}}
    run = pd.DataFrame({"t": T, "A": spiked(np.greater)})
    states = fho.estimate(fho.load_formulation(DECAY, known), run, method, online=True).states
    assert states["A"].to_numpy() == pytest.approx(run["A"], rel=1e-3)


def relaxing(back, total):
    start, end = total * back / (back + 0.3), (total + 1) * back / (back + 0.8)
    return end + (start - end) * np.exp(-(0.8 + back) * T)


def test_a_steady_start_keeps_its_totals_and_what_is_absent():
    run = pd.DataFrame({"t": T, "A": relaxing(0.6, 3.0)})
    result = fho.estimate(ISOMERS, run)
    fit = least_squares(lambda x: (relaxing(*x) - run["A"]) / 0.01, [1.0, 2.0])
    sds, found = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()), result.summary["parameters"]
    assert [found[name]["value"] for name in ("back", "total")] == pytest.approx([0.6, 3.0], rel=1e-3)
    assert [found[name]["sd"] for name in ("back", "total")] == pytest.approx(sds, rel=0.01)
    assert result.states["E"].abs().max() < 1e-9


def test_a_filter_starts_from_the_shifted_steady_state():
    priors = {"parameters": {"back": 0.6, "total": {"guess": 3, "sd": 0.3}}, "measurements": {"A": {"sd": 1e3}}}
    first = fho.estimate(fho.load_formulation(ISOMERS, priors), pd.DataFrame({"t": T, "A": 2.0}), "ekf").states.iloc[0]
    assert first[["A", "B", "A_sd", "B_sd"]].tolist() == pytest.approx([2, 2, 0.2, 0.1], rel=1e-4)


def test_waiting_sets_out_from_the_stated_values():
    bistable = {"species": {"A": "steady"}, "exchange": {"A": "-(A - 1) * (A - 2) * (A - 5)"}}
    bistable |= {"steady": {"from": {"A": 2.1}}, "measurements": {"A": {"sd": 1}}}
    assert fho.estimate(bistable, pd.DataFrame({"t": T, "A": 1.0})).states["A"].to_numpy() == pytest.approx(5)


@pytest.mark.parametrize(("sizes", "lost"), [("joint", 0), ("marginal", 1)])
def test_measurements_share_an_estimated_size(sizes, lost):
    level = {"species": {"X": "c"}, "parameters": {"c": {"guess": 1}}, "estimator": {"sizes": sizes}}
    level |= {"noise": {"s": {"guess": 1}}}
    level |= {"measurements": {"a": {"expression": "X", "sd": "s"}, "b": {"expression": "X", "sd": "2 * s"}}}
    a, b = 3 + np.random.default_rng(0).normal(size=(2, len(T))) * [[0.1], [0.2]]
    calibration = fho.calibrate(level, pd.DataFrame({"t": T, "a": a, "b": b}))
    mean = (4 * a.mean() + b.mean()) / 5
    size = np.sqrt((np.square(a - mean).sum() + np.square(b - mean).sum() / 4) / (2 * len(T) - lost))
    assert calibration.summary["errors"] == {"noise.s.value": pytest.approx(size, rel=0.005)}
    assert calibration.formulation.measurements["b"].sd == pytest.approx(2 * size, rel=0.005)


def test_sds_that_add():
    level = {"species": {"X": 3}, "measurements": {"X": {"sd": 0.1, "relative_sd": 0.1, "sds_add": True}}}
    summary = fho.estimate(level, pd.DataFrame({"t": T, "X": T})).summary
    assert summary["log_likelihood"] == pytest.approx(norm.logpdf(T, 3, 0.4).sum())


@pytest.mark.parametrize(
    ("overlay", "message"),
    [
        ({"events": {"spike": {"set": {"k": 1}}}}, 'events.spike.set: "k" is not a species'),
        ({"events": {"wash": {"at": 3, "set": {"A": 0}}}}, "sets A at t = 3 too"),
        ({"events": {"spike": {"at": 0, "before_samples": True}}}, "nothing comes before"),
        ({"steady": {"then": {"A": 1}}}, 'steady.then: "A" is no species whose value is "steady"'),
        ({"species": {"A": "steady"}, "steady": {"under": {"K": 1}}}, '"K" is no parameter'),
        ({"species": {"A": "steady"}, "steady": {"from": {"A": "A"}}}, "steady.from.A: it reads A"),
        ({"measurements": {"A": {"sd": "Auto"}}}, 'measurements.A.sd: must be a number, "auto"'),
        ({"noise": {"s": {"guess": 1, "max": 0.5}}}, "noise.s: 1 lies outside"),
    ],
)
def test_refusals(overlay, message):
    with pytest.raises(fho.InputError, match=message):
        fho.load_formulation(DECAY, overlay)
