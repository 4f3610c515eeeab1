"""A hybrid Kalman–asymptotic observer.

Hulhoven and Bogaerts compare their hybrid full-horizon observer with one, and do not give its equations. This one is
built by analogy with the hybrid Luenberger observer: the equations of `blend`, with the correction of `ekf`. Its
covariance is δ times the filter's plus 1 − δ times the asymptotic observer's.
"""

import numpy as np

from fho.observers.blend import Blend, Confidence
from fho.observers.ekf import Ekf, Filtered, Start


class _Options(Confidence, Start):
    pass


class _Tuned(Ekf):
    Options = _Options
    honours = frozenset()


class HybridEkf(Blend):
    Options = _Options
    Model = _Tuned
    with_sd = True
    honours = frozenset({"lognormal", "correlations", "auto"})

    def default_sigma(self, model: Filtered) -> np.ndarray:
        """Three times the sd that the filter expects of the innovation."""
        return 3 * model.misfit.expected

    def patience(self, model: Filtered) -> float:
        """None by default: the filter's own sd allows for a bad start."""
        return self.options.tau or 0.0
