"""The asymptotic observer: unmeasured species from the measured ones and the stoichiometry, with no kinetics.

Hulhoven, Vande Wouwer and Bogaerts, "Hybrid extended Luenberger-asymptotic observer for bioprocess state
estimation", section 3. With K₂ = B K₁, the invariant Z = ξ₂ − B ξ₁ obeys dZ/dt = −D Z + u₂ − B u₁. Here it is
carried as the broth T that no reaction has touched:

    dT/dt = −D T + u(ξ̂),    ξ̂₁ = y,    ξ̂₂ = T₂ + B (y − T₁).

For a gas, y is its measured rate, integrated and diluted like a species, and T₁ = 0. The errors of the start, of
the parameters and of integrated readings go through the same equations; the error of y enters at the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from fho.observers.estimator import Fit, Row
from fho.observers.readings import Reading, values_at
from fho.observers.recursion import Recursion, initial_values, row_of, within_bounds
from fho.observers.redundancy import Redundancy
from fho.process.balances import Balances
from fho.process.dynamics import Dynamics, Point
from fho.process.formulation import Formulation
from fho.process.integration import integrator_of, sizes
from fho.process.invariants import Partition
from fho.process.schedule import Schedule
from fho.process.symbolic import Batch, column, symbols
from fho.process.uncertainty import Belief, WithCovariance
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

TRACER = "inert tracer"


class Unreacted(Dynamics):
    """T, and each measured gas's integral. After the process's signals come each sensor's reading, the amplitude
    of its noise, and that noise itself, which is zero and only shows where it enters. If `traced`, the last
    state is an inert tracer, which shows how far the broth is diluted."""

    def __init__(self, partition: Partition, traced: bool = False) -> None:
        self.partition, self.process = partition, partition.process
        process = self.process
        self.states = (*process.states, *partition.gases, *[TRACER] * traced)
        self.constants, self.events, self.drifting = process.constants, process.events, process.drifting
        self.volume = process.volume
        roles = ("reading", "amplitude", "noise")
        self.signals = (*process.signals, *(f"{role} of {name}" for role in roles for name in partition.measured))
        guesses = {name: (process.quantities[name].nominal, b.tolist()) for name, b in partition.slopes.items()}
        self.key = f"{process.key} {partition.sensors} {partition.matrix.tolist()} {guesses} {traced}"

    def inner(self, point: Point) -> Point:
        return point._replace(
            state=point.state[: len(self.process.states)], signals=point.signals[: len(self.process.signals)]
        )

    def sensed(self, point: Point) -> dict[str, Any]:
        """What each sensor says of its component: a concentration, or the rate of a gas."""
        count, sensed = len(self.partition.sensors), {}
        for k, sensor in enumerate(self.partition.sensors):
            reading, amplitude, noise = point.signals[len(self.process.signals) + k :: count]
            offset, gain = sensor.calibration(self.process, self.inner(point))
            sensed[sensor.component] = (reading + amplitude * noise - offset) / gain
        return sensed

    def measured(self, point: Point) -> list[Any]:
        """y."""
        values = self.sensed(point) | {gas: point.state[self.states.index(gas)] for gas in self.partition.gases}
        return [values[name] for name in self.partition.measured]

    def reacted(self, point: Point) -> list[Any]:
        """y − T₁: what the reactions have made of each measured component."""
        unreacted = dict(zip(self.process.states, point.state, strict=False))
        return [
            y - unreacted.get(name, 0) for name, y in zip(self.partition.measured, self.measured(point), strict=True)
        ]

    def estimate(self, point: Point) -> Point:
        """The process at ξ̂."""
        partition, inner = self.partition, self.inner(point)
        values = dict(zip((*self.process.states, *self.constants), (*inner.state, *inner.constants), strict=True))
        matrix = ca.SX(partition.matrix)
        for name, slope in partition.slopes.items():
            matrix = matrix + ca.SX(slope) * (values[name] - self.process.quantities[name].nominal)
        reacted = column(self.reacted(point))
        for row, name in enumerate(partition.unmeasured):
            values[name] = values[name] + matrix[row, :] @ reacted
        values.update(zip(partition.measured, self.measured(point), strict=True))
        return inner._replace(state=[values[name] for name in self.process.states])

    def _balances(self, point: Point) -> Balances:
        return self.process.balances(self.estimate(point))

    def derivatives(self, point: Point) -> list[Any]:
        at, sensed = self._balances(point), self.sensed(point)
        made = {gas: sensed[gas] for gas in self.partition.gases}
        return [made.get(name, 0) + at.transport(name, x) for name, x in zip(self.states, point.state, strict=True)]

    def jump(self, point: Point, volumes: Sequence[Any]) -> list[Any]:
        at = self._balances(point)
        return [at.after(name, x, volumes) for name, x in zip(self.states, point.state, strict=True)]


class _Compiled:
    def __init__(self, system: Unreacted) -> None:
        process, partition = system.process, system.partition
        point, arguments = system.symbolic()
        first, count = len(process.signals), len(partition.sensors)
        estimate = system.estimate(point)
        sources = column([*point.state, *point.constants, *point.signals[first : first + count]])
        slopes = ca.jacobian(column([*estimate.state, *estimate.constants]), sources)
        reacted = system.reacted(point)
        parts = [list(estimate.state), system.measured(point), reacted, slopes, ca.jacobian(column(reacted), sources)]
        calibrations = [sensor.calibration(process, system.inner(point)) for sensor in partition.sensors]
        offsets, gains = ([c[k] for c in calibrations] for k in (0, 1))
        self.estimate, self.calibration = Batch(arguments, [*parts, gains]), Batch(arguments, [offsets, gains])

        volumes, moved = symbols("volumes", len(process.events))
        # A bolus adds no cells, so it dilutes a gas's rate per volume like a species.
        before = process.balances(estimate)
        sensed = system.sensed(point)
        gases = {gas: before.after(TRACER, sensed[gas], moved) for gas in partition.gases}
        after = process.balances(estimate._replace(state=process.jump(estimate, moved)), gases)
        self.after_event = Batch(
            [*arguments, volumes], [[after.value(sensor.expression) for sensor in partition.sensors]]
        )
        self.spread = WithCovariance(system, range(first + 2 * count, first + 3 * count))


_compiled = lru_cache(maxsize=64)(_Compiled)


@dataclass(frozen=True)
class _WithLines(Schedule):
    """A schedule for one step, with straight lines after its own signals. They add no break, so none is sought."""

    inner: Schedule
    start: float
    levels: np.ndarray
    slopes: np.ndarray

    def breaks_within(self, start: float, end: float) -> np.ndarray:
        return self.inner.breaks_within(start, end)

    def signals_at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), elapsed = self.inner.signals_at(t), (t - self.start)[:, None]
        return (
            np.concatenate([values, self.levels + self.slopes * elapsed], axis=1),
            np.concatenate([slopes, self.slopes + 0 * elapsed], axis=1),
        )


@dataclass(frozen=True)
class Observed:
    t: float
    unreacted: Belief  # of the `Unreacted` system
    readings: tuple[Reading, ...]
    belief: Belief  # of the process: ξ̂
    measured: np.ndarray  # y, in the order of `Partition.measured`
    reacted: np.ndarray  # y − T₁
    sensors: np.ndarray  # the raw readings at t
    noise: np.ndarray  # the sd of each sensor's last sample, in the units of its component
    washout: float = 0.0  # ∫D dt since the start, boluses included, where the observer is `traced`


class Asymptotic(Recursion[Observed]):
    def __init__(
        self, formulation: Formulation, name: str = "asymptotic", with_sd: bool = True, traced: bool = False
    ) -> None:
        super().__init__(formulation, "asymptotic")
        self.partition = Partition(self.process, name)
        self.system = Unreacted(self.partition, traced)
        self._traced, self._redundancy = traced, Redundancy(self.partition)
        self._compiled, self._with_sd = _compiled(self.system), with_sd
        self._species = [(k, self.system.states.index(name)) for k, name in enumerate(self.partition.measured)]
        self._species = self._species[: len(self._species) - len(self.partition.gases)]
        self.unmeasured = [self.process.states.index(name) for name in self.partition.unmeasured]
        self.slopes = np.zeros((len(self.process.states), len(self.partition.measured)))  # dξ̂/dy
        self.slopes[self.unmeasured] = self.partition.matrix
        for k, i in self._species:
            self.slopes[i, k] = 1.0

    @np.errstate(divide="ignore", invalid="ignore")  # as in `_observe`
    def start(self, samples: Samples, evidence: Evidence) -> Observed:
        """From the values and guesses. An estimated species that is sampled at t = 0 starts from that sample."""
        process, gases = self.process, np.zeros(len(self.partition.gases) + self._traced)
        state, constants = np.r_[process.nominal(process.states), gases], process.nominal(process.constants)
        doubts = [[process.quantities[name].doubt for name in names] for names in (process.states, process.constants)]
        variances = np.r_[doubts[0], gases, doubts[1]] ** 2
        signals = self._signals(0.0, np.zeros(len(self.partition.sensors)), evidence)
        offset, gain = (part[0] for part in self._compiled.calibration(1, 0.0, state, constants, signals))
        readings = []
        for k, sensor in enumerate(self.partition.sensors):
            i = self.system.states.index(sensor.component)
            reading = Reading(sensor.channel, 0.0, offset[k] + gain[k] * state[i], gain[k] ** 2 * variances[i])
            reading = reading.taking(0.0, samples)
            if sensor.component in self.partition.gases:
                times, values, *_ = evidence.samples.merged(sensor.channel)
                reading = replace(reading, value=values[0]) if len(times) else reading
            elif reading.sampled is not None and variances[i]:
                state[i], variances[i] = (reading.value - offset[k]) / gain[k], reading.variance / gain[k] ** 2
                reading = replace(reading, is_start=True)
            readings.append(reading)
        unreacted = Belief(0.0, state, constants, np.diag(variances) if self._with_sd else None)
        return self._observe(unreacted, tuple(readings), evidence)

    def step(self, state: Observed, t: float, samples: Samples, evidence: Evidence) -> Observed:
        before, old = state.unreacted, state.readings
        begin, volumes = state.sensors.copy(), evidence.schedule.volumes_at(np.array([state.t]))
        if volumes.any():
            signals = self._signals(state.t, begin, evidence)
            begin = self._compiled.after_event(1, state.t, before.state, before.constants, signals, volumes)[0][0]
            old = tuple(reading.moved(state.t, value) for reading, value in zip(old, begin.tolist(), strict=True))
        readings = tuple(reading.taking(t, samples) for reading in old)
        end, variances, _ = values_at(readings, t, evidence)
        for k in range(len(self._species), len(old)):
            if old[k].sampled is None:  # a gas has no guess: its first sample reaches back
                begin[k] = end[k]
        # A sample's error lasts until the next sample, which makes it white noise of intensity variance × gap.
        lasting = [
            (r.widened + max(v - r.variance, 0.0)) * max(r.gap, t - r.t)
            for r, v in zip(readings, variances, strict=True)
        ]
        for k in range(len(self._species), len(old)):
            if old[k].pace is not None and old[k].t == state.t and readings[k].t == t:
                # A gas's rate is taken as straight between its samples. A turn beyond the noise shows that it was not.
                turn = end[k] - old[k].value - (old[k].pace or 0.0) * (t - state.t)
                lasting[k] += max(turn**2 - 9 * (old[k].variance + variances[k]), 0.0) / 12 * (t - state.t)
        own, zeros = evidence.schedule, np.zeros(len(old))
        levels = np.concatenate([begin, np.sqrt(lasting), zeros])
        slopes = np.concatenate([(end - begin) / (t - state.t), zeros, zeros])
        schedule = _WithLines(own.signals, own.event_times, own.event_volumes, own, state.t, levels, slopes)
        times, covariance = np.array([t]), None
        if self._traced:
            before = replace(before, state=np.append(before.state[:-1], 1.0))
        if before.covariance is None:
            scale = sizes(before.state)
            path = integrator_of(self.system).run(before.state, before.constants, schedule, state.t, times, scale, 1e-6)
        else:
            intensities = np.concatenate([self.process.drift**2, np.ones(len(old))])
            path, (covariance,) = self._compiled.spread.run(before, intensities, schedule, times)
        washout = state.washout - float(np.log(max(path[0, -1], 1e-12))) if self._traced else 0.0
        return self._observe(Belief(t, path[0], before.constants, covariance), readings, evidence, washout)

    def moved(self, state: Observed, unmeasured: np.ndarray, evidence: Evidence) -> Observed:
        """With the invariants set so that the unmeasured species have these values."""
        own = self._observe(state.unreacted, state.readings, evidence)
        unreacted = state.unreacted.state.copy()
        unreacted[self.unmeasured] += unmeasured - own.belief.state[self.unmeasured]
        belief = replace(own.belief, state=own.belief.state.copy())
        belief.state[self.unmeasured] = unmeasured
        return replace(state, unreacted=replace(state.unreacted, state=unreacted), belief=belief)

    def _signals(self, t: float, sensors: np.ndarray, evidence: Evidence) -> np.ndarray:
        return np.concatenate([evidence.schedule.signals_at(np.array([t]))[0][0], sensors, np.zeros(2 * len(sensors))])

    @np.errstate(divide="ignore", invalid="ignore")  # a sensor whose gain is 0 leaves no estimate, as the result says
    def _observe(
        self, unreacted: Belief, readings: tuple[Reading, ...], evidence: Evidence, washout: float = 0.0
    ) -> Observed:
        t, covariance = unreacted.t, None
        sensors, variances, shares = values_at(readings, t, evidence)
        arguments = 1, t, unreacted.state, unreacted.constants, self._signals(t, sensors, evidence)
        estimate, measured, reacted, slopes, made, gains = (part[0] for part in self._compiled.estimate(*arguments))
        if replaced := self._redundancy.change(readings, t):
            (change, by_constants), n = replaced, len(unreacted.state)
            made = change @ made
            made[:, n : n + len(by_constants)] += (by_constants @ reacted).T
            slopes[: len(estimate)] += self.slopes @ made
            filled = change @ reacted
            for name, slope in self.partition.slopes.items():
                slopes[self.unmeasured, n + self.process.constants.index(name)] += slope @ filled
            estimate, measured, reacted = estimate + self.slopes @ filled, measured + filled, reacted + filled
        if unreacted.covariance is not None:
            first = len(unreacted.covariance)
            sources = np.diag(np.concatenate([np.zeros(first), variances]))
            sources[:first, :first] = unreacted.covariance
            for k, i in self._species:
                if readings[k].is_start:  # T₁ and the reading then hold the same error
                    shared = shares[k] * np.sqrt(max(sources[i, i], 0.0) * readings[k].variance)
                    sources[i, first + k] = sources[first + k, i] = np.copysign(shared, gains[k])
            covariance = slopes @ sources @ slopes.T
        belief = Belief(t, estimate, unreacted.constants, covariance)
        noise = np.sqrt([reading.variance for reading in readings]) / np.abs(gains)
        return Observed(t, unreacted, readings, belief, measured, reacted, sensors, noise, washout)

    def row(self, state: Observed, evidence: Evidence) -> Row:
        return row_of(self.process, state.belief, evidence)

    def conclude(self, state: Observed) -> Fit:
        return self.conclusions(self.history, state)

    def conclusions(self, history: Sequence[Observed], state: Observed) -> Fit:
        first = history[0]
        belief = within_bounds(self.process, state.belief)
        warnings = (*self.warnings(state, first), *self._impossible(history))
        return Fit(warnings=warnings, unknowns=initial_values(self.process, first.belief), belief=belief)

    def _impossible(self, history: Sequence[Observed]) -> list[str]:
        """An unmeasured species below its bound by more than its sd and 5 % of what has reacted explain."""
        warnings = []
        for name, i in zip(self.partition.unmeasured, self.unmeasured, strict=True):
            values, unreacted = np.array([(past.belief.state[i], past.unreacted.state[i]) for past in history]).T
            variances = [0.0 if past.belief.covariance is None else past.belief.covariance[i, i] for past in history]
            slack = 3 * np.sqrt(np.abs(variances)) + 0.05 * np.abs(values - unreacted).max()
            if (values < self.process.quantities[name].min - slack).any():
                warnings.append(
                    f"The balances take {name} down to {values.min():.3g}, which it cannot be, so the unmeasured "
                    "species may be far off. Check the stoichiometry, the feeds and the initial values."
                )
        return warnings

    def warnings(self, state: Observed, first: Observed | None = None) -> list[str]:
        warnings, species = self.partition.warnings, self.formulation.species
        readings = (first or self.history[0]).readings
        sampled = {s.component for s, r in zip(self.partition.sensors, readings, strict=True) if r.sampled == 0}
        unstated = [name for name, q in species.items() if q.estimated and q.sd is None and name not in sampled]
        if unstated:
            warnings.append(
                f"The asymptotic observer cannot correct the initial {', '.join(unstated)}, and the guess has no sd: "
                "it was taken as 100 % uncertain. Give it an sd."
            )
        for sensor, reading in zip(self.partition.sensors, state.readings, strict=True):
            if reading.sampled is None and state.t > 0:
                warnings.append(f"{sensor.measurement} has no sample yet, so whatever rests on it is only a guess.")
        return warnings
