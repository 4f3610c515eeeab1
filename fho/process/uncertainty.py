"""A Gaussian belief about the state, carried through time and into the outputs to first order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from fho.process.balances import Process
from fho.process.dynamics import Dynamics, Point
from fho.process.integration import integrator_of, sizes
from fho.process.schedule import Schedule
from fho.process.symbolic import Batch, column

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Belief:
    """The state of a `Process` at t, before any event there. The matrices span its states, then its constants."""

    t: float
    state: np.ndarray
    constants: np.ndarray
    covariance: np.ndarray | None = None
    undetermined: np.ndarray | None = None  # columns are directions along which nothing is known
    process: Process | None = None  # where it is not the one of the formulation as written

    @property
    def constant_sds(self) -> np.ndarray:
        assert self.covariance is not None
        n = len(self.state)
        sds = np.sqrt(np.abs(self.covariance.diagonal()[n:]))
        if self.undetermined is not None and self.undetermined.size:
            sds[np.abs(self.undetermined[n:]).max(axis=1) > 1e-4 * np.abs(self.constants)] = np.inf
        return sds


class WithCovariance(Dynamics):
    """A system together with dP/dt = A P + P Aᵀ + G Q Gᵀ, where A is its Jacobian in states and constants.

    White noise enters the drifting states and the `noisy` signals. Its intensities Q follow the constants.
    """

    def __init__(self, inner: Dynamics, noisy: Sequence[int] = ()) -> None:
        self.inner, self.noisy = inner, list(noisy)
        self.size = len(inner.states) + len(inner.constants)
        self.upper = np.triu_indices(self.size)
        self.states = (*inner.states, *(f"P{i},{j}" for i, j in zip(*self.upper, strict=True)))
        self.constants = (*inner.constants, *(f"Q{k}" for k in range(len(inner.drifting) + len(noisy))))
        self.signals, self.events, self.volume = inner.signals, inner.events, inner.volume
        self.key = f"{type(inner).__name__} {inner.key} {self.noisy}"

    def _split(self, point: Point) -> tuple[Point, ca.SX, ca.SX]:
        n = len(self.inner.states)
        inner = point._replace(state=point.state[:n], constants=point.constants[: len(self.inner.constants)])
        covariance = ca.SX(self.size, self.size)
        for i, j, entry in zip(*self.upper, point.state[n:], strict=True):
            covariance[i, j] = covariance[j, i] = entry
        return inner, column([*inner.state, *inner.constants]), covariance

    def _packed(self, matrix: ca.SX) -> list[ca.SX]:
        return [matrix[i, j] for i, j in zip(*self.upper, strict=True)]

    def derivatives(self, point: Point) -> list[Any]:
        inner, variables, covariance = self._split(point)
        change = self.inner.derivatives(inner)
        padded = column([*change, *[0] * len(inner.constants)])
        spread = ca.jacobian(padded, variables) @ covariance
        entries = [ca.SX.eye(self.size)[:, i] for i in self.inner.drifting]
        entries += [ca.jacobian(padded, point.signals[i]) for i in self.noisy]
        intensities = point.constants[len(inner.constants) :]
        noise = sum(q * entry @ entry.T for q, entry in zip(intensities, entries, strict=True))
        return [*change, *self._packed(spread + spread.T + noise)]

    def jump(self, point: Point, volumes: Sequence[Any]) -> list[Any]:
        if not self.events:
            return list(point.state)
        inner, variables, covariance = self._split(point)
        after = self.inner.jump(inner, volumes)
        slope = ca.jacobian(column([*after, *inner.constants]), variables)
        return [*after, *self._packed(slope @ covariance @ slope.T)]

    def run(
        self, belief: Belief, intensities: np.ndarray, schedule: Schedule, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states and their covariances at the sorted `times`."""
        assert belief.covariance is not None
        n = len(belief.state)
        size = sizes(np.abs(np.r_[belief.state, belief.constants]) + np.sqrt(np.abs(belief.covariance.diagonal())))
        start = np.r_[belief.state, belief.covariance[self.upper]]
        scale = np.r_[size[:n], 1e-2 * np.outer(size, size)[self.upper]]
        constants = np.r_[belief.constants, intensities]
        path = integrator_of(self).run(start, constants, schedule, belief.t, times, scale, 1e-8)
        covariances = np.empty((len(times), self.size, self.size))
        covariances[:, self.upper[0], self.upper[1]] = covariances[:, self.upper[1], self.upper[0]] = path[:, n:]
        return path[:, :n], covariances


