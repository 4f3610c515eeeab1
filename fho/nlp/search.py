"""A solve from several starts, for when there is no good one or the fit is worse than the noise allows."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtri

from fho.errors import SolveError
from fho.nlp.descent import descend
from fho.nlp.problem import Problem
from fho.nlp.solve import Effort, Solution, solve
from fho.nlp.starts import rough_cost, scattered

MAX_DESCENTS = 12


def chi_square_limit(count: float, chance: float) -> float:
    """The χ² that a right model exceeds with this chance."""
    return float(chdtri(max(count, 1.0), chance))


def plausible_cost(problem: Problem) -> float:
    """A minimum above this is suspect."""
    return chi_square_limit(sum(t.horizon.samples.independent for t in problem.trajectories) + 1, 0.01) / 2


def search(
    problem: Problem,
    starts: Sequence[np.ndarray],
    effort: Effort,
    incumbent: Solution | None = None,
    progress: Callable[[float], None] = lambda _: None,
    widely: bool = True,
) -> Solution:
    """The best minimum that is found, which `problem` is left at. Raises SolveError if there is none.

    The given starts are tried best first, then the best of many scattered ones. The search ends at a plausible
    cost, or once starts keep failing to better the best: two of them, or more where the fit is very poor.
    """
    found = [(incumbent.cost, incumbent.problem)] if incumbent else []
    plausible, failure = plausible_cost(problem), SolveError("no start has a finite cost and a trajectory")
    problem.restart(problem.values)
    queue, fruitless, scatters = _ranked(problem, starts), 0.0, 0
    for attempt in range(MAX_DESCENTS):
        while not queue and scatters < 2 and len(problem.values):
            scatters += 1
            queue = _ranked(problem, scattered(problem, list(starts), 16 * scatters**2))[: 3 * scatters]
        if not queue:
            break
        best = min((cost for cost, _ in found), default=np.inf)
        problem.restart(queue.pop(0))
        try:
            cost, steps = descend(problem, known=[minimum.values for _, minimum in found])
        except SolveError as error:
            failure = error
            continue
        effort.steps += steps
        progress((attempt + 1) / MAX_DESCENTS)
        if np.isfinite(cost):
            found.append((cost, problem.snapshot()))
        fruitless = 0 if cost < 0.99 * best - 0.1 else fruitless + (1 if np.isinf(cost) else 0.5)
        best = min(best, cost)
        if best < plausible or not widely or fruitless >= (2 if best < 10 * plausible else 4):
            break
    for _, minimum in sorted(found, key=lambda entry: entry[0])[:3]:
        problem.restore(minimum)
        if incumbent and minimum is incumbent.problem:
            return incumbent
        try:
            return solve(problem, effort)
        except SolveError as error:
            failure = error
    raise failure


def _ranked(problem: Problem, starts: Sequence[np.ndarray]) -> list[np.ndarray]:
    costs = [rough_cost(problem, start) for start in starts]
    return [starts[k] for k in np.argsort(costs, kind="stable") if np.isfinite(costs[k])]
