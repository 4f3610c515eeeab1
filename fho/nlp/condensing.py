"""The NLP near a point, as a quadratic in the unknowns alone.

Each element's balances fix its states, given what enters it (z) and its drift (w). A Riccati recursion then removes
the drift from the last element to the first. The work is linear in the number of elements and runs. Steps are in
scaled variables, and vectors carry a constant 1 after z so that affine maps are matrices: y = (z, 1, w).
"""

import numpy as np
from scipy.linalg.lapack import dposv

from fho.nlp.problem import Problem
from fho.nlp.trajectory import Trajectory


class Condensed:
    """One trajectory. `exact` takes the Lagrangian's Hessian, and otherwise Gauss–Newton's.

    With `feasible`, the states are an integrator's and their collocation defects are not corrected.
    Raises LinAlgError where the drift has no minimum.
    """

    def __init__(self, problem: Problem, trajectory: Trajectory, own: np.ndarray, exact: bool, feasible: bool) -> None:
        self.trajectory, self.own = trajectory, own
        self.z_scale = problem.z_scale(trajectory, own)
        self._elements(problem, exact, feasible)
        value = self._sweep()
        self._head(problem, exact, value)

    def _elements(self, problem: Problem, exact: bool, feasible: bool) -> None:
        trajectory, template = self.trajectory, self.trajectory.template
        nx, nz, nw = template.nx, template.nz, template.nw
        variables, data = problem.elements(trajectory, self.own)
        count, free = len(variables), nz + nw
        if exact:
            multipliers = (trajectory.multipliers * trajectory.scale).reshape(count, -1)
            defects, jacobian, self.gradient, self.hessian = template.element.newton(
                count, variables, data, 1.0, multipliers
            )
        else:
            defects, jacobian, residuals, slopes, self.opening = template.gauss_newton(count, variables, data)
            self.gradient, self.hessian = (residuals[:, None] @ slopes)[:, 0], slopes.mT @ slopes
            self.misfit = (residuals * residuals).sum(axis=1) / 2
        self.inverse = np.linalg.inv(jacobian[:, :, free:])
        sources = np.concatenate(
            [jacobian[:, :, :nz], defects[:, :, None] * (not feasible), jacobian[:, :, nz:free]], axis=2
        )
        self.lift = np.zeros((count, variables.shape[1], free + 1))  # y → the step in all the element's variables
        np.matmul(self.inverse, -sources, out=self.lift[:, free:])
        identity = np.eye(free + 1)
        self.lift[:, :nz], self.lift[:, nz:free] = identity[:nz], identity[nz + 1 :]
        self.cost = self.lift.mT @ self.hessian @ self.lift  # ½ yᵀ cost y
        linear = (self.gradient[:, None] @ self.lift)[:, 0]
        self.cost[:, nz] += linear
        self.cost[:, :, nz] += linear
        self.transition = np.empty((count, nz + 1, free + 1))  # y → the next element's (z, 1)
        self.transition[:, :nx], self.transition[:, nx:] = self.lift[:, -nx:], identity[nx : nz + 1]

    def _sweep(self) -> np.ndarray:
        """Sets `reach`, from the first (z, 1) to each element's y. Returns the cost in that first (z, 1)."""
        count, size = self.transition.shape[:2]
        closed = self.transition
        if drifts := self.trajectory.template.nw:
            self.feedback = np.zeros((count, size + drifts, size))  # (z, 1) → y, with the best drift
            self.feedback[:, :size] = np.eye(size)
            self.stiffness = np.empty((count, drifts, drifts))  # the curvature in the drift, given z
            value = np.zeros((size, size))
            for e in reversed(range(count)):
                total = self.cost[e] + self.transition[e].T @ value @ self.transition[e]
                _, gain, failed = dposv(total[size:, size:], total[size:, :size])
                if failed:
                    raise np.linalg.LinAlgError
                self.feedback[e, size:], self.stiffness[e] = -gain, total[size:, size:]
                value = total[:size, :size] - total[:size, size:] @ gain
                value = (value + value.T) / 2
            closed = self.transition @ self.feedback
        self.reach = np.empty((count, size, size))
        self.reach[0] = np.eye(size)
        for e in range(count - 1):
            np.dot(closed[e], self.reach[e], out=self.reach[e + 1])
        if drifts:
            self.reach = self.feedback @ self.reach
            return value
        return (self.reach.mT @ self.cost @ self.reach).sum(axis=0)

    def _head(self, problem: Problem, exact: bool, value: np.ndarray) -> None:
        trajectory, template = self.trajectory, self.trajectory.template
        na, multipliers = template.na, trajectory.head_multipliers * trajectory.scale * exact
        _, jacobian, gradient, hessian = template.head.newton(1, *problem.head(trajectory, self.own), 1.0, multipliers)
        self.entry = np.zeros((template.nz + 1, na + 1))  # (unknowns, 1) → the first (z, 1)
        self.entry[: template.nx, :na] = -jacobian[0, :, :na]
        self.entry[np.arange(template.nx, template.nz), template.constants] = self.entry[-1, -1] = 1.0
        self.head_gradient, self.head_hessian = gradient[0, :na], hessian[0, :na, :na]
        self.quadratic = self.entry.T @ value @ self.entry

    def expand(self, step: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Each element's y for a step in the unknowns, with a share of the drift's own improvement."""
        return self.reach @ (self.entry[:, :-1] @ step[self.own] + share * self.entry[:, -1])

    def follow(self, step: np.ndarray) -> float:
        """Move the states, drift and multipliers with a step in the unknowns. Returns the largest scaled move."""
        trajectory, template = self.trajectory, self.trajectory.template
        nx, free = template.nx, template.nz + template.nw
        y = self.expand(step)[:, :, None]
        moves = self.lift @ y
        pulls = (self.cost[:, :nx] @ y)[:, :, 0]
        slope = (self.hessian[:, free:] @ moves)[:, :, 0] + self.gradient[:, free:]
        costates, backward = np.zeros((len(y) + 1, nx)), self.transition[:, :nx, :nx]
        for e in reversed(range(len(y))):
            costates[e] = pulls[e] + costates[e + 1] @ backward[e]
        slope[:, -nx:] += costates[1:]
        shape = trajectory.nodes.shape
        trajectory.multipliers = -(slope[:, None] @ self.inverse).reshape(shape) / trajectory.scale
        trajectory.head_multipliers = -costates[0] / trajectory.scale
        trajectory.nodes = trajectory.nodes + moves[:, free:].reshape(shape) * trajectory.scale
        trajectory.walk = trajectory.walk + moves[:, template.nz : free, 0]
        return float(np.abs(moves[:, free:]).max())


class Quadratic:
    """The cost of a scaled step d in the unknowns is gradient · d + ½ dᵀ hessian d − `drift_gain`."""

    def __init__(self, problem: Problem, exact: bool = False, feasible: bool = False) -> None:
        size = len(problem.values)
        self.gradient, self.hessian, self.drift_gain = np.zeros(size), np.zeros((size, size)), 0.0
        with np.errstate(all="ignore"):
            self.parts = [Condensed(problem, trajectory, own, exact, feasible) for trajectory, own in problem]
        for part in self.parts:
            self.gradient[part.own] += part.quadratic[:-1, -1] + part.head_gradient
            self.hessian[part.own[:, None], part.own] += part.quadratic[:-1, :-1] + part.head_hessian
            self.drift_gain -= part.quadratic[-1, -1] / 2
        if not np.isfinite(self.hessian.sum() + self.gradient.sum() + self.drift_gain):
            raise np.linalg.LinAlgError

    def step(self, lower: np.ndarray, upper: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The best step within bounds, by holding each unknown at the bound it runs into.

        Raises LinAlgError where the quadratic has no minimum.
        """
        gradient = self.gradient
        hessian = self.hessian + np.diag(damping + 1e-11 * (np.abs(self.hessian.diagonal()) + 1))
        held = ((lower > -1e-7) & (gradient >= 0)) | ((upper < 1e-7) & (gradient <= 0))
        step = np.where(held, np.where(gradient > 0, lower, upper), 0.0)
        step[np.abs(step) > 1e-7] = 0.0
        while len(free := np.flatnonzero(~held)):
            _, move, failed = dposv(hessian[free[:, None], free], -(gradient + hessian @ step)[free])
            if failed:
                raise np.linalg.LinAlgError
            target = step[free] + move
            allowed = np.minimum(np.maximum(target, lower[free]), upper[free])
            if (allowed == target).all():
                step[free] = target
                break
            shares = np.divide(allowed - step[free], move, out=np.ones(len(free)), where=allowed != target)
            step[free] += shares.min() * move
            step[free[shares.argmin()]], held[free[shares.argmin()]] = allowed[shares.argmin()], True
        return step

    def gain(self, step: np.ndarray) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))
