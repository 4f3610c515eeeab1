"""What is done to the reactor and when: input signals, feed switches, withdrawals and boluses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fho.errors import InputError
from fho.process.expressions import Node
from fho.process.formulation import Formulation
from fho.process.sources import Feed, Input

Readings = tuple[np.ndarray, np.ndarray]  # times in order, and values
NO_READINGS: Readings = (np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Signal:
    """Straight pieces: from knots[k] on, values[k] + slopes[k] (t − knots[k]). The first also reaches back."""

    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def steps(cls, knots: Sequence[float] | np.ndarray, values: Sequence[float] | np.ndarray) -> "Signal":
        return cls(np.asarray(knots, dtype=float), np.asarray(values, dtype=float), np.zeros(len(knots)))

    @classmethod
    def through(cls, knots: np.ndarray, values: np.ndarray) -> "Signal":
        """Linear between the points and level after the last."""
        return cls(knots, values, np.append(np.diff(values) / np.diff(knots), 0.0))

    def at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and slope that hold from each t on."""
        k = np.maximum(self.knots.searchsorted(t, "right") - 1, 0)
        slopes = np.where(t < self.knots[0], 0.0, self.slopes[k])
        return self.values[k] + slopes * (t - self.knots[k]), slopes

    @property
    def changes(self) -> np.ndarray:
        level = self.slopes == 0
        return self.knots[~(level & np.r_[True, level[:-1] & (np.diff(self.values) == 0)])]


