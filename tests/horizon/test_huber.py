import numpy as np
import pytest
from numpy.testing import assert_allclose

import fho
from tests.oracles import FORMULATIONS, GROWTH, entries, fit, growth_run

HUBER = {"estimator": {"loss": "huber"}}


def test_the_minimum_is_scipys():
    run = growth_run()
    run.loc[9, "X"] *= 10
    values, _, cost = fit(
        lambda v: (v[0] * np.exp(v[1] * run.t) - run.X) / 0.1, [0.5, 0.3], loss="huber", f_scale=1.345
    )
    result = fho.estimate(GROWTH | HUBER, run)
    assert_allclose(entries(result, "X", "mu")[0], values, rtol=1e-3)
    assert result.summary["cost"] == pytest.approx(cost, rel=1e-3)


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
