"""What has changed among a run's readings, and how to tell after a restart."""

import hashlib
from collections.abc import Mapping

import numpy as np

from fho.process.formulation import Formulation
from fho.process.schedule import event_columns, schedule_columns
from fho.runs.round_off import round_off
from fho.runs.run import Run, Series

Readings = Mapping[str, Series]
NOTHING = Series(np.empty(0), np.empty(0), np.empty(0))


def _part(series: Series, index: slice | np.ndarray) -> Series:
    return Series(series.t[index], series.values[index], series.spread[index])


def usable(formulation: Formulation, run: Run) -> tuple[dict[str, Series], list[str]]:
    """The readings that count, and a warning for those that do not or are lacking."""
    operations, warnings = set(schedule_columns(formulation).values()), []
    readings = {name: run.columns.get(name, NOTHING) for name in operations}
    for name, measurement in formulation.measurements.items():
        series = run.columns.get(measurement.series, NOTHING)
        if early := int(series.t.searchsorted(0.0)):
            warnings.append(
                f"{name}: samples from before t = 0 do not count. There are {early}. To use them, set an earlier start "
                "under [data] and begin a new record."
            )
        series = readings.setdefault(measurement.series, _part(series, slice(early, None)))
        if measurement.lognormal:
            unfit = (measurement.scale * series.values <= 0) & ~measurement.skips(series.t)
            for t, value in zip(series.t[unfit][:5], series.values[unfit], strict=False):
                warnings.append(f"{name}: the reading {value:g} at t = {t:g} has no logarithm. It was skipped.")
            readings[measurement.series] = _part(series, ~unfit)
    for key, name in event_columns(formulation).items():
        series = readings[name]
        negative = series.values < 0
        for t, volume in zip(series.t[negative][:5], series.values[negative], strict=False):
            warnings.append(f"{key}: column {name} has the negative volume {volume:g} at t = {t:g}. It was skipped.")
        readings[name] = _part(series, ~negative)
    return readings, [*warnings, *unread_inputs(formulation, readings)]


def unread_inputs(formulation: Formulation, readings: Readings) -> list[str]:
    return [
        f"inputs.{name} is taken as {entry.before or 0:g} until column {entry.series} has "
        f"{'two ' * entry.cumulative}readings."
        for name, entry in formulation.inputs.items()
        if entry.column and len(readings[entry.series].t) < 1 + entry.cumulative
    ]


def upto(readings: Readings, t: float) -> dict[str, Series]:
    end = t + round_off(t)
    return {name: _part(series, slice(series.t.searchsorted(end, "right"))) for name, series in readings.items()}


def count(readings: Readings) -> int:
    return sum(len(series.t) for series in readings.values())


def same(old: Readings, new: Readings) -> bool:
    pairs = (zip(vars(old[name]).values(), vars(series).values(), strict=True) for name, series in new.items())
    return all(np.array_equal(before, after) for pair in pairs for before, after in pair)


def digest(readings: Readings) -> str:
    total = hashlib.sha256()
    for name, series in sorted(readings.items()):
        total.update(f"{name} {len(series.t)}".encode())
        for array in (series.t, series.values, series.spread):
            total.update(np.ascontiguousarray(array, dtype="<f8").data)
    return total.hexdigest()


def landmarks(readings: Readings) -> dict[str, list[float]]:
    return {name: [float(s.t[-1]), float(s.values[-1])] for name, s in readings.items() if len(s.t)}


def has_landmarks(readings: Readings, marks: Mapping[str, list[float]]) -> bool:
    return all(((readings[name].t == t) & (readings[name].values == y)).any() for name, (t, y) in marks.items())
