"""One run's part of the NLP: its mesh, its data on that mesh, and the values of its states and drift."""

from dataclasses import dataclass

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.radau import DEGREE, NODES, POINTS, POINTS_TO_POWERS, WEIGHTS, basis
from fho.nlp.reduction import Reduction, reduce_samples
from fho.nlp.statement import Settings, Statement
from fho.nlp.template import template_of
from fho.process.integration import Forcing, integrator_of, sizes
from fho.process.schedule import Schedule
from fho.runs.robust import STRAY_COST, huber, huber_loss, stray
from fho.runs.samples import Key, Samples

STATE_TOLERANCE = 2e-4  # of an element's polynomial, relative to the state there
SAMPLE_TOLERANCE = 0.002  # of a measurement's polynomial, in sds of its samples

# The integrator is read at the nodes, and where a polynomial through them errs most.
_PROBES = (NODES[1:-1] + NODES[2:])[:2] / 2
_TAUS = np.sort(np.concatenate([NODES, _PROBES]))
_AT_NODES = _TAUS.searchsorted(NODES)
_MISFIT = np.eye(len(_TAUS))[_TAUS.searchsorted(_PROBES)] - basis(_PROBES) @ np.eye(len(_TAUS))[_AT_NODES]


@dataclass(frozen=True)
class Horizon:
    """The stretch of a run that is fitted."""

    start: float
    end: float
    samples: Samples
    schedule: Schedule
    fixed: np.ndarray  # edges that the mesh must have


@dataclass(frozen=True)
class Shot:
    """The integrator's solution on a mesh."""

    path: np.ndarray  # (element, τ, state)
    allowed: np.ndarray  # (element, state): the error that counts as 1
    errors: np.ndarray  # of each element's polynomials through that solution
    cost: float

    @property
    def nodes(self) -> np.ndarray:
        return self.path[:, _AT_NODES[1:]]


