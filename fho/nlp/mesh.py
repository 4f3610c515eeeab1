"""Where the element edges go.

The first element has no length. It holds the samples at the start, which come before any event there. Each later
element begins with its event and holds the samples after its start, up to and including its end.
"""

import numpy as np

from fho.nlp.radau import DEGREE

MAX_PIECES = 5  # at one splitting: the error's order cannot be trusted further
SHORTEST = 1e-10  # of the horizon: a shorter element has too few digits of time
AIM = 1 / 1.5  # the error that a split aims at
MERGED = 0.3  # the error up to which elements are merged: well below 1, or they would soon be split again


def from_points(points: np.ndarray) -> np.ndarray:
    ordered = sorted(set(points.tolist()))
    return np.array(ordered[:1] + ordered)


def locate(edges: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The element of each time, and its τ there."""
    element = edges[1:].searchsorted(t)
    start, end = edges[element], edges[element + 1]
    return element, 1 - (end - t) / (end - start + 1e-300)


def times_at(edges: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """By element and τ. The last τ must be 1, and gives the edge itself to the last digit."""
    start, end = edges[:-1, None], edges[1:, None]
    times = np.minimum(start + (end - start) * taus, end)
    times[:, -1] = end[:, 0]
    return times


def split(edges: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Divide each element whose error is above 1, into as many pieces as should bring it below."""
    wide = np.flatnonzero((errors > 1) & (np.diff(edges) > SHORTEST * edges[-1]))
    pieces = np.minimum(np.ceil((errors[wide] / AIM) ** (1 / (DEGREE + 1))), MAX_PIECES).astype(int)
    added = [edges[e] + (edges[e + 1] - edges[e]) * np.arange(1, n) / n for e, n in zip(wide, pieces, strict=True)]
    return from_points(np.concatenate([edges, *added]))


def needless(edges: np.ndarray, errors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The edges that could go while the error, which grows as length^(DEGREE + 1), stays well below 1."""
    lengths, kept = np.diff(edges).tolist(), set(fixed.tolist())
    longest = (np.diff(edges) * (MERGED / np.maximum(errors, 1e-6)) ** (1 / (DEGREE + 1))).tolist()
    dropped, length, limit = [], np.inf, 0.0
    for e in range(1, len(lengths)):
        if edges[e] not in kept and length + lengths[e] <= min(limit, longest[e]):
            dropped.append(edges[e])
            length, limit = length + lengths[e], min(limit, longest[e])
        else:
            length, limit = lengths[e], longest[e]
    return np.array(dropped)


def thin(count: int, limit: int) -> int:
    """The stride that keeps at most `limit` of `count` items. A power of two, so kept items stay kept for long."""
    return 1 << (max(count - 1, 0) // limit).bit_length()
