"""The on-line rows of an estimator, and the verdict on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.observers.estimator import Estimator, Fit, Row
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.schedule import Schedule
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence
from fho.workflows.methods import make_estimator
from fho.workflows.online.revisions import Hindsight, first_revision

_DEFAULTS = {"delta": np.nan, "iterations": 0, "converged": True, "waiting": False}


class Tracker:
    """Holds every method to one rule: its state is that of a fresh estimator that is given the latest evidence."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, f = estimator, estimator.formulation
        for name in sorted({*f.quantities, *f.definitions, *f.reactions} & _DEFAULTS.keys() - {"delta"}):
            raise InputError(f'on-line rows have a column "{name}" of their own. Rename {name} in the formulation.')
        self.steps = self.iterations = 0
        self._failed: list[float] = []
        self._waited: list[float] = []
        self._waiting = False
        self._known: Evidence | None = None  # what the latest row was made from
        self._t = 0.0
        self._fit: Fit | None = None

    def advance(self, evidence: Evidence, t: float, changed: float = np.inf) -> Row:
        """The row at t, from evidence that ends there.

        What has changed since the last row is found here. `changed` can only reach further back, or tell an estimator
        that was restored from a checkpoint where its news begins.
        """
        with ENGINE_LOCK:
            estimate = self.estimator.advance(Hindsight.of(evidence), t, self._news(evidence, t, changed))
        return self._record(evidence, t, estimate)

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float = np.inf) -> list[Row]:
        """A row for each of several times. An NLP method takes them from one solve, so they share its data."""
        times = np.asarray(times, dtype=float)
        with ENGINE_LOCK:
            estimates = self.estimator.catch_up(Hindsight.of(evidence), times, self._news(evidence, times[0], changed))
        return [self._record(evidence, t, estimate) for t, estimate in zip(times.tolist(), estimates, strict=True)]

    def attempt(self, evidence: Evidence, t: float) -> Row:
        """`advance`, or an InputError that leaves all as it was. It also refuses what would stop every later step."""
        changed = self._news(evidence, t, np.inf)
        with ENGINE_LOCK:
            try:
                estimate = self.estimator.advance(Hindsight.of(evidence), t, changed)
                _require_broth(self.estimator.process, evidence.schedule, t, estimate)
            except InputError:
                self._take_back(changed)
                raise
        return self._record(evidence, t, estimate)

    def _news(self, evidence: Evidence, t: float, changed: float) -> float:
        if self._known is None:
            return changed if changed < np.inf else 0.0
        return min(first_revision(self._known, evidence), changed, float(t))

    def _take_back(self, changed: float) -> None:
        """An estimator cannot go back in time, so a new one takes over, with the arrival costs that still hold."""
        spoilt, self.estimator = self.estimator, make_estimator(self.estimator.formulation, self.estimator.name)
        if self._known is not None:
            sound = [anchor for anchor in anchors_of(spoilt)[1:] if anchor.seen < changed and anchor.seen <= self._t]
            self.estimator.advance(Hindsight.of(self._known), self._t, hand_over(self.estimator, sound))

    def _record(self, evidence: Evidence, t: float, estimate: Row) -> Row:
        self._known, self._t, self._fit = evidence, t, None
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
            fit = self._fit = self._fit or self.estimator.fit()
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


def anchors_of(estimator: Estimator) -> list[Any]:
    """The arrival costs of `moving-horizon`, the first being its priors. Other methods have none.

    With "auto" sizes, they are those of the method inside.
    """
    return getattr(getattr(estimator, "inner", estimator), "anchors", [])


def hand_over(estimator: Estimator, anchors: Sequence[Any]) -> float:
    """Give a new estimator another's arrival costs. Returns the first time that is news to it."""
    anchors_of(estimator).extend(anchors)
    return float(np.nextafter(anchors[-1].seen, np.inf)) if anchors else 0.0


def _require_broth(process: Process, schedule: Schedule, t: float, row: Row) -> None:
    """A row comes before the event at its own time, so the estimator has not yet met that event."""
    volumes = schedule.volumes_at(np.array([t]))[0]
    if process.volume is None or not volumes.any():
        return
    state, constants = (
        [np.float64(row.get(name, process.quantities[name].nominal)) for name in names]
        for names in (process.states, process.constants)
    )
    with np.errstate(all="ignore"):
        point = Point(NUMPY, t, state, constants, list(schedule.signals_at(np.array([t]))[0][0]))
        left = process.balances(point).after("V", row["V"], list(volumes))
    if left <= 0:
        raise InputError(
            f"update at t = {t:g}: what is withdrawn empties the reactor, which holds {row['V']:g}. Give every volume "
            "in the unit of reactor.volume."
        )
