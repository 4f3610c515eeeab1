"""The rows of states.csv from a solution."""

from collections.abc import Callable, Sequence

import numpy as np

from fho.errors import SolveError
from fho.nlp.shooting import integrate
from fho.nlp.solution import Solution
from fho.process.balances import Process
from fho.process.integration import integrator_of, sizes
from fho.process.priors import guessed_belief
from fho.process.schedule import Schedule
from fho.process.uncertainty import Belief, Columns, outputs_of

CHUNK = 2**17  # entries of the covariances that are held at once


def states_at(solution: Solution, times: np.ndarray, run: int = 0) -> np.ndarray:
    trajectory = solution.iterate.trajectories[run]
    return np.clip(integrate(trajectory, times), *trajectory.nlp.template.path_bounds)


def in_chunks(
    process: Process,
    schedule: Schedule,
    times: np.ndarray,
    constants: np.ndarray,
    beliefs: Callable[[slice], Sequence[np.ndarray]],
) -> Columns:
    """The outputs from `beliefs`, which gives the states and their spread for a slice of the times."""
    parts, step = [], max(CHUNK // (len(process.states) + len(constants)) ** 2, 1)
    for first in range(0, len(times), step):
        states, *spread = beliefs(chunk := slice(first, first + step))
        parts.append(
            outputs_of(process).columns(times[chunk], states, constants, schedule.signals_at(times[chunk])[0], *spread)
        )
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def columns_at(solution: Solution, times: np.ndarray, run: int = 0) -> Columns:
    """The integrator's states from the solution, with the collocation's sds."""
    trajectory, spread = solution.iterate.trajectories[run], solution.posterior.spreads[run]
    states, schedule = states_at(solution, times, run), trajectory.nlp.horizon.schedule
    return in_chunks(
        trajectory.nlp.process, schedule, times, trajectory.start.constants, lambda k: (states[k], *spread.at(times[k]))
    )


def final_belief(solution: Solution, run: int = 0) -> Belief:
    trajectory = solution.iterate.trajectories[run]
    nlp, state = trajectory.nlp, solution.shots[run].nodes[-1, -1]
    state = np.clip(state, *nlp.template.path_bounds) if nlp.template.bounded else state
    spread = solution.posterior.spreads[run].at_end()
    return Belief(nlp.horizon.end, state, trajectory.start.constants, *spread, process=nlp.process)


def unfitted_columns(process: Process, schedule: Schedule, times: np.ndarray) -> Columns:
    """What the guesses give, for as long as they give anything. It has no sds."""
    start = guessed_belief(process, schedule)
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