@dataclass(frozen=True)
class Schedule:
    signals: tuple[Signal, ...]
    event_times: np.ndarray
    event_volumes: np.ndarray  # a row per time, a column per entry of `Process.events`

    @cached_property
    def breaks(self) -> np.ndarray:
        """The times at which the solution is not smooth."""
        return np.unique(np.concatenate([self.event_times, *(signal.changes for signal in self.signals)]))

    def breaks_within(self, start: float, end: float) -> np.ndarray:
        return self.breaks[self.breaks.searchsorted(start, "right") : self.breaks.searchsorted(end, "left")]

    def signals_at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and slopes, a row per time. At a step the new value holds."""
        values, slopes = np.empty((len(t), len(self.signals))), np.empty((len(t), len(self.signals)))
        for i, signal in enumerate(self.signals):
            values[:, i], slopes[:, i] = signal.at(t)
        return values, slopes

    def volumes_at(self, t: np.ndarray) -> np.ndarray:
        """The volumes moved at each time: zeros where there is no event."""
        if not len(self.event_times):
            return np.zeros((len(t), self.event_volumes.shape[1]))
        k = np.minimum(self.event_times.searchsorted(t), len(self.event_times) - 1)
        return self.event_volumes[k] * (self.event_times[k] == t)[:, None]

    def with_signals(self, signals: Sequence[Signal]) -> "Schedule":
        return Schedule((*self.signals, *signals), self.event_times, self.event_volumes)


def event_columns(formulation: Formulation) -> dict[str, str]:
    """The column of each entry of `Process.events`, by the key that names it."""
    columns = {"reactor.withdrawn": formulation.reactor.withdrawn}
    columns |= {f"feeds.{name}.bolus": feed.bolus for name, feed in formulation.feeds.items()}
    columns["reactor.overflow"] = overflow if isinstance(overflow := formulation.reactor.overflow, str) else None
    return {key: name for key, name in columns.items() if name}


def schedule_columns(formulation: Formulation) -> dict[str, str]:
    """Every series that the schedule reads, by the key that names it."""
    inputs = {f"inputs.{name}.column": entry.series for name, entry in formulation.inputs.items() if entry.column}
    return inputs | event_columns(formulation)


def make_schedule(formulation: Formulation, columns: Mapping[str, Readings]) -> Schedule:
    """A column that has no readings gives no events, or an input of 0."""
    before = values_before(formulation)
    signals = [_input(name, entry, columns, before[name]) for name, entry in formulation.inputs.items()]
    signals += [_switch(feed) for feed in formulation.feeds.values() if feed.flow is not None]
    moved = [_volumes(key, name, *columns.get(name, NO_READINGS)) for key, name in event_columns(formulation).items()]
    moved = [(t, _scaled(formulation, key, x)) for key, (t, x) in zip(event_columns(formulation), moved, strict=True)]
    moved += [event.marks for event in formulation.events.values()]
    times = np.unique(np.concatenate([[], *(t for t, _ in moved)]))
    volumes = np.zeros((len(times), len(moved)))
    for i, (t, amounts) in enumerate(moved):
        np.add.at(volumes[:, i], times.searchsorted(t), amounts)
    return Schedule(tuple(signals), times, volumes)


def values_before(formulation: Formulation) -> dict[str, float | None]:
    """Each input's value until its first reading, or None where that reading reaches back.

    A pump that is not logged yet is not running yet; a temperature is there all along.
    """
    f = formulation
    flows = [f.reactor.outflow, f.reactor.dilution, *(feed.flow for feed in f.feeds.values())]
    pending = [name for flow in flows if flow is not None for name in _factors(flow.tree)]
    pumps = set()
    while pending:
        if (name := pending.pop()) not in pumps:
            pumps.add(name)
            pending += _factors(f.definitions[name].tree) if name in f.definitions else []
    return {name: 0.0 if x.before is None and name in pumps else x.before for name, x in f.inputs.items()}


def _factors(tree: Node) -> list[str]:
    """The names that a flow is made of. A divisor or an exponent, such as a density, only modifies it."""
    if not isinstance(tree, tuple):
        return [tree] if isinstance(tree, str) else []
    if tree[0] in ("sum", "product"):
        return [name for sign, operand in tree[1:] if sign != "/" for name in _factors(operand)]
    return [name for operand in tree[1:] for name in _factors(operand)] if tree[0] in ("min", "max", "abs") else []


def _scaled(formulation: Formulation, key: str, volumes: np.ndarray) -> np.ndarray:
    if key.startswith("reactor."):
        return formulation.reactor.withdrawn_scale * volumes
    feed = formulation.feeds[key.removeprefix("feeds.").removesuffix(".bolus")]
    return feed.bolus_scale * (volumes if feed.bolus_volume is None else np.full(len(volumes), feed.bolus_volume))


def _volumes(key: str, name: str, t: np.ndarray, volumes: np.ndarray) -> Readings:
    for k in np.flatnonzero(volumes < 0):
        raise InputError(f"{key}: column {name} has the negative volume {volumes[k]:g} at t = {t[k]:g}. Correct it.")
    happened = (volumes > 0) & (t >= 0)
    return t[happened], volumes[happened]


def _switch(feed: Feed) -> Signal:
    start = max(feed.start or 0.0, 0.0)
    if feed.end is None:
        return Signal.steps([-1.0, start], [0.0, 1.0])
    return Signal.steps([-1.0, start, max(feed.end, start)], [0.0, 1.0, 0.0])


def _input(name: str, entry: Input, columns: Mapping[str, Readings], before: float | None) -> Signal:
    t, values = columns.get(entry.series, NO_READINGS) if entry.column else map(np.array, (entry.times, entry.values))
    if len(t) < (2 if entry.cumulative else 1):
        return Signal.steps([0.0], [before or 0.0])
    if entry.cumulative:
        return _rate(name, t, values, entry.scale, before or 0.0)
    # Two rows at one time are the old and the new value of a step.
    knots, first, count = np.unique(t, return_index=True, return_counts=True)
    old, new = entry.scale * values[first], entry.scale * values[first + count - 1]
    slopes = np.append((old[1:] - new[:-1]) / np.diff(knots), 0.0) if entry.hold == "linear" else np.zeros(len(knots))
    before = old[0] if before is None else before
    if knots[0] <= 0 or before == new[0]:
        return Signal(knots, new, slopes)
    return Signal(np.r_[-1.0, knots], np.r_[before, new], np.r_[0.0, slopes])


def _rate(name: str, t: np.ndarray, totals: np.ndarray, scale: float, before: float) -> Signal:
    """The slope of a totaliser."""
    times, group = np.unique(t, return_inverse=True)
    values = np.bincount(group, totals) / np.bincount(group)
    _refuse_reset(name, t, totals)  # as two rows at one time, whose mean would hide it
    _refuse_reset(name, times, values)
    return Signal.steps(np.r_[times[0] - 1, times[:-1]], np.r_[before, scale * np.diff(values) / np.diff(times)])


def _refuse_reset(name: str, t: np.ndarray, values: np.ndarray) -> None:
    rises = np.diff(values)
    for k in np.flatnonzero((rises < -0.5 * np.maximum.accumulate(np.abs(rises))) & (values[1:] < values[:-1] / 2)):
        if (rises[:k] >= 0).all() and values[k] > values[0] >= 0:
            raise InputError(
                f"inputs.{name}: the totaliser falls from {values[k]:g} to {values[k + 1]:g} at t = {t[k + 1]:g}. "
                f"If it was reset, add {values[k]:g} to the later readings."
            )
