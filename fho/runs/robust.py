"""Huber's loss, and telling a bad sample from a bad model."""

import numpy as np

HUBER = 1.345  # in sds: the usual corner, which keeps 95 % of the efficiency under Gaussian noise
OUTLIER = 4.0  # sds from the estimate


def huber_loss(residuals: np.ndarray) -> np.ndarray:
    inner = np.minimum(np.abs(residuals), HUBER)
    return inner * (np.abs(residuals) - inner / 2)


STRAY_COST = float(huber_loss(np.array(OUTLIER)))


def huber(residuals: np.ndarray, aside: np.ndarray) -> tuple[np.ndarray, float]:
    """Factors on the residuals, and a constant, with which ½ Σ (factor · r)² touches Huber's loss from above.

    A sample that is set `aside` has a fixed cost, and no weight to speak of.
    """
    size = np.maximum(np.abs(residuals), HUBER)
    constants = np.where(aside, STRAY_COST, HUBER * (size - HUBER) / 2)
    return np.where(aside, 1e-15, np.sqrt(HUBER / size)), float(constants.sum())


def stray(residuals: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """The places of the outliers that stand alone. A wrong model misses a measurement's neighbouring samples too."""
    order = np.argsort(channel, kind="stable")
    size, same = np.abs(residuals[order]), np.diff(channel[order]) == 0
    beside = np.maximum(np.append(size[1:] * same, 0.0), np.append(0.0, size[:-1] * same))
    return np.sort(order[size > OUTLIER * np.maximum(beside, 1.0)])
