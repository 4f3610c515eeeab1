import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fho
from tests.oracles import FORMULATIONS, entries, fit

MONOD = FORMULATIONS / "mlico-monod.toml"


def errors_of(run):
    """The errors of the measurements and of the pseudo-measurements, and exp(−∫D), with no algebra spared."""
    t, y = run.t.to_numpy(), run.S.to_numpy()
    washout = np.exp(-0.015 * t**2 / 2)
    pseudo = 4 + (1 + y[0] / 5 - 4) * washout - y / 5

    def errors(values):
        def change(now, x):
            rate = values[2] * x[0] / (12 + x[0]) * x[1]
            return [-5 * rate + 0.015 * now * (20 - x[0]), rate - 0.015 * now * x[1]]

        states = solve_ivp(change, (0, 20), values[:2], "LSODA", t, rtol=1e-11, atol=1e-12).y
        return np.array([y, pseudo]) - states

    return errors, washout


def assert_matches(weighting, run, residuals):
    values, covariance, cost = fit(residuals, [12, 0.14, 1.4])
    result = fho.estimate(fho.load_formulation(MONOD, {"methods": {"mlico": {"weighting": weighting}}}), run)
    found = entries(result, "S", "X", "mu_max")
    assert_allclose(found[0], values, rtol=1e-3)
    assert_allclose(found[1], np.sqrt(covariance.diagonal()), rtol=1e-2)
    assert result.summary["cost"] == pytest.approx(cost, rel=1e-3)


def test_per_sample_weights_each_pair_by_its_q_a():
    run = fho.simulate(MONOD).run
    errors, washout = errors_of(run)
    roots = [np.linalg.cholesky([[0.25, -0.05], [-0.05, phi**2 * (1 + 0.01) + 0.01]]) for phi in washout]
    assert_matches("per-sample", run, lambda v: np.linalg.solve(roots, errors(v).T[:, :, None]).ravel())


def test_correlated_whitens_the_stacked_errors():
    run = fho.simulate(MONOD).run
    errors, washout = errors_of(run)
    noise = np.c_[0.5 * np.eye(21), np.zeros(21)]  # the sources are each sample's noise, and the error of the guess
    sources = np.r_[noise, np.outer(washout, noise[0] / 5 + np.eye(22)[-1]) - noise / 5]
    assert_matches("correlated", run, lambda v: np.linalg.pinv(sources) @ errors(v).ravel())


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("weighting", ["correlated", "per-sample"])
@pytest.mark.parametrize("case", ["mlico-monod", "mlico-hek"])
def test_it_converges_from_the_papers_guesses(case, weighting, online):
    formulation = fho.load_formulation(FORMULATIONS / f"{case}.toml", {"methods": {"mlico": {"weighting": weighting}}})
    result = fho.estimate(formulation, fho.simulate(formulation).run, online=online)
    assert result.summary["converged"] and result.summary["parameters"]
    for name, entry in result.summary["parameters"].items():
        truth = formulation.true_process().parameters[name].nominal
        assert formulation.parameters[name].guess > 3 * truth
        assert abs(entry["value"] - truth) < min(4 * entry["sd"], 0.3 * truth)
