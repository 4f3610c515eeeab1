"""From a poor start to near a minimum: trust-region Gauss–Newton steps, each on an integrated trajectory.

A collocation mesh that fits one trajectory has false solutions for another, such as a substrate that runs on below
zero. So the long moves are made here, with the mesh following the trajectory, and IPOPT starts from their end.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from fho.errors import SolveError
from fho.nlp.condensing import Quadratic
from fho.nlp.iterate import Iterate
from fho.nlp.outcome import Effort
from fho.nlp.refinement import settled
from fho.nlp.shooting import CHECKING, REPORTING, shoot

ROUGH = 20.0  # times the final tolerance of the mesh
CAREFUL = 0.03  # times the usual tolerances of the mesh and the integrator
MISLED = 0.003  # the share of its cost that a rough integration may miss: a tame process loses a hundredth of that
FLAT = 1.0  # the curvature, given the other unknowns, below which doubling an unknown costs less than one sd
MAX_STEPS = 80
ENOUGH = 1e-4  # a gain in cost that is not worth a step on the final mesh, which leaves the rest to the solver
MAX_STALLS = 3  # steps in a row that gain less
LONGEST = 2.0  # the largest radius: a factor of e² in an unknown
GOOD, POOR = 0.6, 0.2  # the shares of the promised gain above which the radius grows, and below which it shrinks
SAME_MINIMUM = 0.3  # the scaled distance within which, if also within one sd, a descent is heading for a known one


class Descent(NamedTuple):
    iterate: Iterate
    cost: float  # inf if it was heading for a known minimum
    steps: int
    coarseness: float = 1.0
    trail: tuple[np.ndarray, ...] = ()  # the unknowns before each step
    rests: bool = False  # it ended for want of any gain, and not of steps or time


def descend(iterate: Iterate, effort: Effort, coarseness: float = ROUGH, known: Sequence[np.ndarray] = ()) -> Descent:
    """It ends where it is when the time is up."""
    iterate, cost = settled(replace(iterate, warm=False), coarseness)
    radius, share, stalls, steps, trail = 1.0, 1.0, 0, 0, tuple[np.ndarray, ...]()
    while steps < MAX_STEPS and stalls < MAX_STALLS and not effort.overdue:
        try:
            quadratic = Quadratic(iterate, feasible=True)
        except np.linalg.LinAlgError:
            raise SolveError("a rate or a measurement has no finite slope on the trajectory") from None
        space, enough = _Space(iterate), ENOUGH * coarseness * (1 + cost / 100)
        iterate = replace(iterate, curvature=quadratic.curvature, floor=_resolved(iterate, quadratic))
        best = _bounded_step(quadratic, space, np.inf)
        if quadratic.gain(best) + quadratic.drift_gain < enough:
            break
        for minimum in known:
            apart = (minimum - space.moved(np.clip(best, -1.5 * LONGEST, 1.5 * LONGEST))) / space.scale
            if apart @ quadratic.hessian @ apart < 1 and np.abs(apart).max(initial=0) < SAME_MINIMUM:
                return Descent(iterate, np.inf, steps)
        while True:
            step = _bounded_step(quadratic, space, radius)
            expected = quadratic.gain(step) + share * (2 - share) * quadratic.drift_gain
            length = float(np.abs(step).max(initial=0))
            if better := _attempt(iterate, quadratic, space.moved(step), share, cost, coarseness):
                break
            radius, share = length / 3, share / 3
            if expected < enough / 10 or share < ENOUGH / 10 or effort.overdue:
                return Descent(iterate, cost, steps, coarseness, trail, not effort.overdue)
        gained, trail = cost - better[1], (*trail, iterate.values)
        if gained > GOOD * expected:
            radius = min(LONGEST, max(radius, 2.5 * length))
        elif gained < POOR * expected:
            radius = length / 2
        (iterate, cost), share, stalls = better, min(1.0, 3 * share), stalls + 1 if gained < enough else 0
        steps, effort.total = steps + 1, effort.total + 1
    return Descent(iterate, cost, steps, coarseness, trail, steps < MAX_STEPS and not effort.overdue)


def confirmed(descent: Descent, effort: Effort) -> Descent:
    """Where errors grow fast, a rough descent fits the integrator's own. It is then made again, carefully, from the
    latest of its points that has a trajectory. Raises SolveError if none has."""
    iterate = descent.iterate
    with suppress(SolveError):
        rough, fine = (sum(shoot(t, x).cost for t in iterate.trajectories) for x in (CHECKING * ROUGH, REPORTING))
        if abs(fine - rough) < MISLED * (1 + rough):
            return descent
    points, back = [iterate.values, *reversed(descent.trail)], 1
    while back < len(points):
        with suppress(SolveError):
            return descend(iterate.restarted(points[back - 1]), effort, CAREFUL)
        back *= 2
    return descend(iterate.restarted(points[-1]), effort, CAREFUL)


def with_flat_held(iterate: Iterate) -> Iterate:
    """With as few unknowns held as leave the others determined. A descent copes with a flat valley, and IPOPT follows
    it out of the region where the mesh holds."""
    try:
        hessian = Quadratic(iterate, feasible=True).hessian
    except np.linalg.LinAlgError:
        return iterate
    free = np.flatnonzero(~iterate.on_bound)
    order, rank = dpstrf(hessian[np.ix_(free, free)], FLAT)[1:3] if len(free) else (free, 0)
    held = np.setdiff1d(np.arange(len(hessian)), free[order[:rank] - 1])
    return replace(iterate, unknowns=iterate.unknowns.pinned(held, iterate.values[held]))


def with_duals(iterate: Iterate) -> Iterate:
    """The end of a descent as a warm start. From a cold one, IPOPT's barrier drives each unknown that the data hardly
    see towards the middle of its bounds, and with wide bounds that is far from where the mesh holds."""
    if any(t.nlp.template.constrained or t.nlp.template.bounded for t in iterate.trajectories):
        return iterate
    try:
        quadratic, trajectories = Quadratic(iterate, feasible=True), []
        for trajectory, part in zip(iterate.trajectories, quadratic.parts, strict=True):
            duals, template = part.followed(np.zeros(len(iterate.values)), 0.0)[1].duals, trajectory.nlp.template
            if template.ns:
                functions = template.start, template.unrest
                reach, slopes = (f(1, trajectory.start.free, trajectory.nlp.packed)[-1][0] for f in functions)
                at_rest = np.linalg.solve(slopes[:, template.na :].T, duals.head @ reach[:, template.na :])
                duals = duals._replace(head=np.concatenate([duals.head, at_rest]))
            trajectories.append(replace(trajectory, duals=duals))
    except np.linalg.LinAlgError:
        return iterate
    pressing = -quadratic.gradient * iterate.on_bound / iterate.scale
    return replace(iterate, trajectories=tuple(trajectories), bound_duals=pressing, warm=True)


def _resolved(iterate: Iterate, quadratic: Quadratic) -> np.ndarray:
    """The floors. A positive unknown is as good as 0 only below what the data resolve, as growth does an inoculum."""
    unknowns = iterate.unknowns
    resolution = iterate.scale / np.sqrt(np.abs(quadratic.hessian.diagonal()) + 1e-300)
    return np.where(
        (unknowns.lower >= 0) & (unknowns.guess > 0), np.minimum(unknowns.floor, resolution), unknowns.floor
    )


class _Space:
    """Steps multiply an unknown, so that a guess ten times off is near and a sign flips only by way of zero."""

    def __init__(self, iterate: Iterate) -> None:
        self.values, self.scale = iterate.values, iterate.scale
        self.growing, self.sign = np.abs(self.values) > iterate.floor, np.sign(self.values)
        self.lower, self.upper = self._step_to(iterate.unknowns.lower), self._step_to(iterate.unknowns.upper)

    def _step_to(self, bound: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logarithm = self.sign * np.log(np.maximum(bound / self.values, 0.0))
        return np.where(self.growing, logarithm, (bound - self.values) / self.scale)

    def moved(self, step: np.ndarray) -> np.ndarray:
        return np.where(self.growing, self.values * np.exp(self.sign * step), self.values + step * self.scale)


def _bounded_step(quadratic: Quadratic, space: _Space, radius: float) -> np.ndarray:
    """Levenberg–Marquardt: about the least damping that keeps the step within the radius."""
    radius, least = min(max(radius, 1e-12), 1e3), 1e-9
    damping, pull = 0.0, float(np.abs(quadratic.gradient).max(initial=0))
    while True:
        try:
            step = quadratic.step(space.lower, space.upper, damping)
            if (length := np.abs(step).max(initial=0)) <= radius:
                return step
            damping = max(2.5 * damping, 0.3 * quadratic.gain(step) / (step @ step) * length / radius, least)
        except np.linalg.LinAlgError:
            damping = max(10 * damping, 1e-6 * pull, least)


def _attempt(
    iterate: Iterate, quadratic: Quadratic, values: np.ndarray, share: float, cost: float, coarseness: float
) -> tuple[Iterate, float] | None:
    """The iterate and its cost after a step, or None where it is no better or has no trajectory."""
    try:
        trial = iterate.placed(values)
        step = (trial.values - iterate.values) / quadratic.scale  # the drift makes up for the move that is really made
        pairs = zip(trial.trajectories, quadratic.parts, strict=True)
        trial = trial.having(replace(t, walk=t.walk + part.drift_step(step, share)) for t, part in pairs)
        shots = [shoot(trajectory, CHECKING * coarseness) for trajectory in trial.trajectories]
        if trial.start_cost + sum(shot.cost for shot in shots) >= cost:
            return None
        trial, reached = settled(trial, coarseness, shots)
    except SolveError:
        return None
    return (trial, reached) if reached < cost else None
