import numpy as np
import pytest
from numpy.testing import assert_allclose

import fho
from tests.oracles import FORMULATIONS, GROWTH, entries, fit, growth_run

HUBER = {"estimator": {"loss": "huber"}}


def scipy_huber(run):
    return fit(lambda v: (v[0] * np.exp(v[1] * run.t) - run.X) / 0.1, [0.5, 0.3], loss="huber", f_scale=1.345)


def test_the_minimum_is_scipys():
    run = growth_run()
    run.loc[[9, 10], "X"] += 1
    result, (values, _, cost) = fho.estimate(GROWTH | HUBER, run), scipy_huber(run)
    assert_allclose(entries(result, "X", "mu")[0], values, rtol=1e-3)
    assert result.summary["cost"] == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize(("method", "online"), [("full-horizon", False), ("moving-horizon", True)])
def test_a_stray_sample_is_set_aside_at_the_cost_of_four_sds(method, online):
    run = growth_run()
    run.loc[5, "X"] *= 10
    result = fho.estimate(GROWTH | HUBER | {"methods": {"moving-horizon": {"window": 3}}}, run, method, online)
    values, _, cost = scipy_huber(run.drop(5))
    assert_allclose(entries(result, "X", "mu")[0], values, rtol=1e-2 if online else 1e-3)
    assert result.summary["cost"] == pytest.approx(cost + 1.345 * (4 - 1.345 / 2), rel=1e-2)
    assert not any("does not fit" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
@pytest.mark.parametrize("spoilt", [2, 5, 16])
def test_one_assay_ten_times_too_high_moves_little_and_is_marked(method, online, spoilt):
    formulation = fho.load_formulation(FORMULATIONS / "monod.toml", HUBER)
    run = fho.simulate(formulation).run
    clean = fho.estimate(formulation, run, method, online)
    run.loc[spoilt, "S"] *= 10
    result = fho.estimate(formulation, run, method, online)
    values, sds = entries(clean, "S", "X", "mu_max")
    assert (np.abs(entries(result, "S", "X", "mu_max")[0] - values) < sds).all()
    assert abs(result.states.X - clean.states.X).iloc[-1] < clean.states.X_sd.iloc[-1]
    assert list(result.samples.t[result.samples.outlier]) == [spoilt]
    assert f"at t = {spoilt}" in result.summary["warnings"][-1]
