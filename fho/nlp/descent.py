"""From a poor start to near a minimum: trust-region Gauss–Newton steps, each on an integrated trajectory.

A collocation mesh that fits one trajectory has false solutions for another, such as a substrate that runs on below
zero. So the long moves are made here, with the mesh following the trajectory, and IPOPT gets the short ones.
"""

from collections.abc import Sequence

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.condensing import Quadratic
from fho.nlp.problem import Problem
from fho.nlp.trajectory import Shot, Trajectory

ROUGH = 20.0  # times the final tolerance of the mesh
MAX_ADDED_ELEMENTS = 3000
MAX_STEPS = 80


def adapt(trajectory: Trajectory, coarseness: float, shot: Shot | None = None, tidy: bool = False) -> Shot:
    """Integrate, and split elements until the mesh follows. `tidy` also removes edges that are not needed."""
    tolerance = 1e-7 * coarseness
    # In a rough descent the sharp turns keep moving, and a new mesh costs an integration. So it is made to last.
    accepted, margin, waste = (5, 6, 2) if coarseness > 1 else (2, 1, 5)
    shot = shot or trajectory.shoot(tolerance)
    for _ in range(25):
        errors, edges = shot.errors / coarseness, trajectory.edges
        needless = mesh.needless(edges, errors, trajectory.horizon.fixed) if tidy else np.empty(0)
        if errors.max() <= accepted and len(needless) <= len(edges) // waste:
            break
        finer = mesh.from_points(np.setdiff1d(mesh.split(edges, margin * errors), needless))
        if len(finer) > MAX_ADDED_ELEMENTS + len(trajectory.horizon.fixed):
            raise SolveError(f"the trajectory needs over {MAX_ADDED_ELEMENTS} elements")
        if np.array_equal(finer, edges):
            break
        trajectory.adopt(shot)
        trajectory.remesh(finer)
        shot, tidy = trajectory.shoot(tolerance), False
    trajectory.adopt(shot)
    return shot


def settle(problem: Problem, coarseness: float, shots: Sequence[Shot | None] | None = None) -> float:
    """Put every trajectory on its integrated solution, with a mesh to match. Returns the cost."""
    cost = problem.start_cost
    for trajectory, given in zip(problem.trajectories, shots or [None] * len(problem.places), strict=True):
        shot = adapt(trajectory, coarseness, given, tidy=True)
        if trajectory.reweigh():
            shot = trajectory.shoot(1e-7 * coarseness)
        trajectory.tidy_size = len(trajectory.edges)
        cost += shot.cost
    return cost


def descend(problem: Problem, coarseness: float = ROUGH, known: Sequence[np.ndarray] = ()) -> tuple[float, int]:
    """Returns the cost and the number of steps. Stops early on heading for one of the `known` minima."""
    cost, radius, share, stalls = settle(problem, coarseness), 1.0, 1.0, 0
    for count in range(MAX_STEPS):
        try:
            quadratic = Quadratic(problem, feasible=True)
        except np.linalg.LinAlgError:
            raise SolveError("a rate or a measurement has no finite slope on the trajectory") from None
        space = _Space(problem)
        enough = 1e-4 * coarseness * (1 + 0.01 * cost)
        best = _bounded_step(quadratic, space, 1e3)
        if quadratic.gain(best) + quadratic.drift_gain < enough:
            return cost, count
        for minimum in known:
            apart = (minimum - space.moved(np.clip(best, -3, 3))) / problem.scale
            if apart @ quadratic.hessian @ apart < 1 and np.abs(apart).max(initial=0) < 0.3:
                return np.inf, count
        before = problem.snapshot()
        while True:
            step = _bounded_step(quadratic, space, radius)
            expected = quadratic.gain(step) + share * (2 - share) * quadratic.drift_gain
            reached = _attempt(problem, quadratic, space.moved(step), share, cost, coarseness)
            length = float(np.abs(step).max(initial=0))
            if reached < cost:
                break
            problem.restore(before)
            radius, share = length / 3, share / 3
            if expected < enough / 10 or share < 1e-5:
                return cost, count
        ratio = (cost - reached) / max(expected, 1e-300)
        radius = min(2.0, max(radius, 2.5 * length)) if ratio > 0.6 else length / 2 if ratio < 0.2 else radius
        stalls = stalls + 1 if cost - reached < enough else 0
        cost, share = reached, min(1.0, 3 * share)
        if stalls == 3:
            return cost, count + 1
    return cost, MAX_STEPS


class _Space:
    """Steps multiply an unknown, so that a guess ten times off is near and a sign flips only by way of zero."""

    def __init__(self, problem: Problem) -> None:
        self.values, self.scale = problem.values, problem.scale
        self.growing = np.abs(self.values) > problem.floor
        self.sign = np.sign(self.values)
        self.lower, self.upper = self._step_to(problem.lower), self._step_to(problem.upper)

    def _step_to(self, bound: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logarithm = self.sign * np.log(np.maximum(bound / self.values, 0.0))
        return np.where(self.growing, logarithm, (bound - self.values) / self.scale)

    def moved(self, step: np.ndarray) -> np.ndarray:
        return np.where(self.growing, self.values * np.exp(self.sign * step), self.values + step * self.scale)


def _bounded_step(quadratic: Quadratic, space: _Space, radius: float) -> np.ndarray:
    """Levenberg–Marquardt: the least damping that keeps the step within the radius."""
    radius = max(radius, 1e-12)
    damping, pull = 0.0, float(np.abs(quadratic.gradient).max(initial=0))
    while True:
        try:
            step = quadratic.step(space.lower, space.upper, damping)
            if np.abs(step).max(initial=0) <= radius:
                return step
            damping = max(2.5 * damping, 0.3 * quadratic.gain(step) / (step @ step) * np.abs(step).max() / radius, 1e-9)
        except np.linalg.LinAlgError:
            damping = max(10 * damping, 1e-6 * pull, 1e-9)


def _attempt(
    problem: Problem,
    quadratic: Quadratic,
    values: np.ndarray,
    share: float,
    cost: float,
    coarseness: float,
) -> float:
    """The cost after a step, or inf where it is no better or has no trajectory."""
    before = problem.values
    problem.place(values)
    step = (problem.values - before) / quadratic.scale  # the drift must make up for the move that is really made
    for trajectory, part in zip(problem.trajectories, quadratic.parts, strict=True):
        if trajectory.template.nw:
            trajectory.walk = trajectory.walk + part.expand(step, share)[:, trajectory.template.nz + 1 :]
    try:
        shots = [trajectory.shoot(1e-7 * coarseness) for trajectory in problem.trajectories]
        if problem.start_cost + sum(shot.cost for shot in shots) >= cost:
            return np.inf
        return settle(problem, coarseness, shots)
    except SolveError:
        return np.inf
