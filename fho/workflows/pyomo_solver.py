"""`SolverFactory("fho_ipopt")`: any smooth Pyomo NLP, solved in-process by the IPOPT in the casadi wheel.

Keywords, suffixes, signs and statuses are those of Pyomo's own `ipopt` plugin.
"""

import shutil
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.expr import identify_variables
from pyomo.opt import OptSolver, SolverResults, SolverStatus, TerminationCondition

from fho.errors import InputError, suggest
from fho.nlp.ipopt import QUIET
from fho.nlp.translate import Translator
from fho.process.symbolic import ENGINE_LOCK, column

_CARRIED = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Var, pyo.Expression, pyo.Suffix}
_KEYWORDS = ("tee", "options", "load_solutions", "options_string", "timelimit", "logfile", "report_timing")
# These steer an executable and its files, and there are none.
_IDLE_ARGUMENTS = ("executable", "solver_io", "validate")
_IDLE_OPTIONS = ("solver", "halt_on_ampl_error", "wantsol")
_IDLE_KEYWORDS = (
    *("keepfiles", "solnfile", "suffixes", "use_signal_handling", "symbolic_solver_labels", "file_determinism"),
    *("skip_trivial_constraints", "show_section_timing", "export_defined_variables", "row_order", "column_order"),
)
_DEFAULTS: dict[str, Any] = {
    "print_level": 5,
    "honor_original_bounds": "yes",
    "mumps_permuting_scaling": 0,  # with its own default, MUMPS can hang in a factorisation, beyond any time limit
}
_FEASIBLE = 1e-8  # by how much a constraint on fixed variables may miss: IPOPT's default tolerance
_OUTCOMES = {
    "Solve_Succeeded": (SolverStatus.ok, TerminationCondition.optimal),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, TerminationCondition.optimal),
    "Feasible_Point_Found": (SolverStatus.ok, TerminationCondition.optimal),
    "Infeasible_Problem_Detected": (SolverStatus.warning, TerminationCondition.infeasible),
    "Not_Enough_Degrees_Of_Freedom": (SolverStatus.warning, TerminationCondition.other),
    "Diverging_Iterates": (SolverStatus.warning, TerminationCondition.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, TerminationCondition.maxIterations),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, TerminationCondition.maxTimeLimit),
}


