"""A run cut into the steps of the filter. A fast sensor is averaged over each step, to keep the work flat."""

from dataclasses import dataclass

import numpy as np

from fho.process.schedule import Schedule, Signal
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples, compared


@dataclass(frozen=True)
class Steps:
    """A column for each step, which ends at `t`. The first has no length, and holds the samples at t = 0."""

    t: np.ndarray
    volumes: np.ndarray  # of the event at its beginning
    mean_signals: np.ndarray
    signals: np.ndarray  # at its end
    # A row for each measurement that the filter sees:
    values: np.ndarray  # on the scale on which the noise is normal
    counts: np.ndarray  # how many independent samples each value is worth, or 0
    spreads: np.ndarray

    @property
    def table(self) -> np.ndarray:
        clock = np.array([self.t, np.diff(self.t, prepend=0.0)])
        return np.vstack([clock, self.volumes, self.mean_signals, self.signals, self.values, self.counts, self.spreads])


def scored_samples(everything: Evidence, held_out: tuple[str, ...], most: int) -> Samples:
    """The held-out samples, each measurement thinned evenly to `most` times."""
    samples, kept = everything.samples, np.zeros(len(everything.samples), dtype=bool)
    for channel, name in enumerate(everything.formulation.measurements):
        times = np.unique(samples.t[own := samples.channel == channel])
        if name in held_out and len(times):
            picks = np.linspace(0, len(times) - 1, min(len(times), most)).round().astype(int)
            kept |= own & np.isin(samples.t, times[picks])
    return samples[kept]


def cut(evidence: Evidence, scored: Samples, count: int) -> Steps:
    """About `count` steps up to the last of the `scored` samples. A step also ends at each slow change."""
    end, schedule, channels = scored.t[-1], evidence.schedule, len(evidence.formulation.measurements)
    samples = evidence.samples.between(-np.inf, end)
    tracks = [np.unique(samples.t[samples.channel == channel]) for channel in range(channels)]
    fast = np.array([len(track) > count for track in tracks], dtype=bool)[samples.channel] & (samples.t > 0)
    changes = [signal.changes for signal in schedule.signals if len(signal.changes) <= count]
    ends = np.unique(np.concatenate([[0.0], scored.t, samples.t[~fast], schedule.event_times, *changes]))
    ends = ends[(ends >= 0) & (ends <= end)]

    parts = np.ceil(np.diff(ends) / (end or 1.0) * count * (1 - 1e-9)).astype(int)
    bins = np.concatenate([*map(np.linspace, ends[:-1], ends[1:], parts + 1), [0.0]])
    bins, placed = np.unique(bins), samples.t.copy()
    among = bins.searchsorted(samples.t[fast])
    filled = np.bincount(among, minlength=len(bins))
    centres = np.bincount(among, samples.t[fast], len(bins)) / np.maximum(filled, 1)
    centres = np.where(filled > 0, np.minimum(centres, bins), bins)
    placed[fast] = centres[among]
    t = np.union1d(ends, centres)

    cells, shape = samples.channel * len(t) + t.searchsorted(placed), (channels, len(t))
    weights = samples.widening**-2.0
    counts, values, spreads = (
        np.bincount(cells, weights * x, shape[0] * shape[1]).reshape(shape)
        for x in (1.0, compared(evidence.formulation, samples, samples.values), samples.spread)
    )
    volumes = np.vstack([np.zeros((1, schedule.event_volumes.shape[1])), schedule.volumes_at(t[:-1])]).T
    divisor = np.where(counts > 0, counts, 1.0)
    signals = schedule.signals_at(t)[0].T
    return Steps(t, volumes, _means(schedule, t), signals, values / divisor, counts, spreads / divisor)


def _means(schedule: Schedule, t: np.ndarray) -> np.ndarray:
    return np.array([_mean(signal, t) for signal in schedule.signals]).reshape(-1, len(t))


def _mean(signal: Signal, t: np.ndarray) -> np.ndarray:
    knots = np.union1d(t, signal.knots[(signal.knots > 0) & (signal.knots < t[-1])])
    integral = np.r_[0.0, np.cumsum(signal.at((knots[:-1] + knots[1:]) / 2)[0] * np.diff(knots))]
    return np.r_[signal.at(t[:1])[0], np.diff(integral[knots.searchsorted(t)]) / np.diff(t)]
