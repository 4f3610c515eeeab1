"""The on-line rows of an estimator, and the verdict on them."""

from dataclasses import replace

import numpy as np

from fho.errors import InputError
from fho.observers.estimator import Estimator, Fit, Row
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence

_DEFAULTS = {"delta": np.nan, "iterations": 0, "converged": True, "waiting": False}


class Tracker:
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, f = estimator, estimator.formulation
        for name in sorted({*f.quantities, *f.definitions, *f.reactions} & _DEFAULTS.keys() - {"delta"}):
            raise InputError(f'on-line rows have a column "{name}" of their own. Rename {name} in the formulation.')
        self.steps = self.iterations = 0
        self._failed: list[float] = []
        self._waited: list[float] = []
        self._waiting = False

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        with ENGINE_LOCK:
            return self._record(t, self.estimator.advance(evidence, t, changed))

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        """A row for each of several times. An NLP method takes them from one solve, so they share its data."""
        times = np.asarray(times, dtype=float)
        with ENGINE_LOCK:
            estimates = self.estimator.catch_up(evidence, times, changed)
        return [self._record(t, estimate) for t, estimate in zip(times.tolist(), estimates, strict=True)]

    def _record(self, t: float, estimate: Row) -> Row:
        row = {"t": t, **estimate}
        for name, default in _DEFAULTS.items():
            row[name] = row.pop(name, default)
        self.steps += 1
        self.iterations += row["iterations"]
        self._waiting = row["waiting"]
        if not row["converged"]:
            (self._waited if row["waiting"] else self._failed).append(t)
        return row

    def fit(self) -> Fit:
        """The run has converged if its last row has. Earlier failures are marked in their rows and counted here."""
        with ENGINE_LOCK:
            fit = self.estimator.fit()
        warnings = list(fit.warnings)
        if self._failed:
            times = ", ".join(f"{t:g}" for t in self._failed[:5]) + ", …" * (len(self._failed) > 5)
            warnings.append(
                f"{len(self._failed)} of {self.steps} steps failed (t = {times}). Their rows hold the prediction "
                "and have converged = False."
            )
        if self._waited:
            warnings.append(
                f"The rows up to and including t = {self._waited[-1]:g} had too few samples for the unknowns. They "
                "stay at the guesses, and have waiting = True."
            )
        return replace(
            fit, converged=fit.converged and not self._waiting, iterations=self.iterations, warnings=tuple(warnings)
        )
