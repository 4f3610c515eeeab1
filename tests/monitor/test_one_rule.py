"""Whatever came, in whatever order, and whatever was refused: the state is that of a fresh estimator."""

import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fho
from fho.observers.recursion import Recursion
from fho.runs.round_off import on_common_times
from fho.runs.run import Series
from fho.workflows.loading import load_case
from fho.workflows.methods import METHODS, make_estimator, method_class
from fho.workflows.online.tracker import Tracker
from tests.monitor.harness import append, once, states, watching

FED = {
    "species": {"S": {"guess": 9, "sd": 2}, "X": {"guess": 1.1, "sd": 0.3}},
    "parameters": {"mu": {"guess": 0.25, "sd": 0.1}},
    "reactions": {"growth": {"stoichiometry": {"S": -2, "X": 1}, "rate": "mu * heat * X", "regressor": "X"}},
    "reactor": {"volume": 1, "withdrawn": "taken"},
    "inputs": {"F": {"column": "total", "cumulative": True}, "heat": {"column": "heat", "hold": "linear"}},
    "feeds": {"pump": {"flow": "F", "composition": {"S": 40}}, "shot": {"bolus": "added", "composition": {"S": 80}}},
    "measurements": {"S": {"sd": 0.05}},
    "methods": {"moving-horizon": {"window": 1}},
}
TOTALS = {0.0: 0.0, 1.3: 0.026, 2.7: 0.11, 4.0: 0.12}
HEAT = {0.0: 1.0, 1.9: 1.2, 3.6: 0.9}
BOLUS, WITHDRAWAL = (1.2, 0.02), (2.4, 0.1)


def truth(times):
    """S, X and V before any event, by SciPy."""
    knots, flows = list(TOTALS), np.diff(list(TOTALS.values())) / np.diff(list(TOTALS))
    edges, (s, x, v), found = sorted({*times, *TOTALS, BOLUS[0], WITHDRAWAL[0]}), (10.0, 1.0, 1.0), {}
    for start, end in zip(edges, [*edges[1:], edges[-1] + 1], strict=True):
        found[start] = s, x, v
        v -= WITHDRAWAL[1] * (start == WITHDRAWAL[0])
        if start == BOLUS[0]:
            s, x, v = (s * v + 80 * BOLUS[1]) / (v + BOLUS[1]), x * v / (v + BOLUS[1]), v + BOLUS[1]

        flow = flows[min(np.searchsorted(knots, start, "right"), len(flows)) - 1]

        def change(t, y, flow=flow):
            growth = 0.3 * np.interp(t, list(HEAT), list(HEAT.values())) * y[1]
            return [-2 * growth + flow * (40 - y[0]) / y[2], growth - flow * y[1] / y[2], flow]

        s, x, v = solve_ivp(change, (start, end), [s, x, v], rtol=1e-9).y[:, -1]
    return np.array([found[t] for t in times])


def updates(seed=0):
    """In the order of time."""
    times = [k / 5 for k in range(21)]
    samples = truth(times)[:, 0] + np.random.default_rng(seed).normal(0, 0.05, len(times))
    found = [(t, "S", s) for t, s in zip(times, samples.tolist(), strict=True)]
    found += [(t, name, x) for name, log in (("total", TOTALS), ("heat", HEAT)) for t, x in log.items()]
    return sorted([*found, (BOLUS[0], "added", BOLUS[1]), (WITHDRAWAL[0], "taken", WITHDRAWAL[1])])


def table(accepted):
    return pd.DataFrame([{"t": t, name: value} for t, name, value in accepted])


def fresh(formulation, run, method):
    """One step over all the data."""
    case = load_case(formulation, run, online=True)
    return Tracker(make_estimator(case.evidence.formulation, method)).advance(case.evidence, case.times[-1])


def assert_same(row, expected, method):
    names = [name for name in expected if name != "iterations"]
    tolerance = 1e-7 if issubclass(method_class(method), Recursion) else 2e-3
    found, expected = ({name: float(each[name]) for name in names} for each in (row, expected))
    assert found == pytest.approx(expected, rel=tolerance, nan_ok=True)


ERRORS = {
    "plain": {},
    "lag, bias and drift": {
        "measurements": {"S": {"lag": 0.02, "bias": {"sd": 0.1, "time": 1}}},
        "parameters": {"mu": {"drift": 0.03}},
    },
    "auto sd": {"measurements": {"S": {"sd": "auto"}}},
    "auto drift": {"parameters": {"mu": {"drift": "auto"}}},
}
# "auto" sizes are learnt outside the method, so a few methods stand for all.
MIXES = [
    *((method, errors) for errors in ("plain", "lag, bias and drift") for method in METHODS),
    ("moving-horizon", "auto sd"),
    ("ekf", "auto drift"),
]


