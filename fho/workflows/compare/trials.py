"""The unit of work in a comparison: some methods on one run. Little comes back, so a long study stays small."""

import time
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fho.errors import InputError, SolveError
from fho.process.formulation import Formulation
from fho.process.symbolic import ENGINE_LOCK
from fho.report.framing import outline
from fho.report.study import Curve
from fho.runs.run import Run
from fho.workflows.compare.scoring import METRICS, against_samples, against_truth, score
from fho.workflows.estimate import estimate_case
from fho.workflows.loading import Case, case_of
from fho.workflows.methods import method_class
from fho.workflows.parallel import DIED
from fho.workflows.result import Result
from fho.workflows.simulate import draw_run, planned_runs

DRAWN_POINTS = 400


@dataclass(frozen=True)
class Replicate:
    """A run that is simulated where it is needed."""

    formulation: Formulation
    seed: int
    held_out: tuple[str, ...]

    def draw(self, online: bool) -> tuple[Case, pd.DataFrame]:
        _, formulation = planned_runs(self.formulation)[0]
        truth, columns = draw_run(formulation, np.random.default_rng(self.seed))
        return case_of(formulation, Run("simulation", columns), self.held_out, online), truth


@dataclass(frozen=True)
class Trial:
    run: str
    source: Case | Replicate
    methods: tuple[str, ...]
    variables: tuple[str, ...]
    online: bool
    drawn: bool  # its trajectories go in the report


@dataclass(frozen=True, slots=True)
class Attempt:
    """One method on one run."""

    method: str
    run: str
    metrics: np.ndarray  # variables × METRICS
    seconds: float = np.nan
    failure: str | None = None
    failed_steps: int = 0
    curves: dict[str, tuple[Curve, Curve]] = field(default_factory=dict)  # by variable: reference and estimate


def run_trial(trial: Trial) -> list[Attempt]:
    try:
        case, truth = (trial.source, None) if isinstance(trial.source, Case) else trial.source.draw(trial.online)
    except (InputError, SolveError) as error:
        return [_failed(trial, method, f"the plant could not be simulated: {error}") for method in trial.methods]
    return [_attempt(trial, method, case, truth) for method in trial.methods]


def lost_trial(trial: Trial) -> list[Attempt]:
    return [_failed(trial, method, DIED) for method in trial.methods]


def _failed(trial: Trial, method: str, reason: str, seconds: float = np.nan) -> Attempt:
    return Attempt(method, trial.run, np.full((len(trial.variables), len(METRICS)), np.nan), seconds, reason)


def _attempt(trial: Trial, method: str, case: Case, truth: pd.DataFrame | None) -> Attempt:
    try:
        method_class(method)  # neither its import nor the wait for another thread is the method's time
        with ENGINE_LOCK:
            start = time.perf_counter()
            result = estimate_case(case, method, trial.online)
            seconds = time.perf_counter() - start
        if not result.summary["converged"]:
            return _failed(trial, method, " ".join(["did not converge.", *result.summary["warnings"][:2]]), seconds)
        return _scored(trial, method, result, truth, seconds)
    except Exception as error:  # whatever went wrong, the other attempts are still worth having
        named = "" if isinstance(error, InputError | SolveError) else f"{type(error).__name__}: "
        return _failed(trial, method, f"{named}{error}"[:1000])


def _scored(trial: Trial, method: str, result: Result, truth: pd.DataFrame | None, seconds: float) -> Attempt:
    metrics, curves, states = [], {}, result.states
    dense = states if result.curves is None else result.curves
    for name in trial.variables:
        if truth is None:
            pairs = against_samples(result, name)
            column = result.formulation.measurements[name].expression.text.strip()
        else:
            pairs, column = against_truth(result, truth, name), name
        metrics.append(score(pairs, result.formulation.estimator.confidence))
        if trial.drawn:
            estimate = (dense["t"], dense[column]) if column in dense else (pairs.t, pairs.estimate)
            curves[name] = _thinned(pairs.t, pairs.reference), _thinned(*estimate)
    failed_steps = int((~states["converged"] & ~states["waiting"]).sum()) if trial.online else 0
    return Attempt(method, trial.run, np.array(metrics), seconds, None, failed_steps, curves)


def _thinned(t: np.ndarray, y: np.ndarray) -> Curve:
    t, y = np.asarray(t, float), np.asarray(y, float)
    rows = outline(t, [y], DRAWN_POINTS)
    return t[rows], y[rows]
