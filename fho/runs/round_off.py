"""Times that differ by round-off alone are one time: a sample at 0.7000000000000001 comes before a bolus at 0.7."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fho.process.formulation import Formulation
from fho.process.schedule import schedule_columns
from fho.runs.run import Series

# Adding up a million steps, or subtracting a spreadsheet's day numbers, leaves less than this. No instrument resolves
# it: it is a millisecond in two weeks.
RELATIVE = 1e-9
ABSOLUTE = 1e-12  # for what should have been 0

Times = TypeVar("Times", float, np.ndarray)


def round_off(t: Times) -> Times:
    """How far from t a time may lie and still be t."""
    return RELATIVE * abs(t) + ABSOLUTE


def same_time(t: float, among: np.ndarray) -> float:
    """The first of these sorted times that is t but for round-off; otherwise t."""
    k = among.searchsorted(t - round_off(t))
    return float(among[k]) if k < len(among) and among[k] <= t + round_off(t) else t


def stated_times(formulation: Formulation) -> np.ndarray:
    """0, and the times at which the formulation itself makes something happen."""
    switches = [t for feed in formulation.feeds.values() for t in (feed.start, feed.end) if t is not None]
    steps = [t for entry in formulation.inputs.values() for t in entry.times]
    return np.unique([0.0, *switches, *steps, *(t for event in formulation.events.values() for t in event.at)])


def on_common_times(formulation: Formulation, columns: Mapping[str, Series]) -> Mapping[str, Series]:
    """The columns, with one spelling of each time: the formulation's, else a sample's, else an operation's.

    In that order, a bolus that is typed in later does not move a row that has been written.
    """
    operations = set(schedule_columns(formulation).values())
    parts = [stated_times(formulation), *(series.t for series in columns.values())]
    t = np.concatenate(parts)
    order = np.argsort(t, kind="stable")
    gaps = np.diff(t[order])
    apart = gaps > round_off(t[order][1:])
    if not gaps[~apart].any():
        return columns
    lengths, group = [len(part) for part in parts], np.empty(len(t), dtype=int)
    group[order] = np.r_[0, np.cumsum(apart)]
    rank = np.repeat([0, *(1 + (name in operations) for name in columns)], lengths)
    preferred = np.lexsort((t, rank, group))
    spelling = t[preferred[np.r_[True, apart]]]
    _, *common = np.split(spelling[group], np.cumsum(lengths)[:-1])
    return {name: replace(series, t=own) for (name, series), own in zip(columns.items(), common, strict=True)}
