import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fho
from tests.oracles import FED_BATCH, FORMULATIONS, entries, fed_batch_run

BAD, EXACT = FORMULATIONS / "hybrid-bad-model.toml", FORMULATIONS / "hybrid-exact.toml"


def with_options(source, **options):
    return fho.load_formulation(source, {"methods": {"hybrid": options}})


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(("delta", "parent"), [(1, "full-horizon"), (0, "asymptotic")])
def test_a_fixed_delta_gives_a_parent(delta, parent, online):
    for source, run in ((BAD, fho.simulate(BAD).run), (FED_BATCH, fed_batch_run())):
        hybrid = fho.estimate(with_options(source, delta=delta), run, "hybrid", online)
        shown = ["S", "X", "X_sd"]
        assert_allclose(hybrid.states[shown], fho.estimate(source, run, parent, online).states[shown], rtol=1e-6)
        assert hybrid.summary["delta"] == delta


def test_the_blend_tends_to_its_parents():
    """A δ of exactly 0 or 1 is handed to the parent, so the equations themselves are tried just inside."""
    run = fho.simulate(BAD).run
    near_one, near_zero = (fho.estimate(with_options(BAD, delta=x, recall_variance=1), run) for x in (1 - 1e-6, 1e-4))
    assert_allclose(near_one.states.X, fho.estimate(BAD, run, "full-horizon").states.X, rtol=1e-3)
    assert_allclose(near_zero.states.X, fho.estimate(BAD, run, "asymptotic").states.X, atol=0.1)


def test_the_cost_is_the_papers():
    """Equations 24 to 26 by a plain integration, at fho's optimum and around it."""
    run = fho.simulate(BAD).run
    y, result = run.S.to_numpy(), fho.estimate(BAD, run)

    def cost(substrate, biomass, delta):
        state, total = [substrate, biomass + (1 - delta) ** 2 * (y[0] - substrate) / 5], (y[0] - substrate) ** 2
        for k in range(20):

            def change(t, x, k=k):
                measured = y[k] + (y[k] - y[max(k - 1, 0)]) * (t - k)
                rate = 0.7 * x[0] / (18 + x[0]) * (x[1] - (1 - delta) ** 2 * (measured - x[0]) / 5)
                return [-5 * rate + 0.01 * t * (20 - x[0]), rate - 0.01 * t * x[1]]

            state = solve_ivp(change, (k, k + 1), state, rtol=1e-9, atol=1e-9).y[:, -1]
            total += (y[k + 1] - state[0]) ** 2
        return delta**2 * total / 0.25 / 2 + (1 - delta) / 0.01 + (1 - delta) * (biomass - 1) ** 2 / 0.01

    best = np.array([*entries(result, "S", "X")[0], result.summary["delta"]])
    assert result.summary["cost"] == pytest.approx(cost(*best), rel=1e-3)
    assert all(cost(*best + step) > cost(*best) for step in np.r_[np.eye(3), -np.eye(3)] * 0.01)


def test_with_the_bad_model_delta_falls_and_neither_parent_is_better():
    errors, deltas = {"hybrid": [], "full-horizon": [], "asymptotic": []}, []
    formulation = fho.load_formulation(BAD)
    for seed in range(30):
        truth, run = fho.simulate(formulation, seed)
        for method, found in errors.items():
            result = fho.estimate(formulation, run, method, online=True)
            found.append(np.sqrt(np.mean((result.states.X - truth.X) ** 2)))
            deltas += [result.summary["delta"]] * (method == "hybrid")
    assert max(deltas) < 0.5
    assert np.median(errors["hybrid"]) <= min(np.median(errors["full-horizon"]), np.median(errors["asymptotic"]))


@pytest.mark.parametrize(("count", "seed"), [(20, 0), (20, 1), (20, 2), (800, 0)])
def test_with_the_exact_model_and_auto_delta_stays_at_one(count, seed):
    formulation = with_options(EXACT, delta_variance="auto").overlaid({"simulation": {"every": 20 / count}})
    states = fho.estimate(formulation, fho.simulate(formulation, seed).run, online=True).states
    assert (states.delta == 1).all()


def test_with_the_bad_model_and_auto_delta_falls_and_says_so():
    result = fho.estimate(with_options(BAD, delta_variance="auto"), fho.simulate(BAD).run)
    assert result.summary["delta"] < 0.5
    assert any("the kinetics are doubted" in warning for warning in result.summary["warnings"])


def test_wrong_kinetics_with_gas_and_events_lean_on_the_invariants():
    wrong = {"parameters": {"mu_max": 0.25, "Y": 0.5}, "species": {"X": {"guess": 0.2, "sd": 0.1}}}
    formulation, run = fho.load_formulation(FED_BATCH, wrong), fed_batch_run()
    hybrid, full = (fho.estimate(formulation, run, x, hold_out="OD") for x in ("hybrid", "full-horizon"))
    assert hybrid.summary["converged"] and hybrid.summary["delta"] < 0.5
    assert hybrid.summary["measurements"]["OD"]["rmse"] < full.summary["measurements"]["OD"]["rmse"]


def test_it_says_what_is_missing():
    with pytest.raises(fho.InputError, match=r"hybrid needs 1 independent measured.*Measure S or X or CO2"):
        fho.estimate(FED_BATCH, fed_batch_run(), "hybrid", hold_out=["S", "gas"])
