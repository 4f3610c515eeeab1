"""What an estimator knows of a run: weighted samples in time order, and the schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fho.process.formulation import Formulation
from fho.process.schedule import Readings, Schedule, event_columns, make_schedule, schedule_columns
from fho.runs.pace import initial_pace
from fho.runs.round_off import on_common_times
from fho.runs.run import Request, Selection, Series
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
        columns, parts = on_common_times(formulation, columns), []
        for channel, measurement in enumerate(formulation.measurements.values()):
            if series := columns.get(measurement.series):
                kept = (series.t >= 0) & ~measurement.skips(series.t)
                t, scale = series.t[kept], measurement.scale
                gaps = t - np.concatenate([[-np.inf], t])[t.searchsorted(t)]
                values, spread = scale * series.values[kept], series.spread[kept]
                spread = spread if measurement.lognormal else abs(scale) * spread  # that of a logarithm has no unit
                parts.append((np.full(len(t), channel), t, values, gaps, spread))
        samples = weigh(formulation, *map(np.concatenate, zip(*parts, strict=True))) if parts else NO_SAMPLES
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
    f, askers = formulation, {}
    selections: dict[str, Selection] = {}
    for name, m in f.measurements.items():
        earlier = selections.get(m.series)
        needs_sd = not (m.sd or m.relative_sd) or (earlier is not None and earlier.needs_sd)
        optional = m.optional and (earlier is None or earlier.optional)
        askers[m.series] = f"measurements.{name}"
        selections[m.series] = Selection(
            m.column, "samples", m.where, m.block, m.sd_column, needs_sd, m.skip, m.lognormal, optional
        )
    for name, entry in f.inputs.items():
        if entry.column:
            askers[entry.series] = f"inputs.{name}.column"
            selections[entry.series] = Selection(entry.column, "input", entry.where, entry.block)
    marked = {feed.bolus for feed in f.feeds.values() if feed.bolus_volume is not None}
    for key, column in event_columns(f).items():
        askers[column], selections[column] = key, Selection(column, "marks" if column in marked else "volumes")
    return Request(askers, f.time_unit, **dict(f.data), selections=selections, pace=partial(initial_pace, f))
