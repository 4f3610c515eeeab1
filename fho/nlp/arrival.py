"""The first elements of a solution, reduced to a quadratic cost and an affine start for the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fho.nlp.condensing import Quadratic
from fho.nlp.covariance import split_information
from fho.nlp.solution import Solution
from fho.runs.robust import huber

UNREACHED = 1e-6  # of the largest effect of drift on the state: a direction with less has none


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


def arrival_at(solution: Solution, start: float, count: int) -> tuple[Arrival, np.ndarray, float, float]:
    """Eliminate all before the edge at `start`. The first `count` unknowns stay; any others stand for past drift.

    Also returns the unknowns that put the new start on the old solution, the cost that is now beyond change, and
    ½ log det of the Hessian of the drift that has gone.
    """
    iterate, part = solution.iterate, Quadratic(solution.iterate, active=True).parts[0]
    trajectory, scale, template = part.trajectory, iterate.scale[:count], part.template
    nx, size, hidden = template.nx, template.nz + 1, len(iterate.values) - count
    dropped, drifts = int(trajectory.nlp.edges[1:].searchsorted(start)) + 1, nx if template.nw else 0
    order = [*range(count), count + hidden, *range(count, count + hidden)]  # kept unknowns, the constant 1, drift
    cost = part.head[np.ix_(order, order)]
    cost[count, count] = 2 * iterate.start_cost
    entering, volume = part.entry[:, order], 0.0
    for e in range(dropped):
        spread = block_diag(entering, np.eye(template.nw)) if drifts else entering
        total = spread.T @ part.cost[e] @ spread
        total[: len(cost), : len(cost)] += cost
        cost, entering = total, part.transition[e] @ spread
        if drifts:
            volume += float(np.linalg.slogdet(cost[count + 1 :, count + 1 :])[1]) / 2
            cost, entering = _eliminate_drift(cost, entering, count + 1, nx, size)
    information, slope = cost[:count, :count], cost[:count, count]
    lowest = float(np.square(slope @ split_information(information)[0]).sum()) / 2
    offset, factor = entering[:nx, count], entering[:nx, count + 1 :]
    arrival = Arrival(
        centre=np.concatenate([iterate.values[:count], np.zeros(drifts)]),
        state=trajectory.nodes[dropped - 1, -1] + offset * trajectory.scale,
        reach=np.hstack([entering[:nx, :count] / scale, factor]) * trajectory.scale[:, None],
        constant=lowest,
        gradient=np.concatenate([slope / scale, np.zeros(drifts)]),
        information=block_diag(information / scale / scale[:, None], np.eye(drifts)),
    )
    drift = -np.linalg.pinv(factor, UNREACHED) @ offset if drifts else np.empty(0)
    spent = float(cost[count, count]) / 2 - lowest
    if trajectory.nlp.robust:
        samples = trajectory.nlp.horizon.samples
        left = samples.t <= start
        spent += huber(trajectory.residuals[left], samples.among(trajectory.nlp.weighting.aside)[left])[1]
    return arrival, np.concatenate([iterate.values[:count], drift]), spent, volume


def _eliminate_drift(
    cost: np.ndarray, leaving: np.ndarray, kept: int, nx: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Given the kept variables the rest are Gaussian, so their effect on the state needs only nx standard normals."""
    root = np.linalg.cholesky(cost[kept:, kept:])
    coupling = np.linalg.solve(root, cost[kept:, :kept])
    noise = np.linalg.solve(root, leaving[:, kept:].T).T
    factor = np.zeros((size, nx))
    factor[:nx, : noise.shape[1]] = np.linalg.qr(noise[:nx].T).R.T  # one element may have fewer steps than states
    reduced = block_diag(cost[:kept, :kept] - coupling.T @ coupling, np.eye(nx))
    return reduced, np.hstack([leaving[:, :kept] - noise @ coupling, factor])