class Trajectory:
    """Arrays are replaced and never changed in place, so a shallow copy is a snapshot."""

    def __init__(self, statement: Statement, settings: Settings, horizon: Horizon) -> None:
        self.statement, self.process = statement, statement.process
        self.template, self.integrator = template_of(statement), integrator_of(statement.process)
        self.robust = self.process.formulation.estimator.loss == "huber"
        self.aside: frozenset[Key] = frozenset()
        self.set(settings)
        self.initial = self.process.nominal(self.process.states)
        self.constants = self.process.nominal(self.process.constants)
        self.scale = sizes(self.initial)
        self.head_multipliers = np.zeros(self.template.nx)
        self.restart(horizon)

    def set(self, settings: Settings) -> None:
        self.settings, self.packed = settings, self.template.pack(settings)

    def restart(self, horizon: Horizon) -> None:
        """A coarse mesh with no drift and no outliers. The states are meaningless until the next `adopt`."""
        self.horizon, self.weights, self.outlying = horizon, 1 / horizon.samples.sd, 0.0
        self.edges = mesh.from_points(np.concatenate([np.linspace(horizon.start, horizon.end, 5), horizon.fixed]))
        count = len(self.edges) - 1
        self.nodes = np.broadcast_to(self.initial, (count, DEGREE, self.template.nx))
        self.walk = np.zeros((count, self.template.nw))
        self.multipliers = np.zeros(self.nodes.shape)
        self.errors = np.full(count, np.inf)
        self.tidy_size = count
        self._load()

    def extend(self, horizon: Horizon) -> None:
        """Take on a later horizon. What is solved stays, and the new part is predicted by integration."""
        old, edges = self.horizon, self.edges
        if len(edges) > 2 and horizon.end > old.end:
            growth = (horizon.end - edges[-2]) / (old.end - edges[-2])
            if self.errors[-1] * min(growth, 100) ** (DEGREE + 1) < 0.7:
                edges = edges[:-1]
        if horizon.start > old.start:
            dropped = int(self.edges[1:].searchsorted(horizon.start))
            self.edges = np.concatenate([[horizon.start], self.edges[dropped + 1 :]])
            self.nodes = np.concatenate([np.tile(self.initial, (1, DEGREE, 1)), self.nodes[dropped + 1 :]])
            self.walk, self.multipliers = (
                np.concatenate([0 * x[:1], x[dropped + 1 :]]) for x in (self.walk, self.multipliers)
            )
            self.errors = self.errors[dropped:]
        self.horizon, self.weights = horizon, 1 / horizon.samples.sd
        points = np.concatenate([edges[edges > horizon.start], horizon.fixed, [horizon.start, horizon.end]])
        first = self.remesh(mesh.from_points(points))
        if first < len(self.walk):
            times = self._times(POINTS)[first:]
            entering = self.nodes[first - 1, -1] if first else self.initial
            path = self.integrate(times.ravel(), 1e-5, entering, self.edges[first])
            self.nodes = np.concatenate([self.nodes[:first], path.reshape(len(times), DEGREE, -1)])
            self.scale = np.maximum(self.scale, np.abs(path[-1]))
        self.reweigh()

    def remesh(self, edges: np.ndarray) -> int:
        """Move the drift and multipliers to new edges. Returns the first element whose states are now out of date."""
        common = min(len(edges), len(self.edges))
        differing = np.flatnonzero(edges[:common] != self.edges[:common])
        first = int(differing[0] if len(differing) else common) - 1
        forcing, old_edges = self.forcing, self.edges
        self.edges = edges
        count = len(edges) - 1
        # The multiplier of a balance is the costate times a quadrature weight, whatever the element's length.
        source = np.minimum(old_edges[1:].searchsorted((edges[:-1] + edges[1:]) / 2), len(old_edges) - 2)
        self.multipliers = self.multipliers[source] * (edges[:-1] < old_edges[-1])[:, None, None]
        self.errors = self.errors[source]
        self.walk = np.zeros((count, self.template.nw)) if forcing is None else self._walk_from(forcing)
        self._load()
        return first

    def _times(self, taus: np.ndarray) -> np.ndarray:
        start, end = self.edges[:-1, None], self.edges[1:, None]
        times = np.minimum(start + (end - start) * taus, end)
        times[:, -1] = end[:, 0]
        return times

    def _load(self) -> None:
        schedule, starts = self.horizon.schedule, self.edges[:-1]
        self.lengths = self.edges[1:] - starts
        levels, slopes = schedule.signals_at(self.edges)
        self.levels, self.slopes, self.closing = levels[:-1], slopes[:-1], levels[1:]
        self.moved = schedule.volumes_at(starts)
        self.moved[0] = 0.0
        self._reduce()

    def _reduce(self) -> None:
        shape = len(self.process.measurements), self.statement.readings
        self.reduction: Reduction = reduce_samples(self.horizon.samples, self.weights, self.edges, *shape)
        lengths = self.lengths[:, None]
        columns = [self.edges[:-1, None], lengths, self.levels, self.slopes, self.closing, self.moved]
        columns += [np.sqrt(lengths) * self.process.drift, self.reduction.factor.reshape(len(lengths), -1)]
        self.data = np.concatenate(columns, axis=1)  # in the order of ELEMENT_DATA

    def _drift_per_step(self) -> np.ndarray:
        """What a unit step adds to dx/dt, by element after the first, drifting state and point."""
        return self.process.drift[:, None] / np.sqrt(np.diff(self.edges)[1:, None, None] * WEIGHTS)

    @property
    def forcing(self) -> Forcing | None:
        if not self.template.nw or len(self.edges) < 3:
            return None
        values = self.walk[1:].reshape(len(self.walk) - 1, -1, DEGREE) * self._drift_per_step()
        return Forcing(self.edges[1:], values @ POINTS_TO_POWERS.T)

    def _walk_from(self, forcing: Forcing) -> np.ndarray:
        times = self._times(POINTS)[1:].ravel()
        old = np.clip(forcing.edges.searchsorted(times) - 1, 0, len(forcing.coefficients) - 1)
        tau = (times - forcing.edges[old]) / np.diff(forcing.edges)[old]
        powers = np.vander(np.minimum(tau, 1.0), DEGREE, increasing=True) * (tau <= 1)[:, None]
        values = (forcing.coefficients[old] @ powers[:, :, None]).reshape(-1, DEGREE, len(self.process.drift))
        steps = values.transpose(0, 2, 1) / self._drift_per_step()
        return np.concatenate([np.zeros((1, self.template.nw)), steps.reshape(-1, self.template.nw)])

    @property
    def entering(self) -> np.ndarray:
        """The state that reaches each element, before its event."""
        return np.concatenate([self.initial[None], self.nodes[:-1, -1]])

    def opening(self, entering: np.ndarray) -> np.ndarray:
        """The state at τ = 0, after the event."""
        if not self.process.events:
            return entering
        return self.integrator.jump(
            len(entering), self.edges[:-1, None], entering, self.constants, self.levels, self.moved
        )[0]

    @property
    def polynomials(self) -> np.ndarray:
        """The state at every node: (element, node, state)."""
        return np.concatenate([self.opening(self.entering)[:, None], self.nodes], axis=1)

    def integrate(
        self, times: np.ndarray, tolerance: float = 1e-9, state: np.ndarray | None = None, start: float | None = None
    ) -> np.ndarray:
        state, start = self.initial if state is None else state, self.horizon.start if start is None else start
        schedule, scale = self.horizon.schedule, self.scale * self.process.floors
        return self.integrator.run(state, self.constants, schedule, start, times, scale, tolerance, self.forcing)

    def _measure(self, states: np.ndarray, taus: np.ndarray) -> np.ndarray:
        """The measurements at states of shape (element, τ, state), as (element, measurement, τ), and at the close."""
        count, times = len(states), self._times(taus)
        signals = self.levels[:, None] + self.slopes[:, None] * (self.lengths[:, None] * taus)[:, :, None]
        if self.statement.readings > DEGREE + 1:
            times, states = (np.concatenate([x, x[:, -1:]], axis=1) for x in (times, states))
            signals = np.concatenate([signals, self.closing[:, None]], axis=1)
        rows = times.size
        flat = times.reshape(rows, 1), states.reshape(rows, -1), self.constants, signals.reshape(rows, signals.shape[2])
        return self.template.measured(rows, *flat)[0].reshape(count, times.shape[1], -1).transpose(0, 2, 1)

    def shoot(self, tolerance: float) -> Shot:
        """Integrate from the present unknowns and drift, and see how well the mesh can follow."""
        inside = self.integrate(self._times(_TAUS[1:]).ravel(), tolerance).reshape(
            len(self.lengths), len(_TAUS) - 1, -1
        )
        opening = self.opening(np.concatenate([self.initial[None], inside[:-1, -1]]))
        path = np.concatenate([opening[:, None], inside], axis=1)
        local = np.abs(path).max(axis=1)
        so_far = np.maximum.accumulate(local)
        allowed = STATE_TOLERANCE * (local + self.process.floors * (0.03 * so_far + 1e-5 * so_far[-1])) + 1e-300
        errors = (np.abs(_MISFIT @ path).max(axis=1) / allowed).max(axis=1)
        readings = self._measure(path, _TAUS)
        at_nodes = np.concatenate([readings[..., _AT_NODES], readings[..., len(_TAUS) :]], axis=2)
        cost = self.process.trust(self.constants) ** 2 * self.reduction.cost(at_nodes)
        cost += self.wandering + self.outlying
        if not np.isfinite(cost):
            raise SolveError("a measurement's expression has no finite value on the trajectory")
        misfit = np.abs(readings[..., : len(_TAUS)] @ _MISFIT.T).max(axis=2, initial=0)
        sharpness = self.reduction.sharpness
        misfit = misfit * sharpness / np.maximum(SAMPLE_TOLERANCE, 1e-6 * sharpness * np.abs(at_nodes).max(axis=2))
        return Shot(path, allowed, np.maximum(errors, misfit.max(axis=1, initial=0)), cost)

    def adopt(self, shot: Shot) -> None:
        self.nodes, self.errors = shot.nodes, shot.errors
        self.scale = sizes(self.nodes, self.scale)
        if drifting := list(self.process.drifting):
            self.scale[drifting] = np.maximum(self.scale[drifting], self.process.drift * np.sqrt(self.lengths.sum()))

    def residuals(self) -> np.ndarray:
        """Each sample's, in sds."""
        samples = self.horizon.samples
        return (self.reduction.fitted(self._measure(self.polynomials, NODES)) - samples.values) / samples.sd

    @property
    def wandering(self) -> float:
        """The cost of the drift."""
        return float(np.vdot(self.walk, self.walk)) / 2

    def readings_at(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """What each measurement would read, a row per time."""
        signals = self.horizon.schedule.signals_at(times)[0]
        return self.template.measured(len(times), times[:, None], states, self.constants, signals)[0]

    def exact_cost(self) -> float:
        """The cost with each sample read off the integrator at its own time, and not off a polynomial."""
        samples, cost = self.horizon.samples, self.wandering
        if not len(samples):
            return cost
        times, place = np.unique(samples.t, return_inverse=True)
        readings = self.readings_at(times, self.integrate(times))[place, samples.channel]
        residuals = (readings - samples.values) / samples.sd
        losses = (
            np.where(samples.among(self.aside), STRAY_COST, huber_loss(residuals)) if self.robust else residuals**2 / 2
        )
        return cost + self.process.trust(self.constants) ** 2 * float(losses.sum())

    def strays(self) -> tuple[frozenset[Key], float]:
        """Under Huber's loss, the samples that are far off on their own, and what setting them aside would save."""
        if not self.robust or not len(self.weights):
            return frozenset(), 0.0
        samples, residuals = self.horizon.samples, self.residuals()
        found = stray(residuals, samples.channel)
        excess = (huber_loss(residuals[found]) - STRAY_COST) @ ~samples.among(self.aside)[found]
        return samples[found].keys, self.process.trust(self.constants) ** 2 * float(excess)

    def set_aside(self) -> bool:
        """Stop fitting the samples that are stray now, and only those. Returns whether that changes anything."""
        before, self.aside = self.aside, self.strays()[0]
        return before != self.aside and self.reweigh() > 0

    def reweigh(self) -> float:
        """Under Huber's loss, weight each sample by its present residual. Returns the largest change."""
        if not self.robust or not len(self.weights):
            return 0.0
        factors, self.outlying = huber(self.residuals(), self.horizon.samples.among(self.aside))
        self.outlying *= self.process.trust(self.constants) ** 2
        weights, old = factors / self.horizon.samples.sd, self.weights
        if not np.isfinite(weights).all():
            raise SolveError("a measurement's expression has no finite value on the trajectory")
        if change := float(np.abs(weights / old - 1).max()):
            self.weights = weights
            self._reduce()
        return change