@pytest.mark.parametrize(("method", "errors"), MIXES)
def test_any_mix_of_updates_ends_as_a_fresh_estimator_does(method, errors):
    formulation, seed = fho.load_formulation(FED, ERRORS[errors]), MIXES.index((method, errors))
    chance, monitor, accepted = random.Random(f"{method} {seed}"), fho.Monitor(formulation, method), updates(seed)
    delays = [chance.uniform(0, 3) * (chance.random() < (0.15 if name == "S" else 0.5)) for _, name, _ in accepted]
    row, first_spelt = None, {}
    for _, (t, name, value) in sorted(zip(np.add(delays, [t for t, *_ in accepted]), accepted, strict=True)):
        if chance.random() < 0.2:
            bad = chance.choice([{"taken": 5}, {"taken": 5, "S": 3}, {"added": -1, "S": 3}, {"S": np.inf}])
            with pytest.raises(fho.InputError):
                monitor.update(chance.choice([t, t + 0.5, t / 2]), bad)
        spelt = t * (1 + chance.choice([0, 0, 2e-16, -2e-16]))
        first_spelt.setdefault(t, spelt)
        row = monitor.update(spelt, {name: value})
    assert_same(row, fresh(formulation, table([(first_spelt[t], *rest) for t, *rest in accepted]), method), method)
    assert row["V"] == pytest.approx(truth([4.0])[0, 2], rel=1e-6)
    assert len(monitor.result().states) == len(accepted)


@pytest.mark.parametrize("method", ["ekf", "asymptotic", "moving-horizon"])
def test_a_slow_totaliser_revises_the_flow_since_its_last_reading(method):
    last = fho.estimate(FED, table(updates()), method, online=True).states.iloc[-1]
    _, x, volume = truth([4.0])[0]
    assert abs(last["V"] - volume) < 1e-5 and abs(last["X"] - x) < 3 * last["X_sd"]
    if "mu" in last:
        assert abs(last["mu"] - 0.3) < 3 * last["mu_sd"] < 0.1


@pytest.mark.parametrize("method", ["ekf", "moving-horizon"])
@pytest.mark.parametrize("restarted", [False, True])
def test_it_does_so_in_files_too_and_past_a_checkpoint(method, restarted, tmp_path, out):
    run, whole = tmp_path / "run.csv", table(updates())
    whole[whole["t"] < 4].to_csv(run, index=False)
    with watching(run, out, method, FED) as look:
        look()
        append(run, whole[whole["t"] == 4].to_csv(index=False, header=False))
        if not restarted:
            look()
    once(run, out, method, FED)
    assert_same(states(out).iloc[-1], fresh(FED, whole, method), method)


@pytest.mark.parametrize(
    ("method", "t"), [("ekf", 1), ("ekf", 4), ("ekf", 5), ("full-horizon", 1), ("moving-horizon", 5)]
)
def test_a_refused_update_changes_neither_the_result_nor_the_forecast(method, t):
    monitor = fho.Monitor(FED, method)
    for when, name, value in updates():
        monitor.update(when, {name: value})
    before = monitor.result()
    with pytest.raises(fho.InputError, match="empties the reactor"):
        monitor.update(t, {"withdrawn": 5})
    after = monitor.result()
    assert after.summary == before.summary and after.summary["converged"]
    pd.testing.assert_frame_equal(after.predict(6), before.predict(6))
    assert monitor.update(5, {})["X"] == pytest.approx(before.predict(5)["X"].iloc[-1], rel=1e-3)


def test_the_first_update_may_be_refused():
    monitor = fho.Monitor(FED, "ekf")
    with pytest.raises(fho.InputError, match="empties the reactor"):
        monitor.update(5, {"withdrawn": 5})
    assert monitor.update(1, {"S": 9}) == pytest.approx(fho.Monitor(FED, "ekf").update(1, {"S": 9}), nan_ok=True)


def test_an_input_that_never_has_a_value_is_named():
    monitor = fho.Monitor(FED, "ekf")
    for t in range(3):
        monitor.update(t, {"S": 10 - t, "F": np.nan, "heat": 1})
    named = [warning for warning in monitor.result().summary["warnings"] if "inputs." in warning]
    assert len(named) == 1 and "inputs.F" in named[0]


def test_an_observer_that_failed_recovers_when_the_cause_is_corrected():
    drained = fho.load_formulation(FED, {"reactor": {"outflow": "drain"}, "inputs": {"drain": {"column": "drain"}}})
    monitor = fho.Monitor(drained, "ekf")
    monitor.update(0, {"S": 10, "heat": 1, "drain": 0})
    monitor.update(1, {"S": 9.3, "drain": 2})
    assert not monitor.update(2, {"S": 8.5})["converged"]
    monitor.update(1.1, {"drain": 0})
    row = monitor.update(3, {"S": 7.4})
    assert row["converged"] and row["V"] == pytest.approx(0.8) and monitor.result().summary["converged"]


