"""Under Huber's loss, the samples that are far off on their own are set aside, and the fit is made again."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.plausibility import plausible_cost
from fho.nlp.reweighting import reweighted
from fho.nlp.solution import Solution
from fho.runs.robust import STRAY_COST, huber_loss, stray
from fho.runs.samples import Key

MAX_REFITS = 3
LEVERAGE, MAX_SUSPECTS = 0.5, 3  # a sample that makes over half of its own fitted value can hide that it is an outlier
NUDGE = 1e-3  # the step, in sds, of the difference quotient for a leverage


def strays(trajectory: Trajectory) -> tuple[frozenset[Key], float]:
    """The samples that are far off on their own, and what setting them aside would save."""
    nlp, samples = trajectory.nlp, trajectory.nlp.horizon.samples
    if not nlp.robust or not len(samples):
        return frozenset(), 0.0
    found = stray(trajectory.residuals, samples.channel)
    excess = (huber_loss(trajectory.residuals[found]) - STRAY_COST) @ ~samples.among(nlp.weighting.aside)[found]
    return samples[found].keys, nlp.process.trust(trajectory.start.constants) ** 2 * float(excess)


def without_strays(solution: Solution, solve: Callable[[Iterate], Solution]) -> Solution:
    """A spike can pull the fit to itself, so that good samples look stray. So a poor fit is tried without it too."""
    if not solution.iterate.trajectories[0].nlp.robust:
        return solution
    best = solution = _refitted(solution, solve)
    aside = [trajectory.nlp.weighting.aside for trajectory in solution.iterate.trajectories]
    if solution.cost - STRAY_COST * sum(map(len, aside)) > plausible_cost(solution.iterate):
        for run, keys in _suspects(solution):
            with suppress(SolveError):
                trial = _refitted(
                    solve(_setting_aside(solution.iterate, [*aside[:run], keys, *aside[run + 1 :]])), solve
                )
                best = trial if trial.cost < best.cost else best
    return best


def _refitted(solution: Solution, solve: Callable[[Iterate], Solution]) -> Solution:
    for _ in range(MAX_REFITS):
        found = [strays(trajectory)[0] for trajectory in solution.iterate.trajectories]
        if found == [trajectory.nlp.weighting.aside for trajectory in solution.iterate.trajectories]:
            break
        solution = solve(_setting_aside(solution.iterate, found))
    return solution


def _setting_aside(iterate: Iterate, keys: Sequence[frozenset[Key]]) -> Iterate:
    pairs = zip(iterate.trajectories, keys, strict=True)
    marked = (replace(t, nlp=replace(t.nlp, weighting=replace(t.nlp.weighting, aside=aside))) for t, aside in pairs)
    return iterate.having(map(reweighted, marked))


def _suspects(solution: Solution) -> list[tuple[int, frozenset[Key]]]:
    """The samples of the highest leverage, each with its run."""
    iterate, parts, found = solution.iterate, solution.posterior.quadratic.parts, []
    leverages = [np.zeros(len(trajectory.fitted)) for trajectory in iterate.trajectories]
    for step in NUDGE * solution.posterior.root.T:
        moved = iterate.having(part.followed(step, 0.0)[1] for part in parts)
        moved = moved.placed(iterate.values + step * iterate.scale)
        for leverage, old, new in zip(leverages, iterate.trajectories, moved.trajectories, strict=True):
            leverage += np.square((new.fitted - old.fitted) * old.nlp.weights / NUDGE)
    for run, (trajectory, leverage) in enumerate(zip(iterate.trajectories, leverages, strict=True)):
        samples = trajectory.nlp.horizon.samples
        found += [(-leverage[k], run, samples[k : k + 1].keys) for k in np.flatnonzero(leverage > LEVERAGE).tolist()]
    return [(run, keys) for _, run, keys in sorted(found)[:MAX_SUSPECTS]]