class Outputs:
    """A process's output columns, with their slopes in its states and constants."""

    def __init__(self, process: Process) -> None:
        point, arguments = process.symbolic()
        outputs = process.outputs(point)
        self.names = tuple(outputs)
        slopes = ca.jacobian(column(outputs.values()), ca.vertcat(arguments[1], arguments[2]))
        self.evaluate = Batch(arguments, [list(outputs.values()), slopes])

    def columns(
        self,
        times: np.ndarray,
        states: np.ndarray,
        constants: np.ndarray,
        signals: np.ndarray,
        covariances: np.ndarray | None = None,
        undetermined: np.ndarray | None = None,
    ) -> Columns:
        """Each output at each time, and its sd where there are covariances: inf along an undetermined direction."""
        values, slopes = self.evaluate(len(times), times[:, None], states, constants, signals)
        if covariances is None:
            return dict(zip(self.names, values.T, strict=True))
        with np.errstate(invalid="ignore", over="ignore"):
            sds = np.sqrt(np.maximum(((slopes @ covariances) * slopes).sum(axis=2), 0.0))
            if undetermined is not None and undetermined.size:
                # What is left of a sum whose terms cancel is round-off, and no real dependence.
                moved = np.abs(slopes @ undetermined)
                floor = 1e-3 * np.abs(slopes) @ np.abs(undetermined) + 1e-6 * np.abs(values)[:, :, None]
                sds[(moved > floor).any(axis=2)] = np.inf
        columns = {}
        for name, value, sd in zip(self.names, values.T, sds.T, strict=True):
            columns[name], columns[f"{name}_sd"] = value, sd
        return columns

    def row(self, belief: Belief, schedule: Schedule) -> dict[str, float]:
        times = np.array([belief.t])
        signals = schedule.signals_at(times)[0]
        columns = self.columns(times, belief.state, belief.constants, signals, belief.covariance, belief.undetermined)
        return {name: column.item() for name, column in columns.items()}


@lru_cache(maxsize=64)
def outputs_of(process: Process) -> Outputs:
    return Outputs(process)


def _carry(
    process: Process, belief: Belief, schedule: Schedule, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The states, covariances and undetermined directions at later times, by the kinetic model."""
    process.require_kinetics("a forecast")
    integrator, covariances, undetermined = integrator_of(process), None, None

    def path(state: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return integrator.run(state, constants, schedule, belief.t, times, sizes(belief.state), 1e-11)

    states = path(belief.state, belief.constants)
    if belief.covariance is not None and times[-1] == belief.t:
        covariances = belief.covariance[None]
    elif belief.covariance is not None:
        covariances = WithCovariance(process).run(belief, process.drift**2, schedule, times)[1]
    if belief.undetermined is not None and belief.undetermined.size:
        n, moved = len(belief.state), []
        for direction in 1e-3 * belief.undetermined.T:
            ahead, behind = (path(belief.state + d[:n], belief.constants + d[n:]) for d in (direction, -direction))
            moved.append(np.c_[(ahead - behind) / 2, np.tile(direction[n:], (len(times), 1))])
        undetermined = 1e3 * np.stack(moved, axis=2)
    return states, covariances, undetermined


def belief_at(process: Process, belief: Belief, schedule: Schedule, t: float) -> Belief:
    states, *spread = _carry(process, belief, schedule, np.array([t]))
    covariance, undetermined = (None if part is None else part[0] for part in spread)
    return Belief(t, states[0], belief.constants, covariance, undetermined, process)


def forecast(process: Process, belief: Belief, schedule: Schedule, times: np.ndarray) -> Columns:
    """The outputs at later times, with the belief's uncertainty and the drift to come."""
    states, *spread = _carry(process, belief, schedule, times)
    return outputs_of(process).columns(times, states, belief.constants, schedule.signals_at(times)[0], *spread)