@pytest.mark.parametrize("seed", range(20))
def test_times_that_differ_by_round_off_get_one_spelling(seed):
    chance = np.random.default_rng(seed)
    step = chance.choice([0.1, 1 / 60, 1e-3, 7.3, 3600.1])
    formulation = fho.load_formulation(FED, {"feeds": {"pump": {"start": float(f"{7 * step:.15g}")}}})
    counts = {name: np.sort(chance.choice(300, 100, replace=False)) for name in ("S", "added", "total")}
    spellings = [np.arange(300) * step, np.cumsum(np.full(300, step)) - step, np.arange(300) / (1 / step)]
    columns = {name: Series(t[k], k, 0 * k) for (name, k), t in zip(counts.items(), spellings, strict=True)}
    common = on_common_times(formulation, columns)
    spelt = {0: 0.0, 7: formulation.feeds["pump"].start}
    for name, series in common.items():
        assert_allclose(series.t, columns[name].t, rtol=1e-12, atol=1e-12)
        assert all(spelt.setdefault(k, t) == t for k, t in zip(counts[name], series.t, strict=True))
    assert len(set(spelt.values())) == len(spelt)
    assert (common["S"].t == columns["S"].t)[counts["S"] != 7].all()


@pytest.mark.parametrize(("before_samples", "seen"), [(False, 1), (True, 5)])
@pytest.mark.parametrize("spelt", [0.7 - 1e-11, 7 * 0.1])
def test_a_sample_keeps_its_side_of_an_event_whatever_the_round_off(before_samples, seen, spelt):
    formulation = {
        "species": {"A": {"guess": 1, "sd": 0.1}},
        "events": {"dose": {"at": 0.7, "set": {"A": "A + 4"}, "before_samples": before_samples}},
        "measurements": {"A": {"sd": 0.01}},
    }
    run, monitor = pd.DataFrame({"t": [0, spelt, 1], "A": [1, seen, 5]}), fho.Monitor(formulation, "ekf")
    assert [monitor.update(t, {"A": a})["A"] for t, a in run.to_numpy()] == pytest.approx([1, seen, 5])
    assert fho.estimate(formulation, run).summary["cost"] == pytest.approx(0, abs=1e-6)


def test_update_honours_scale_skip_where_and_a_column_of_sds():
    long = {"column": "value", "sd_column": "error"}
    measurements = {
        "S": long | {"where": {"what": "S"}, "sd": 0, "scale": 0.001, "skip": [[1.5, 2.5]]},
        "X": long | {"where": {"what": "X"}, "sd": 0.1},
    }
    formulation = fho.load_formulation(FED, {"measurements": measurements, "reactor": {"withdrawn_scale": 0.001}})
    samples = [(0, "S", 10000, 40), (1, "S", 9300, 80), (2, "S", 1, 40), (2.5, "X", 2.1, np.nan), (3, "S", 7100, 30)]
    monitor = fho.Monitor(formulation, "ekf")
    monitor.update(0, {"heat": 1, "F": 0, "withdrawn": 100, "shot": 0})
    monitor.update(1, {"F": 0})
    for t, name, value, sd in samples:
        row = monitor.update(t, {name: value, "error": sd})
    operations = pd.DataFrame({"t": [0, 1], "heat": 1, "total": 0, "taken": [100, 0], "added": 0})
    run = pd.concat([pd.DataFrame(samples, columns=["t", "what", "value", "error"]), operations])
    assert monitor.result().samples["noise"].tolist() == pytest.approx([0.04, 0.08, 0.1, 0.03])
    assert_same(row, fresh(formulation, run, "ekf"), "ekf")
    assert row["V"] == pytest.approx(0.9)
    for values, message in (({"S": 7000}, "Give it as error"), ({"value": 1}, "unknown name")):
        with pytest.raises(fho.InputError, match=message):
            monitor.update(4, values)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_bolus_typed_in_later_comes_after_the_sample_of_its_time(restarted, tmp_path, out):
    run = tmp_path / "run.csv"
    run.write_text(f"t,S,heat,total,added,taken\n0,10,1,0,,\n{7 * 0.1!r},9.5,,0,,\n")
    with watching(run, out, "ekf", FED) as look:
        look()
        append(run, "0.7,,,,0.1,\n0.9,15.7,,,,\n")
        if not restarted:
            look()
    once(run, out, "ekf", FED)
    assert states(out)["V"].tolist() == pytest.approx([1, 1, 1, 1.1]) and 7 * 0.1 > 0.7
    assert states(out)["S"][2] == pytest.approx(states(out)["S"][1])