class FhoIpopt(OptSolver):
    def __init__(self, options: Mapping[str, Any] | None = None, **arguments: Any) -> None:
        _refuse_misspelt(arguments, ("options", *_IDLE_ARGUMENTS))
        super().__init__(type="fho_ipopt", options=options)
        self._capabilities.update({"linear": True, "quadratic_objective": True, "quadratic_constraint": True})

    def solve(
        self,
        model: pyo.Block,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        options_string: str = "",
        timelimit: float | None = None,
        logfile: str | PathLike[str] | None = None,
        report_timing: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        started = time.perf_counter()
        _refuse_misspelt(keywords, _KEYWORDS + _IDLE_KEYWORDS)
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        given = {key.removeprefix("OF_"): _typed(value) for key, value in given.items() if key not in _IDLE_OPTIONS}
        if timelimit is not None:
            given["max_wall_time"] = min(float(timelimit), given.get("max_wall_time", np.inf))
        nlp = _Nlp(model)
        if nlp.violated:
            results = nlp.results("Infeasible_Problem_Detected")
            results.solver.message = f"{nlp.violated[0].name} has only fixed variables, and does not hold"
        else:
            answer, stats = _run_ipopt(nlp, given, tee, logfile)
            results = nlp.results(stats["return_status"], stats.get("iter_count", 0))
            if results.solver.termination_condition != TerminationCondition.other:  # else IPOPT never began
                nlp.attach(answer, results, named=not load_solutions)
        results.solver.time = time.perf_counter() - started
        if report_timing:
            print(f"      {results.solver.time:6.2f} seconds required for solver")
        if not hasattr(model, "solutions"):  # a block that is solved on its own
            model.solutions = ModelSolutions(model)
        if load_solutions:
            try:
                model.solutions.load_from(results)
            except ValueError as error:
                raise ValueError(f"{error}. IPOPT ended with {results.solver.message}; see tee=True.") from None
            results.solution.clear()
        return results


class _Nlp:
    """A model's active objective and constraints in CasADi, scaled, and the way back."""

    def __init__(self, model: pyo.Block) -> None:
        if not (isinstance(model, BlockData) and model.is_constructed()):
            raise InputError("fho_ipopt solves a ConcreteModel, a block of one, or an instance of an AbstractModel.")
        _refuse_foreign(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        if len(objectives) > 1:
            raise InputError(f"fho_ipopt takes one active objective, and {model.name} has {len(objectives)}.")
        free = {id(c): list(identify_variables(c.expr, include_fixed=False)) for c in (*objectives, *constraints)}
        self.variables = list(ComponentSet(variable for found in free.values() for variable in found))
        # A constraint on fixed variables alone would count against the degrees of freedom.
        self.constraints = [c for c in constraints if free[id(c)]]
        self.violated = [c for c in constraints if not free[id(c)] and c.slack() < -_FEASIBLE]
        for variable in self.variables:
            if variable.ctype is not pyo.Var or not variable.is_continuous():
                raise InputError(f"fho_ipopt solves for continuous Vars, and {variable.name} is none. Fix or relax it.")
        self._x_scale, self._g_scale, f_scale = (
            _scales(model, group) for group in (self.variables, self.constraints, objectives)
        )
        self._f_scale = float(objectives[0].sense) * f_scale.item() if objectives else 1.0
        walk, x = Translator(), ca.SX.sym("x", len(self.variables))
        walk.bind(self.variables, (x / self._x_scale).elements())
        self.functions = {
            "x": x,
            "f": ca.densify(ca.SX(self._f_scale * walk(objectives[0].expr) if objectives else 0)),
            "g": ca.densify(column(walk(c.body) for c in self.constraints) * self._g_scale),
        }
        (lbx, ubx), (lbg, ubg) = _bounds(self.variables) * self._x_scale, _bounds(self.constraints) * self._g_scale
        start = np.array([variable.value or 0.0 for variable in self.variables]) * self._x_scale
        at_bounds = _exported(model, "ipopt_zL_in", self.variables) + _exported(model, "ipopt_zU_in", self.variables)
        self.arguments = {
            **{"x0": np.clip(start, lbx, ubx), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg},
            "lam_x0": -at_bounds * self._f_scale / self._x_scale,
            "lam_g0": -_exported(model, "dual", self.constraints) * self._f_scale / self._g_scale,
        }

    def results(self, status: str, iterations: int = 0) -> SolverResults:
        results, failed = SolverResults(), (SolverStatus.error, TerminationCondition.internalSolverError)
        results.problem.number_of_variables = len(self.variables)
        results.problem.number_of_constraints = len(self.constraints)
        results.solver.name, results.solver.message, results.solver.iterations = "fho_ipopt", status, iterations
        results.solver.status, results.solver.termination_condition = _OUTCOMES.get(status, failed)
        return results

    def attach(self, answer: Mapping[str, ca.DM], results: SolverResults, named: bool) -> None:
        """Each multiplier is the objective's derivative by its bound. Names are slow to make, so they are optional."""
        x, lam_x, lam_g = (answer[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        solution, symbols = results.solution.add(), pyo.SymbolMap(str if named else lambda c: str(id(c)))
        results._smap = symbols
        for variable, value, multiplier in zip(
            self.variables, (x / self._x_scale).tolist(), (lam_x * self._x_scale).tolist(), strict=True
        ):
            entry = solution.variable[symbols.getSymbol(variable)] = {"Value": value}
            if variable.has_lb():
                entry["ipopt_zL_out"] = -min(multiplier, 0.0) / self._f_scale
            if variable.has_ub():
                entry["ipopt_zU_out"] = -max(multiplier, 0.0) / self._f_scale
        for constraint, dual in zip(self.constraints, (-lam_g * self._g_scale / self._f_scale).tolist(), strict=True):
            solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}


def _run_ipopt(nlp: _Nlp, given: dict[str, Any], tee: bool, logfile: str | PathLike[str] | None) -> tuple[Any, Any]:
    chosen = _DEFAULTS | given
    if chosen.get("nlp_scaling_method") == "user-scaling":  # the NLP comes scaled
        chosen["nlp_scaling_method"] = "none"
    if logfile is not None:
        chosen = {"output_file": str(logfile), "file_print_level": chosen["print_level"]} | chosen
        Path(logfile).write_text("")
    if not tee:
        chosen["print_level"] = 0
    refused = f"fho_ipopt cannot use the options {given}"
    with ENGINE_LOCK:
        try:
            options = QUIET | {f"ipopt.{key}": value for key, value in chosen.items()}
            solver = ca.nlpsol("fho_ipopt", "ipopt", nlp.functions, options)
        except RuntimeError as error:
            raise InputError(f"{refused}: {str(error).splitlines()[-1].split(': ', 1)[-1]}") from None
        answer, stats = solver(**nlp.arguments), solver.stats()
    if logfile is not None:
        with suppress(shutil.SameFileError):  # IPOPT writes one file, which may be the options' own
            shutil.copyfile(chosen["output_file"], logfile)
    if stats["return_status"] == "Invalid_Option":
        raise InputError(f"{refused}: this IPOPT lacks what one of them asks for. tee=True shows which.")
    return answer, stats


def _refuse_misspelt(names: Iterable[str], valid: tuple[str, ...]) -> None:
    for name in names:
        if name not in valid:
            raise InputError(f'fho_ipopt has no keyword "{name}". {suggest(name, valid)}')


def _refuse_foreign(model: pyo.Block) -> None:
    """Whatever can be active, or is a special Var or Expression, states something. Sets, Params and Ports do not."""
    stating = (ActiveComponent, pyo.Var, pyo.Expression)
    kinds = [kind for kind in model.collect_ctypes(active=True) - _CARRIED if issubclass(kind, stating)]
    foreign = {
        f"{part.parent_component().name} ({part.ctype.__name__})"
        for kind in kinds
        for part in model.component_data_objects(kind, active=True)
        if part.ctype not in _CARRIED  # a Reference keeps the kind that its target once had
    }
    # The transformation mpec.nl leaves a complementarity as a mark on an ordinary constraint.
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    foreign |= {f"{c.name} (Complementarity)" for c in constraints if hasattr(c, "_complementarity")}
    if foreign:
        raise InputError(
            f"fho_ipopt cannot solve {', '.join(sorted(foreign))}. Transform each into plain constraints, "
            "as dae.collocation or network.expand_arcs do, or deactivate it."
        )


def _typed(value: Any) -> int | float | str:
    """Pyomo hands options over as text, so "1e-6" is as good as 1e-6."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(str(value))
    return str(value)


def _scales(model: pyo.Block, components: list[Any]) -> np.ndarray:
    finder = SuffixFinder("scaling_factor", 1.0, model)
    scales = [pyo.value(finder.find(component)) for component in components]
    for component, scale in zip(components, scales, strict=True):
        if not 0 < scale < np.inf:
            raise InputError(f"the scaling_factor of {component.name} is {scale}. It must be positive and finite.")
    return np.array(scales, float)


def _exported(model: pyo.Block, name: str, components: list[Any]) -> np.ndarray:
    suffixes = model.component_objects(pyo.Suffix, active=True)
    if not any(suffix.local_name == name and suffix.export_enabled() for suffix in suffixes):
        return np.zeros(len(components))
    finder = SuffixFinder(name, 0.0, model)
    return np.array([finder.find(component) for component in components], float)


def _bounds(components: list[Any]) -> np.ndarray:
    pairs = [(-np.inf if c.lb is None else c.lb, np.inf if c.ub is None else c.ub) for c in components]
    for component, (lower, upper) in zip(components, pairs, strict=True):
        if not lower <= upper:
            raise InputError(f"the lower bound of {component.name}, {lower}, is above its upper bound, {upper}.")
    return np.array(pairs, float).reshape(-1, 2).T
