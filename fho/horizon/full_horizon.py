"""The full-horizon observer: the most likely initial state and parameters, given every sample so far.

Hulhoven and Bogaerts, "Hybrid full horizon-asymptotic observer for bioprocesses", equations 7 and 8, with priors:

    min ½ Σ ((y − h(ξ(t)))/σ)² + ½ Σ ((θ − guess)/sd)²    subject to    dξ/dt = K φ(ξ) − D ξ + u.

That cost is `Statement`. The other NLP methods change its terms or its horizon, and inherit the rest from here.
"""

from contextlib import suppress
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fho.errors import InputError, SolveError
from fho.horizon import verdict
from fho.horizon.fitting import Fitting, horizon_of
from fho.horizon.likelihood import log_likelihood
from fho.horizon.rows import columns_at, final_belief, unfitted_columns
from fho.nlp.ipopt import check_options
from fho.nlp.iterate import Iterate
from fho.nlp.outcome import Effort
from fho.nlp.problem import Transcription, Unknowns
from fho.nlp.refinement import settled
from fho.nlp.solution import Solution, UnfinishedError
from fho.nlp.statement import Settings, Statement
from fho.observers.estimator import Estimator, Fit, Progress, Row
from fho.observers.features import FEATURES
from fho.process.formulation import Formulation
from fho.process.priors import guessed_belief
from fho.process.uncertainty import Belief, Columns, belief_at, outputs_of
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples


