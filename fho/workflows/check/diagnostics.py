"""The diagnostics of idaes-pse, in the formulation's names. Only those that need no solver binary are used."""

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from fho.nlp.export import to_pyomo
from fho.nlp.iterate import Iterate
from fho.nlp.statement import PYOMO
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NAME
from fho.process.names import rate_of
from fho.process.schedule import Schedule
from fho.report.units import unknown_label
from fho.workflows.check.formulas import formulas

RESIDUAL_TOLERANCE = 1e-4  # of a balance, relative to the size of its state


def model_report(iterate: Iterate, solved: bool) -> tuple[str, ...]:
    """The size and structure of the model of `fho.build_model`; at a solution, its residuals and bounds too."""
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util import model_statistics as statistics

    m, process = to_pyomo(iterate), iterate.trajectories[0].nlp.process
    steps = f" and {len(m.walk):,} steps of drift" if len(m.walk) else ""
    elements = f"{len(m.elements):,} element{'s' * (len(m.elements) != 1)}"
    lines = [
        f"{statistics.number_activated_equalities(m):,} equations on {elements}. Degrees of freedom: "
        f"{statistics.degrees_of_freedom(m):,}, for {len(m.unknown)} unknown{'s' * (len(m.unknown) != 1)}{steps}."
    ]
    read = process.needs(*(measurement.expression for measurement in process.formulation.measurements.values()))
    idle = statistics.variables_not_in_activated_constraints_set(m)
    lines += [
        f"{name} appears in no balance and in no measurement."
        for name, variable in m.unknown.items()
        if variable in idle and name not in read
    ]
    if solved:
        near = statistics.variables_near_bounds_set(m, abs_tol=1e-4, rel_tol=0)
        for name, variable in m.unknown.items():
            if variable in near:
                quantity, label = process.quantities[name], unknown_label(process.formulation, name)
                side = "min" if variable.value - quantity.min < quantity.max - variable.value else "max"
                lines.append(f"{label} is at its bound, {side} = {getattr(quantity, side):g}.")
        violated = _states(statistics.large_residuals_set(m, RESIDUAL_TOLERANCE))
        lines.append(f"The balances of {violated} do not hold." if violated else "Every balance holds at the fit.")
    m.unknown.fix()
    m.walk.fix()
    free, _, _, surplus = DiagnosticsToolbox(m).get_dulmage_mendelsohn_partition()
    for blocks, fault in ((free, "Too few equations for"), (surplus, "Too many equations for")):
        lines += [f"{fault} {_states(block)}." for block in blocks]
    if not free and not surplus:
        lines.append("Given the unknowns, there is one equation for each variable.")
    return tuple(lines)


def _states(components: Iterable[Any]) -> str:
    """Variables and constraints are all indexed by element, then state."""
    return ", ".join(sorted({component.index()[1] for component in components}))


def hazards(process: Process, schedule: Schedule | None, end: float | None) -> tuple[str, ...]:
    """The expressions that lack a value somewhere within the bounds, by interval arithmetic.

    The whole model repeats each at every collocation point, with its definitions multiplied out. Here each stands once,
    on variables that bear the user's names.
    """
    from idaes.core.util import DiagnosticsToolbox

    f, m = process.formulation, pyo.ConcreteModel()
    m.named = pyo.Var(["t", *process.quantities, *process.signals, *process.derived])
    m.named["t"].bounds = 0, end
    for name, quantity in process.quantities.items():
        m.named[name].bounds = (quantity.nominal,) * 2 if name in process.known else (quantity.min, quantity.max)
    if f.reactor.volume:
        m.named["V"].setlb(1e-9 * f.reactor.volume.nominal)
    for name, signal in zip(process.signals, schedule.signals if schedule else (), strict=False):
        levels = signal.at(np.r_[0.0, signal.knots[signal.knots > 0]])[0]
        m.named[name].bounds = float(levels.min()), float(levels.max())
    parts = ([m.named[name] for name in names] for names in (process.states, process.constants, process.signals))
    at = process.balances(Point(PYOMO, m.named["t"], *parts), dict(m.named.items()))
    meanings = f.definitions | {rate_of(name): reaction.rate for name, reaction in f.reactions.items()}
    for name in process.derived:
        if name in f.reactor.gases or meanings[name]:
            with suppress(InfeasibleConstraintException, IntervalException, ArithmeticError, ValueError):
                value = at.production(name) if name in f.reactor.gases else at.value(meanings[name])
                m.named[name].bounds = compute_bounds_on_expr(value)
    found = []
    m.result = pyo.Var()
    m.formula = pyo.Constraint(expr=m.result == 0)
    toolbox = DiagnosticsToolbox(m)
    for key, expression in formulas(process).items():
        m.formula.set_value(m.result - at.value(expression) == 0)
        try:
            toolbox.display_potential_evaluation_errors(stream := io.StringIO())
        except (InfeasibleConstraintException, IntervalException, ArithmeticError, ValueError):
            found.append(f"{key}: it has no value anywhere within the bounds.")
            continue
        found += [f"{key}: {_reworded(process, text)}" for text in re.findall(r"formula: (.*)", stream.getvalue())]
    return tuple(dict.fromkeys(found))


def _reworded(process: Process, message: str) -> str:
    message = re.sub(rf"named\['?({NAME.pattern})'?\]", r"\1", message)
    finding, *bounds = message.split("; ")
    operation = finding.partition(" in ")[2]
    read = set(NAME.findall(_divisor(operation) if "division" in finding else operation))
    unbounded = [name for name, q in process.quantities.items() if name in read and q.estimated and q.min == -np.inf]
    advice = f" A min for {' and '.join(unbounded)} may rule that out." if unbounded and "(-inf" in message else ""
    return "; ".join(part[0].lower() + part[1:] for part in (finding, *bounds)) + f".{advice}"


def _divisor(quotient: str) -> str:
    """What follows the last slash outside brackets."""
    slashes = [k for k, c in enumerate(quotient) if c == "/" and quotient.count("(", k) == quotient.count(")", k)]
    return quotient[max(slashes, default=0) :]
