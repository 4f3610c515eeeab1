"""One NLP, kept alive while its run grows."""

from collections.abc import Mapping

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.problem import Problem
from fho.nlp.search import near_guesses, plausible_cost, search
from fho.nlp.solve import Effort, Solution, solve, tidy
from fho.nlp.starts import observer_start
from fho.nlp.statement import Settings, Statement
from fho.nlp.trajectory import Horizon, Trajectory
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.schedule import Schedule
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

MAX_DRIFT_EDGES = 200  # per measurement


def horizon_of(
    process: Process, samples: Samples, schedule: Schedule, end: float, after: float | None = None
) -> Horizon:
    """From 0, or from just after a time whose own samples are already counted."""
    start = after or 0.0
    inside = samples.between(-np.inf if after is None else after, end)
    fixed = schedule.breaks_within(start, end)
    if process.drifting:
        # The most likely drift has a corner at each sample. Past the limit, it is smooth across a few.
        earlier = np.bincount(samples.channel[: samples.t.searchsorted(start)], minlength=len(process.measurements))
        tracks = [inside.t[inside.channel == channel] for channel in range(len(earlier))]
        strides = [mesh.thin(len(t), MAX_DRIFT_EDGES) for t in tracks]
        corners = (t[-skip % stride :: stride] for t, skip, stride in zip(tracks, earlier, strides, strict=True))
        fixed = np.unique(np.concatenate([fixed, *corners]))
    return Horizon(start, end, inside, schedule, fixed)


class Fitting:
    """Solves warm from the last solution, and searches afresh if that fails or the fit has become much worse."""

    def __init__(self, statement: Statement, search_widely: bool = True) -> None:
        self.statement, self.search_widely = statement, search_widely
        self.good: Solution | None = None  # the last solution that there was
        self.failure = ""
        self._searched = 0.0  # the cost when other starts were last tried

    def afresh(self) -> "Fitting":
        return Fitting(self.statement, self.search_widely)

    def update(
        self,
        horizon: Horizon,
        settings: Settings,
        evidence: Evidence,
        effort: Effort,
        progress: Progress = lambda _: None,
        start: Mapping[str, float] | None = None,
    ) -> Solution | None:
        """`start` replaces guesses as first values. Returns None on failure, with the cause in `failure`."""
        solution = self._warm(horizon, settings, effort, start or {}) if self.good else None
        if solution is None or self._suspect(solution):
            problem = Problem([Trajectory(self.statement, settings, horizon)])
            try:
                starts = self._starts(problem, evidence, start or {}, solution is None)
                solution = search(problem, starts, effort, solution, progress, self.search_widely)
            except SolveError as error:
                self.failure = str(error)
            self._searched = solution.cost if solution else 0.0
        if solution is not None:
            self.good = solution = near_guesses(solution, effort)
        return solution

    def _suspect(self, solution: Solution) -> bool:
        return solution.cost > 1.5 * self._searched and solution.cost > plausible_cost(solution.problem)

    def _warm(
        self, horizon: Horizon, settings: Settings, effort: Effort, start: Mapping[str, float]
    ) -> Solution | None:
        assert self.good is not None
        problem = self.good.problem.snapshot()
        trajectory = problem.trajectories[0]
        try:
            if settings is not trajectory.settings:
                trajectory.set(settings)
                problem.place(problem.named(start) if horizon.start > trajectory.horizon.start else problem.values)
            trajectory.extend(horizon)
            tidy(problem)
            return solve(problem, effort, continued=True)
        except SolveError:
            return None

    def _starts(self, problem: Problem, evidence: Evidence, start: Mapping[str, float], lost: bool) -> list[np.ndarray]:
        starts = [problem.named(start)]
        if not problem.trajectories[0].horizon.start and (observed := observer_start(evidence)):
            starts.insert(0, problem.named({**start, **observed}))
        return [*starts, self.good.problem.values] if self.good and lost else starts
