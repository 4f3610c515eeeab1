"""The observer-based estimator as first published, with its rates coupled through the stoichiometry.

Perrier, Feyo de Azevedo, Ferreira and Dochain, "Tuning of observer-based estimators: theory and application to the
on-line estimation of kinetic parameters", equations 15 and 16. With F = K₁ diag(h), and diagonal Ω and Γ:

    dξ̂₁/dt = F ρ̂ − D ξ₁ + u₁ + Ω (ξ₁ − ξ̂₁),    dρ̂/dt = Fᵀ Γ (ξ₁ − ξ̂₁).

Ω and Γ have an entry for each measurement, not for each reaction. So how fast one rate adapts beside another depends
on the units of ρ. A `gamma` applies in the formulation's units. With none, ρ is taken in units that balance F.
"""

import numpy as np

from fho.observers.apparent import Apparent, Leg
from fho.observers.obe import Gains, second_order
from fho.observers.rates import Crossing, RateEstimator
from fho.observers.tuning import each, given
from fho.process.formulation import Formulation
from fho.process.invariants import equilibrated


class ClassicalObe(RateEstimator):
    Options = Gains
    follows_regressor = True

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.used = list(self.models[0].used)
        measurements = [self.models[0].observer.partition.sensors[k].measurement for k in self.used]
        self.omega, self.gamma, self.zeta = (
            each(getattr(self.options, option), measurements, f"methods.{name}.{option}")
            for option in ("omega", "gamma", "zeta")
        )
        self._units = [1 / equilibrated(model.matrix[self.used])[2] for model in self.models]

    def innovations(self) -> int:
        return len(self.used)

    def innovation_scale(self, leg: Leg, elapsed: float) -> np.ndarray:
        return np.ones(len(self.used))

    def carried_over(self, innovation: np.ndarray, old: Apparent, new: Apparent) -> np.ndarray:
        return innovation

    def system(self, crossing: Crossing, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leg, model = crossing.leg, self.models[crossing.before.model]
        matrix, largest, m = model.matrix[self.used], np.maximum(leg.largest, leg.sizes.max(axis=0)), len(size)
        units = self._units[crossing.before.model] / largest if self.options.gamma is None else np.ones(m)
        omega, gamma = self._gains(matrix * largest * units, model.active, crossing)
        regressor = matrix * leg.share * size
        system = np.block([[-np.diag(omega), -regressor], [(regressor * units**2).T * gamma, np.zeros((m, m))]])
        return system, np.concatenate([matrix @ (leg.rates * size) + leg.unexplained[self.used], np.zeros(m)])

    def _gains(self, regressor: np.ndarray, active: np.ndarray, crossing: Crossing) -> tuple[np.ndarray, np.ndarray]:
        """By default Γ weighs the rows of F alike, and gives the slowest mode the time constant τ at the largest h."""
        norms = np.linalg.norm(regressor, axis=1)
        weights = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
        weights /= np.linalg.svd(regressor[:, active] * weights[:, None], compute_uv=False)[-1]
        stiffness = np.divide(self.gamma, weights**2, out=np.full(len(norms), np.nan), where=norms > 0)
        omega, stiffness = second_order(self.omega, stiffness, self.zeta, crossing.tau[active].max())
        return omega, given(self.gamma, stiffness * weights**2)
