"""The condensed step and covariance, against a dense solve of the whole Pyomo model's optimality conditions."""

import casadi as ca
import numpy as np
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose

import fho
from fho.horizon.full_horizon import FullHorizon
from fho.nlp.condensing import Quadratic
from fho.nlp.export import to_pyomo
from fho.nlp.translate import Translator
from fho.workflows.loading import load_case
from tests.oracles import FED_BATCH, fed_batch_run

DRIFT = {"parameters": {"mu_max": {"drift": 0.03}}, "species": {"X": {"drift": 0.02}}}


def off_the_minimum(overlay):
    case = load_case(fho.load_formulation(FED_BATCH, overlay), fed_batch_run().query("t < 4"))
    iterate = FullHorizon(case.evidence.formulation, "full-horizon").final_iterate(case.evidence, case.times[-1])
    return iterate.placed(iterate.values * [1.01, 0.98, 1.02, 0.99])


def dense_system(m, exact):
    variables = [x for x in m.component_data_objects(pyo.Var) if not x.fixed]
    walk, x = Translator(), ca.SX.sym("x", len(variables))
    walk.bind(variables, x.elements())
    g = ca.vertcat(*(walk(c.body) for c in m.component_data_objects(pyo.Constraint, active=True)))
    priors = [m.precision[name] * (m.unknown[name] - m.guess[name]) for name in m.unknowns]
    r = ca.vertcat(*map(walk, [*m.residual.values(), *m.walk.values(), *priors]))
    duals, cost = ca.SX.sym("duals", g.numel()), walk(m.cost.expr)
    hessian = ca.hessian(cost + ca.dot(duals, g), x)[0] if exact else ca.jacobian(r, x).T @ ca.jacobian(r, x)
    parts = ca.Function("parts", [x, duals], [hessian, ca.jacobian(g, x), ca.gradient(cost, x), g])
    place = {id(variable): k for k, variable in enumerate(variables)}
    return (lambda y: [p.full() for p in parts([v.value for v in variables], y)]), place


def newton_step(hessian, jacobian, gradient, defects):
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])
    return np.linalg.solve(matrix, -np.r_[gradient, defects]).ravel(), np.linalg.inv(matrix)


@pytest.mark.parametrize("overlay", [{}, DRIFT])
def test_the_gauss_newton_step_and_covariance(overlay):
    iterate = off_the_minimum(overlay)
    m, quadratic = to_pyomo(iterate), Quadratic(iterate)
    parts, place = dense_system(m, exact=False)
    step, inverse = newton_step(*parts(0))
    unknowns, infinite = [place[id(x)] for x in m.unknown.values()], np.full(4, np.inf)
    condensed = quadratic.step(-infinite, infinite)
    assert_allclose(condensed * iterate.scale, step[unknowns], rtol=1e-5)
    covariance = np.linalg.inv(quadratic.hessian) * np.outer(iterate.scale, iterate.scale)
    assert_allclose(covariance, inverse[np.ix_(unknowns, unknowns)], rtol=1e-6)
    moved, old = quadratic.parts[0].followed(condensed)[1], iterate.trajectories[0]
    nodes = [place[id(m.x[e, name, tau])] for e in m.elements for tau in m.points for name in m.states]
    assert_allclose((moved.nodes - old.nodes).ravel(), step[nodes], atol=1e-6)
    assert_allclose((moved.walk - old.walk).ravel(), step[[place[id(x)] for x in m.walk.values()]], atol=1e-6)


@pytest.mark.parametrize("overlay", [{}, DRIFT])
def test_the_exact_hessian_at_the_minimum_with_ipopts_duals(overlay):
    case = load_case(fho.load_formulation(FED_BATCH, overlay), fed_batch_run().query("t < 4"))
    iterate = FullHorizon(case.evidence.formulation, "full-horizon").final_iterate(case.evidence, case.times[-1])
    m = to_pyomo(iterate)
    parts, place = dense_system(m, exact=True)
    _, jacobian, gradient, _ = parts(0)
    inverse = newton_step(*parts(np.linalg.lstsq(jacobian.T, -gradient)[0]))[1]
    unknowns = [place[id(x)] for x in m.unknown.values()]
    covariance = np.linalg.inv(Quadratic(iterate, exact=True).hessian) * np.outer(iterate.scale, iterate.scale)
    assert_allclose(covariance, inverse[np.ix_(unknowns, unknowns)], rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_bounded_step_meets_the_optimality_conditions(seed):
    quadratic, random = Quadratic(off_the_minimum({})), np.random.default_rng(seed)
    lower, upper = -random.uniform(0, 0.02, 4) * (np.arange(4) != seed), random.uniform(0, 0.02, 4)
    step = quadratic.step(lower, upper)
    slope = (quadratic.gradient + quadratic.hessian @ step) / quadratic.hessian.diagonal()
    assert_allclose(np.clip(step - slope, lower, upper), step, atol=1e-9)
