"""How far back news reaches. A totaliser's reading, for one, changes the flow since the reading before it."""

from collections.abc import Iterable
from dataclasses import fields, replace

import numpy as np

from fho.process.schedule import Schedule, Signal
from fho.runs.evidence import Evidence


class Hindsight(Evidence):
    """Evidence whose past is seen with all that is now known of the schedule.

    An estimator that goes back over earlier samples must use the flows that there were, not those then assumed.
    """

    @classmethod
    def of(cls, evidence: Evidence) -> "Hindsight":
        return cls(**{field.name: getattr(evidence, field.name) for field in fields(evidence)})

    def upto(self, t: float) -> "Hindsight":
        return replace(self, samples=self.samples.between(-np.inf, t))


def first_revision(old: Evidence, new: Evidence) -> float:
    """The earliest time at which the two differ, in a sample or in the schedule; infinity if they do not."""
    k = common_rows(vars(old.samples).values(), vars(new.samples).values())
    times = [*old.samples.t[k : k + 1], *new.samples.t[k : k + 1], _schedules_part(old.schedule, new.schedule)]
    return max(float(min(times)), 0.0)


def common_rows(old: Iterable[np.ndarray], new: Iterable[np.ndarray]) -> int:
    """How many rows two tables share from the top. Each is given as its columns."""
    counts = []
    for before, after in zip(old, new, strict=True):
        n = min(len(before), len(after))
        before, after = before[:n], after[:n]
        if before.dtype.hasobject or before.tobytes() != after.tobytes():
            differs = (before != after) & ((before == before) | (after == after))  # NaN is NaN
            n = int(differs.nonzero()[0].min(initial=n))
        counts.append(n)
    return min(counts)


def _schedules_part(old: Schedule, new: Schedule) -> float:
    if old is new:
        return np.inf
    k = common_rows((old.event_times, old.event_volumes), (new.event_times, new.event_volumes))
    signals = map(_signals_part, old.signals, new.signals)
    return min([np.inf, *old.event_times[k : k + 1], *new.event_times[k : k + 1], *signals])


def _signals_part(old: Signal, new: Signal) -> float:
    """Both are straight between knots, so they can only part at one, or from the start."""
    k = common_rows((old.knots, old.values, old.slopes), (new.knots, new.values, new.slopes))
    t = np.maximum(np.r_[0.0, old.knots[k:], new.knots[k:]], 0.0)
    return float(t[(np.array(old.at(t)) != np.array(new.at(t))).any(axis=0)].min(initial=np.inf))