class FullHorizon(Estimator):
    continuous: ClassVar[bool] = True
    honours = frozenset(FEATURES)

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.process.require_kinetics(name, ", or use a method without kinetics such as asymptotic or obe")
        require_noise(formulation, name)
        check_options(formulation.estimator.ipopt)
        self.statement = self.state_problem()
        self.fitting = Fitting(self.statement)
        self.effort = Effort()
        self.solution: Solution | None = None
        self.failure = ""  # why the last solve did not reach a minimum
        self._settings = self.first_settings()
        self._belief: Belief | None = None
        self._outputs = outputs_of(self.process)
        self.unguided = sum(not self.guided(unknown) for unknown in self.process.unknowns)
        self._waiting = False

    def state_problem(self) -> Statement:
        return Statement(self.process)

    def first_settings(self) -> Settings:
        return self.statement.settings()

    def guided(self, unknown: str) -> bool:
        """Whether the cost says something of an unknown before there are samples."""
        return self.process.quantities[unknown].sd is not None

    def warnings(self) -> list[str]:
        """The method's own."""
        return []

    def settings(self, evidence: Evidence) -> Settings:
        return self._settings

    def solve(self, evidence: Evidence, t: float, changed: float, progress: Progress) -> Solution:
        """For the evidence up to t. Raises SolveError on failure."""
        horizon = horizon_of(self.process, evidence.samples, evidence.schedule, t)
        return self.fitting.update(horizon, self.settings(evidence), evidence, self.effort, progress)

    def attempt(
        self, evidence: Evidence, t: float, changed: float, progress: Progress = lambda _: None
    ) -> tuple[Solution | None, str]:
        """The solution, or else the best fit if there is one, and the cause of the failure."""
        try:
            with self.effort.within(self.formulation.estimator.time_limit):
                return self.solve(evidence, t, changed, progress), ""
        except SolveError as error:
            return error.best if isinstance(error, UnfinishedError) else None, str(error)

    def columns(self, solution: Solution, evidence: Evidence, times: np.ndarray) -> Columns:
        return columns_at(solution, times)

    def belief(self, solution: Solution, evidence: Evidence) -> Belief:
        return final_belief(solution)

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        require_weights(evidence.samples, self.formulation)
        (self.solution, self.failure), self._belief = self.attempt(evidence, float(times[-1]), 0.0, progress), None
        if self.solution is None:
            return unfitted_columns(self.process, evidence.schedule, times)
        self._belief = self.belief(self.solution, evidence)
        return self.columns(self.solution, evidence, times)

    def guessed_iterate(self, evidence: Evidence, t: float) -> Iterate:
        """Integrated, if the guesses give a trajectory."""
        horizon = horizon_of(self.process, evidence.samples, evidence.schedule, t)
        unknowns = Unknowns.of(runs := [Transcription.coarse(self.statement, self.settings(evidence), horizon)])
        iterate = Iterate.at(unknowns, runs, unknowns.guess)
        with suppress(SolveError):
            iterate = settled(iterate)[0]
        return iterate

    def final_iterate(self, evidence: Evidence, t: float) -> Iterate:
        """The off-line NLP at its solution, or at the guesses if it has none."""
        require_weights(evidence.samples, self.formulation)
        solution = self.attempt(evidence, t, 0.0)[0]
        return solution.iterate if solution else self.guessed_iterate(evidence, t)

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        samples, spent = evidence.samples, self.effort.total
        require_weights(samples[samples.t.searchsorted(changed) :], self.formulation)
        self._waiting = len(samples) < self.unguided
        solution, self.failure = (None, "") if self._waiting else self.attempt(evidence, t, changed)
        self.solution = None if self.failure else solution  # a fit that has no minimum is worse than the prediction
        self._belief = self.belief(self.solution, evidence) if self.solution else self._predicted(evidence, t)
        status = {"iterations": self.effort.total - spent, "converged": self.solution is not None}
        return self.row(self._belief, evidence) | status | {"waiting": self._waiting}

    def row(self, belief: Belief, evidence: Evidence) -> Row:
        row = self._outputs.row(belief, evidence.schedule)
        for name, value, sd in zip(self.process.constants, belief.constants, belief.constant_sds, strict=True):
            row[name], row[f"{name}_sd"] = float(value), float(sd)
        return row

    def _predicted(self, evidence: Evidence, t: float) -> Belief:
        last = (
            guessed_belief(self.process, evidence.schedule) if self._waiting or self._belief is None else self._belief
        )
        try:
            return belief_at(self.process, last, evidence.schedule, t)
        except SolveError:
            return replace(last, t=t, state=last.state * np.nan)

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        """One solve at the last time gives all the rows."""
        last = self.advance(evidence, float(times[-1]), changed)
        if self.solution is None:
            earlier = unfitted_columns(self.process, evidence.schedule, times)
        else:
            earlier = self.columns(self.solution, evidence, times)
        rows = [last | {name: column[k].item() for name, column in earlier.items()} for k in range(len(times) - 1)]
        return [*(row | {"iterations": 0} for row in rows), last]

    def fit(self) -> Fit:
        effort = {"iterations": self.effort.total, "ipopt_iterations": self.effort.ipopt}
        fit = Fit(False, **effort, solver=self.formulation.estimator.solver, belief=self._belief)  # type: ignore[arg-type]
        if self.solution is None:
            return self._without_solution(fit)
        unknowns, correlation, warnings = verdict.of_run(self.solution, failure=self.failure)
        return replace(
            fit,
            converged=not self.failure,
            cost=self.solution.exact_cost,
            log_likelihood=self.log_likelihood(self.solution),
            warnings=(*warnings, *self.warnings()),
            unknowns=unknowns,
            correlation=correlation,
        )

    def log_likelihood(self, solution: Solution) -> float | None:
        return log_likelihood(solution)

    def last_values(self) -> np.ndarray | None:
        return self.fitting.last.values if self.fitting.last else None

    def _without_solution(self, fit: Fit) -> Fit:
        last, names = self.last_values(), self.process.unknowns
        values = zip(names, self.process.nominal(names) if last is None else last, strict=False)
        failure = verdict.failure(self.failure, "the guesses" if last is None else "a prediction")
        unknowns: verdict.Estimates = {
            x: (float(value), None) for x, value in values if x in self.formulation.quantities
        }
        return replace(fit, warnings=() if self._waiting else (failure,), unknowns=unknowns)


def require_noise(formulation: Formulation, method: str) -> None:
    for name, measurement in formulation.measurements.items():
        if not (measurement.sd or measurement.relative_sd or measurement.sd_column):
            raise InputError(f"measurements.{name}: {method} weights samples by their noise. Give an sd above 0.")


def require_weights(samples: Samples, formulation: Formulation) -> None:
    if not samples.sd.all():
        k = int(samples.sd.argmin())
        raise InputError(
            f"measurements.{list(formulation.measurements)[samples.channel[k]]}: the sample at t = {samples.t[k]:g} "
            "is 0, so relative_sd alone would make it exact. Add an sd."
        )
