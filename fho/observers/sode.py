"""The second-order dynamics estimator (SODE).

Oliveira, Ferreira and Feyo de Azevedo, "Stability, dynamics of convergence and tuning of observer-based kinetics
estimators", equations 11 and 36. It is the decoupled estimator with γ = 1/τ² and ω = 2ζ/τ − d ln h/dt, so that

    τ² d²ρ̂/dt² + 2 ζ τ dρ̂/dt + ρ̂ = ρ,

however fast h changes. d ln h/dt is the difference over the leg that has just ended.
"""

from typing import Literal

import numpy as np

from fho.errors import SolveError
from fho.observers.rates import Crossing, Filtered, RateEstimator, RateOptions, Tracked, decoupled
from fho.observers.tuning import Positives, given
from fho.process.formulation import Formulation

RINGING = 1.2  # times the shortest stable τ, for ζ < 1
DIVERGED = 10  # times the largest rate that the samples have shown


class Response(RateOptions):
    tau: Positives | None = None
    zeta: Positives = 1.0
    discretisation: Literal["exact", "euler"] = "exact"  # "euler" is equation 39: one step for each sample


def longest_step(zeta: np.ndarray) -> np.ndarray:
    """Table 1: the limit on T / τ for a forward Euler step T."""
    return np.where(zeta < 1, 2 * zeta, 1 / (zeta + np.sqrt(np.abs(zeta**2 - 1))))


class Sode(RateEstimator):
    Options = Response

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.tau, self.zeta = self.setting("tau"), given(self.setting("zeta"), 1.0)
        self._euler = self.options.discretisation == "euler"

    def system(self, crossing: Crossing, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stable = 1.5 * crossing.leg.span / longest_step(self.zeta) if self._euler else 0.0
        tau = given(self.tau, np.maximum(crossing.tau, stable))
        return decoupled(crossing.leg, 2 * self.zeta / tau, 1 / tau**2)

    def transition(self, matrix: np.ndarray) -> np.ndarray:
        return np.eye(len(matrix)) + matrix if self._euler else super().transition(matrix)

    def check(self, crossing: Crossing, after: Filtered) -> None:
        super().check(crossing, after)
        unstable = self.tau < crossing.leg.span / longest_step(self.zeta)
        if self._euler and unstable.any() and np.abs(after.rates).max() > DIVERGED * crossing.peak.max():
            raise SolveError(f"the Euler steps diverged at t = {after.t:g}")

    def warnings(self, state: Tracked) -> list[str]:
        warnings, spans = super().warnings(state), [crossing.leg.span for crossing in self.crossings()]
        period = float(max(spans) if self._euler else np.median(spans)) if spans else 0.0
        least = period / longest_step(self.zeta)
        if (fast := self.tau < least * (1 - 1e-9)).any():
            outcome = (
                "Euler steps may diverge"
                if self._euler
                else "The steps were solved exactly and are stable, but the rates follow the noise of each sample"
            )
            warnings.append(
                f"Sampling every {period:.3g} {self.formulation.time_unit} is too slow for tau = "
                f"{self.tau[fast].min():g}. {outcome}. A tau above {least[fast].max():.3g} would do."
            )
        elif self._euler and (ringing := (self.tau < RINGING * least) & (self.zeta < 1)).any():
            warnings.append(
                f"tau = {self.tau[ringing].min():g} is so near the limit of Euler steps, {least[ringing].max():.3g}, "
                'that the rates hardly stop ringing. Lengthen it, or set discretisation = "exact".'
            )
        return warnings
