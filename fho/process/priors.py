"""The belief at t = 0, before any sample."""

from contextlib import suppress
from functools import lru_cache

import casadi as ca
import numpy as np

from fho.errors import SolveError
from fho.process.balances import Process
from fho.process.correlations import correlation_matrix
from fho.process.schedule import Schedule
from fho.process.steady import steady_state
from fho.process.symbolic import Batch, column
from fho.process.uncertainty import Belief


@lru_cache(maxsize=64)
def _slopes(process: Process) -> Batch:
    point, arguments = process.symbolic()
    z = ca.vertcat(arguments[1], arguments[2])
    started = column([*process.started(point), *point.constants])
    return Batch(arguments, [ca.jacobian(started, z), ca.jacobian(column(process.unrest(point)), z)])


def guessed_start(process: Process, schedule: Schedule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state and the constants at the guesses, and how both follow an error in each of those guesses."""
    state, constants = process.nominal(process.states), process.nominal(process.constants)
    if not (process.formulas or process.steady or process.sensor_states):
        return state, constants, np.eye(len(state) + len(constants))
    signals = schedule.signals_at(np.zeros(1))[0][0]
    state = np.where(np.isfinite(worked_out := process.start(state, constants, signals)), worked_out, state)
    at_rest = steady_state(process, state, constants, signals)
    slopes, unrest = (part[0] for part in _slopes(process)(1, 0.0, at_rest, constants, signals))
    if steady := [process.states.index(name) for name in process.steady]:
        slopes = slopes - slopes[:, steady] @ np.linalg.solve(unrest[:, steady], unrest)
    return state, constants, slopes


def guessed_belief(process: Process, schedule: Schedule) -> Belief:
    """The priors, and nothing at all of an unknown that has none."""
    names = *process.states, *process.constants
    state, constants, slopes = process.nominal(process.states), process.nominal(process.constants), np.eye(len(names))
    with suppress(SolveError):
        state, constants, slopes = guessed_start(process, schedule)
    quantities = [process.quantities[name] for name in names]
    spread = slopes * [(q.sd or 0.0) * q.estimated for q in quantities]
    open_ended = [q.doubt * (q.sd is None) for q in quantities]
    covariance = spread @ correlation_matrix(process.formulation, names) @ spread.T
    return Belief(0.0, state, constants, covariance, (slopes * open_ended)[:, np.flatnonzero(open_ended)], process)
