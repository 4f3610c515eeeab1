"""One NLP, kept alive while its run grows."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from fho.errors import SolveError
from fho.horizon.laplace import with_drift_integrated
from fho.nlp import mesh
from fho.nlp.extension import extended
from fho.nlp.iterate import Iterate
from fho.nlp.observer_start import observer_start
from fho.nlp.outcome import Effort
from fho.nlp.plausibility import plausible
from fho.nlp.problem import Horizon, Transcription, Unknowns
from fho.nlp.search import near_guesses, search
from fho.nlp.solution import Solution
from fho.nlp.solve import solve
from fho.nlp.statement import Settings, Statement
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.schedule import Schedule
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

MAX_CORNERS = 200  # of the drift, for each measurement: past this, it is smooth across a few samples
WORSENED = 1.5  # the growth in cost after which a suspect fit is searched again


def corners(process: Process, samples: Samples) -> list[np.ndarray]:
    """For each measurement, the times at which the most likely drift has a corner.

    That is at every sample, but those within one `correlation_time` count as one, and share an element.
    """
    tracks = []
    for channel, measurement in enumerate(process.formulation.measurements.values()):
        t = samples.t[samples.channel == channel]
        cells = t // measurement.correlation_time if measurement.correlation_time else t
        tracks.append(t[np.diff(cells, prepend=-np.inf) > 0])
    return tracks


def horizon_of(
    process: Process,
    samples: Samples,
    schedule: Schedule,
    end: float,
    after: float | None = None,
    most: int = MAX_CORNERS,
) -> Horizon:
    """From 0, or from just after a time whose own samples are already counted."""
    start = after or 0.0
    fixed = [schedule.breaks_within(start, end)]
    for t in corners(process, samples) if process.drifting else ():
        first, last = t.searchsorted([start, end], "right")
        stride = mesh.thin(int(last - first), most)
        fixed.append(t[first + -first % stride : last : stride])
    inside = samples.between(-np.inf if after is None else after, end)
    return Horizon(start, end, inside, schedule, np.unique(np.concatenate(fixed)) if len(fixed) > 1 else fixed[0])


class Fitting:
    """Solves warm from the last solution, and searches afresh if that fails or the fit has become much worse."""

    def __init__(self, statement: Statement, search_widely: bool = True) -> None:
        self.statement, self.search_widely = statement, search_widely
        self.last: Iterate | None = None  # of the last solution that there was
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
    ) -> Solution:
        """`start` replaces guesses as first values. Raises SolveError on failure."""
        solution = None
        if self.last:
            with suppress(SolveError):
                solution = solve(extended(self.last, horizon, settings, self.last.values), effort)
        if not solution or (
            solution.cost > WORSENED * self._searched and not plausible(solution.iterate, solution.cost)
        ):
            runs = [Transcription.coarse(self.statement, settings, horizon)]
            unknowns, start = Unknowns.of(runs), start or {}
            starts = [self.last.values] if self.last and not solution else []
            if not horizon.start and (observed := observer_start(evidence)):
                starts.append(unknowns.named({**start, **observed}))
            try:
                solution = search(
                    unknowns, runs, [*starts, unknowns.named(start)], effort, solution, progress, self.search_widely
                )
            except SolveError:
                if solution is None:
                    raise
            self._searched = solution.cost
        solution = with_drift_integrated(near_guesses(solution, effort), effort)
        self.last = solution.iterate
        return solution
