"""Sorts what a statement's model holds into what `Template` can carry over. All else is refused by name.

IPOPT's NLP repeats one element. So a constraint must read the unknowns alone, or stand in every element alike, and a
cost beyond the samples and the drift must read the unknowns alone.
"""

import re
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import SumExpression, identify_mutable_parameters, identify_variables
from pyomo.dae import ContinuousSet

from fho.errors import InputError
from fho.nlp.statement import ELEMENT_DATA, Statement
from fho.nlp.translate import Translator

_KINDS = (pyo.Set, pyo.SetOf, pyo.RangeSet, pyo.Param, pyo.Var, pyo.Expression, pyo.Constraint, pyo.Objective)
_DEFINING = ("continuity", "dx_disc_eq", "balance", "at_rest")  # these fix the states, given the unknowns and drift
_IN_ELEMENTS = ("x", "dx", "walk", *ELEMENT_DATA)


class Components(NamedTuple):
    head: list[Any]  # the further constraints on the unknowns alone
    element: list[Any]  # and those of an element
    cost: Any  # the objective


def _refuse(name: str, cause: str) -> InputError:
    return InputError(f"The statement's {name} cannot be solved: {cause}. Use fho.build_model with fho_ipopt.")


def sort_components(statement: Statement, m: pyo.ConcreteModel) -> Components:
    for part in m.component_objects(active=True):
        if part.ctype not in (*_KINDS, ContinuousSet, pyo.Block, pyo.Suffix):
            raise _refuse(part.name, f"it is a {part.ctype.__name__}")
    objectives = list(m.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1 or objectives[0].sense != pyo.minimize:
        raise _refuse(", ".join(part.name for part in objectives) or "cost", "there must be one cost to minimise")
    for name in _DEFINING:
        if not all(equation.active for equation in m.component(name).values()):
            raise _refuse(name, "it is needed, and was deactivated")
    for variable in (*m.x.values(), *m.dx.values(), *m.walk.values(), *m.rest.values()):
        stated = variable.parent_component() is m.x and variable.index()[2] > 0
        low, high = (
            statement.process.path_bounds.get(variable.index()[1], bounds_of(None)) if stated else bounds_of(None)
        )
        if bounds_of(variable) != (low, high):
            raise _refuse(variable.name, "it is fixed or bounded. Write that as a constraint in every element")
    further = [x for x in m.component_objects(pyo.Constraint, active=True) if x.name not in _DEFINING]
    head: list[Any] = []
    element: list[Any] = []
    for constraint in (entry for part in further for entry in part.values() if entry.active):
        inside = _elements_read(constraint)
        allowed = statement.process.constants if inside else statement.unknowns
        for variable in identify_variables(constraint.expr):
            family = variable.parent_component().name
            if not (
                variable.index() in allowed
                if family == "unknown"
                else family in _IN_ELEMENTS + ("rest",) * (not inside)
            ):
                raise _refuse(constraint.name, f"it reads {variable.name}")
        (element if inside else head).append(constraint)
    if added := [part.name for part in further if part.name not in ("restriction", "path_constraint")]:
        _require_repetition(statement.build(3), m, added)
    return Components(head, element, objectives[0].expr)


def bounds_of(variable: Any) -> tuple[float, float]:
    if variable is not None and variable.fixed:
        return variable.value, variable.value
    lower, upper = (None, None) if variable is None else variable.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _elements_read(constraint: Any) -> set[int]:
    leaves = (*identify_variables(constraint.expr), *identify_mutable_parameters(constraint.expr))
    indices = (leaf.index() for leaf in leaves if leaf.parent_component().name in _IN_ELEMENTS)
    return {index[0] if isinstance(index, tuple) else index for index in indices}


def _require_repetition(longer: pyo.ConcreteModel, single: pyo.ConcreteModel, names: list[str]) -> None:
    def forms(m: pyo.ConcreteModel, name: str, elements: set[int]) -> set[str]:
        own = (x for x in m.find_component(name).values() if x.active and _elements_read(x) == elements)
        return {re.sub(rf"\[{min(elements, default=0)}(?=[],])", "[0", str(x.expr)) for x in own}

    for name in names:
        alike = all(forms(longer, name, {e}) == forms(single, name, {0}) for e in longer.elements)
        if not alike or any(len(_elements_read(x)) > 1 for x in longer.find_component(name).values()):
            raise _refuse(name, "it does not stand in every element alike")


def head_cost(m: pyo.ConcreteModel, objective: Any, walk: Translator) -> ca.SX:
    """The objective without ½ Σ residual² + ½ Σ walk². `walk` must have symbols for all that the head reads."""
    squared = walk.symbols("squared", [*m.residual.values(), *m.walk.values()])
    inner = [x for name in ELEMENT_DATA for x in m.component(name).values()]
    inner += [
        x for x in m.component_data_objects(pyo.Var) if x.parent_component().name not in ("unknown", "rest", "walk")
    ]
    foreign, cost = walk.symbols("foreign", inner), ca.SX(walk(objective))
    terms = objective.args if isinstance(objective, SumExpression) else [objective]
    slopes, symbols = ca.gradient(cost, squared) - squared, ca.symvar(ca.vertcat(cost, squared))
    trial = np.random.default_rng(0).uniform(1, 2, len(symbols))
    weighted = not np.allclose(ca.Function("slopes", [ca.vertcat(ca.SX(0, 1), *symbols)], [slopes])(trial).full(), 0)
    if weighted or ca.depends_on(cost, foreign):
        read = ca.vertcat(foreign, squared)
        found = (
            x for x in terms if x is not m.samples and x is not m.wandering and ca.depends_on(ca.SX(walk(x)), read)
        )
        term = next(found, objective)
        name = term.name if term.is_named_expression_type() else str(term)[:80]
        raise _refuse(f"cost term {name}", "beside the samples and the drift, a cost may read the unknowns alone")
    return ca.substitute(cost, squared, ca.SX.zeros(squared.numel()))
