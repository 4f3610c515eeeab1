"""The minimum of a blurred cost, by Adam (Kingma and Ba, 2015) on slopes that are taken a little off the point.

A filter's score is rugged: it has a narrow dip for each way of timing a substrate's end. The deepest dip fits the past
runs by chance, and a change in the last digit of the data moves it. Blurring leaves the broad valleys.
"""

from collections.abc import Callable

import numpy as np

STRIDE = 0.15  # the longest move of one number in one step. It falls to nothing over the second half
STEPS = 150  # enough to cross the prior twice, and then to average the offsets out
AVERAGED = 50  # the last points, whose mean is the result
MEMORIES = np.array([[0.8], [0.95]])  # Adam's, of the slope and of its square: short, as the descent is
STEEPEST = 2.0  # times the median of the recent slopes' lengths: a steeper one is a cliff, and is cut to that
RECENT = 20

Slopes = Callable[[np.ndarray], np.ndarray | None]  # None where the cost is undefined


def blurred_minimum(
    slopes: Slopes, start: np.ndarray, blur: np.ndarray, bounds: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """`blur` is the sd of the offsets. `bounds` has a row of lower ones, and a row of upper ones."""
    offsets = blur * random.standard_normal((STEPS // 2, 1, len(start))) * [[1], [-1]]  # each pair cancels
    path, lengths, moments = [start], list[float](), np.zeros((2, len(start)))
    for k, offset in enumerate(offsets.reshape(-1, len(start))):
        if (slope := slopes(np.clip(path[-1] + offset, *bounds))) is None:
            path.append(path[-1 - min(len(path) - 1, RECENT // 4)])  # back, out of the undefined region
            continue
        lengths.append(float(np.linalg.norm(slope)))
        if lengths[-1] > (limit := STEEPEST * np.median(lengths[-RECENT:])):
            slope = slope * limit / lengths[-1]
        moments = MEMORIES * moments + (1 - MEMORIES) * [slope, slope**2]
        mean, square = moments / (1 - MEMORIES ** len(lengths))
        direction = np.divide(mean, np.sqrt(square), out=np.zeros(len(start)), where=square > 0)
        path.append(np.clip(path[-1] - STRIDE * min(1.0, 2 * (1 - k / STEPS)) * direction, *bounds))
    return np.mean(path[-AVERAGED:], axis=0)
