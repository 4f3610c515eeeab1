"""The rates that the samples show, before any filtering: what the rate estimators are fed.

With r = y − T₁ from the asymptotic observer, dr/dt = K₁ h ρ − D r: feeds, exchange and boluses are already out of it.
Between two times r shows the mean of ρ. Sensors are sampled at their own times, so time is cut into legs. A leg ends
at the latest time that enough sensors have reached to tell the reactions apart; no reading is extrapolated.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.special import exprel

from fho.errors import InputError, suggest
from fho.observers.asymptotic import TRACER, Asymptotic, Observed
from fho.process.balances import Process
from fho.process.invariants import equilibrated, rank, stoichiometry
from fho.process.symbolic import Batch, column, symbols
from fho.runs.evidence import Evidence

SMALL = 1e-3  # a regressor below this share of its largest value so far is near zero


class Mark(NamedTuple):
    """A sensor's r at one of its samples."""

    t: float
    reacted: float
    washout: float


@dataclass(frozen=True)
class Stop:
    observed: Observed
    slopes: np.ndarray  # dξ̂/dy of the observer that made it
    marks: tuple[Mark | None, ...]  # the latest of each sensor

    @property
    def t(self) -> float:
        return self.observed.t


@dataclass(frozen=True)
class Leg:
    """The regressor is taken as h = c H. H is |h| kept from zero, and is exponential in time; |c| < 1 near zero."""

    start: float
    end: float
    sizes: np.ndarray  # H at the start and at the end: two rows, a column per reaction
    share: np.ndarray  # c
    weak: np.ndarray  # where an active reaction's h was near zero
    largest: np.ndarray  # the largest |h| of the run so far
    rates: np.ndarray  # the mean of φ / H
    unexplained: np.ndarray  # the mean of K₁ φ that redundant sensors disagree on

    @property
    def span(self) -> float:
        return self.end - self.start

    @property
    def growth(self) -> np.ndarray:
        """d ln H / dt."""
        return np.log(self.sizes[1] / self.sizes[0]) / self.span

    def size(self, elapsed: float) -> np.ndarray:
        return self.sizes[0] * np.exp(self.growth * elapsed)


@lru_cache(maxsize=64)
def regressors_of(process: Process) -> Batch:
    """h, its slopes in the state, h after an event, and the share of the broth that the event leaves undiluted."""
    point, arguments = process.symbolic()
    volumes, moved = symbols("volumes", len(process.events))
    at, after = process.balances(point), process.balances(point._replace(state=process.jump(point, moved)))
    before, later = ([b.value(r.regressor) for r in process.formulation.reactions.values()] for b in (at, after))
    slopes = ca.jacobian(column(before), arguments[1])
    return Batch([*arguments, volumes], [before, slopes, later, [at.after(TRACER, 1.0, moved)]])


