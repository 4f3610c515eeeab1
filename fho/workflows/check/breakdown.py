"""Where and why the balances give out, when they are integrated from the guesses."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from fho.errors import SolveError
from fho.process.balances import Balances, Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY, Expression, Node
from fho.process.integration import integrator_of, sizes
from fho.process.schedule import Schedule
from fho.process.symbolic import Batch, column
from fho.workflows.check.formulas import formulas

POINTS = 100
BISECTIONS = 24
EMPTY = 1e-4  # of the initial volume


@dataclass(frozen=True)
class Breakdown:
    text: str
    certain: bool = False  # no value of the unknowns avoids it, so a fit is not worth trying


def breakdown(process: Process, schedule: Schedule, end: float) -> Breakdown | None:
    """The first thing that goes wrong between 0 and `end`, if anything does. Without every rate, nothing is tried."""
    if process.without_rate:
        return None
    with np.errstate(all="ignore"):
        if fault := _no_value(process, schedule, np.zeros(1), process.nominal(process.states)[None]):
            return Breakdown(fault)
        times, states = _path(process, schedule, end)
        stuck = times[-1] < end
        if stuck and _fill(process, states[-1]) < 10 * EMPTY:
            f = process.formulation
            read = process.needs(f.reactor.outflow, *(feed.flow for feed in f.feeds.values()))
            certain = "V" not in process.unknowns and not read & {*process.states, *process.constants} - {"V"}
            return Breakdown(
                f"the reactor runs empty at t = {times[-1]:.4g}. Check reactor.outflow and its unit.", certain
            )
        fault = _no_value(process, schedule, times, states)
        fault = fault or (_stopped if stuck else _no_slope)(process, schedule, times, states)
    return Breakdown(fault) if fault else None


def _path(process: Process, schedule: Schedule, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The trajectory, for as long as there is one."""
    constants, integrator = process.nominal(process.constants), integrator_of(process)
    times, states = [0.0], [process.nominal(process.states)]

    def reaches(t: float) -> bool:
        try:
            state = integrator.run(states[-1], constants, schedule, times[-1], np.array([t]), scale, 1e-7)[0]
        except SolveError:
            return False
        if _fill(process, state) < EMPTY:
            return False
        states.append(state)
        times.append(t)
        return True

    scale = sizes(states[0])
    failed = next((t for t in np.linspace(0, end, POINTS + 1)[1:].tolist() if not reaches(t)), None)
    if failed is not None:
        for _ in range(BISECTIONS):
            middle = (times[-1] + failed) / 2
            failed = failed if reaches(middle) else middle
    return np.array(times), np.array(states)


def _fill(process: Process, state: np.ndarray) -> float:
    volume = process.formulation.reactor.volume
    return float(state[process.states.index("V")] / volume.nominal) if volume else 1.0


def _at(process: Process, schedule: Schedule, times: np.ndarray, states: np.ndarray) -> Balances:
    """Parameters are arrays as well, so that a division by a known 0 gives inf and can be traced like any other."""
    fixed = {
        name: np.full(len(times), process.quantities[name].nominal) for name in (*process.known, *process.constants)
    }
    signals = list(schedule.signals_at(times)[0].T)
    return process.balances(Point(NUMPY, times, list(states.T), [fixed[n] for n in process.constants], signals), fixed)


def _no_value(process: Process, schedule: Schedule, times: np.ndarray, states: np.ndarray) -> str | None:
    at = _at(process, schedule, times, states)
    written = formulas(process)
    finite = np.array([np.isfinite(at.value(expression) + 0 * times) for expression in written.values()], dtype=bool)
    if finite.all():
        return None
    k, place = np.argwhere(~finite.T)[0]
    key, expression = list(written.items())[place]
    there = _at(process, schedule, times[k : k + 1], states[k : k + 1])
    cause, way_out = _cause(there, expression, expression.tree)
    return f'{key} = "{expression.text}" {cause} at {_where(there, expression)}. {way_out}'


def _number(at: Balances, expression: Expression, node: Node) -> float:
    return float(np.ravel(at.value(replace(expression, tree=node)))[0])


def _operands(node: Node) -> list[Node]:
    if not isinstance(node, tuple):
        return []
    return [part[1] for part in node[1:]] if node[0] in ("sum", "product") else list(node[1:])


def _cause(at: Balances, expression: Expression, node: Node) -> tuple[str, str]:
    """What the innermost operation without a value does, and what to do about it."""
    operands = _operands(node)
    values = [_number(at, expression, operand) for operand in operands]
    for operand, value in zip(operands, values, strict=True):
        if not np.isfinite(value):
            return _cause(at, expression, operand)
    kind = node[0] if isinstance(node, tuple) else ""
    keep_positive = "Keep that above 0: add a small constant, or let the rates that consume a species vanish with it."
    if kind == "log":
        return f"takes the log of {'a negative number' if values[0] else '0'}", keep_positive
    if kind in ("sqrt", "**") and values[0] < 0:
        return "takes a root of a negative number", keep_positive
    if kind in ("product", "**") and 0 in values:
        return "divides by zero", "Start the divisor above 0, or add a small constant to it."
    return "overflows", "Check the size and the units of its terms."


def _where(at: Balances, expression: Expression) -> str:
    values = [f"{name} = {_number(at, expression, name):.4g}" for name in sorted(expression.names - {"t"})]
    return f"t = {_number(at, expression, 't'):.4g}" + (f", where {', '.join(values)}" if values else "")


def _no_slope(process: Process, schedule: Schedule, times: np.ndarray, states: np.ndarray) -> str | None:
    point, arguments = process.symbolic()
    at, written = process.balances(point), formulas(process)
    if not written:
        return None
    slopes = ca.jacobian(column(map(at.value, written.values())), ca.vertcat(arguments[1], arguments[2]))
    values = times[:, None], states, process.nominal(process.constants), schedule.signals_at(times)[0]
    for k, place in np.argwhere(~np.isfinite(Batch(arguments, [slopes])(len(times), *values)[0]).all(axis=2)):
        key, expression = list(written.items())[place]
        there = _at(process, schedule, times[k : k + 1], states[k : k + 1])
        return (
            f'{key} = "{expression.text}" has no finite slope at {_where(there, expression)}. '
            "Add a small constant under the root or the power."
        )
    return None


def _stopped(process: Process, schedule: Schedule, times: np.ndarray, states: np.ndarray) -> str:
    """The integrator stops short of what it cannot evaluate, so look a little way over the edge."""
    change = np.array([np.ravel(x)[0] for x in _at(process, schedule, times[-1:], states[-1:]).derivatives()])
    steps = times[-1] * np.logspace(-7, -3, 9)
    beyond = _no_value(process, schedule, times[-1] + steps, states[-1] + steps[:, None] * change)
    if fault := beyond or _no_slope(process, schedule, times, states):
        return fault
    stop = f"the balances cannot be integrated past t = {times[-1]:.4g}"
    i = int(np.argmax(np.nan_to_num(np.abs(change)) / sizes(states[0])))
    return (
        f"{stop}, where {process.states[i]} = {states[-1, i]:.4g} changes by {change[i]:.3g} per "
        f"{process.formulation.time_unit}. Look in its balance for a divisor that reaches 0, or for unlimited growth."
    )
