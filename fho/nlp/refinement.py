"""Mesh refinement: an ODE integrator must reproduce the collocation, on a mesh that resolves its errors too."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.condensing import Quadratic
from fho.nlp.constraints import overshoot
from fho.nlp.covariance import Posterior
from fho.nlp.iterate import Duals, Iterate, Trajectory
from fho.nlp.outcome import Effort, Outcome
from fho.nlp.reweighting import reweighted
from fho.nlp.shooting import CHECKING, Shot, adopt, recheck, shoot, walk_on
from fho.nlp.solution import Solution

MAX_ADDED_ELEMENTS = 3000  # beyond those that events and samples fix: more mean a solution that is not smooth
MAX_SPLITS = 25  # enough to close in on a corner to the shortest element
MAX_ROUNDS = 20  # of solving and refining; only the first half may refine for the sds
MAX_ELEMENTS_FOR_SDS = 600  # a mode that needs more is so fast that it has died out at the samples
TOO_COARSE = 2.0  # the error, in tolerances, at which a mesh is refined: above the aim of 1, so that it lasts
REPRODUCED = 3.0  # how far the integrator may end from the collocation, in tolerances
LONG_MOVE = 0.5  # of an unknown's scale: a mesh that was made for the start has false solutions that far off


def remeshed(trajectory: Trajectory, edges: np.ndarray) -> Trajectory:
    """On other edges. The drift and the duals carry over, and the states need integrating again."""
    old, duals = trajectory.nlp.edges, trajectory.duals
    source = np.minimum(old[1:].searchsorted((edges[:-1] + edges[1:]) / 2), len(old) - 2)
    # The dual of a balance is the costate times a quadrature weight, whatever the element's length.
    within = (edges[:-1] < old[-1])[:, None] | (len(old) == len(edges))
    duals = Duals(duals.head, duals.rows[source] * within, duals.bounds[source] * within)
    return Trajectory(
        replace(trajectory.nlp, edges=edges), trajectory.start, trajectory.nodes[source], walk_on(edges, trajectory),
        duals, trajectory.scale, trajectory.errors[source], trajectory.check,
    )  # fmt: skip


def adapted(
    trajectory: Trajectory, coarseness: float, shot: Shot | None = None, tidy: bool = False
) -> tuple[Trajectory, Shot]:
    """Integrated, with elements split until the mesh follows. `tidy` also removes edges, once many are needless."""
    # In a rough descent the sharp turns keep moving, and a new mesh costs an integration. So it is made to last.
    accepted, margin, waste = (5, 6, 1 / 2) if coarseness > 1 else (TOO_COARSE, 1, 1 / 5)
    shot, fixed = shot or shoot(trajectory, CHECKING * coarseness), trajectory.nlp.horizon.fixed
    for _ in range(MAX_SPLITS):
        errors, edges = shot.errors / coarseness, trajectory.nlp.edges
        needless = mesh.needless(edges, errors, fixed) if tidy else np.empty(0)
        if errors.max() <= accepted and len(needless) <= waste * len(edges):
            break
        finer = mesh.from_points(np.setdiff1d(mesh.split(edges, margin * errors), needless))
        if len(finer) > MAX_ADDED_ELEMENTS + len(fixed):
            raise SolveError(f"the trajectory needs over {MAX_ADDED_ELEMENTS} elements")
        if np.array_equal(finer, edges):
            break
        trajectory, tidy = remeshed(adopt(trajectory, shot), finer), False
        shot = shoot(trajectory, CHECKING * coarseness)
    return adopt(trajectory, shot), shot


def settled(iterate: Iterate, coarseness: float = 1.0, shots: Sequence[Shot | None] = ()) -> tuple[Iterate, float]:
    """With every trajectory on its integrated solution and a mesh to match, and the cost there."""
    cost, trajectories = iterate.start_cost, []
    for trajectory, given in zip(iterate.trajectories, shots or [None] * len(iterate.trajectories), strict=True):
        trajectory, shot = adapted(trajectory, coarseness, given, tidy=True)
        trajectories.append(weighted := reweighted(trajectory, levels=False))
        cost += shot.cost if weighted is trajectory else shoot(weighted, CHECKING * coarseness).cost
    return iterate.having(trajectories), cost


def refine(solver: Callable[[Iterate], Outcome], iterate: Iterate, effort: Effort, tightness: float) -> Solution:
    """Solve and refine in turn. Raises SolveError if the solver fails, or ends where the integrator cannot follow."""
    for attempt in range(MAX_ROUNDS):
        effort.require_time()
        solved, failure, quadratic = solver(iterate)
        if failure:
            raise SolveError(failure)
        shots, checks = zip(*(recheck(t, CHECKING * tightness) for t in solved.trajectories), strict=True)
        if solved.stepping:
            solved = solved.having(replace(t, check=c) for t, c in zip(solved.trajectories, checks, strict=True))
        apart = [
            (np.abs(t.nodes - s.nodes).max(axis=1) / s.allowed).max(axis=1)
            for t, s in zip(solved.trajectories, shots, strict=True)
        ]
        if max(map(np.max, apart)) > REPRODUCED:
            if np.abs((solved.values - iterate.values) / iterate.scale).max(initial=0) > LONG_MOVE:
                break
            tightness /= 3 if attempt > 1 else 1  # the mesh follows the solution, but its errors add up
        checked = zip(solved, shots, apart, strict=True)
        finer = [_for_states(solved, *run, shot, gap, tightness) for run, shot, gap in checked]
        if not any(finer):
            solution, finer = _with_sds(solved, quadratic, shots, tightness if attempt < MAX_ROUNDS // 2 else None)
            if solution:
                return solution
        iterate = solved.having(new or old for new, old in zip(finer, solved.trajectories, strict=True))
    raise SolveError("an ODE integrator does not reproduce the collocation, however it is refined")


def _with_sds(
    solved: Iterate, quadratic: Quadratic | None, shots: Sequence[Shot], tightness: float | None
) -> tuple[Solution | None, list[Trajectory | None]]:
    """The solution, or else the finer trajectories that its sds ask for. Without a `tightness` they may not ask."""
    posterior, finer, trajectories = Posterior(solved, quadratic), [], []
    for trajectory, spread, shot in zip(solved.trajectories, posterior.spreads, shots, strict=True):
        errors, (missing, short) = spread.errors(), spread.fresh_noise()
        finer.append(_for_sds(trajectory, errors, missing, tightness) if tightness else None)
        # What is known of the errors keeps a later step from merging what is needed. That of a response is of one
        # order lower than that of a state.
        known = np.maximum(np.maximum(shot.errors, errors**1.25 / TOO_COARSE), short)
        trajectories.append(replace(trajectory, errors=known))
    if any(finer):
        return None, finer
    solved = replace(solved, trajectories=tuple(trajectories), curvature=posterior.curvature)
    return Solution(solved, solved.start_cost + sum(shot.cost for shot in shots), posterior, list(shots)), finer


def _for_states(
    iterate: Iterate, trajectory: Trajectory, own: np.ndarray, shot: Shot, apart: np.ndarray, tightness: float
) -> Trajectory | None:
    """A finer one, or None if this will do."""
    edges, errors = trajectory.nlp.edges, shot.errors / tightness
    if errors.max() > TOO_COARSE and len(mesh.split(edges, shot.errors)) > len(edges):
        return adapted(trajectory, tightness, shot)[0]
    if apart.max() > REPRODUCED:
        errors[np.argmax(apart > 1)] = 10.0  # where they part, which two or three pieces should mend
    elif not trajectory.nlp.template.constrained or (broken := overshoot(iterate, trajectory, own)).max() <= 1:
        return None
    else:
        errors = broken**2.5  # a peak between the nodes shrinks only as the square of their distance
    return adapted(remeshed(adopt(trajectory, shot), mesh.split(edges, errors)), tightness)[0]


def _for_sds(trajectory: Trajectory, errors: np.ndarray, missing: np.ndarray, tightness: float) -> Trajectory | None:
    edges = trajectory.nlp.edges
    if len(missing):
        return adapted(remeshed(trajectory, mesh.from_points(np.append(edges, missing))), tightness)[0]
    if errors.max() > 1 and len(errors) < MAX_ELEMENTS_FOR_SDS:
        return adapted(remeshed(trajectory, mesh.split(edges, TOO_COARSE * errors)), tightness)[0]
    return None
