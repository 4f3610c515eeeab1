"""A solve from several starts, for when there is no good one or the fit is worse than the noise allows."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
from scipy.linalg import qr
from scipy.special import chdtri

from fho.errors import SolveError
from fho.nlp.descent import descend
from fho.nlp.problem import Problem
from fho.nlp.solve import Effort, Solution, clearly_worse, solve
from fho.nlp.starts import half_recalled, rough_cost, scattered

MAX_DESCENTS = 12


def chi_square_limit(count: float, chance: float) -> float:
    """The χ² that a right model exceeds with this chance."""
    return float(chdtri(max(count, 1.0), chance))


def plausible_cost(problem: Problem) -> float:
    """A minimum above this is suspect."""
    count = sum(trajectory.horizon.samples.independent for trajectory in problem.trajectories)
    return chi_square_limit(count + 1, 0.01) / 2


def search(
    problem: Problem,
    starts: Sequence[np.ndarray],
    effort: Effort,
    incumbent: Solution | None = None,
    progress: Callable[[float], None] = lambda _: None,
    widely: bool = True,
) -> Solution:
    """The best minimum that is found. Raises SolveError if there is none.

    The given starts are tried best first, then the best of many scattered ones. The search ends at a plausible
    cost, or once starts keep failing to better the best: two of them, or more where the fit is very poor.
    """
    found = [(incumbent.cost, incumbent.problem)] if incumbent else []
    failures: list[SolveError] = []
    problem.restart(problem.values)
    queue, fruitless, scatters = _ranked(problem, starts, failures), 0.0, 0
    plausible, recalled = plausible_cost(problem), False
    for attempt in range(MAX_DESCENTS):
        if not queue and not scatters and found and not recalled:
            queue, recalled = _ranked(problem, half_recalled(min(found, key=itemgetter(0))[1]), failures), True
        while not queue and scatters < 2 and len(problem.values):
            scatters += 1
            queue = _ranked(problem, scattered(problem, list(starts), 16 * scatters**2), failures)[: 3 * scatters]
        if not queue:
            break
        best = min((cost for cost, _ in found), default=np.inf)
        problem.restart(queue.pop(0))
        try:
            cost, steps = descend(problem, known=[minimum.values for _, minimum in found])
        except SolveError as error:
            failures.append(error)
            continue
        effort.total += steps
        progress((attempt + 1) / MAX_DESCENTS)
        if np.isfinite(cost):
            cost -= sum(trajectory.strays()[1] for trajectory in problem.trajectories)
            found.append((cost, problem.snapshot()))
        fruitless = 0 if cost < 0.99 * best - 0.1 else fruitless + (1 if np.isinf(cost) else 0.5)
        best = min(best, cost)
        if best < plausible or not widely or fruitless >= (2 if best < 10 * plausible else 4):
            break
    found.sort(key=itemgetter(0))
    for cost, minimum in found[:3]:
        if clearly_worse(cost, found[0][0]):  # to fail is better than to pass off a poor minimum as the answer
            break
        problem.restore(minimum)
        if incumbent and minimum is incumbent.problem:
            return incumbent
        try:
            solution = solve(problem, effort)
        except SolveError as error:
            failures.append(error)
            continue
        # A descent does not see the bounds on a drifting parameter, so its cost may have been too hopeful.
        return incumbent if incumbent and incumbent.cost < solution.cost else solution
    raise failures[-1 if found else 0]


def near_guesses(solution: Solution, effort: Effort) -> Solution:
    """Where many values fit equally well, a solve can end far out among them. Take ones at the guesses instead."""
    directions, problem = solution.posterior.undetermined, solution.problem
    if not directions.size:
        return solution
    pinned = qr(directions.T, pivoting=True)[2][: directions.shape[1]]
    apart = np.abs(problem.values - problem.guess) / np.minimum(problem.scale, problem.typical)
    if apart[pinned].max() < 0.5:
        return solution
    trial = problem.snapshot()
    trial.pin(pinned, problem.guess[pinned])
    trial.restart(np.where(np.isinf(solution.posterior.sds), problem.guess, problem.values))
    try:
        effort.total += descend(trial)[1]
        found = solve(trial, effort)
    except SolveError:
        return solution
    found.problem.lower, found.problem.upper = problem.lower, problem.upper
    return found if found.cost < 1.001 * solution.cost + 0.01 else solution


def _ranked(problem: Problem, starts: Sequence[np.ndarray], failures: list[SolveError]) -> list[np.ndarray]:
    costs = {}
    for k, start in enumerate(starts):
        try:
            costs[k] = rough_cost(problem, start)
        except SolveError as error:
            failures.append(error)
    return [starts[k] for k in sorted(costs, key=costs.__getitem__)]
