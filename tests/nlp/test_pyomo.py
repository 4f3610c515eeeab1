import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet, DerivativeVar

import fho
from tests.oracles import FED_BATCH, FED_BATCH_UNKNOWNS, entries, fed_batch_run


def hock_schittkowski_71():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.limit = pyo.Param(initialize=25, mutable=True)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[3] * (m.x[0] + m.x[1] + m.x[2]) + m.x[2])
    m.product = pyo.Constraint(expr=pyo.prod(m.x.values()) >= m.limit)
    m.sphere = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_certified_optimum_and_its_duals():
    m, solver = hock_schittkowski_71(), pyo.SolverFactory("fho_ipopt")
    assert solver.available() and pyo.check_optimal_termination(solver.solve(m))
    cost, dual = pyo.value(m.cost), m.dual[m.product]
    assert cost == pytest.approx(17.0140173, abs=1e-6)
    assert_allclose([x.value for x in m.x.values()], [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    m.limit = 25.01
    solver.solve(m)
    assert (pyo.value(m.cost) - cost) / 0.01 == pytest.approx(dual, rel=1e-2)


def test_maximising_with_a_fixed_variable_and_an_inactive_constraint():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.y.fix(2)
    m.gain = pyo.Objective(expr=pyo.sin(m.x) * m.y, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=m.x <= 1)
    m.cap.deactivate()
    pyo.SolverFactory("fho_ipopt").solve(m)
    assert (m.x.value, m.y.value) == pytest.approx((np.pi / 2, 2))


def test_a_constraint_on_fixed_variables_and_loading_afterwards():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(initialize=1)
    m.x.fix(1)
    m.settled, m.root = pyo.Constraint(expr=m.x == 1), pyo.Constraint(expr=m.y**2 == 4)
    results = pyo.SolverFactory("fho_ipopt").solve(m, load_solutions=False)
    assert m.y.value == 1
    m.solutions.load_from(results)
    assert m.y.value == pytest.approx(2)


def test_infeasibility_is_reported():
    m = hock_schittkowski_71()
    m.limit = 1000
    assert pyo.SolverFactory("fho_ipopt").solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("imports", ["fho, pyomo.environ", "pyomo.environ, fho"])
def test_the_solver_is_registered_in_either_order_of_imports(imports):
    program = f"import {imports}; print(pyomo.environ.SolverFactory('fho_ipopt').available())"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "True\n"


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
def test_the_model_is_the_nlp_that_estimate_solves(method):
    result = fho.estimate(FED_BATCH, fed_batch_run(), method)
    model = fho.build_model(FED_BATCH, fed_batch_run(), method)
    assert isinstance(model.tau, ContinuousSet) and isinstance(model.dx, DerivativeVar)
    for name in FED_BATCH_UNKNOWNS:
        model.unknown[name].value *= 1.05
    assert pyo.check_optimal_termination(pyo.SolverFactory("fho_ipopt").solve(model))
    assert pyo.value(model.cost) == pytest.approx(result.summary["cost"], rel=1e-3)
    values = [model.unknown[name].value for name in FED_BATCH_UNKNOWNS]
    assert_allclose(values, entries(result, *FED_BATCH_UNKNOWNS)[0], rtol=1e-3)
