"""The reduced-order observer-based estimator: decoupled, with the regressor as a factor of the adaptation.

Oliveira, Ferreira and Feyo de Azevedo, "Stability, dynamics of convergence and tuning of observer-based kinetics
estimators", equation 10. For each reaction, with ψ = K₁⁻¹ ξ₁:

    dψ̂/dt = h ρ̂ − D ψ + K₁⁻¹ u₁ + ω (ψ − ψ̂),    dρ̂/dt = γ h (ψ − ψ̂).

The characteristic polynomial is s² + ω s + γ h², so with a fixed γ it rings more as the biomass grows.
"""

import numpy as np

from fho.observers.obe import Obe, second_order
from fho.observers.rates import Crossing, decoupled


class ReducedObe(Obe):
    follows_regressor = True

    def system(self, crossing: Crossing, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leg = crossing.leg
        largest = np.maximum(leg.largest, leg.sizes.max(axis=0))  # a default is set for this h
        omega, stiffness = second_order(self.omega, self.gamma * largest**2, self.zeta, crossing.tau)
        return decoupled(leg, omega + leg.growth, stiffness * (size / largest) ** 2)
