"""Polynomials on one element, whose local time τ runs from 0 to 1."""

import casadi as ca
import numpy as np

from fho.process.integration import FORCING_TERMS

DEGREE = FORCING_TERMS  # collocation points per element: drift is a polynomial through them

POINTS = np.array(ca.collocation_points(DEGREE, "radau"))
NODES = np.concatenate([[0.0], POINTS])

_POWERS = np.arange(DEGREE + 1.0)
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))  # values at the nodes → coefficients of rising powers
POINTS_TO_POWERS = np.linalg.inv(np.vander(POINTS, increasing=True))
WEIGHTS = POINTS_TO_POWERS.T @ (1 / np.arange(1, DEGREE + 1))  # of the quadrature on the points

SLOPES = (_POWERS * POINTS[:, None] ** np.maximum(_POWERS - 1, 0)) @ TO_POWERS  # nodes → d/dτ at the points

# Values at the nodes → the amplitude of the highest Chebyshev term, which is small where the element resolves them.
HIGHEST_TERM = TO_POWERS[-1] / 2 ** (2 * DEGREE - 1)


def basis(tau: np.ndarray) -> np.ndarray:
    """The weight of each node in the value at each τ."""
    powers = np.ones((DEGREE + 1, len(tau)))
    for k in range(DEGREE):
        np.multiply(powers[k], tau, out=powers[k + 1])
    return powers.T @ TO_POWERS


def unresolved_walk(tau: np.ndarray) -> np.ndarray:
    """The variance at τ of a unit random walk that a polynomial drift leaves out. It is zero at both ends."""
    powers = np.arange(1, DEGREE + 1)
    integrals = (tau[:, None] ** powers / powers) @ POINTS_TO_POWERS
    return np.maximum(tau - (integrals**2 / WEIGHTS).sum(axis=1), 0.0)
