"""A continuous reading of each sensor between its samples, with the uncertainty of having filled the gap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fho.runs.evidence import Evidence
from fho.runs.samples import Samples


@dataclass(frozen=True)
class Reading:
    """One sensor since its last sample. It is held, or follows a line to the next sample where that is known."""

    channel: int
    t: float
    value: float
    variance: float
    widened: float = 0.0  # the variance that counts when the reading is integrated
    sampled: float | None = None  # when the last sample was taken; until then the value is a guess
    gap: float = 0.0  # between the last two samples
    recent: tuple[tuple[float, float], ...] = ()  # the last few samples since an event
    pace: float | None = None  # their slope
    extent: tuple[float, float] = (np.inf, -np.inf)  # the range of all samples so far
    is_start: bool = True  # the value is the one that the observer started from

    def taking(self, t: float, samples: Samples) -> "Reading":
        own = [k for k, channel in enumerate(samples.channel.tolist()) if channel == self.channel]
        if not (count := len(own)):
            return self
        value = sum(samples.values[own].tolist()) / count
        variance, widened = (sum(x * x for x in sd[own].tolist()) / count**2 for sd in (samples.noise, samples.sd))
        recent = (*self.recent[-3:], (t, value))
        pace = (value - recent[0][1]) / (t - recent[0][0]) if len(recent) > 1 else self.pace
        extent = min(self.extent[0], value), max(self.extent[1], value)
        return Reading(
            self.channel, t, value, variance, widened, t, t - (self.sampled or 0.0), recent, pace, extent, False
        )

    def moved(self, t: float, value: float) -> "Reading":
        """After an event at t has changed what the sensor would read."""
        return self if value == self.value else replace(self, t=t, value=value, recent=((t, value),))

    def at(self, t: float, evidence: Evidence) -> tuple[float, float, float]:
        """The value at t, its variance, and the share of `self.value` in it."""
        if t == self.t:
            return self.value, self.variance, 1.0
        reach = max(self.extent[1] - self.extent[0], abs(self.value))
        following = self._following(t, evidence)
        if following is None:
            # One sample says nothing of how fast the value moves.
            moved = reach if self.pace is None else max(abs(self.pace) * (t - self.t), self._turn(t - self.t))
            return self.value, self.variance + min(moved, reach) ** 2, 1.0
        end, value, variance = following
        share = (end - t) / (end - self.t)
        bend = abs((value - self.value) / (end - self.t) - (self.pace or 0.0)) * (t - self.t) * share / 2
        filled = min(max(bend, self._turn((t - self.t) * share)), reach / 2) ** 2 if len(self.recent) > 1 else 0.0
        variance = share**2 * self.variance + (1 - share) ** 2 * variance + filled
        return share * self.value + (1 - share) * value, variance, share

    def _turn(self, gap: float) -> float:
        """How far a value that has levelled off may yet move: by its whole range, in as long as that took."""
        return (self.extent[1] - self.extent[0]) * (gap / self.t) ** 2 if self.sampled else 0.0

    def _following(self, t: float, evidence: Evidence) -> tuple[float, float, float] | None:
        """The next sample, if the evidence holds it and no event comes first."""
        if not len(evidence.samples) or evidence.samples.t[-1] <= t:
            return None
        times, values, variances, _ = evidence.tracks[self.channel]
        events, k = evidence.schedule.event_times, times.searchsorted(t)
        if k == len(times) or (len(events) and events.searchsorted(t) != events.searchsorted(times[k])):
            return None
        return times.item(k), values.item(k), variances.item(k)


def values_at(readings: Sequence[Reading], t: float, evidence: Evidence) -> np.ndarray:
    """Three rows: each sensor's value, variance and share, as in `Reading.at`."""
    return np.array([reading.at(t, evidence) for reading in readings]).T
