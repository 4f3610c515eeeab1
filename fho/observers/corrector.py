"""What the observers with a kinetic model share: predict by the model, then correct by the samples."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, TypeVar

import casadi as ca
import numpy as np

from fho.errors import InputError, SolveError
from fho.observers.estimator import Fit, Row
from fho.observers.recursion import Recursion, initial_values, row_of, within_bounds
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.symbolic import Batch, column
from fho.process.uncertainty import Belief
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

LOST = 3  # samples of one measurement in a row that the estimate misses altogether
OFTEN = 0.05  # of the sample times in the second half of a run


class Tangent(NamedTuple):
    """A process at one point. Slopes are in its states, then its constants."""

    readings: np.ndarray
    output: np.ndarray  # C
    change: np.ndarray
    system: np.ndarray  # A


@lru_cache(maxsize=64)
def _tangent_of(process: Process) -> Batch:
    point, arguments = process.symbolic()
    variables, readings, change = ca.vertcat(*arguments[1:3]), process.measured(point), process.derivatives(point)
    output, system = (ca.jacobian(column(part), variables) for part in (readings, change))
    return Batch(arguments, [readings, output, change, system])


@dataclass(frozen=True)
class Misfit:
    """How each measurement has fared, by channel."""

    innovation: np.ndarray  # the latest y − ŷ, before the correction
    expected: np.ndarray  # its sd, if the model is right
    largest: np.ndarray  # |y| so far
    missed: np.ndarray  # the latest samples in a row that the corrected estimate was nowhere near
    count: np.ndarray
    sampled: np.ndarray  # when, or NaN
    gap: np.ndarray  # the usual time between samples, or NaN

    @classmethod
    def fresh(cls, channels: int) -> "Misfit":
        return cls(*np.zeros((5, channels)), *np.full((2, channels), np.nan))

    def seeing(self, t: float, samples: Samples) -> "Misfit":
        largest, sampled, gap, own = self.largest.copy(), self.sampled.copy(), self.gap.copy(), samples.channel
        np.maximum.at(largest, own, np.abs(samples.values))
        latest = t - sampled[own]
        # A geometric mean with a short memory: one night without samples is not the new sampling period.
        gap[own] = np.where(np.isnan(gap[own]), latest, gap[own] ** 0.75 * latest**0.25)
        sampled[own] = t
        return replace(self, largest=largest, count=self.count + (sampled == t), sampled=sampled, gap=gap)

    def judging(self, samples: Samples, before: np.ndarray, after: np.ndarray, expected: np.ndarray) -> "Misfit":
        """With one sample for each channel, and what the estimate would read before and after its correction."""
        innovation, sd, missed, own = self.innovation.copy(), self.expected.copy(), self.missed.copy(), samples.channel
        innovation[own], sd[own] = samples.values - before[own], expected
        far = np.abs(samples.values - after[own]) > 0.5 * self.largest[own] + 5 * samples.noise
        # So wide a miss, once under way, means that the estimate had strayed even if the sample now pulls it back.
        strayed = (np.abs(innovation[own]) > self.largest[own] + 5 * expected) & (self.count[own] > 2 * LOST)
        missed[own] = np.maximum((missed[own] + 1) * far, LOST * strayed)
        return replace(self, innovation=innovation, expected=sd, missed=missed)


@dataclass(frozen=True)
class Corrected:
    belief: Belief
    predicted: np.ndarray  # the state before the samples at t
    misfit: Misfit

    @property
    def t(self) -> float:
        return self.belief.t

    @property
    def lost(self) -> bool:
        return bool((self.misfit.missed >= LOST).any())


State = TypeVar("State", bound=Corrected)


class Corrector(Recursion[State]):
    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.process.require_kinetics(name, ", or use asymptotic or obe")
        if not formulation.measurements:
            raise InputError(f"{name} needs a measurement to correct its model by. Measure something.")
        self.names = (*self.process.states, *self.process.constants)
        quantities = [self.process.quantities[name] for name in self.names]
        self.lowest, self.highest, self.doubts = np.array([(q.min, q.max, q.doubt) for q in quantities]).T

    @abstractmethod
    def initial(self) -> State:
        """The state from the values and guesses alone."""

    @abstractmethod
    def predict(self, belief: Belief, t: float, evidence: Evidence) -> Belief: ...

    @abstractmethod
    def correct(self, state: State, samples: Samples, evidence: Evidence) -> State:
        """By the samples at the state's time, among which there may be replicates."""

    @abstractmethod
    def warnings(self, history: list[State]) -> list[str]: ...

    def start(self, samples: Samples, evidence: Evidence) -> State:
        return self._taking(self.initial(), samples, evidence)

    def step(self, state: State, t: float, samples: Samples, evidence: Evidence) -> State:
        belief = self.predict(state.belief, t, evidence)
        return self._taking(replace(state, belief=belief, predicted=belief.state), samples, evidence)

    def _taking(self, state: State, samples: Samples, evidence: Evidence) -> State:
        if not len(samples):
            return state
        return self.correct(replace(state, misfit=state.misfit.seeing(state.t, averaged(samples))), samples, evidence)

    def tangent(self, belief: Belief, evidence: Evidence) -> Tangent:
        signals = evidence.schedule.signals_at(np.array([belief.t]))[0]
        parts = [part[0] for part in _tangent_of(self.process)(1, belief.t, belief.state, belief.constants, signals)]
        if belief.t > 0 and not np.isfinite(parts[2]).all():
            raise SolveError(f"the balances have no finite value at t = {belief.t:g}")
        readings, *slopes = parts
        return Tangent(readings, *(np.where(np.isfinite(part), part, 0.0) for part in slopes))

    def inside(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """A correction that would cross a bound stops short of it, since a rate law may be blind on the bound."""
        bounded = np.clip(new, self.lowest[: len(new)], self.highest[: len(new)])
        inner = np.clip(old, self.lowest[: len(new)], self.highest[: len(new)])
        return np.where(bounded == new, new, bounded + 0.1 * (inner - bounded))

    def row(self, state: State, evidence: Evidence) -> Row:
        return row_of(self.process, state.belief, evidence) | {"converged": not state.lost}

    def conclude(self, state: State) -> Fit:
        return self.conclusions(self.history, state)

    def conclusions(self, history: list[State], state: State) -> Fit:
        warnings = self.warnings(history)
        if lost := [past for past in history if past.lost]:
            names = np.array(self.process.measurements)[np.any([past.misfit.missed >= LOST for past in lost], axis=0)]
            warnings.append(
                f"{self.name} had diverged at {len(lost)} of {len(history)} sample times, from t = {lost[0].t:g} to "
                f"{lost[-1].t:g}: it was nowhere near the samples of {', '.join(names)}. Improve the model or the "
                "guesses, or use full-horizon."
            )
        # Meeting the last few samples does not make good an estimate that was lost long after its start.
        late = [past.lost for past in history if past.t > state.t / 2]
        converged = not state.lost and sum(late) <= OFTEN * len(late)
        unknowns, belief = initial_values(self.process, history[0].belief), within_bounds(self.process, state.belief)
        return Fit(converged=converged, warnings=tuple(warnings), unknowns=unknowns, belief=belief)


def averaged(samples: Samples) -> Samples:
    """Replicates as one sample."""
    channel, group, count = np.unique(samples.channel, return_inverse=True, return_counts=True)
    if len(channel) == len(samples):
        return samples
    exact = np.bincount(group, samples.sd == 0)[group] > 0
    weights = np.where(exact, samples.sd == 0, 1 / np.where(exact, 1.0, samples.sd) ** 2)
    weights /= np.bincount(group, weights)[group]
    noise, sd = (np.sqrt(np.bincount(group, (weights * part) ** 2)) for part in (samples.noise, samples.sd))
    values, widening = (np.bincount(group, weights * part) for part in (samples.values, samples.widening))
    return Samples(samples.t[: len(count)], channel, values, noise, sd, np.zeros(len(count)), widening)
