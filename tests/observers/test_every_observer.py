import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fho
from tests.observers.cultures import OBSERVERS, RATE_ESTIMATORS, WITH_KINETICS, fed_batch, monod, noise_free, warned

every_observer = pytest.mark.parametrize("method", OBSERVERS)
UNSURE = {"species": {"X": {"guess": 0.6, "sd": 0.2}}, "plant": {"species": {"X": 0.5}}, "simulation": {"until": 4}}


@every_observer
@pytest.mark.parametrize("sd", [0, 0.5])
def test_defaults_are_within_a_tenth_on_dense_exact_samples(method, sd):
    formulation = monod({"simulation": {"every": 0.1, "until": 12}, "measurements": {"S": {"sd": sd}}})
    truth, run = noise_free(formulation)
    result = fho.estimate(formulation, run, method, online=True)
    settled, columns = truth.t > 4, ["S", "X", "growth", "growth_specific"]
    assert_allclose(result.states[columns][settled], truth[columns][settled], rtol=0.1)
    assert result.summary["converged"]


@every_observer
def test_a_row_does_not_depend_on_later_samples(method):
    formulation = fed_batch(UNSURE)
    run = fho.simulate(formulation).run
    whole, part = (fho.estimate(formulation, rows, method, online=True).states for rows in (run, run[run.t <= 3.3]))
    assert_frame_equal(whole[: len(part)], part, rtol=1e-9)


@every_observer
def test_the_monitor_gives_the_online_rows_even_with_late_samples(method):
    formulation = fed_batch(UNSURE)
    run = fho.simulate(formulation).run.query("t <= 3.5")
    expected = fho.estimate(formulation, run, method, online=True).states
    prompt, late, assays = fho.Monitor(formulation, method), fho.Monitor(formulation, method), []
    for values in run.to_dict("records"):
        t = values.pop("t")
        prompt.update(t, values)
        assays.append((t, {"P": values.pop("P")}))
        late.update(t, values)
    assert_frame_equal(prompt.result().states, expected, rtol=1e-9)
    rows = [late.update(*assay) for assay in [*assays[-3:], *assays[:-3]] if np.isfinite(assay[1]["P"])]
    assert rows[-1] == pytest.approx(expected.iloc[-1].to_dict(), rel=1e-9, nan_ok=True)


@every_observer
def test_units_do_not_matter(method):
    run = fho.simulate(monod()).run
    usual = fho.estimate(monod(), run, method).states
    other = fho.estimate(monod(cells=1e9, hour=3600), run.assign(t=run.t * 3600), method).states
    assert_allclose(other.X / 1e9, usual.X, rtol=1e-4)
    assert_allclose(other.growth_specific * 3600, usual.growth_specific, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("method", RATE_ESTIMATORS)
def test_reactions_may_be_counted_in_different_units(method):
    def rates(cells):
        growth = {"stoichiometry": {"S": -2 / cells, "X": 1}, "regressor": "X"}
        content = {
            "species": {"S": 20, "P": 0, "X": 0.5 * cells},
            "reactions": {"growth": growth, "making": {"stoichiometry": {"S": -1.5, "P": 1}, "regressor": "X"}},
            "measurements": {"S": {"sd": 0.02}, "P": {"sd": 0.01}},
        }
        return fho.estimate(content, run, method).states[["growth_specific", "making_specific"]] * [1, cells]

    t, noise = np.linspace(0, 10, 41), np.random.default_rng(0).normal(size=(2, 41))
    grown = 0.5 * np.expm1(0.2 * t)
    run = pd.DataFrame({"t": t, "S": 20 - 2.375 * grown + 0.02 * noise[0], "P": 0.25 * grown + 0.01 * noise[1]})
    usual = rates(1)
    assert_allclose(usual[20:].mean(), [0.2, 0.05], rtol=0.1)
    assert_allclose(rates(1e9), usual, atol=1e-5)


@every_observer
def test_the_summary_has_the_first_row_as_its_initial_values(method):
    result = fho.estimate(monod(), fho.simulate(monod()).run[:10], method)
    ((name, entry),), first = result.summary["initial"].items(), result.states.iloc[0]
    assert (name, entry["value"], entry["sd"]) == ("X", pytest.approx(first.X), pytest.approx(first.get("X_sd")))


@pytest.mark.parametrize(("method", "options"), [("obe", {"omega": 1e200}), ("sode", {"tau": 1e-200})])
def test_a_tuning_that_would_overflow_is_refused(method, options):
    with pytest.raises(fho.InputError, match="too extreme"):
        monod({"methods": {method: options}})


@every_observer
def test_two_replicates_are_their_mean(method):
    run = fho.simulate(monod()).run[:30]
    twice = pd.concat([run.assign(S=run.S + 0.05), run.assign(S=run.S - 0.05)]).sort_values("t")
    once = fho.estimate(monod({"measurements": {"S": {"sd": 0.1 / np.sqrt(2)}}}), run, method).states
    assert_frame_equal(fho.estimate(monod(), twice, method).states, once, rtol=1e-5)


@every_observer
def test_extra_rows_change_nothing(method):
    formulation = fed_batch(UNSURE)
    run = fho.simulate(formulation).run
    plain, dense = (fho.estimate(formulation, run, method, every=every).states for every in (None, 0.13))
    assert_frame_equal(dense[dense.t.isin(plain.t)].reset_index(drop=True), plain, rtol=1e-9)


@every_observer
def test_a_forecast_follows_the_truth(method):
    truth, run = noise_free(monod())
    forecast = fho.estimate(monod(), run[run.t <= 15], method).predict(until=20)
    assert_allclose(forecast.X.iloc[-1], truth.X.iloc[-1], rtol=0.01)


@every_observer
def test_a_single_sample_is_enough_to_run(method):
    states = fho.estimate(monod(), pd.DataFrame({"t": [0.0], "S": [12.0]}), method).states
    assert_allclose(states[["S", "X"]], [[12, 0.2]])


@pytest.mark.parametrize("method", WITH_KINETICS)
def test_missing_kinetics_are_named(method):
    content = monod().content
    del content["reactions"]["growth"]["rate"]
    with pytest.raises(fho.InputError, match=r"reactions\.growth\.rate is missing"):
        fho.Monitor(content, method)


@pytest.mark.parametrize("method", ["obe", "luenberger", "hybrid-luenberger", "ekf"])
def test_a_real_run_is_tracked_or_warned_of(method, shared):
    result = fho.estimate(shared / "yeast/yeast.toml", shared / "yeast/F4", method, hold_out="X")
    assert result.states.X.between(0, 50).all()
    assert result.summary["converged"] == (method != "luenberger")  # which is lost for much of the night
    assert warned(result, "sd are too small") == method.endswith("ekf")
    # With the guesses alone, and no estimation, the error is 2.17 g/L.
    assert result.summary["measurements"]["X"]["rmse"] < 2.17 or warned(result, "may be far off")
