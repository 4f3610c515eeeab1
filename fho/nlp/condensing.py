"""The NLP near a point, as a quadratic in the unknowns alone.

Each element's balances fix its states, given what enters it (z) and its drift (w). A Riccati recursion then removes
the drift from the last element to the first. The work is linear in the number of elements and runs. Steps are in
scaled variables, and vectors carry a constant 1 after z so that affine maps are matrices: y = (z, 1, w).
"""

import math
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.linalg.lapack import dposv, dtbtrs
from scipy.optimize import lsq_linear

from fho.nlp.constraints import active_forms
from fho.nlp.iterate import Duals, Iterate, Trajectory
from fho.nlp.radau import SLOPES

RIDGE = 1e-11  # added to the Hessian's diagonal, in proportion and outright, so that a flat direction gets no step
DENSE = 2**19  # how many entries of the elements' Jacobians are held as dense matrices at once
HELD = 1e-7  # the scaled distance within which an unknown that presses on its bound stays there


@lru_cache(maxsize=64)
def _below_diagonal(size: int) -> np.ndarray:
    """Where a block below the diagonal lies in LAPACK's storage of a band."""
    row, column = np.indices((size, size))
    return 2 * size * column + size + row - column


class Condensed:
    """One trajectory. `exact` takes the Lagrangian's Hessian, and otherwise Gauss–Newton's.

    With `feasible`, the states are an integrator's and their collocation defects are not corrected. With `active`, the
    active constraints and path bounds count. Raises LinAlgError where the drift has no minimum.
    """

    def __init__(
        self, iterate: Iterate, trajectory: Trajectory, own: np.ndarray, exact: bool, feasible: bool, active: bool
    ) -> None:
        self.trajectory, self.own, self.template = trajectory, own, trajectory.nlp.template
        template, count, self.z_scale = self.template, len(trajectory.walk), iterate.z_scale(trajectory, own)
        arguments = count, trajectory.variables, trajectory.nlp.rows, self.z_scale, float(not feasible)
        if exact:
            *slopes, curvature = template.second_order(*arguments, trajectory.duals.rows)
        else:
            slopes, curvature = template.first_order(*arguments), None
        self._jacobian, self.nodes, self._residuals = slopes  # `nodes` is from y to the state at each node
        self._moves = self._solve(self.nodes[:, template.nx :])  # y → x
        self.transition = template.carried.repeat(count, axis=0)  # y → the next element's (z, 1)
        self.transition[:, : template.nx] = self._moves[:, -template.nx :]
        self._fit = self._in_y(self._residuals)
        self.cost = self._fit.mT @ self._fit  # ½ yᵀ cost y
        self._pulls: tuple[np.ndarray, ...] = ()  # y → the gradient in x of each further term
        self.head, bent = self._head(iterate.scale[own])
        if active and (forms := active_forms(iterate, trajectory, own)):
            self._add(*forms)
        self._plain = self.head, self.cost, self._pulls
        if curvature is not None:
            self._add(bent, curvature)
        self._chained = False
        self._condense()

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each element's linearised balances, solved for the right sides, which are overwritten."""
        (count, size, _), (rows, columns) = right.shape, self.template.pattern
        for first in range(0, count, step := max(DENSE // size**2, 1)):
            some, dense = slice(first, first + step), np.zeros((min(step, count - first), size, size))
            dense[:, rows, columns] = self._jacobian[some]
            right[some] = np.linalg.solve(dense.mT if transposed else dense, right[some])
        return right

    def _in_y(self, matrices: np.ndarray) -> np.ndarray:
        """From maps of (y, x) to maps of y."""
        width = self._moves.shape[2]
        return matrices[..., :width] + matrices[..., width:] @ self._moves

    def _add(self, head: np.ndarray, elements: np.ndarray) -> None:
        """A further term of the cost: its quadratic forms in (unknowns, 1) and in each (y, x)."""
        pulls = self._in_y(elements)
        self.head, self.cost = self.head + head, self.cost + self._in_y(pulls.mT)
        self._pulls += (pulls[:, pulls.shape[2] :],)

    def _head(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sets `entry`, from (unknowns, 1) to the first (z, 1). Returns the start's cost, and the duals' curvature."""
        trajectory, template, start = self.trajectory, self.template, self.trajectory.start
        self.entry = template.entry.copy()
        self.entry[: template.nx, :-1] = start.reach * scale / trajectory.scale[:, None]
        gradient, *curvatures = template.head_slopes(1, start.free, trajectory.nlp.packed, trajectory.duals.head)
        forms, slopes = np.zeros((2, template.na + 1, template.na + 1)), start.slopes * scale
        forms[:, :-1, :-1] = slopes.T @ np.concatenate(curvatures) @ slopes
        forms[0, -1, :-1] = forms[0, :-1, -1] = gradient[0, :, 0] @ slopes
        return forms[0], forms[1]

    def gauss_newton(self) -> Self:
        """At the same point, without the curvature."""
        twin = copy(self)
        twin.head, twin.cost, twin._pulls = self._plain
        twin._condense()
        return twin

    def _condense(self) -> None:
        """Sets `reach`, from (unknowns, 1) to each y, and `body`: the elements' cost as a quadratic, like `head`."""
        if self.template.nw:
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
        band[:, _below_diagonal(size)] = -steps
        self._band = band.reshape(count * size, -1).T
        first = np.zeros((count * size, self.entry.shape[1]), order="F")
        first[:size] = self.entry
        return np.ascontiguousarray(dtbtrs(self._band, first, "L", "N", "U", True)[0]).reshape(count, size, -1)

    @property
    def misfit(self) -> float:
        """The elements' cost before any step."""
        residuals = self._residuals[:, :, self.template.nz]
        return float(np.vdot(residuals, residuals)) / 2

    @property
    def decay(self) -> np.ndarray:
        """By element and drifting state: how many of its own time constants the element lasts."""
        own = np.array(self.trajectory.nlp.process.drifting, dtype=int) - self.template.nx
        return self._jacobian[:, np.flatnonzero(np.equal(*self.template.pattern))[own]] - SLOPES[-1, -1]

    @property
    def log_det(self) -> float:
        """Of the cost's Hessian in all the drift's steps."""
        return float(np.linalg.slogdet(self.stiffness)[1].sum()) if self.template.nw else 0.0

    @property
    def unsettled(self) -> float:
        """The squared distance, in sds, from the drift to the best one for the present unknowns."""
        if not self.template.nw:
            return 0.0
        moves = self.feedback[:, self.template.nz + 1 :, -1:]
        return float(np.vdot(moves, self.stiffness @ moves))

    def expand(self, step: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Each element's y for a step in the unknowns, with a share of the drift's own improvement."""
        return self.reach @ np.concatenate([step[self.own], [share]])

    def drift_step(self, step: np.ndarray, share: float) -> np.ndarray | float:
        return self.expand(step, share)[:, self.template.nz + 1 :] if self.template.nw else 0.0

    def followed(self, step: np.ndarray, share: float = 1.0) -> tuple[float, Trajectory]:
        """The largest scaled move of a state with a step in the unknowns, and the states, drift and duals after it."""
        trajectory, nx = self.trajectory, self.template.nx
        (count, size, width), y = self.transition.shape, self.expand(step, share)[:, :, None]
        moves, pulls = self._moves @ y, self.cost @ y
        pulls = self.feedback.mT @ pulls if width > size else pulls
        costates = dtbtrs(self._band, pulls.reshape(-1, 1), "L", "T", "U")[0].reshape(count, size, 1)
        slope = sum((term @ y for term in self._pulls), self._residuals[..., width:].mT @ (self._fit @ y))
        slope[:-1, -nx:] += costates[1:, :nx]
        rows = (self._solve(slope, transposed=True).reshape(count, -1, nx) / -trajectory.scale).reshape(count, -1)
        duals = Duals(costates[0, :nx, 0] / -trajectory.scale, rows, np.zeros(rows.shape))
        nodes = trajectory.nodes + moves.reshape(trajectory.nodes.shape) * trajectory.scale
        return float(np.abs(moves).max()), replace(
            trajectory, nodes=nodes, walk=trajectory.walk + y[:, size:, 0], duals=duals
        )


class Quadratic:
    """The cost of a step d in the unknowns, in units of `scale`, is gradient · d + ½ dᵀ hessian d − `drift_gain`."""

    def __init__(self, iterate: Iterate, exact: bool = False, feasible: bool = False, active: bool = False) -> None:
        self.scale, self._exact, self._blocks = iterate.scale, exact, iterate.unknowns.blocks
        with np.errstate(all="ignore"):
            self._add([Condensed(iterate, trajectory, own, exact, feasible, active) for trajectory, own in iterate])

    def gauss_newton(self) -> Self:
        if not self._exact:
            return self
        twin = copy(self)
        twin._exact = False
        twin._add([part.gauss_newton() for part in self.parts])
        return twin

    def _add(self, parts: list[Condensed]) -> None:
        self.parts, size = parts, len(self.scale)
        form = np.zeros((size + 1, size + 1))
        for part, block in zip(parts, self._blocks, strict=True):
            form[block] += part.head + part.body
        if not math.isfinite(form.sum()):
            raise np.linalg.LinAlgError
        self.gradient, self.hessian, self.least = form[:-1, -1], form[:-1, :-1], form[-1, -1] / 2

    @property
    def drift_gain(self) -> float:
        return max(sum(part.misfit for part in self.parts) - self.least, 0.0)

    @property
    def curvature(self) -> float:
        return float(self.hessian.diagonal().max(initial=1.0))

    def step(self, lower: np.ndarray, upper: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The best step within bounds. Raises LinAlgError where the quadratic has no minimum."""
        gradient, hessian, step = self.gradient, self.hessian.copy(), np.zeros(len(self.gradient))
        hessian.flat[:: len(gradient) + 1] = hessian.diagonal() * (1 + RIDGE) + (RIDGE + damping)
        free: np.ndarray | slice = slice(None)
        if np.minimum(-lower, upper).min(initial=np.inf) < HELD:
            free = ~(((lower > -HELD) & (gradient >= 0)) | ((upper < HELD) & (gradient <= 0)) | (upper - lower < HELD))
            gradient, hessian, lower, upper = gradient[free], hessian[free][:, free], lower[free], upper[free]
        if len(gradient):
            root, move, failed = dposv(hessian, -gradient)
            if failed:
                raise np.linalg.LinAlgError
            if ((move < lower) | (move > upper)).any():
                root = np.triu(root)
                move = lsq_linear(root, root @ move, (lower, upper), "bvls").x
            step[free] = move
        return step

    def distance(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """To the minimum within bounds, in sds of the unknowns and the drift together."""
        return math.sqrt(abs(2 * self.gain(self.step(lower, upper))) + sum(part.unsettled for part in self.parts))

    def gain(self, step: np.ndarray) -> float:
        return -float(step @ (self.gradient + self.hessian @ step / 2))
