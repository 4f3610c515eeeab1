"""Pole placement for an observer, with all poles at one value, for any number of measurements.

SciPy's `place_poles` refuses a pole that is repeated more often than there are measurements, and a system that is not
observable. Here the unobservable modes keep their poles.
"""

import numpy as np


def place(system: np.ndarray, output: np.ndarray, pole: float, floor: float, inner_floor: float) -> np.ndarray:
    """L such that the observable eigenvalues of `system` − L `output` are `pole`.

    The directions that the output does not show are an observer problem of their own, seen through their effect on
    those that it does. With that gain G, the columns of (I, G) span a subspace on which L can set the system to `pole`.
    A direction counts as shown where its singular value passes `floor`, or `inner_floor` in the inner problems.
    """
    if not output.size:
        return np.zeros(output.shape[::-1])
    left, values, right = np.linalg.svd(output)
    if not (count := int((values > floor).sum())):
        return np.zeros(output.shape[::-1])
    shown, hidden = right[:count].T, right[count:].T
    inner = place(hidden.T @ system @ hidden, shown.T @ system @ hidden, pole, inner_floor, inner_floor)
    subspace = shown + hidden @ inner
    return (system @ subspace - pole * subspace) / values[:count] @ left[:, :count].T
