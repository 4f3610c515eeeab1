"""The expressions that lack a value somewhere within the bounds, by the interval arithmetic of idaes-pse."""

import io
import operator
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException, IntervalException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.numvalue import as_numeric

from fho.nlp.statement import PYOMO
from fho.process.balances import Process
from fho.process.expressions import NAME, Node
from fho.process.names import rate_of
from fho.process.schedule import Schedule
from fho.workflows.check.formulas import formulas

UNBOUNDED = (InfeasibleConstraintException, IntervalException, ArithmeticError, ValueError)
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class _AsWritten:
    """Expressions on variables that bear the user's names, without the smoothing and scaling that a solver gets."""

    def __init__(self, m: pyo.ConcreteModel) -> None:
        self.m = m
        self.arguments: list[Any] = []  # of the calls that a variable stands in for: they may be at fault themselves

    def value(self, node: Node) -> Any:
        if not isinstance(node, tuple):
            return self.m.named[node] if isinstance(node, str) else node
        kind, *parts = node
        if kind in ("sum", "product"):
            total = self.value(parts[0][1])
            for sign, part in parts[1:]:
                total = OPERATORS[sign](total, self.value(part))
            return total
        values = [self.value(part) for part in parts]
        if kind == "**":
            return values[0] ** values[1]
        return PYOMO[kind](values[0]) if kind in ("exp", "log", "sqrt", "abs") else self._stand_in(kind, values)

    def _stand_in(self, function: str, arguments: list[Any]) -> Any:
        self.arguments += arguments
        variable = self.m.named[f"{function}({', '.join(_plain(str(argument)) for argument in arguments)})"]
        if function in ("min", "max"):
            lows, highs = np.array([compute_bounds_on_expr(as_numeric(x)) for x in arguments], dtype=float).T
            ends = np.where(np.isnan(lows), -np.inf, lows), np.where(np.isnan(highs), np.inf, highs)
            variable.bounds = tuple(float(getattr(np, function)(end)) for end in ends)
        else:
            variable.bounds = 0.0 if function == "step" else -1.0, 1.0
        return variable


def hazards(process: Process, schedule: Schedule | None, end: float | None) -> tuple[str, ...]:
    """The whole model repeats each at every collocation point, with its definitions multiplied out. Here it is once."""
    from idaes.core.util import DiagnosticsToolbox

    f, m = process.formulation, pyo.ConcreteModel()
    m.named = pyo.Var(pyo.Any, dense=False)
    m.named["t"].bounds = 0, end
    for name, quantity in process.quantities.items():
        m.named[name].bounds = (quantity.nominal,) * 2 if name in process.known else (quantity.min, quantity.max)
    if f.reactor.volume:
        m.named["V"].setlb(1e-9 * f.reactor.volume.nominal)
    for name, signal in zip(process.signals, schedule.signals if schedule else (), strict=False):
        levels = signal.at(np.r_[0.0, signal.knots[signal.knots > 0]])[0]
        m.named[name].bounds = float(levels.min()), float(levels.max())
    written = _AsWritten(m)
    meanings = f.definitions | {rate_of(name): reaction.rate for name, reaction in f.reactions.items()}
    for name in process.derived:
        with suppress(*UNBOUNDED):
            if meaning := meanings.get(name):
                m.named[name].bounds = compute_bounds_on_expr(as_numeric(written.value(meaning.tree)))
            elif name in f.reactor.gases:
                making = {x: r.stoichiometry[name] for x, r in f.reactions.items() if name in r.stoichiometry}
                total = sum(written.value(part.tree) * m.named[rate_of(x)] for x, part in making.items())
                m.named[name].bounds = compute_bounds_on_expr(as_numeric(total))
    found = []
    m.result = pyo.Var()
    m.formula = pyo.Constraint(expr=m.result == 0)
    toolbox = DiagnosticsToolbox(m)
    for key, expression in formulas(process).items():
        try:
            value = (written := _AsWritten(m)).value(expression.tree)
            m.formula.set_value(m.result - sum([value, *written.arguments]) == 0)
            toolbox.display_potential_evaluation_errors(stream := io.StringIO())
        except UNBOUNDED:
            found.append(f"{key}: it has no value anywhere within the bounds.")
            continue
        found += [f"{key}: {_reworded(process, text)}" for text in re.findall(r"formula: (.*)", stream.getvalue())]
    return tuple(dict.fromkeys(found))


def _plain(text: str) -> str:
    return re.sub(r"named\['?([^]']*)'?\]", r"\1", text)


def _reworded(process: Process, message: str) -> str:
    finding, *bounds = _plain(message).split("; ")
    operation = finding.partition(" in ")[2]
    read = set(NAME.findall(_divisor(operation) if "division" in finding else operation))
    unbounded = [name for name, q in process.quantities.items() if name in read and q.estimated and q.min == -np.inf]
    advice = f" A min for {' and '.join(unbounded)} may rule that out." if unbounded and "(-inf" in message else ""
    return "; ".join(part[0].lower() + part[1:] for part in (finding, *bounds)) + f".{advice}"


def _divisor(quotient: str) -> str:
    """What follows the last slash outside brackets."""
    slashes = [k for k, c in enumerate(quotient) if c == "/" and quotient.count("(", k) == quotient.count(")", k)]
    return quotient[max(slashes, default=0) :]
