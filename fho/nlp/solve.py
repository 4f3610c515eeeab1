"""A local solve: Newton steps predict, IPOPT decides, and an ODE integrator must reproduce the answer."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.assembly import path_bounds, run_ipopt
from fho.nlp.condensing import Quadratic
from fho.nlp.covariance import Posterior
from fho.nlp.descent import adapt, descend, settle
from fho.nlp.problem import Problem
from fho.nlp.trajectory import Shot

MAX_ROUNDS = 20
MAX_DESCENTS = 4
MAX_REFITS = 3  # without the stray samples
NEGLIGIBLE = 0.02  # a gain in cost: that of moving by a fifth of an sd
MAX_ELEMENTS_FOR_SDS = 600
REPRODUCED = 3.0  # how far the integrator may end from the collocation, in tolerances of the mesh
NO_MINIMUM = "the cost keeps falling along a valley, and IPOPT finds no end to it"


@dataclass(frozen=True)
class Solution:
    problem: Problem  # a snapshot
    cost: float  # on the integrator's trajectory
    posterior: Posterior
    shots: list[Shot]
    confirmed: bool = True  # False where IPOPT failed, and this is where the steps before it came to rest

    @cached_property
    def run_costs(self) -> list[float]:
        """Each run's part of `exact_cost`, without the priors."""
        return [trajectory.exact_cost() for trajectory in self.problem.trajectories]

    @property
    def exact_cost(self) -> float:
        """The cost that is reported. It has none of the mesh's error."""
        return self.problem.start_cost + sum(self.run_costs)


@dataclass
class Effort:
    """The iterations so far: IPOPT's own, and the steps that prepared its starts."""

    total: int = 0


def solve(problem: Problem, effort: Effort, continued: bool = False) -> Solution:
    """The minimum near the problem's present values. Raises SolveError if there is none to be trusted.

    A `continued` problem is an earlier solution with a little more data. If Newton's steps converge from there, they
    have met the conditions that IPOPT would test before returning the same point, and that call is spared.
    """
    solution = _local(problem, effort, continued)
    for _ in range(MAX_REFITS if problem.trajectories[0].robust else 0):
        problem.restore(solution.problem)
        changed = [trajectory.set_aside() for trajectory in problem.trajectories]
        if not any(changed):
            break
        solution = _local(problem, effort, continued)
    return solution


def _local(problem: Problem, effort: Effort, continued: bool) -> Solution:
    rests: list[tuple[float, Problem]] = []
    try:
        return _collocate(problem, effort, continued, rests)
    except SolveError:
        if rests and (solution := _at_rest(min(rests, key=itemgetter(0))[1])):
            return solution
        raise


def _at_rest(problem: Problem) -> Solution | None:
    """Where a substrate runs out with a Ks near 0, the corner is too sharp for any polynomial, and IPOPT gives up.

    The descent's trajectory is the integrator's, so its end will do if no step promises a gain worth having.
    """
    try:
        quadratic = Quadratic(problem, feasible=True)
        gain = quadratic.gain(quadratic.step(*problem.room)) + quadratic.drift_gain
    except np.linalg.LinAlgError:
        return None
    if gain > NEGLIGIBLE:
        return None
    shots = [trajectory.shoot(1e-7) for trajectory in problem.trajectories]
    cost = problem.start_cost + sum(shot.cost for shot in shots)
    return Solution(problem, cost, Posterior(problem, quadratic), shots, confirmed=False)


def _collocate(problem: Problem, effort: Effort, continued: bool, rests: list[tuple[float, Problem]]) -> Solution:
    """Each descent on the way adds its cost and its end to `rests`."""
    descents, tightness = 0, 1.0
    for attempt in range(MAX_ROUNDS):
        solution = None
        predicted = None if problem.pressed else _predict(problem, effort)
        if not predicted and not problem.pressed:
            if (descents := descents + 1) > MAX_DESCENTS:
                raise SolveError(NO_MINIMUM)
            cost, steps = descend(problem, 1.0)
            effort.total += steps
            if not _trespasses(problem, 0.0):
                rests.append((cost, problem.snapshot()))
            predicted = _predict(problem, effort)
        problem.pressed = problem.pressed or _trespasses(problem, 0.0)
        if predicted and not problem.pressed:
            solution, tightness = _verify(problem, tightness, attempt, predicted)
            if solution is None:
                continue
            if continued and not descents:
                return solution
        success, status, iterations = run_ipopt(problem, warm=solution is not None)
        effort.total += iterations
        if not success and solution is not None:
            return replace(solution, confirmed=False)
        if not success:
            raise SolveError(f"IPOPT stopped with {status}")
        problem.pressed = problem.pressed and _trespasses(problem, 1e-4)
        if iterations or solution is None:
            if max(trajectory.reweigh() for trajectory in problem.trajectories) > 1e-2:
                continue
            solution, tightness = _verify(problem, tightness, attempt)
        if solution is not None:
            if any(clearly_worse(solution.cost, cost) for cost, _ in rests):
                raise SolveError(NO_MINIMUM)
            return solution
    raise SolveError("an ODE integrator does not reproduce the collocation, however it is refined")


