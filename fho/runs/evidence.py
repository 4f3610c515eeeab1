"""What an estimator knows of a run: weighted samples in time order, and the schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fho.process.formulation import Formulation
from fho.process.schedule import Readings, Schedule, make_schedule, schedule_columns
from fho.runs.run import Request, Series
from fho.runs.samples import NO_SAMPLES, Samples, weigh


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


def request_for(formulation: Formulation) -> Request:
    """What to ask of a run's files."""
    wanted = {f"measurements.{name}": measurement.column for name, measurement in formulation.measurements.items()}
    columns = {column: key for key, column in (wanted | schedule_columns(formulation)).items()}
    return Request(columns, formulation.time_unit, **dict(formulation.data))
