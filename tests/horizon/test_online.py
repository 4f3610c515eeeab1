from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fho
from fho.horizon import fitting
from fho.nlp.extension import extended
from tests.oracles import FED_BATCH, FED_BATCH_UNKNOWNS, FORMULATIONS, GROWTH, entries, fed_batch_run, growth_run

METHODS = ["full-horizon", "hybrid", "mlico", "moving-horizon"]
SHOWN = ["S", "S_sd", "X", "X_sd", "mu_max", "mu_max_sd"]


def monod(window=None):
    options = {"methods": {"moving-horizon": {"window": window}}} if window else None
    formulation = fho.load_formulation(FORMULATIONS / "mlico-monod.toml", options)
    return formulation, fho.simulate(formulation).run


def feed(monitor, run):
    return pd.DataFrame([monitor.update(row.pop("t"), row) for row in run.to_dict("records")])


@pytest.mark.parametrize("method", METHODS)
def test_no_row_changes_when_later_samples_are_removed(method):
    run = fed_batch_run()
    whole, part = (fho.estimate(FED_BATCH, table, method, online=True).states for table in (run, run[run.t < 7.5]))
    assert whole.converged[~whole.waiting].all()
    pd.testing.assert_frame_equal(part, whole[: len(part)], rtol=1e-9)


