"""The score of an assay under an estimate: its log density, as a Student t.

It is a proper score, so it is best for a band that is as wide as the errors and no wider. The t's tails keep one bad
assay from deciding.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

FREEDOM = 4
SCALE = 0.83  # in sds: that of the t which fits normal errors best, so that their sd is found unchanged
ASSAYS = 20  # that one measurement of one run is worth at most, since an estimate's errors last for part of a run


def surprise(errors: Any, variances: Any, log: Callable[[Any], Any] = np.log) -> Any:
    """Minus the log density, but for a constant. It takes NumPy or CasADi values."""
    return log(variances) / 2 + (FREEDOM + 1) / 2 * log(1 + errors**2 / (FREEDOM * SCALE**2 * variances))


def weights(measurements: np.ndarray) -> np.ndarray:
    """For the assays of one run, given the measurement of each."""
    _, group, counts = np.unique(measurements, return_inverse=True, return_counts=True)
    return np.minimum(1.0, ASSAYS / counts[group])
