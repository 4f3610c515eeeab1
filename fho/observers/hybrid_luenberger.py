"""The hybrid extended Luenberger–asymptotic observer of Hulhoven, Vande Wouwer and Bogaerts.

It is `luenberger` for δ = 1 and `asymptotic` for δ = 0; `blend` has the equations. As in the paper, a given τ sets both
the poles and the time for which δ stays near 1.
"""

import numpy as np

from fho.observers.blend import Blend, Confidence
from fho.observers.luenberger import Luenberger, Placed


class _Tuned(Luenberger):
    Options = Confidence

    def overruled(self, history: list[Placed]) -> list[str]:
        """None: δ is what tells of wrong kinetics here."""
        return []


class HybridLuenberger(Blend):
    Options = Confidence
    Model = _Tuned
    with_sd = False

    def default_sigma(self, model: Placed) -> np.ndarray:
        """Three sd of the sample, and 2 % of the largest reading."""
        return np.hypot(3 * model.misfit.expected, 0.02 * model.misfit.largest)

    def patience(self, model: Placed) -> float:
        """A default τ is that of the poles alone, and the error of the start takes several to die out."""
        return self.options.tau or 5 * model.tau
