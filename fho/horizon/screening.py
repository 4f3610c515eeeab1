"""The hybrid's asymptotic observer, which must not follow a sample that the full horizon has found to be stray."""

from dataclasses import replace

import numpy as np

from fho.observers.asymptotic import Asymptotic, Observed
from fho.runs.evidence import Evidence
from fho.runs.samples import Key


class ScreenedObserver:
    """It is brought up to date only when it is asked, which at δ = 1 it never is."""

    def __init__(self, observer: Asymptotic) -> None:
        self.observer, self.look_ahead = observer, False
        self._changed = 0.0  # the earliest change that the observer has not been told of
        self._strays: frozenset[Key] = frozenset()

    def forget(self, since: float) -> None:
        self._changed = min(self._changed, since)

    def set_aside(self, strays: frozenset[Key]) -> None:
        self.forget(min((t for t, _, _ in strays ^ self._strays), default=np.inf))
        self._strays = strays

    def sound(self, evidence: Evidence) -> Evidence:
        samples = evidence.samples
        return replace(evidence, samples=samples[~samples.among(self._strays)]) if self._strays else evidence

    def at(self, evidence: Evidence, t: float) -> Observed:
        history = self.observer.history
        changed, self._changed = min(self._changed, t if history and t < history[-1].t else np.inf), np.inf
        return self.observer.state_at(self.sound(evidence), t, changed, self.look_ahead)
