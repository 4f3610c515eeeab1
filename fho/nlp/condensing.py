"""The NLP near a point, as a quadratic in the unknowns alone.

Each element's balances fix its states, given what enters it (z) and its drift (w). A Riccati recursion then removes
the drift from the last element to the first. The work is linear in the number of elements and runs. Steps are in
scaled variables, and vectors carry a constant 1 after z so that affine maps are matrices: y = (z, 1, w).
"""

import math
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.linalg.lapack import dposv, dtbtrs

from fho.nlp.problem import Problem
from fho.nlp.radau import SLOPES
from fho.nlp.snapshot import twin_of
from fho.nlp.trajectory import Trajectory


@lru_cache(maxsize=64)
def _patterns(nx: int, nz: int, nw: int, inner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The identity on y; where the next (z, 1) lies in (y, x); and where a block below the diagonal lies in a band."""
    width, size = nz + 1 + nw, nz + 1
    row, column = np.indices((size, size))
    leaving = np.r_[width + inner - nx : width + inner, nx:size]
    return np.eye(width), leaving, 2 * size * column + size + row - column


class Condensed:
    """One trajectory. `exact` takes the Lagrangian's Hessian, and otherwise Gauss–Newton's.

    With `feasible`, the states are an integrator's and their collocation defects are not corrected.
    Raises LinAlgError where the drift has no minimum.
    """

    def __init__(self, problem: Problem, trajectory: Trajectory, own: np.ndarray, exact: bool, feasible: bool) -> None:
        self.trajectory, self.own = trajectory, own
        template, count, scale = trajectory.template, len(trajectory.walk), problem.scale[own]
        self.z_scale = problem.z_scale(trajectory, own)
        values = trajectory.entering, trajectory.constants, trajectory.walk, trajectory.nodes.reshape(count, -1)
        arguments = count, *values, trajectory.data, self.z_scale, float(not feasible)
        if exact:
            *slopes, curvature = template.second_order(*arguments, trajectory.multipliers.reshape(count, -1))
        else:
            slopes, curvature = template.first_order(*arguments), None
        self._jacobian, sources, self._residuals, self.opening = slopes
        inner, width = sources.shape[1:]
        identity, leaving, self._banded = _patterns(template.nx, template.nz, template.nw, inner)
        self._inverse = np.linalg.inv(self._jacobian)
        self.lift = np.empty((count, width + inner, width))  # y → (y, x)
        self.lift[:, :width], self.lift[:, width:] = identity, self._inverse @ sources
        self.transition = self.lift.take(leaving, axis=1)  # y → the next element's (z, 1)
        head = problem.values[own], trajectory.packed, scale, trajectory.scale, trajectory.head_multipliers
        entry, plain, curved = template.head_slopes(1, *head)
        self.entry, self._plain_head = entry[0], plain[0]
        self._pulls = self._residuals.mT @ (self._residuals @ self.lift)  # y → the cost's gradient in (y, x)
        self._plain_pulls = self._pulls
        if curvature is not None:
            self._pulls = self._pulls + curvature @ self.lift
        self.head = curved[0] if exact else self._plain_head
        self._chained = False
        self._condense()

    def gauss_newton(self) -> Self:
        """At the same point, without the curvature."""
        if self._pulls is self._plain_pulls:
            return self
        twin = twin_of(self)
        twin._pulls, twin.head = self._plain_pulls, self._plain_head
        twin._condense()
        return twin

    def _condense(self) -> None:
        """Sets `reach`, from (unknowns, 1) to each y, and `body`: the elements' cost as a quadratic, like `head`."""
        self.cost = self.lift.mT @ self._pulls  # ½ yᵀ cost y
        if self.trajectory.template.nw:
            value = self._riccati()
            self.reach = self.feedback @ self._chain(self.transition @ self.feedback)
            self.body = self.entry.T @ value @ self.entry
            return
        if not self._chained:
            self.reach, self._chained = self._chain(self.transition), True
        columns = self.entry.shape[1]
        self.body = self.reach.reshape(-1, columns).T @ (self.cost @ self.reach).reshape(-1, columns)

    def _riccati(self) -> np.ndarray:
        """The cost in the first (z, 1), with the best drift."""
        count, size, width = self.transition.shape
        self.feedback = np.zeros((count, width, size))  # (z, 1) → y
        self.feedback[:, :size] = np.eye(size)
        self.stiffness = np.empty((count, width - size, width - size))  # the curvature in the drift, given z
        value = np.zeros((size, size))
        for e in reversed(range(count)):
            total = self.cost[e] + self.transition[e].T @ value @ self.transition[e]
            _, gain, failed = dposv(total[size:, size:], total[size:, :size])
            if failed:
                raise np.linalg.LinAlgError
            self.feedback[e, size:], self.stiffness[e] = -gain, total[size:, size:]
            value = total[:size, :size] - total[:size, size:] @ gain
            value = (value + value.T) / 2
        return value

    def _chain(self, steps: np.ndarray) -> np.ndarray:
        """From (unknowns, 1) to each element's (z, 1). The products of the steps are one banded triangular solve."""
        count, size = steps.shape[:2]
        band = np.zeros((count, 2 * size * size))
        band[:, self._banded] = -steps
        self._band = band.reshape(count * size, -1).T
        first = np.zeros((count * size, self.entry.shape[1]), order="F")
        first[:size] = self.entry
        return np.ascontiguousarray(dtbtrs(self._band, first, "L", "N", "U", True)[0]).reshape(count, size, -1)

    @property
    def misfit(self) -> float:
        """The elements' cost before any step."""
        residuals = self._residuals[:, :, self.trajectory.template.nz]
        return float(np.vdot(residuals, residuals)) / 2

    @property
    def decay(self) -> np.ndarray:
        """By element and drifting state: how many of its own time constants the element lasts."""
        own = np.array(self.trajectory.process.drifting, dtype=int) - self.trajectory.template.nx
        return self._jacobian[:, own, own] - SLOPES[-1, -1]

    def expand(self, step: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Each element's y for a step in the unknowns, with a share of the drift's own improvement."""
        return self.reach @ np.concatenate([step[self.own], [share]])

    def follow(self, step: np.ndarray) -> float:
        """Move the states, drift and multipliers with a step in the unknowns. Returns the largest scaled move."""
        trajectory, nx = self.trajectory, self.trajectory.template.nx
        (count, size, width), shape = self.transition.shape, trajectory.nodes.shape
        y = self.expand(step)[:, :, None]
        moves, pulls = self.lift[:, width:] @ y, self.cost @ y
        if width > size:
            pulls, trajectory.walk = self.feedback.mT @ pulls, trajectory.walk + y[:, size:, 0]
        costates = dtbtrs(self._band, pulls.reshape(-1, 1), "L", "T", "U")[0].reshape(count, 1, size)
        slope = y.mT @ self._pulls[:, width:].mT
        slope[:-1, :, -nx:] += costates[1:, :, :nx]
        downhill = -1 / trajectory.scale
        trajectory.multipliers = (slope @ self._inverse).reshape(shape) * downhill
        trajectory.head_multipliers = costates[0, 0, :nx] * downhill
        trajectory.nodes = trajectory.nodes + moves.reshape(shape) * trajectory.scale
        return float(np.abs(moves).max())


class Quadratic:
    """The cost of a step d in the unknowns, in units of `scale`, is gradient · d + ½ dᵀ hessian d − `drift_gain`."""

    def __init__(self, problem: Problem, exact: bool = False, feasible: bool = False) -> None:
        self.scale, self._single = problem.scale, problem.single
        with np.errstate(all="ignore"):
            self._add([Condensed(problem, trajectory, own, exact, feasible) for trajectory, own in problem])

    def gauss_newton(self) -> Self:
        twin = twin_of(self)
        twin._add([part.gauss_newton() for part in self.parts])
        return twin

    def _add(self, parts: list[Condensed]) -> None:
        self.parts, size = parts, len(self.scale)
        if self._single:
            form = parts[0].head + parts[0].body
        else:
            form = np.zeros((size + 1, size + 1))
            for part in parts:
                places = np.append(part.own, size)
                form[places[:, None], places] += part.head + part.body
        if not math.isfinite(form.sum()):
            raise np.linalg.LinAlgError
        self.gradient, self.hessian, self._least = form[:-1, -1], form[:-1, :-1], form[-1, -1] / 2

    @property
    def drift_gain(self) -> float:
        return max(sum(part.misfit for part in self.parts) - self._least, 0.0)

    def step(self, lower: np.ndarray, upper: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The best step within bounds, by holding each unknown at the bound it runs into.

        Raises LinAlgError where the quadratic has no minimum.
        """
        gradient = self.gradient
        hessian = self.hessian.copy()
        hessian.flat[:: len(gradient) + 1] = hessian.diagonal() * (1 + 1e-11) + (1e-11 + damping)
        if len(gradient):
            _, step, failed = dposv(hessian, -gradient)
            if not failed and ((lower < step) & (step < upper)).all():
                return step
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
