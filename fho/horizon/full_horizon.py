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
from fho.horizon.rows import columns_at, final_belief, guessed_belief, unfitted_columns
from fho.nlp.descent import settle
from fho.nlp.problem import Problem
from fho.nlp.solve import Effort, Solution
from fho.nlp.statement import Settings, Statement
from fho.nlp.trajectory import Trajectory
from fho.observers.estimator import Estimator, Fit, Progress, Row
from fho.process.formulation import Formulation
from fho.process.uncertainty import Belief, Columns, belief_at, outputs_of
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples


class FullHorizon(Estimator):
    continuous: ClassVar[bool] = True

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.process.require_kinetics(name, ", or use a method without kinetics such as asymptotic or obe")
        require_noise(formulation, name)
        self.statement = self.state_problem()
        self.fitting = Fitting(self.statement)
        self.effort = Effort()
        self.solution: Solution | None = None
        self._settings = self.first_settings()
        self._belief: Belief | None = guessed_belief(self.process)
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

    def solve(
        self, evidence: Evidence, t: float, changed: float, progress: Progress = lambda _: None
    ) -> Solution | None:
        """The solution for the evidence up to t, or None with the cause in `self.fitting.failure`."""
        horizon = horizon_of(self.process, evidence.samples, evidence.schedule, t)
        return self.fitting.update(horizon, self.settings(evidence), evidence, self.effort, progress)

    def columns(self, solution: Solution, evidence: Evidence, times: np.ndarray) -> Columns:
        return columns_at(solution, times)

    def belief(self, solution: Solution, evidence: Evidence) -> Belief:
        return final_belief(solution)

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        require_weights(evidence.samples, self.formulation)
        self.solution, self._belief = self.solve(evidence, float(times[-1]), 0.0, progress), None
        if self.solution is None:
            return unfitted_columns(self.process, evidence.schedule, times)
        self._belief = self.belief(self.solution, evidence)
        return self.columns(self.solution, evidence, times)

    def guessed_problem(self, evidence: Evidence, t: float) -> Problem:
        horizon = horizon_of(self.process, evidence.samples, evidence.schedule, t)
        return Problem([Trajectory(self.statement, self.settings(evidence), horizon)])

    def final_problem(self, evidence: Evidence, t: float) -> Problem:
        """The off-line NLP at its solution, or at the guesses if it has none."""
        require_weights(evidence.samples, self.formulation)
        if solution := self.solve(evidence, t, 0.0):
            return solution.problem
        problem = self.guessed_problem(evidence, t)
        with suppress(SolveError):
            settle(problem, 1.0)
        return problem

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        samples, spent = evidence.samples, self.effort.total
        require_weights(samples[samples.t.searchsorted(changed) :], self.formulation)
        self._waiting = len(samples) < self.unguided
        self.solution = None if self._waiting else self.solve(evidence, t, changed)
        if self.solution is None:
            self._belief = self._predicted(evidence, t)
        else:
            self._belief = self.belief(self.solution, evidence)
        status = {"iterations": self.effort.total - spent, "converged": self.solution is not None}
        return self.row(self._belief, evidence) | status | {"waiting": self._waiting}

    def row(self, belief: Belief, evidence: Evidence) -> Row:
        row = self._outputs.row(belief, evidence.schedule)
        for name, value, sd in zip(self.process.constants, belief.constants, belief.constant_sds, strict=True):
            row[name], row[f"{name}_sd"] = float(value), float(sd)
        return row

    def _predicted(self, evidence: Evidence, t: float) -> Belief:
        last = guessed_belief(self.process) if self._waiting or self._belief is None else self._belief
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
        if self.solution is None:
            return self._without_solution()
        unknowns, correlation, warnings = verdict.of_run(self.solution)
        warnings += self.warnings()
        return Fit(
            True,
            self.effort.total,
            self.solution.exact_cost,
            None,
            tuple(warnings),
            unknowns,
            correlation,
            self._belief,
        )

    def _without_solution(self) -> Fit:
        problem, names = self.fitting.good.problem if self.fitting.good else None, self.process.unknowns
        values = problem.values[: len(names)] if problem else self.process.nominal(names)
        failure = verdict.failure(self.fitting.failure, "a prediction" if problem else "the guesses")
        unknowns = {name: (float(value), None) for name, value in zip(names, values, strict=True)}
        warnings = () if self._waiting else (failure,)
        return Fit(False, self.effort.total, warnings=warnings, unknowns=dict(unknowns), belief=self._belief)


def require_noise(formulation: Formulation, method: str) -> None:
    for name, measurement in formulation.measurements.items():
        if not measurement.sd and not measurement.relative_sd:
            raise InputError(f"measurements.{name}: {method} weights samples by their noise. Give an sd above 0.")


def require_weights(samples: Samples, formulation: Formulation) -> None:
    if not samples.sd.all():
        k = int(samples.sd.argmin())
        raise InputError(
            f"measurements.{list(formulation.measurements)[samples.channel[k]]}: the sample at t = {samples.t[k]:g} "
            "is 0, so relative_sd alone would make it exact. Add an sd."
        )
