"""Which points of a long series get drawn, and what range of values is in view."""

from collections.abc import Sequence

import numpy as np

POINTS = 2000  # of one trace, at most
PAGE_POINTS = 30_000  # of one trace from each panel, together


def budget(panels: int) -> int:
    """The points that a trace may have, on a page with this many panels."""
    return int(np.clip(PAGE_POINTS // max(panels, 1), 100, POINTS))


def outline(t: np.ndarray, series: Sequence[np.ndarray], limit: int) -> np.ndarray:
    """About `limit` rows that keep the look of lines: each one's peak, trough and first gap in each slice of time."""
    if len(t) <= limit:
        return np.arange(len(t))
    slices = max(limit // (2 * len(series)), 1)
    starts = np.unique(t.searchsorted(np.linspace(t[0], t[-1], slices, endpoint=False)))
    counts = np.diff(np.r_[starts, len(t)])
    kept = [np.array([0, len(t) - 1])]
    for y in series:
        peaks, troughs = (np.repeat(extreme.reduceat(y, starts), counts) for extreme in (np.fmax, np.fmin))
        for wanted in (y == peaks, y == troughs, ~np.isfinite(y)):
            found = np.flatnonzero(wanted)
            kept.append(found[np.minimum(found.searchsorted(starts), len(found) - 1)] if len(found) else found)
    return np.unique(np.concatenate(kept))


def selection(t: np.ndarray, y: np.ndarray, limit: int) -> np.ndarray:
    """About `limit` samples: most evenly picked, so that the scatter looks as it is, and the rest the extremes."""
    if len(t) <= 1.5 * limit:
        return np.arange(len(t))
    return np.union1d(np.linspace(0, len(t) - 1, limit * 9 // 10).astype(int), outline(t, [y], limit // 10))


def view(lines: Sequence[np.ndarray], samples: np.ndarray, edges: Sequence[np.ndarray] = ()) -> list[float] | None:
    """A range for the axis if showing everything would flatten the curves, and otherwise None.

    It holds every sample, the lines but for brief far excursions, and the band wherever it has its usual width.
    """
    values, samples = _finite(*lines), _finite(samples)
    if not len(values):
        return None
    core = np.r_[np.quantile(values, [0.05, 0.95]), samples]
    reach = 4 * (np.ptp(core) or np.abs(core).max() or np.inf)
    shown = np.r_[core, values[(values >= core.min() - reach) & (values <= core.max() + reach)]]
    widths = _finite(edges[1] - edges[0]) if edges else np.empty(0)
    margin = max(np.ptp(shown) / 2, min(np.median(widths), 4 * np.abs(shown).max() or np.inf) if len(widths) else 0)
    everything = np.r_[values, samples, _finite(*edges)]
    low, high = max(everything.min(), shown.min() - margin), min(everything.max(), shown.max() + margin)
    return _range(low, high, everything)


def view_around(reference: np.ndarray, lines: Sequence[np.ndarray]) -> list[float] | None:
    """Like `view`, but set by the reference alone, so that one method that diverges does not hide the others."""
    reference, everything = _finite(reference), _finite(reference, *lines)
    if not len(reference):
        return None
    margin = max(np.ptp(reference), np.abs(reference).max()) / 2
    low, high = max(everything.min(), reference.min() - margin), min(everything.max(), reference.max() + margin)
    return _range(low, high, everything)


def _range(low: float, high: float, everything: np.ndarray) -> list[float] | None:
    if not 0 < 1.5 * (high - low) < np.ptp(everything):
        return None
    return [float(low - 0.04 * (high - low)), float(high + 0.04 * (high - low))]


def _finite(*arrays: np.ndarray) -> np.ndarray:
    values = np.concatenate([np.empty(0), *arrays])
    return values[np.isfinite(values)]
