"""A point of the NLP: its primals and duals, in the formulation's units. Nothing here is changed in place."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fho.nlp import mesh
from fho.nlp.problem import Transcription, Unknowns
from fho.nlp.radau import DEGREE, NODES
from fho.process.integration import integrator_of, sizes
from fho.process.steady import come_to_rest, origin_of
from fho.process.symbolic import Batch

ON_BOUND = 1e-5  # of an unknown's scale: an interior-point method stops about this far short


class Start(NamedTuple):
    """What the head makes of the unknowns."""

    free: np.ndarray  # the run's unknowns, then the species that start steady
    state: np.ndarray
    constants: np.ndarray
    cost: float
    slopes: np.ndarray  # of `free` in the unknowns
    reach: np.ndarray  # of the state in the unknowns
    size: np.ndarray  # of the state, counting how far the unknowns can move it


class Duals(NamedTuple):
    head: np.ndarray
    rows: np.ndarray  # by element: of its balances, then of its further constraints
    bounds: np.ndarray  # by element: of the bounds on its states


class Check(NamedTuple):
    """The collocation and the integrator side by side, each by element, τ and state, as of its last integration."""

    edges: np.ndarray
    collocated: np.ndarray
    integrated: np.ndarray
    allowed: np.ndarray  # as in `Shot`


@dataclass(frozen=True)
class Trajectory:
    """One run's part of the point."""

    nlp: Transcription
    start: Start
    nodes: np.ndarray  # (element, collocation point, state)
    walk: np.ndarray  # (element, the drift's steps)
    duals: Duals
    scale: np.ndarray  # of each state
    errors: np.ndarray  # of each element when it was last checked, in tolerances
    check: Check | None = None

    @property
    def entering(self) -> np.ndarray:
        """The state that reaches each element, before its event."""
        return np.concatenate([self.start.state[None], self.nodes[:-1, -1]])

    def opening(self, entering: np.ndarray) -> np.ndarray:
        """The state at τ = 0, after the event."""
        if not self.nlp.process.events:
            return entering
        data, jump = self.nlp.operations, integrator_of(self.nlp.process).jump
        return jump(len(entering), data["start"], entering, self.start.constants, data["level"], data["moved"])[0]

    @cached_property
    def polynomials(self) -> np.ndarray:
        """The state at every node: (element, node, state)."""
        return np.concatenate([self.opening(self.entering)[:, None], self.nodes], axis=1)

    @cached_property
    def variables(self) -> np.ndarray:
        """Those of the template's element, a row each."""
        count = len(self.walk)
        constants = self.start.constants[None].repeat(count, axis=0)
        return np.concatenate([self.entering, constants, self.walk, self.nodes.reshape(count, -1)], axis=1)

    @cached_property
    def first_size(self) -> np.ndarray:
        """The scale of each state at the start, which for an inoculum is far below its later one."""
        size = np.where((self.start.size > 0) & (self.start.size < self.scale), self.start.size, self.scale)
        if drifting := list(self.nlp.process.drifting):
            size[drifting] = self.scale[drifting]
        return size

    @property
    def wandering(self) -> float:
        """The cost of the drift."""
        return float(np.vdot(self.walk, self.walk)) / 2

    def readings(self, states: np.ndarray, taus: np.ndarray, of: Batch | None = None) -> np.ndarray:
        """The measurements at states of shape (element, τ, state), as (element, measurement, τ), and at the close.

        `of` is another function of a point to take in their place.
        """
        data, count, times = self.nlp.operations, len(states), mesh.times_at(self.nlp.edges, taus)
        signals = data["level"][:, None] + data["slope"][:, None] * (data["length"] * taus)[:, :, None]
        if self.nlp.statement.readings > DEGREE + 1:
            times, states = (np.concatenate([x, x[:, -1:]], axis=1) for x in (times, states))
            signals = np.concatenate([signals, data["closing"][:, None]], axis=1)
        n = times.size
        flat = times.reshape(n, 1), states.reshape(n, -1), self.start.constants, signals.reshape(n, signals.shape[2])
        return (of or self.nlp.template.compared)(n, *flat)[0].reshape(count, times.shape[1], -1).transpose(0, 2, 1)

    @cached_property
    def fitted(self) -> np.ndarray:
        """Each sample by the polynomials."""
        return self.nlp.sampling.fitted(self.readings(self.polynomials, NODES))

    @property
    def residuals(self) -> np.ndarray:
        """Each sample's, in sds."""
        return (self.fitted - self.nlp.targets) / self.nlp.weighting.sd


