"""What an estimator knows of a run: weighted samples in time order, and the schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fho.process.formulation import Formulation
from fho.process.schedule import Readings, Schedule, make_schedule, schedule_columns
from fho.runs.run import Request, Series

Key = tuple[float, int, float]  # a sample's time, channel and value, which name it while others come and go


@dataclass(frozen=True)
class Samples:
    """The samples of all measurements, sorted by time. Index it like an array."""

    t: np.ndarray
    channel: np.ndarray  # the place of each sample's measurement in the formulation
    values: np.ndarray
    noise: np.ndarray  # the sd of the reading
    sd: np.ndarray  # the sd that weights it: the noise, widened where the sensor is faster than its correlation time

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: slice | np.ndarray) -> "Samples":
        return Samples(self.t[index], self.channel[index], self.values[index], self.noise[index], self.sd[index])

    def between(self, after: float, upto: float) -> "Samples":
        return self[self.t.searchsorted(after, "right") : self.t.searchsorted(upto, "right")]

    def at(self, t: float) -> "Samples":
        return self[self.t.searchsorted(t, "left") : self.t.searchsorted(t, "right")]

    def followed_by(self, *later: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in (self, *later)), strict=True)))

    @property
    def independent(self) -> float:
        """How many independent samples these are worth: the χ² that a right model expects of them."""
        return float(np.square(self.noise / self.sd).sum())

    @property
    def keys(self) -> frozenset[Key]:
        return frozenset(zip(self.t.tolist(), self.channel.tolist(), self.values.tolist(), strict=True))

    def among(self, keys: frozenset[Key]) -> np.ndarray:
        """Whether each sample is one of these."""
        found = np.zeros(len(self), dtype=bool)
        for t, channel, value in keys:
            then = slice(self.t.searchsorted(t, "left"), self.t.searchsorted(t, "right"))
            found[then] |= (self.channel[then] == channel) & (self.values[then] == value)
        return found

    def merged(self, channel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """One measurement with its replicates averaged: times, values, variances and widened variances."""
        own = self[self.channel == channel]
        t, group, count = np.unique(own.t, return_inverse=True, return_counts=True)
        mean, variance, widened = (np.bincount(group, x, len(t)) / count for x in (own.values, own.noise**2, own.sd**2))
        return t, mean, variance / count, widened / count


NO_SAMPLES = Samples(np.empty(0), np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Evidence:
    formulation: Formulation
    samples: Samples
    operations: Mapping[str, Readings]  # the columns of inputs, withdrawals and boluses
    schedule: Schedule

    @classmethod
    def gather(cls, formulation: Formulation, columns: Mapping[str, Series]) -> "Evidence":
        """From a run's columns. Samples before t = 0 are left out."""
        parts = []
        for channel, measurement in enumerate(formulation.measurements.values()):
            if series := columns.get(measurement.column):
                kept = series.t >= 0
                t = series.t[kept]
                gaps = t - np.r_[-np.inf, t][t.searchsorted(t)]
                parts.append(
                    weigh(formulation, np.full(len(t), channel), t, series.values[kept], gaps, series.spread[kept])
                )
        samples = NO_SAMPLES.followed_by(*parts)
        names = set(schedule_columns(formulation).values()) & columns.keys()
        operations = {name: (columns[name].t, columns[name].values) for name in names}
        ordered = samples[np.argsort(samples.t, kind="stable")]
        return cls(formulation, ordered, operations, make_schedule(formulation, operations))

    def upto(self, t: float) -> "Evidence":
        """What was known at t."""
        known = Evidence(self.formulation, self.samples.between(-np.inf, t), self.operations, self.schedule)
        counts = {name: times.searchsorted(t, "right") for name, (times, _) in self.operations.items()}
        if all(count == len(self.operations[name][0]) for name, count in counts.items()):
            return known
        operations = {name: (x[: counts[name]], y[: counts[name]]) for name, (x, y) in self.operations.items()}
        return replace(known, operations=operations, schedule=make_schedule(self.formulation, operations))

    @cached_property
    def tracks(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """`Samples.merged` for each measurement."""
        return [self.samples.merged(channel) for channel in range(len(self.formulation.measurements))]


def weigh(
    formulation: Formulation,
    channel: np.ndarray,
    t: np.ndarray,
    values: np.ndarray,
    gaps: np.ndarray,
    spread: np.ndarray | float = 0.0,
) -> Samples:
    """Samples with the variance (sd² + (relative_sd·y)²) · max(1, correlation_time/Δt), for Δt in `gaps`."""
    stated = np.array([(m.sd, m.relative_sd, m.correlation_time) for m in formulation.measurements.values()])
    sd, relative_sd, correlation_time = stated.reshape(-1, 3)[channel].T
    noise = np.sqrt(sd**2 + (relative_sd * values) ** 2 + spread**2)
    return Samples(t, channel, values, noise, noise * np.sqrt(np.maximum(1.0, correlation_time / gaps)))


def request_for(formulation: Formulation) -> Request:
    """What to ask of a run's files."""
    wanted = {f"measurements.{name}": measurement.column for name, measurement in formulation.measurements.items()}
    columns = {column: key for key, column in (wanted | schedule_columns(formulation)).items()}
    return Request(columns, formulation.time_unit, **dict(formulation.data))
