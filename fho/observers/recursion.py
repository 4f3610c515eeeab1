"""Runs an observer that is written as pure functions of its state: off-line, on-line and with late samples."""

from abc import abstractmethod
from bisect import bisect_left
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from fho.errors import SolveError
from fho.observers.estimator import Estimator, Fit, Progress, Row, stack
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.uncertainty import Belief, Columns, outputs_of
from fho.runs.evidence import Evidence
from fho.runs.samples import NO_SAMPLES, Samples


class Timed(Protocol):
    @property
    def t(self) -> float: ...


State = TypeVar("State", bound=Timed)


class Recursion(Estimator, Generic[State]):
    """The state is frozen. It moves from stop to stop, the stops being the sample and event times.

    A row between stops is a step that is thrown away, so the rows that are asked for never change the estimate.
    On-line, the evidence given to a step ends at its time. Off-line it is whole, and a step may look ahead.
    """

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.history: list[State] = []
        self._latest: State | None = None
        self._failure = ""
        self._impasse = np.inf  # the stop that cannot be reached. Only news from up to then is worth another try.

    @abstractmethod
    def start(self, samples: Samples, evidence: Evidence) -> State:
        """The state at t = 0, with the samples taken then."""

    @abstractmethod
    def step(self, state: State, t: float, samples: Samples, evidence: Evidence) -> State:
        """Apply any event at `state.t`, move on to t, and take in the samples there. May raise SolveError."""

    @abstractmethod
    def row(self, state: State, evidence: Evidence) -> Row: ...

    @abstractmethod
    def conclude(self, state: State) -> Fit: ...

    def state_at(self, evidence: Evidence, t: float, changed: float = np.inf, look_ahead: bool = False) -> State:
        def seen(stop: float) -> Evidence:
            return evidence if look_ahead or stop == t else evidence.upto(stop)

        del self.history[bisect_left(self.history, changed, key=lambda state: state.t) :]
        if not self.history:
            self.history.append(self.start(evidence.samples.at(0.0), seen(0.0)))
        state, events = self.history[-1], evidence.schedule.event_times
        stops = {
            stop
            for times in (evidence.samples.t, events)
            for stop in times[times.searchsorted(state.t, "right") : times.searchsorted(t, "right")].tolist()
        }
        for stop in sorted(stops):
            try:
                state = self.step(state, stop, evidence.samples.at(stop), seen(stop))
            except SolveError:
                self._impasse = stop
                raise
            self.history.append(state)
        return state if state.t == t else self.step(state, t, NO_SAMPLES, evidence)

    def _row_at(self, evidence: Evidence, t: float, changed: float, look_ahead: bool) -> Row:
        if changed <= self._impasse:
            self._failure, self._impasse = "", np.inf
            try:
                self._latest = self.state_at(evidence, t, changed, look_ahead)
                return self.row(self._latest, evidence)
            except SolveError as error:
                self._latest, self._failure = self.history[-1], str(error)
        return dict.fromkeys(self.row(self.history[0], evidence), np.nan) | {"converged": False}

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        return self._row_at(evidence, t, changed, look_ahead=False)

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        rows = []
        for k, t in enumerate(times.tolist()):
            rows.append(self._row_at(evidence, t, np.inf if k else 0.0, look_ahead=True))
            progress((k + 1) / len(times))
        bookkeeping = ("converged", "iterations", "waiting")
        return {name: column for name, column in stack(rows).items() if name not in bookkeeping}

    def fit(self) -> Fit:
        fit = self.conclude(self._latest or self.history[0])
        if not self._failure:
            return fit
        failure = (
            f"{self.name} failed: {self._failure}. Later rows are empty. Try other guesses, slower tuning or "
            "full-horizon, and run `fho check` on the formulation."
        )
        return replace(fit, converged=False, warnings=(failure, *fit.warnings), belief=None)


def initial_values(process: Process, first: Belief) -> dict[str, tuple[float, float | None]]:
    """The value and sd of each guessed state in the row at t = 0, which a recursion never revises."""
    sds = None if first.covariance is None else np.sqrt(np.maximum(first.covariance.diagonal(), 0.0)).tolist()
    return {
        name: (float(first.state[i]), None if sds is None else sds[i])
        for i, name in enumerate(process.states)
        if name in process.unknowns and name not in process.formulation.parameters
    }


def within_bounds(process: Process, belief: Belief) -> Belief:
    quantities = [process.quantities[name] for name in process.states]
    state = [min(max(x, q.min), q.max) for x, q in zip(belief.state.tolist(), quantities, strict=True)]
    return replace(belief, state=np.array(state, dtype=float))


def row_of(process: Process, belief: Belief, evidence: Evidence) -> Row:
    """Noise can carry an estimate below zero, where a rate law may have a pole: what is derived reads it as zero."""
    row = outputs_of(process).row(within_bounds(process, belief), evidence.schedule)
    return row | dict(zip(process.states, belief.state.tolist(), strict=True))