class Apparent:
    """The legs of one model, in which the `active` reactions run."""

    def __init__(
        self, process: Process, observer: Asymptotic, active: np.ndarray, use: Sequence[str], name: str
    ) -> None:
        self.process, self.observer, self.active = process, observer, active
        partition = observer.partition
        measurements = [sensor.measurement for sensor in partition.sensors]
        for unknown in sorted(set(use) - set(measurements)):
            raise InputError(
                f'methods.{name}.measured: "{unknown}" measures no single species or gas. '
                f"{suggest(unknown, measurements)}"
            )
        self.used = tuple(k for k, measurement in enumerate(measurements) if not use or measurement in use)
        self.matrix = stoichiometry(process, partition.measured) * active  # K₁
        self._ranks: dict[tuple[int, ...], bool] = {}
        self._require_rank(name)
        _, self.rows, self._columns = equilibrated(self.matrix)
        self._is_gas = np.array([component in partition.gases for component in partition.measured])
        self._lowest = np.array([process.quantities[state].min for state in process.states])

    def _require_rank(self, name: str) -> None:
        if not self._enough(self.used):
            components = [self.observer.partition.measured[k] for k in self.used]
            raise InputError(
                f"{name} needs {self.active.sum()} independent measured species or gases, one per reaction; "
                f"{' and '.join(components)} tell only {rank(self.matrix[list(self.used)])} apart. Measure more, merge "
                f"reactions, or name two that never run together in methods.{name}.switch."
            )

    def _enough(self, sensors: Sequence[int]) -> bool:
        key = tuple(sorted(sensors))
        if key not in self._ranks:
            self._ranks[key] = rank(self.matrix[list(key)]) == self.active.sum()
        return self._ranks[key]

    def _fewest(self, costs: dict[int, float]) -> float | None:
        """The lowest cost up to which the sensors are enough."""
        order = sorted(costs, key=costs.__getitem__)
        return next((costs[k] for n, k in enumerate(order, 1) if self._enough(order[:n])), None)

    def reached(self, now: Stop, since: Stop | None) -> float | None:
        """The latest time that enough sensors have reached, of those that had begun at `since`."""
        begun = [k for k in self.used if (since or now).marks[k]]
        cost = self._fewest({k: -mark.t for k in begun if (mark := now.marks[k])})
        return None if cost is None else -cost

    def leg(self, stops: Sequence[Stop], start: float, end: float, largest: np.ndarray, evidence: Evidence) -> Leg:
        i, j = (bisect_left(stops, t, key=lambda stop: stop.t) for t in (start, end))
        first, last, latest = stops[i], stops[j], stops[-1].marks
        covering = [k for k in self.used if first.marks[k] and (mark := latest[k]) and mark.t >= end]
        (before, earliest, _), (after, _, furthest) = (_interpolated(stops, n, covering) for n in (i, j))
        # A slow sensor that is not needed would only smear the leg with a mean over a longer time.
        spans = {k: furthest[k] - earliest[k] for k in covering}
        longest = 1.5 * (self._fewest(spans) or np.inf)
        chosen = [k for k in covering if spans[k] <= longest]

        _, _, opening, kept = self._regressors(first, before, evidence)
        closing, noise, _, _ = self._regressors(last, after, evidence)
        regressors = np.array([opening, closing])
        largest = np.maximum(largest, np.abs(regressors).max(axis=0))
        sizes = np.maximum(np.abs(regressors), np.maximum(SMALL * largest, 2 * noise))
        sizes[:, ~sizes.all(axis=0)] = 1.0
        retained = np.exp(first.observed.washout - last.observed.washout)
        exposure = (end - start) * _logarithmic_mean(sizes[0] * retained / kept, sizes[1])
        made = (after - retained * before)[chosen]
        extents = self._inverse(chosen, last.observed.noise * np.where(self._is_gas, end - start, 1.0)) @ made
        unexplained = np.zeros(len(before))
        unexplained[chosen] = (made - self.matrix[chosen] @ extents) / (end - start)
        share = (regressors / sizes).mean(axis=0) * self.active
        return Leg(
            start, end, sizes, share, self.active & (np.abs(share) < 0.7), largest, extents / exposure, unexplained
        )

    def _inverse(self, sensors: list[int], noise: np.ndarray) -> np.ndarray:
        """K₁⁻¹, by weighted least squares where there are more sensors than reactions."""
        weights = 1 / self.rows[sensors]
        if len(sensors) > self.active.sum() and (relative := noise[sensors] * weights).any():
            weights = weights / np.maximum(relative / relative.max(), 1e-4)
        balanced = self.matrix[sensors] * weights[:, None] / self._columns
        return np.linalg.pinv(balanced) * weights / self._columns[:, None] * self.active[:, None]

    def extents(self, made: np.ndarray) -> np.ndarray:
        """K₁⁻¹ of a change in every measured component."""
        return self._inverse(list(self.used), np.zeros(len(made))) @ made[list(self.used)]

    def _regressors(self, stop: Stop, reacted: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, ...]:
        """As `regressors_of`, with the sd that the readings give h in place of its slopes."""
        observed = stop.observed
        state = observed.belief.state + stop.slopes @ (reacted - observed.reacted)
        values, slopes, after, kept = self.regressors(stop.t, state, evidence)
        return values, np.linalg.norm(slopes @ stop.slopes * observed.noise * ~self._is_gas, axis=1), after, kept

    def regressors(self, t: float, state: np.ndarray, evidence: Evidence) -> list[np.ndarray]:
        times, constants = np.array([t]), self.process.nominal(self.process.constants)
        signals, volumes = evidence.schedule.signals_at(times)[0], evidence.schedule.volumes_at(times)
        results = regressors_of(self.process)(1, t, np.maximum(state, self._lowest), constants, signals, volumes)
        return [np.where(np.isfinite(result[0]), result[0], 0.0) for result in results]


def _interpolated(stops: Sequence[Stop], n: int, sensors: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """r at stop n, and the times of the samples on either side. Between those, the rate is taken as constant."""
    stop = stops[n]
    reacted, earlier, later = stop.observed.reacted.copy(), *np.zeros((2, len(stop.marks)))
    for k in sensors:
        before = stop.marks[k]
        after = next(mark for m in range(n, len(stops)) if (mark := stops[m].marks[k]) and mark.t >= stop.t)
        assert before is not None
        earlier[k], later[k] = before.t, after.t
        if after.t > before.t:
            passed = (stop.t - before.t) / (after.t - before.t)
            lost, to_lose = stop.observed.washout - before.washout, after.washout - stop.observed.washout
            passed *= exprel(-lost) / exprel(-lost - to_lose)
            made = after.reacted - before.reacted * np.exp(-lost - to_lose)
            reacted[k] = before.reacted * np.exp(-lost) + passed * made
    return reacted, earlier, later


def _logarithmic_mean(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean of an exponential that runs from a to b."""
    return b * exprel(np.log(np.maximum(a / b, 1e-300)))
