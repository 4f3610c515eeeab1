"""The constants, with the drift integrated out by Laplace's method.

The most likely path and constants, found together, are biased: constants are favoured under which few paths fit, but
those few very well. With H the Gauss–Newton Hessian in the path, which is the drift's steps and the initial state,

    −log p(samples, constants) ≈ min over paths of the cost + ½ log det H.

The NLP holds the last term's tangent, which is taken again until the constants stay put.

That term favours constants under which the drift shows less in the samples, and the path's own cost pulls the other
way. The two balance only if the path is as rough as its `drift` says. Where it is clearly smoother, the term would bend
the constants to hide the excess, so it is scaled down by the same ratio.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.nlp.condensing import Condensed
from fho.nlp.covariance import Posterior
from fho.nlp.iterate import Iterate, start_of
from fho.nlp.outcome import Effort
from fho.nlp.plausibility import chi_square_limit
from fho.nlp.solution import Solution
from fho.nlp.solve import solve
from fho.nlp.statement import Settings

MAX_ROUNDS = 25  # they converge linearly, as the tangent leaves the term's curvature out
AT_REST = 0.03  # the move in sds that is not worth a round
LONGEST = 3.0  # the move in sds to which a tangent is trusted
DIFFERENCE = 1e-5  # the scaled step of the difference quotient
TOO_SMOOTH = 1e-3  # how often the path of a right `drift` is taken for a smoother one
VAGUE = 1e-6  # a scaled precision that keeps the determinant finite for a start that nothing determines


def with_drift_integrated(solution: Solution, effort: Effort) -> Solution:
    if not any(trajectory.nlp.statement.tilted for trajectory in solution.iterate.trajectories):
        return solution
    with suppress(SolveError, np.linalg.LinAlgError):
        for _ in range(MAX_ROUNDS):
            iterate, posterior = solution.iterate, solution.posterior
            new, pull = tilts(iterate, posterior), np.zeros(len(iterate.values))
            old = [trajectory.nlp.tilt.get("tilt", 0.0) for trajectory in iterate.trajectories]
            for (trajectory, own), tilt, slope in zip(iterate, new, old, strict=True):
                pull[own[trajectory.nlp.statement.tilted_places]] += tilt["tilt"] - slope
            move = float(np.linalg.norm((pull * iterate.scale * ~iterate.on_bound) @ posterior.root))
            if move < AT_REST:
                break
            share = min(1.0, LONGEST / move)
            trajectories = (
                replace(t, nlp=replace(t.nlp, tilt={**tilt, "tilt": slope + share * (tilt["tilt"] - slope)}))
                for t, tilt, slope in zip(iterate.trajectories, new, old, strict=True)
            )
            solution = solve(iterate.having(trajectories).placed(iterate.values), effort)
    return solution


def tilts(iterate: Iterate, posterior: Posterior) -> list[Settings]:
    """For each run, the slope of ½ log det H in its constants as the path follows them, and where that was taken."""
    determined = np.isfinite(posterior.sds)
    found, share = [_tilt(iterate, part, determined) for part in posterior.quadratic.parts], _roughness(posterior)
    return [{**tilt, "tilt": share * tilt["tilt"]} for tilt in found]


def _roughness(posterior: Posterior) -> float:
    """The squares of the drift's steps, over the least that a right `drift` would give them. At most 1.

    A right one gives each estimated step the mean square that the samples took from its variance.
    """
    squares = expected = 0.0
    for spread in posterior.spreads:
        walk = spread.part.trajectory.walk
        squares += float(np.vdot(walk, walk))
        expected += float((1 - np.einsum("eii->ei", spread.covariance)[:, -walk.shape[1] :]).sum()) if walk.size else 0
    least = chi_square_limit(expected, 1 - TOO_SMOOTH)
    return min(1.0, squares / least) if expected > 1 else 1.0


def _tilt(iterate: Iterate, part: Condensed, determined: np.ndarray) -> Settings:
    trajectory, own = part.trajectory, part.own
    places, scale, values = trajectory.nlp.statement.tilted_places, iterate.scale[own], iterate.values[own]
    path = np.setdiff1d(np.arange(len(own)), part.template.constants)

    def among_starts(condensed: Condensed) -> np.ndarray:
        return (condensed.head + condensed.body)[np.ix_(path, path)] + VAGUE * np.eye(len(path))

    def half_log_det(condensed: Condensed) -> float:
        return (condensed.log_det + float(np.linalg.slogdet(among_starts(condensed))[1])) / 2

    here, slopes = half_log_det(part), np.zeros(len(places))
    for k, i in enumerate(places):
        if determined[own[i]]:
            step = np.zeros(len(iterate.values))
            step[own[i]] = DIFFERENCE
            step[own[path]] = -DIFFERENCE * np.linalg.solve(among_starts(part), (part.head + part.body)[path, i])
            start = start_of(trajectory.nlp, values + step[own] * scale, scale, trajectory.start)
            moved = replace(part.followed(step, 0.0)[1], start=start, duals=trajectory.duals)
            there = half_log_det(Condensed(iterate, moved, own, exact=False, feasible=True, active=True))
            slopes[k] = (there - here) / DIFFERENCE / scale[i]
    return {"tilt": slopes, "pivot": values[places]}
