"""The default time constant of a rate estimator, from the legs so far.

It has the form of the optimum of Perrier et al. (equation 47): ω = 2 √(M₁ / M₂), so τ = 2/ω = √(M₂ / M₁), where M₁
bounds dρ/dt and M₂ is the noise of ψ / h. Both are read off the apparent rates. M₂ comes from their second
differences, and M₁ lets the rate change by its mean within a quarter of the time that has passed.
"""

from dataclasses import dataclass

import numpy as np

from fho.observers.apparent import Leg

REMEMBERED = 25
ROUGHNESS = 0.6745 * np.sqrt(20)  # the median size of a third difference of white noise of sd 1


@dataclass(frozen=True)
class Pace:
    spans: np.ndarray  # of the last few legs
    rates: np.ndarray  # φ on each of them
    elapsed: float
    made: np.ndarray  # ∫φ dt
    most: np.ndarray  # its largest size so far
    exposure: np.ndarray  # ∫H dt

    @classmethod
    def fresh(cls, reactions: int) -> "Pace":
        return cls(np.empty(0), np.empty((0, reactions)), 0.0, *np.zeros((3, reactions)))

    def after(self, leg: Leg) -> "Pace":
        size = leg.size(leg.span / 2)
        made = self.made + leg.rates * size * leg.span
        return Pace(
            np.append(self.spans, leg.span)[-REMEMBERED:],
            np.vstack([self.rates, leg.rates * size])[-REMEMBERED:],
            self.elapsed + leg.span,
            made,
            np.maximum(self.most, np.abs(made)),
            self.exposure + size * leg.span,
        )

    @property
    def sampling(self) -> float:
        return float(np.median(self.spans))

    def tau(self, leg: Leg) -> np.ndarray:
        """From half the sampling period, below which there is nothing to gain, to half the time that has passed."""
        longest = max(self.elapsed, self.sampling) / 2
        if len(self.spans) < 3:
            return np.full(len(self.made), longest)
        noise = np.median(np.abs(np.diff(self.rates, 2, axis=0)), axis=0) * self.sampling / ROUGHNESS
        change = 4 * np.maximum(self.most, noise) / self.exposure / self.elapsed
        squared = np.divide(noise / leg.sizes[1], change, out=np.zeros(len(noise)), where=change > 0)
        return np.clip(np.sqrt(squared), self.sampling / 2, longest)
