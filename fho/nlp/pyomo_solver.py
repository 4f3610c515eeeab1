"""`SolverFactory("fho_ipopt")`: any smooth Pyomo NLP, solved in-process by the IPOPT in the casadi wheel."""

import time
from collections.abc import Mapping
from typing import Any, Self

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import Bunch, ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from fho.errors import InputError
from fho.nlp.ipopt import QUIET
from fho.nlp.translate import Translator
from fho.process.symbolic import ENGINE_LOCK, column

_OUTCOMES = {
    "Solve_Succeeded": (SolverStatus.ok, TerminationCondition.optimal),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, TerminationCondition.optimal),
    "Feasible_Point_Found": (SolverStatus.ok, TerminationCondition.optimal),
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
}


class FhoIpopt:
    """`options` are IPOPT's. The suffixes `scaling_factor` and `dual` are honoured."""

    name = "fho_ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: pyo.Block,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        **_: Any,
    ) -> SolverResults:
        started = time.perf_counter()
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        if len(objectives) > 1:
            raise InputError(f"fho_ipopt takes one active objective, and {model.name} has {len(objectives)}.")
        free = [ComponentSet(identify_variables(c.expr, include_fixed=False)) for c in (*objectives, *constraints)]
        variables = list(ComponentSet(variable for found in free for variable in found))
        # A constraint on fixed variables alone would count against the degrees of freedom.
        settled = [c for c, found in zip(constraints, free[len(objectives) :], strict=True) if not found]
        constraints = [c for c, found in zip(constraints, free[len(objectives) :], strict=True) if found]
        if any(constraint.slack() < -1e-8 for constraint in settled):
            return _results({"return_status": "Infeasible_Problem_Detected"}, len(variables), len(constraints), 0.0)
        for variable in variables:
            if not variable.is_continuous():
                raise InputError(
                    f"fho_ipopt solves continuous problems, and {variable.name} is discrete. Fix or relax it."
                )
        scaling = model.component("scaling_factor") or ComponentMap()
        x_scale, g_scale = (np.array([scaling.get(c, 1.0) for c in group], float) for group in (variables, constraints))
        walk, x = Translator(), ca.SX.sym("x", len(variables))
        walk.bind(variables, [entry / scale for entry, scale in zip(x.elements(), x_scale.tolist(), strict=True)])
        sign = float(objectives[0].sense) * scaling.get(objectives[0], 1.0) if objectives else 1.0
        nlp = {
            "x": x,
            "f": ca.densify(ca.SX(sign * walk(objectives[0].expr) if objectives else 0)),
            "g": ca.densify(
                column(walk(c.body) * scale for c, scale in zip(constraints, g_scale.tolist(), strict=True))
            ),
        }
        chosen = {"print_level": 5 * tee, "honor_original_bounds": "yes", **self.options, **(options or {})}
        (lbx, ubx), (lbg, ubg) = _bounds(variables) * x_scale, _bounds(constraints) * g_scale
        start = np.clip(np.array([variable.value or 0.0 for variable in variables]) * x_scale, lbx, ubx)
        with ENGINE_LOCK:
            try:
                solver = ca.nlpsol("fho_ipopt", "ipopt", nlp, QUIET | {f"ipopt.{key}": v for key, v in chosen.items()})
                answer = solver(x0=start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
            except RuntimeError as error:
                raise InputError(f"fho_ipopt: {str(error).splitlines()[-1]}") from None
        results = _results(solver.stats(), len(variables), len(constraints), time.perf_counter() - started)
        if results.solver.status == SolverStatus.error:
            return results
        values = zip(variables, (answer["x"].full().ravel() / x_scale).tolist(), strict=True)
        duals = zip(constraints, (-answer["lam_g"].full().ravel() * g_scale / sign).tolist(), strict=True)
        if load_solutions:
            for variable, value in values:
                variable.set_value(value, skip_validation=True)
            if isinstance(suffix := model.component("dual"), pyo.Suffix) and suffix.import_enabled():
                suffix.update(duals)
        else:  # for model.solutions.load_from(results)
            solution = results.solution.add()
            solution._cuid = False
            solution.variable.update((variable.name, {"Value": value}) for variable, value in values)
            solution.constraint.update((constraint.name, {"Dual": dual}) for constraint, dual in duals)
        return results


def _bounds(components: list[Any]) -> np.ndarray:
    lower = [-np.inf if component.lb is None else component.lb for component in components]
    return np.array([lower, [np.inf if component.ub is None else component.ub for component in components]], float)


def _results(stats: Mapping[str, Any], variables: int, constraints: int, seconds: float) -> SolverResults:
    results, failed = SolverResults(), (SolverStatus.error, TerminationCondition.internalSolverError)
    results.problem.number_of_variables, results.problem.number_of_constraints = variables, constraints
    results.solver.name, results.solver.message, results.solver.time = FhoIpopt.name, stats["return_status"], seconds
    results.solver.status, results.solver.termination_condition = _OUTCOMES.get(stats["return_status"], failed)
    results.solver.iterations = stats.get("iter_count", 0)
    return results
