"""The rows of states.csv from a solution."""

from collections.abc import Callable, Sequence

import numpy as np

from fho.errors import SolveError
from fho.nlp.assembly import path_bounds
from fho.nlp.solve import Solution
from fho.process.balances import Process
from fho.process.integration import integrator_of, sizes
from fho.process.schedule import Schedule
from fho.process.uncertainty import Belief, Columns, outputs_of

CHUNK = 2048


def states_at(solution: Solution, times: np.ndarray, run: int = 0) -> np.ndarray:
    trajectory = solution.problem.trajectories[run]
    return np.clip(trajectory.integrate(times), *path_bounds(trajectory))


def in_chunks(
    process: Process,
    schedule: Schedule,
    times: np.ndarray,
    constants: np.ndarray,
    beliefs: Callable[[slice], Sequence[np.ndarray]],
) -> Columns:
    """The outputs from `beliefs`, which gives the states and their spread for a slice of the times."""
    parts = []
    for first in range(0, len(times), CHUNK):
        states, *spread = beliefs(chunk := slice(first, first + CHUNK))
        parts.append(
            outputs_of(process).columns(times[chunk], states, constants, schedule.signals_at(times[chunk])[0], *spread)
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def columns_at(solution: Solution, times: np.ndarray, run: int = 0) -> Columns:
    """The integrator's states from the solution, with the collocation's sds."""
    trajectory, spread = solution.problem.trajectories[run], solution.posterior.spreads[run]
    states, schedule = states_at(solution, times, run), trajectory.horizon.schedule
    return in_chunks(
        trajectory.process, schedule, times, trajectory.constants, lambda k: (states[k], *spread.at(times[k]))
    )


def final_belief(solution: Solution, run: int = 0) -> Belief:
    trajectory = solution.problem.trajectories[run]
    end, state = trajectory.horizon.end, solution.shots[run].path[-1, -1]
    covariance, undetermined = solution.posterior.spreads[run].at_end()
    if trajectory.template.nw:
        state = np.clip(state, *path_bounds(trajectory))
    return Belief(end, state, trajectory.constants, covariance, undetermined)


def guessed_belief(process: Process) -> Belief:
    """At t = 0, before any sample: the priors, and nothing at all of an unknown that has none."""
    quantities = [process.quantities[name] for name in (*process.states, *process.constants)]
    variances = [(q.sd or 0.0) ** 2 * q.estimated for q in quantities]
    open_ended = [q.doubt * (q.sd is None) for q in quantities]
    directions = np.diag(open_ended)[:, np.flatnonzero(open_ended)]
    return Belief(
        0.0, process.nominal(process.states), process.nominal(process.constants), np.diag(variances), directions
    )


def unfitted_columns(process: Process, schedule: Schedule, times: np.ndarray) -> Columns:
    """What the guesses give, for as long as they give anything. It has no sds."""
    start = guessed_belief(process)
    states, count = np.full((len(times), len(start.state)), np.nan), len(times)
    while count:
        try:
            integrator = integrator_of(process)
            states[:count] = integrator.run(
                start.state, start.constants, schedule, 0.0, times[:count], sizes(start.state)
            )
            break
        except SolveError:
            count //= 2
    unknown = np.full((len(start.state) + len(start.constants),) * 2, np.nan)
    return outputs_of(process).columns(times, states, start.constants, schedule.signals_at(times)[0], unknown)
