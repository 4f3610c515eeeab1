"""The first elements of a solution, reduced to a quadratic cost and an affine start for the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fho.nlp.condensing import Quadratic
from fho.nlp.solve import Solution
from fho.runs.robust import huber


@dataclass(frozen=True)
class Arrival:
    """With d = unknowns − centre: the start state + reach · d costs constant + gradient · d + ½ dᵀ information d."""

    centre: np.ndarray
    state: np.ndarray
    reach: np.ndarray
    constant: float
    gradient: np.ndarray
    information: np.ndarray

    def settings(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items()}


def arrival_at(solution: Solution, start: float, count: int) -> tuple[Arrival, np.ndarray, float]:
    """Eliminate all before the edge at `start`. The first `count` unknowns stay; any others stand for past drift.

    Also returns the unknowns that put the new start on the old solution, and the cost that is now beyond change.
    """
    problem, part = solution.problem, Quadratic(solution.problem).parts[0]
    trajectory, scale = problem.trajectories[0], problem.scale[:count]
    nx, size, hidden = trajectory.template.nx, trajectory.template.nz + 1, len(problem.values) - count
    dropped = int(trajectory.edges[1:].searchsorted(start)) + 1
    order = [*range(count), count + hidden, *range(count, count + hidden)]  # kept unknowns, the constant 1, drift
    cost = part.head[np.ix_(order, order)]
    cost[count, count] = 2 * problem.start_cost
    entering = part.entry[:, order]
    for e in range(dropped):
        spread = block_diag(entering, np.eye(trajectory.template.nw)) if hidden else entering
        total = spread.T @ part.cost[e] @ spread
        total[: len(cost), : len(cost)] += cost
        cost, entering = total, part.transition[e] @ spread
        if hidden:
            cost, entering = _eliminate_drift(cost, entering, count + 1, nx, size)
    information, slope = cost[:count, :count], cost[:count, count]
    norms = np.sqrt(np.abs(information.diagonal()) + 1)
    lowest = (
        float(slope / norms @ np.linalg.pinv(information / norms / norms[:, None], 1e-10, True) @ (slope / norms)) / 2
    )
    offset, factor = entering[:nx, count], entering[:nx, count + 1 :]
    arrival = Arrival(
        centre=np.concatenate([problem.values[:count], np.zeros(hidden)]),
        state=trajectory.nodes[dropped - 1, -1] + offset * trajectory.scale,
        reach=np.hstack([entering[:nx, :count] / scale, factor]) * trajectory.scale[:, None],
        constant=lowest,
        gradient=np.concatenate([slope / scale, np.zeros(hidden)]),
        information=block_diag(information / scale / scale[:, None], np.eye(hidden)),
    )
    drift = -np.linalg.pinv(factor, 1e-6) @ offset if hidden else np.empty(0)
    spent = float(cost[count, count]) / 2 - lowest
    if trajectory.robust:
        samples = trajectory.horizon.samples
        left = samples.t <= start
        spent += huber(trajectory.residuals()[left], samples.among(trajectory.aside)[left])[1]
    return arrival, np.concatenate([problem.values[:count], drift]), spent


def _eliminate_drift(
    cost: np.ndarray, leaving: np.ndarray, kept: int, nx: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Given the kept variables the rest are Gaussian, so their effect on the state needs only nx standard normals."""
    root = np.linalg.cholesky(cost[kept:, kept:])
    coupling = np.linalg.solve(root, cost[kept:, :kept])
    noise = np.linalg.solve(root, leaving[:, kept:].T).T
    factor = np.zeros((size, nx))
    factor[:nx] = np.linalg.qr(noise[:nx].T).R.T
    reduced = block_diag(cost[:kept, :kept] - coupling.T @ coupling, np.eye(nx))
    return reduced, np.hstack([leaving[:, :kept] - noise @ coupling, factor])
