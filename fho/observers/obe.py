"""The observer-based estimator, decoupled and with poles that do not depend on the state.

Perrier, Feyo de Azevedo, Ferreira and Dochain, "Tuning of observer-based estimators: theory and application to the
on-line estimation of kinetic parameters", equations 43, 49 and 50. For each reaction, with ψ = K₁⁻¹ ξ₁:

    dψ̂/dt = h ρ̂ − D ψ + K₁⁻¹ u₁ + ω (ψ − ψ̂),    dρ̂/dt = (γ / h) (ψ − ψ̂).

The characteristic polynomial is s² + ω s + γ, and γ = ω² / 4ζ² gives the double pole of equation 46 for ζ = 1.
"""

from typing import Self

import numpy as np
from pydantic import model_validator

from fho.errors import InputError
from fho.observers.rates import Crossing, RateEstimator, RateOptions, decoupled
from fho.observers.tuning import Positives, given
from fho.process.formulation import Formulation


class Gains(RateOptions):
    omega: Positives | None = None
    gamma: Positives | None = None
    zeta: Positives | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if None not in (self.omega, self.gamma, self.zeta):
            raise InputError("any two of omega, gamma and zeta fix the third. Leave one out.")
        return self


def second_order(
    omega: np.ndarray, stiffness: np.ndarray, zeta: np.ndarray, tau: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of s² + ω s + stiffness. What is NaN follows from the rest, or else from the default τ."""
    zeta = given(zeta, 1.0)
    omega = given(omega, 2 * zeta * given(np.sqrt(stiffness), 1 / tau))
    return omega, given(stiffness, (omega / (2 * zeta)) ** 2)


class Obe(RateEstimator):
    Options = Gains

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.omega, self.gamma, self.zeta = map(self.setting, ("omega", "gamma", "zeta"))

    def system(self, crossing: Crossing, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        omega, gamma = second_order(self.omega, self.gamma, self.zeta, crossing.tau)
        return decoupled(crossing.leg, omega + crossing.leg.growth, gamma)