def clearly_worse(cost: float, than: float) -> bool:
    return cost > 1.02 * than + 2


def _trespasses(problem: Problem, margin: float) -> bool:
    for trajectory in problem.trajectories:
        if trajectory.template.nw:
            lower, upper = path_bounds(trajectory)
            if (np.minimum(trajectory.nodes - lower, upper - trajectory.nodes) < margin * trajectory.scale).any():
                return True
    return False


def _predict(problem: Problem, effort: Effort) -> Quadratic | None:
    """Newton's method on the optimality conditions, reweighting for Huber's loss.

    Returns the quadratic of its last step, which was tiny. Unless it converges, it is undone.
    """
    before = problem.snapshot()
    try:
        for _ in range(200):
            if not (quadratic := _newton(problem, effort)):
                break
            if max(trajectory.reweigh() for trajectory in problem.trajectories) < 1e-4:
                return quadratic
    except (np.linalg.LinAlgError, SolveError):
        pass
    problem.restore(before)
    return None


def _newton(problem: Problem, effort: Effort) -> Quadratic | None:
    previous = 1.0
    for count in range(8):
        lower, upper = problem.room
        try:
            quadratic = Quadratic(problem, exact=True)
            step = quadratic.step(lower, upper)
            if np.abs(step).max(initial=0) > previous:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            quadratic = Quadratic(problem)
            step = quadratic.step(lower, upper)
        size = max(np.abs(step).max(initial=0), *(part.follow(step) for part in quadratic.parts))
        if not size < previous * (1.0 if count != 1 else 2.0):
            return None
        effort.total += 1
        scale = problem.scale
        problem.place(problem.values + step * scale)
        if size < 3e-5:
            problem.curvature = float(quadratic.hessian.diagonal().max(initial=1.0))
            stopped = (step <= lower) | (step >= upper)
            problem.bound_multipliers = -(quadratic.gradient + quadratic.hessian @ step) * stopped / scale
            return quadratic
        previous = size
    return None


def _verify(
    problem: Problem, tightness: float, attempt: int, quadratic: Quadratic | None = None
) -> tuple[Solution | None, float]:
    """The solution if the integrator reproduces it on a mesh that is fine enough. Otherwise the mesh is improved."""
    shots = [trajectory.shoot(1e-7 * tightness) for trajectory in problem.trajectories]
    good = True
    for trajectory, shot in zip(problem.trajectories, shots, strict=True):
        apart = (np.abs(trajectory.nodes - shot.nodes).max(axis=1) / shot.allowed).max(axis=1)
        trajectory.errors = shot.errors
        if shot.errors.max() > 2 * tightness and len(mesh.split(trajectory.edges, shot.errors)) > len(apart) + 1:
            adapt(trajectory, tightness, shot)
            good = False
        elif apart.max() > REPRODUCED:
            # The mesh follows the solution but its errors add up, or the collocation is on a false branch.
            culprit = np.zeros(len(apart))
            culprit[np.argmax(apart > 1)] = 10.0
            tightness /= 3 if attempt > 1 else 1
            trajectory.adopt(shot)
            trajectory.remesh(mesh.split(trajectory.edges, np.maximum(culprit, shot.errors / tightness)))
            adapt(trajectory, tightness)
            good = False
    if not good:
        return None, tightness
    snapshot = problem.snapshot()
    try:
        posterior = Posterior(snapshot, quadratic)
    except np.linalg.LinAlgError:
        raise SolveError("a rate or a measurement has no finite slope at the solution") from None
    for trajectory, spread in zip(problem.trajectories, posterior.spreads, strict=True):
        errors, missing = spread.errors(), spread.fresh_noise()
        trajectory.errors = np.maximum(trajectory.errors, errors**1.25 / 2)
        coarse = errors.max() > 1 and len(errors) < MAX_ELEMENTS_FOR_SDS
        if (coarse or len(missing)) and attempt < MAX_ROUNDS // 2:
            edges = np.append(trajectory.edges, missing) if len(missing) else mesh.split(trajectory.edges, 2 * errors)
            trajectory.remesh(mesh.from_points(edges))
            adapt(trajectory, tightness)
            good = False
    cost = problem.start_cost + sum(shot.cost for shot in shots)
    return (Solution(snapshot, cost, posterior, shots) if good else None), tightness


def tidy(problem: Problem) -> None:
    """Between samples: drop the edges that a moving trajectory has left behind, once there are many."""
    if any(len(t.edges) > 1.4 * t.tidy_size + 4 for t in problem.trajectories):
        settle(problem, 1.0)