@pytest.mark.parametrize("method", ["full-horizon", "mlico"])
def test_the_last_row_is_the_offline_answer(method):
    online, offline = (fho.estimate(FED_BATCH, fed_batch_run(), method, online=x) for x in (True, False))
    assert_allclose(online.states[list(offline.states)].iloc[-1], offline.states.iloc[-1], rtol=1e-3)
    assert_allclose(entries(online, *FED_BATCH_UNKNOWNS), entries(offline, *FED_BATCH_UNKNOWNS), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_monitor_takes_inputs_and_events_and_gives_the_online_rows(method):
    run = fed_batch_run()
    expected = fho.estimate(FED_BATCH, run, method, online=True).states
    assert_allclose(feed(fho.Monitor(FED_BATCH, method), run)[SHOWN], expected[SHOWN], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("late", [0, 4, 18])
def test_a_late_sample_takes_its_place(method, late):
    formulation, run = monod(window=5)
    in_order = feed(fho.Monitor(formulation, method), run).iloc[-1]
    shuffled = feed(fho.Monitor(formulation, method), pd.concat([run.drop(late), run.iloc[[late]]])).iloc[-1]
    assert shuffled.t == 20
    assert_allclose(shuffled[SHOWN].astype(float), in_order[SHOWN].astype(float), rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_late_bolus_takes_its_place(method):
    run = fed_batch_run()
    in_order, late = feed(fho.Monitor(FED_BATCH, method), run).iloc[-1], fho.Monitor(FED_BATCH, method)
    feed(late, run.assign(added=run.added.where(run.t < 10)))
    row = late.update(10.2, {"shot": 0.05})
    assert_allclose([row[name] for name in SHOWN], in_order[SHOWN].astype(float), rtol=1e-3)


def test_rows_stay_at_the_guesses_until_the_samples_suffice():
    result = fho.estimate(GROWTH, growth_run(), online=True)
    early = result.states[:2]
    assert list(result.states.waiting[:3]) == [True, True, False] and not early.converged.any()
    assert_allclose(early.X, np.exp(0.1 * early.t))
    assert np.isinf(early[["X_sd", "mu_sd"]]).all(axis=None)
    assert "stay at the guesses" in result.summary["warnings"][-1]


def test_a_failed_step_gives_the_prediction_and_the_next_recovers(monkeypatch):
    def fail(*_, **__):
        raise fho.SolveError("made to fail")

    formulation, run = monod()
    monitor = fho.Monitor(formulation)
    feed(monitor, run[:10])
    predicted = monitor.result().predict(until=10).iloc[-1]
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "solve", fail)
        patch.setattr(fitting, "search", fail)
        failed = monitor.update(10, {"S": run.S[10]})
    assert not failed["converged"] and not failed["waiting"]
    assert (failed["X"], failed["X_sd"]) == pytest.approx((predicted.X, predicted.X_sd), rel=1e-6)
    after, undisturbed = feed(monitor, run[11:]), feed(fho.Monitor(formulation), run)
    assert after.converged.all()
    assert_allclose(after[SHOWN], undisturbed[SHOWN][11:], rtol=1e-3)
    assert any("1 of 21 steps failed (t = 10)" in warning for warning in monitor.result().summary["warnings"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("t", "values", "message"),
    [
        (11, {"s": 1}, 'unknown name "s"'),
        (11, {"S": "high"}, "not a finite number"),
        (-1, {"S": 1}, "from 0 on"),
        (11, {"S": 0.0}, "Add an sd"),
    ],
)
def test_bad_input_to_the_monitor_changes_nothing(method, t, values, message):
    formulation, run = monod()
    formulation = formulation.overlaid({"measurements": {"S": {"sd": 0, "relative_sd": 0.1}}})
    run = run.assign(S=run.S.abs() + 0.1)
    monitor = fho.Monitor(formulation, method)
    feed(monitor, run[:8])
    with pytest.raises(fho.InputError, match=message):
        monitor.update(t, values)
    assert_allclose(
        feed(monitor, run[8:10])[SHOWN], feed(fho.Monitor(formulation, method), run[:10])[SHOWN][8:], rtol=2e-3
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_step_takes_at_most_five_iterations(method):
    assert fho.estimate(*monod(), method, online=True).states.iterations.median() <= 5


@pytest.mark.parametrize("method", METHODS)
def test_ipopt_does_the_warm_steps_and_newton_agrees(method):
    formulation, run = monod(window=5)
    ipopt = fho.estimate(formulation, run, method, online=True)
    newton = fho.estimate(formulation.overlaid({"estimator": {"solver": "newton"}}), run, method, online=True)
    for name in ("S", "X", "mu_max"):
        apart = (ipopt.states[name] - newton.states[name]) / ipopt.states[f"{name}_sd"]
        assert apart.abs().max() < 0.01
    assert (ipopt.summary["solver"], newton.summary["solver"]) == ("ipopt", "newton")
    assert ipopt.summary["ipopt_iterations"] > max(0.7 * ipopt.summary["iterations"], 2 * len(run))
    assert newton.summary["ipopt_iterations"] < 0.3 * ipopt.summary["ipopt_iterations"]


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize("drift", [{}, {"parameters": {"mu_max": {"drift": 0.03}}, "species": {"S": {"drift": 0.1}}}])
def test_steps_that_stop_early_give_the_rows_of_steps_that_do_not(solver, drift, monkeypatch):
    formulation, run = monod()
    formulation = formulation.overlaid(drift, {"estimator": {"solver": solver}})
    quick = fho.estimate(formulation, run, online=True)
    monkeypatch.setattr(fitting, "extended", lambda *given: replace(extended(*given), stepping=False))
    thorough = fho.estimate(formulation, run, online=True)
    assert quick.summary["iterations"] < thorough.summary["iterations"]
    sds = thorough.states[SHOWN[1::2]].to_numpy()
    assert_allclose((quick.states[SHOWN[::2]] - thorough.states[SHOWN[::2]]) / sds, 0, atol=0.005)
    assert_allclose(quick.states[SHOWN[1::2]], sds, rtol=0.005)


@pytest.mark.parametrize("seed", range(5))
def test_a_window_of_five_hours_ends_within_one_sd_of_the_full_horizon(seed):
    formulation, _ = monod(window=5)
    run = fho.simulate(formulation, seed).run
    moving, full = (fho.estimate(formulation, run, x, online=True).states.iloc[-1] for x in METHODS[::-3])
    for name in ("S", "X", "mu_max"):
        assert abs(moving[name] - full[name]) < full[f"{name}_sd"]
        assert moving[f"{name}_sd"] == pytest.approx(full[f"{name}_sd"], rel=0.25)


def test_the_moving_horizon_linearises_again_when_the_unknowns_move():
    """Nothing grows for 6 h, so the first arrival costs are taken where the kinetics are still unknown."""
    lagging = {
        "species": {"S": {"guess": 10}, "X": {"guess": 0.2}},
        "parameters": {"mu": {"guess": 0.5, "sd": 0.3, "min": 0}, "lag": {"guess": 3, "sd": 3, "min": 0}},
        "reactions": {"g": {"stoichiometry": {"S": -2, "X": 1}, "rate": "mu * X * (1 + tanh((t - lag) / 0.3)) / 2"}},
        "measurements": {"S": {"sd": 0.1}, "X": {"sd": 0.05}},
        "methods": {"moving-horizon": {"window": 1}},
        "simulation": {"until": 11, "every": 0.25},
        "plant": {"species": {"X": 0.5}, "parameters": {"mu": 0.4, "lag": 6}},
    }
    run = fho.simulate(lagging).run
    moving, full = fho.estimate(lagging, run, "moving-horizon", online=True), fho.estimate(lagging, run)
    (values, sds), (expected, expected_sds) = entries(moving, "mu", "lag"), entries(full, "mu", "lag")
    assert_allclose((values - expected) / expected_sds, 0, atol=0.3)
    assert_allclose(sds, expected_sds, rtol=0.1)


def test_a_late_sample_is_scored_at_its_own_time():
    run = growth_run(count=30)
    in_order, late = (fho.Monitor(GROWTH | {"estimator": {"loss": "huber"}}) for _ in range(2))
    feed(in_order, run)
    feed(late, pd.concat([run.drop(25), run.iloc[[25]]]))
    assert not late.result().samples.outlier.any()
    assert late.result().samples.fitted[25] == pytest.approx(in_order.result().samples.fitted[25], abs=0.05)


def test_a_name_that_the_rows_need_is_refused():
    with pytest.raises(fho.InputError, match="Rename waiting"):
        fho.Monitor(fho.load_formulation(GROWTH, {"species": {"waiting": 1}}))
