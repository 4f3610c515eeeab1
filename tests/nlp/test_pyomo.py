import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import fho
from tests.oracles import FED_BATCH, FED_BATCH_UNKNOWNS, entries, fed_batch_run


def solve(model, **keywords):
    return pyo.SolverFactory("fho_ipopt").solve(model, **keywords)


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


def test_infeasibility_is_reported(caplog):
    m = hock_schittkowski_71()
    m.limit = 1000
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "warning status" in caplog.text
    m.x.fix(1)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "product has only fixed variables" in caplog.text


def test_an_error_is_raised_unless_nothing_is_to_be_loaded():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=pyo.log(m.x))
    with pytest.raises(ValueError, match=r"bad status: error.*Invalid_Number"):
        solve(m)
    assert solve(m, load_solutions=False).solver.status == pyo.SolverStatus.error
    assert m.x.value == -1


def test_more_equations_than_variables_are_a_warning(caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.powers = pyo.Constraint([1, 2], rule=lambda m, k: m.x**k == 1)
    assert solve(m).solver.termination_condition == pyo.TerminationCondition.other
    assert m.x.value is None and "Degrees_Of_Freedom" in caplog.text


def test_an_unfinished_solve_is_loaded_with_a_warning_or_not_at_all(caplog):
    m = hock_schittkowski_71()
    results = solve(m, options={"max_iter": 2}, load_solutions=False)
    assert (m.x[1].value, len(m.dual), caplog.text) == (5, 0, "")
    m.solutions.load_from(results)
    assert m.x[1].value < 5 and len(m.dual) == 2 and "maxIterations" in caplog.text


def with_block():
    """The optimum is x = (1, 2), whatever else the block `b` comes to hold."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 5))
    m.cost = pyo.Objective(expr=sum((m.x[i] - i) ** 2 for i in m.x))
    m.b = b = pyo.Block()
    b.t, b.true = ContinuousSet(bounds=(0, 1)), pyo.BooleanVar()
    b.y, b.inlet, b.outlet = pyo.Var(b.t), Port(initialize={"x": m.x[1]}), Port(initialize={"x": m.x[2]})
    return m


FOREIGN = {
    "Disjunction": lambda m: Disjunction(expr=[[m.x[1] == 0], [m.x[2] == 0]]),
    "Disjunct": lambda m: Disjunct([1, 2]),
    "SOSConstraint": lambda m: pyo.SOSConstraint(var=m.x, sos=1),
    "LogicalConstraint": lambda m: pyo.LogicalConstraint(expr=~m.b.true),
    "Complementarity": lambda m: Complementarity(expr=complements(m.x[1] >= 0, m.x[2] >= 0)),
    "DerivativeVar": lambda m: DerivativeVar(m.b.y),
    "Integral": lambda m: Integral(m.b.t, wrt=m.b.t, rule=lambda _, t: m.b.y[t]),
    "Arc": lambda m: Arc(source=m.b.outlet, destination=m.b.inlet),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_what_cannot_be_carried_over_is_refused_by_name_while_it_is_active(kind):
    m = with_block()
    m.b.extra = FOREIGN[kind](m)
    with pytest.raises(fho.InputError, match=rf"b\.extra \({kind}\)"):
        solve(m)
    m.b.deactivate()
    solve(m)
    assert (m.x[1].value, m.x[2].value) == pytest.approx((1, 2))


def test_a_complementarity_in_the_form_for_ampl_is_refused():
    m = with_block()
    m.b.extra = FOREIGN["Complementarity"](m)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(fho.InputError, match=r"b\.extra\.c \(Complementarity\)"):
        solve(m)


def test_transformed_components_are_solved():
    m = with_block()
    m.b.arc, m.b.dy, m.b.area = (FOREIGN[kind](m) for kind in ("Arc", "DerivativeVar", "Integral"))
    m.b.ramp = pyo.Constraint(m.b.t, rule=lambda b, t: b.dy[t] == m.x[1])
    m.b.y[0].fix(0)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m.b, nfe=4)
    solve(m)
    assert (m.x[1].value, m.x[2].value, m.b.y[1].value, pyo.value(m.b.area)) == pytest.approx((1.5, 1.5, 1.5, 0.75))


def test_a_block_is_solved_on_its_own():
    m = with_block()
    m.b.cost = pyo.Objective(expr=(m.x[1] - 3) ** 2)
    solve(m.b)
    assert (m.x[1].value, m.x[2].value) == (pytest.approx(3), None)


def test_options_take_pyomos_forms_and_precedence():
    solver = pyo.SolverFactory("fho_ipopt", options={"max_iter": 1}, solver_io="nl")
    idle = {"keepfiles": True, "symbolic_solver_labels": True, "suffixes": ["dual"]}
    for iterations, keywords in [
        (3, {"options": {"max_iter": 2}, "options_string": "max_iter=3 mu_strategy=adaptive"}),
        (2, {"options": {"OF_max_iter": "2", "tol": "1e-9", "halt_on_ampl_error": "yes"}}),
        (1, idle),
    ]:
        assert solver.solve(hock_schittkowski_71(), **keywords).solver.iterations == iterations
    results = solve(hock_schittkowski_71(), timelimit=1e-9)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time_limit": 1}, 'Did you mean "timelimit"'),
        ({"options": {"max_itr": 1}}, "No such IPOPT option: max_itr"),
        ({"options_string": "mu_strategy=adaptiv"}, "adaptiv"),
        ({"options": {"tol": "small"}}, "small"),
        ({"options": {"linear_solver": "pardiso", "pardisolib": "absent"}}, "pardiso"),
    ],
)
def test_misspelt_keywords_and_options_are_refused(keywords, message):
    with pytest.raises(fho.InputError, match=message):
        solve(hock_schittkowski_71(), **keywords)


@pytest.mark.parametrize("tee", [False, True])
@pytest.mark.parametrize("own_file", [False, True])
def test_the_log_goes_where_it_is_asked_for(tmp_path, capfd, tee, own_file):
    log, own = tmp_path / "a b.log", tmp_path / "own.log"
    solve(hock_schittkowski_71(), tee=tee, logfile=log, options={"output_file": own} if own_file else {})
    printed = capfd.readouterr().out
    assert "Optimal Solution Found" in log.read_text() and own.exists() == own_file
    assert "Optimal Solution Found" in printed if tee else not printed


def pressed(sense, seed=None):
    """Least |x|²/2 with x0 ≥ 2, x1 ≤ −3 and x2 + x3 = 8, so the derivatives by those bounds are 2, −3 and 4."""
    m = pyo.ConcreteModel()
    m.b = b = pyo.Block()
    b.x = pyo.Var(range(4), bounds=lambda _, i: [(2, 9), (-9, -3), (None, None), (None, None)][i])
    b.total = pyo.Constraint(expr=b.x[2] + b.x[3] == 8)
    m.cost = pyo.Objective(expr=int(sense) * sum(x**2 for x in b.x.values()) / 2, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.ipopt_zL_in, m.ipopt_zU_in, b.scaling_factor, m.scaling_factor = (
        pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(4)
    )
    if seed is not None:
        factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, 4)
        b.scaling_factor[b.x], b.scaling_factor[b.total], m.scaling_factor[b.x[1]], m.scaling_factor[m.cost] = factors
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_multipliers_are_derivatives_by_the_bounds_and_warm_start_a_solve(sense, seed):
    m = pressed(sense, seed)
    solve(m, options={"nlp_scaling_method": "user-scaling"})
    x, lower, upper = m.b.x, m.ipopt_zL_out, m.ipopt_zU_out
    assert_allclose([x[i].value for i in x], [2, -3, 4, 4], atol=1e-5)
    found = [lower[x[0]], upper[x[0]], lower[x[1]], upper[x[1]], m.dual[m.b.total]]
    assert_allclose(found, int(sense) * np.array([2, 0, 0, -3, 4]), atol=1e-5)
    assert len(lower) == len(upper) == 2

    m.ipopt_zL_in.update(lower)
    m.ipopt_zU_in.update(upper)
    warm = "warm_start_init_point=yes warm_start_bound_push=1e-9 warm_start_mult_bound_push=1e-9 mu_init=1e-9 tol=1e-5"
    assert solve(m, options_string=warm, load_solutions=False).solver.iterations == 0
    for suffix in (m.dual, m.ipopt_zL_in, m.ipopt_zU_in):
        suffix.deactivate()
        assert solve(m, options_string=warm, load_solutions=False).solver.iterations > 0
        suffix.activate()


def test_scaling_reaches_indexed_components_on_blocks():
    """Before its first iteration IPOPT pushes a variable 0.01 off a bound at 0, in scaled units."""
    m = pressed(pyo.minimize)
    m.b.x.setlb(0)
    m.b.x.setub(None)
    m.b.scaling_factor[m.b.x], m.scaling_factor[m.b.x[1]] = 100, 0.1
    solve(m, options={"max_iter": 0})
    assert_allclose([x.value for x in m.b.x.values()], [1e-4, 0.1, 1e-4, 1e-4], rtol=1e-4)
    m.b.scaling_factor[m.b.total] = 0
    with pytest.raises(fho.InputError, match=r"scaling_factor of b\.total is 0"):
        solve(m)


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