def start_of(nlp: Transcription, values: np.ndarray, scale: np.ndarray, last: Start | None = None) -> Start:
    """Raises SolveError if there is no steady state. That of the `last` start is tried first."""
    template, free, slopes = nlp.template, values, np.eye(len(values))
    if template.ns:

        def unrest(rest: np.ndarray) -> list[np.ndarray]:
            change, jacobian = template.unrest(1, np.concatenate([values, rest]), nlp.packed)
            return [change[0], jacobian[0, :, template.na :]]

        origin, near = origin_of(nlp.process, values[template.constants]), last.free[template.na :] if last else None
        free = np.concatenate([values, come_to_rest(unrest, nlp.statement.steady, origin, near)])
        given, own = np.hsplit(template.unrest(1, free, nlp.packed)[1][0], [template.na])
        slopes = np.vstack([slopes, -np.linalg.solve(own, given)])
    state, cost, reach = (part[0] for part in template.start(1, free, nlp.packed))
    reach = reach @ slopes if template.ns else reach
    size = np.maximum(np.abs(state), np.abs(reach) @ scale)
    return Start(free, state, values[template.constants], cost.item(), slopes, reach, size)


@dataclass(frozen=True)
class Iterate:
    unknowns: Unknowns
    values: np.ndarray
    trajectories: tuple[Trajectory, ...]
    floor: np.ndarray  # the least scale of each unknown
    bound_duals: np.ndarray
    curvature: float = 1.0  # the largest second derivative of the cost in the scaled unknowns
    warm: bool = False  # the duals are those of a solve
    stepping: bool = False  # it is an on-line step's, for which the solver may stop early

    @classmethod
    def at(cls, unknowns: Unknowns, runs: Sequence[Transcription], values: np.ndarray) -> "Iterate":
        """With no drift, no duals, and the states held at their start."""
        values, trajectories = np.clip(values, unknowns.lower, unknowns.upper), []
        for nlp, own in zip(runs, unknowns.places, strict=True):
            start = start_of(nlp, values[own], np.maximum(np.abs(values), unknowns.floor)[own])
            template, count = nlp.template, len(nlp.edges) - 1
            nodes, walk = np.tile(start.state, (count, DEGREE, 1)), np.zeros((count, template.nw))
            shapes = template.head.duals.numel(), (count, template.element.duals.numel()), (count, nodes[0].size)
            scale = sizes(start.state, sizes(nlp.process.nominal(nlp.process.states)))
            trajectories.append(
                Trajectory(nlp, start, nodes, walk, Duals(*map(np.zeros, shapes)), scale, np.full(count, np.inf))
            )
        return cls(unknowns, values, tuple(trajectories), unknowns.floor, np.zeros(len(values)))

    def __iter__(self) -> Iterator[tuple[Trajectory, np.ndarray]]:
        return zip(self.trajectories, self.unknowns.places, strict=True)

    @cached_property
    def scale(self) -> np.ndarray:
        return np.maximum(np.abs(self.values), self.floor)

    @property
    def start_cost(self) -> float:
        return sum(trajectory.start.cost for trajectory in self.trajectories)

    @cached_property
    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """The scaled steps that reach the bounds."""
        return (self.unknowns.lower - self.values) / self.scale, (self.unknowns.upper - self.values) / self.scale

    @property
    def on_bound(self) -> np.ndarray:
        lower, upper = self.room
        return np.minimum(-lower, upper) < ON_BOUND

    def z_scale(self, trajectory: Trajectory, own: np.ndarray) -> np.ndarray:
        return np.concatenate([trajectory.scale, self.scale[own[trajectory.nlp.template.constants]]])

    def placed(self, values: np.ndarray) -> "Iterate":
        """With these unknowns, and the starts that they give. The states stay as they were."""
        values = np.minimum(np.maximum(values, self.unknowns.lower), self.unknowns.upper)
        scale = np.maximum(np.abs(values), self.floor)
        moved = tuple(replace(t, start=start_of(t.nlp, values[own], scale[own], t.start)) for t, own in self)
        return replace(self, values=values, trajectories=moved)

    def restarted(self, values: np.ndarray) -> "Iterate":
        """At these unknowns, with nothing kept of the meshes, the drift or the weights."""
        runs = [Transcription.coarse(t.nlp.statement, t.nlp.settings, t.nlp.horizon) for t in self.trajectories]
        return self.at(self.unknowns, runs, values)

    def pinned(self, places: np.ndarray | int, values: np.ndarray | float) -> "Iterate":
        return replace(self, unknowns=self.unknowns.pinned(places, values)).placed(self.values)

    def each(self, change: Callable[[Trajectory], Trajectory]) -> "Iterate":
        return self.having(map(change, self.trajectories))

    def having(self, trajectories: Iterable[Trajectory]) -> "Iterate":
        return replace(self, trajectories=tuple(trajectories))
