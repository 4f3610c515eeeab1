"""Moving-horizon estimation: the recent samples in full, and all earlier ones as an arrival cost.

With u the unknowns (the initial state and the parameters), what left the window is kept as

    arrival = c + gᵀ (u − ū) + ½ (u − ū)ᵀ H (u − ū) + ½ vᵀ v,        ξ(start) = ξ̄ + Φ (u − ū) + L v,

where L v is what drift has added. The terms come from eliminating the dropped elements from the Gauss–Newton
problem, so each sample is counted once, and on a linear process the result is the Kalman filter's. H may be
singular, as it is for an unknown with no prior.

The start moves in steps of half a window, each from a solve that ends one window after it. So the estimate depends
on the samples and not on when they arrived. Off-line every row is to use all the data: that is the full horizon.

The arrival cost is linear about each ū in turn. Once u has moved too far from those, the whole run is solved again.
With drift only the constants count for that, since the window's state no longer hangs on how the run began.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from fho.errors import SolveError
from fho.horizon import verdict
from fho.horizon.fitting import MAX_CORNERS, Fitting, corners, horizon_of
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.laplace import tilts
from fho.horizon.likelihood import log_likelihood, normalisation
from fho.nlp.arrival import arrival_at
from fho.nlp.covariance import Posterior
from fho.nlp.extension import extended, restated
from fho.nlp.iterate import Iterate, start_of
from fho.nlp.plausibility import chi_square_limit
from fho.nlp.problem import Horizon, Transcription
from fho.nlp.solution import Solution
from fho.nlp.statement import Settings, Statement, mutable
from fho.observers.estimator import Fit, Progress, Row
from fho.process.balances import Process
from fho.process.quantities import Quantity
from fho.process.schema import Positive, Table
from fho.process.uncertainty import Columns
from fho.runs.evidence import Evidence
from fho.runs.round_off import same_time

DEFAULT_SAMPLES = 10  # of every measurement, in the default window
MAX_DEFAULT_SAMPLES = 500  # of all together
MAX_DEFAULT_CORNERS = 12  # of the drift: each is an element, and drift makes older samples count for little
MAX_WINDOW_CORNERS = 48  # for each measurement, in a window that the user chose: it bounds the time of a step
LINEAR = 0.2  # the second-order error, in sds, up to which an arrival cost is trusted
SETTLED, MAX_WAIT = (
    0.25,
    4,
)  # the first arrival cost waits for sds below this share of the values, up to so many windows


class WindowOptions(Table):
    window: Positive | None = None


class WindowStatement(Statement):
    def __init__(self, process: Process) -> None:
        super().__init__(process)
        self.steady, self.correlated = (), []  # the arrival cost holds the start and the priors
        if process.drifting:
            self.quantities |= {f"drift {k}": Quantity(guess=0.0, sd=1.0) for k in range(len(process.states))}

    def initial_state(self, m: pyo.ConcreteModel) -> list[Any]:
        m.centre = mutable(m.unknowns, doc="ū, then 0 for v")
        m.state = mutable(m.states, doc="ξ̄")
        m.reach = mutable(m.states, m.unknowns, doc="Φ, then L")
        return [m.state[x] + sum(m.reach[x, u] * (m.unknown[u] - m.centre[u]) for u in m.unknowns) for x in m.states]

    def start_costs(self, m: pyo.ConcreteModel) -> dict[str, Any]:
        m.constant, m.gradient = mutable(doc="c"), mutable(m.unknowns, doc="g")
        m.information = mutable(m.unknowns, m.unknowns, doc="H, and the identity for v")
        moved = {u: m.unknown[u] - m.centre[u] for u in m.unknowns}
        slopes = {u: m.gradient[u] + sum(m.information[u, w] * moved[w] for w in m.unknowns) / 2 for u in m.unknowns}
        return {"arrival": m.constant + sum(slopes[u] * moved[u] for u in m.unknowns)}

    def settings(self, without: Collection[str] = ()) -> dict[str, np.ndarray]:
        """Their shapes. The values come from an `Arrival`."""
        nx, count = len(self.process.states), len(self.unknowns)
        shapes = {"centre": count, "state": nx, "reach": (nx, count), "gradient": count, "information": (count, count)}
        return {name: np.zeros(shape) for name, shape in shapes.items()} | {"constant": np.zeros(())}


@dataclass(frozen=True)
class Anchor:
    start: float | None  # None at first: the samples at t = 0 are still in the window
    seen: float  # the end of the solve that it came from
    settings: Settings
    values: np.ndarray | None = None  # the unknowns there
    spent: float = 0.0  # the cost that no later sample can change
    lowest: list[float] | None = None  # the range of the ū that the arrival cost rests on
    highest: list[float] | None = None
    normalisation: float = (
        0.0  # what the samples and the drift that have left add to −log likelihood, beside their cost
    )


class MovingHorizon(FullHorizon):
    Options = WindowOptions

    def state_problem(self) -> Statement:
        self.recent = Fitting(WindowStatement(self.process))  # `fitting` is for the whole run
        self.anchors = [Anchor(None, -np.inf, self.recent.statement.settings())]
        self.window: float | None = self.options.window
        self._sliding = True
        # The unknowns whose moves outdate an arrival cost.
        self._watched = [
            k for k, x in enumerate(self.process.unknowns) if x in self.process.constants or not self.process.drifting
        ]
        return Statement(self.process)

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        self._sliding = False
        return super().reconstruct(evidence, times, progress)

    def final_iterate(self, evidence: Evidence, t: float) -> Iterate:
        self._sliding = False
        return super().final_iterate(evidence, t)

    def solve(self, evidence: Evidence, t: float, changed: float, progress: Progress) -> Solution:
        if not self._sliding:
            return super().solve(evidence, t, changed, progress)
        if changed <= self.anchors[-1].seen:
            self.anchors = [anchor for anchor in self.anchors if anchor.seen < changed]
            self.fitting, self.recent = self.fitting.afresh(), self.recent.afresh()
        if self.options.window is None and (self.window is None or changed <= self.window):
            self.window = default_window(self.process, evidence)
        while (start := self._next_start(evidence)) is not None and self._end(evidence, start) <= t:
            self.anchors.append(self._slide(evidence, start))
        self._evidence = evidence
        return self._solve_upto(evidence, t)

    def _next_start(self, evidence: Evidence) -> float | None:
        """The first point of the half-window grid whose window holds a sample that the last one did not."""
        anchor, times = self.anchors[-1], evidence.samples.t
        k = times.searchsorted(anchor.seen, "right")
        if self.window is None or k == len(times):
            return None
        step = self.window / 2
        steps = max(np.ceil(times[k] / step * (1 - 1e-12)) - 2, np.round(max(anchor.seen, self.window) / step) - 1)
        return same_time(step * steps, times)

    def _end(self, evidence: Evidence, start: float) -> float:
        return same_time(start + (self.window or 0.0), evidence.samples.t)

    def _horizon(self, evidence: Evidence, end: float, after: float | None, edges: Sequence[float] = ()) -> Horizon:
        most = MAX_CORNERS if after is None and self.anchors[-1].start else MAX_WINDOW_CORNERS
        plain = horizon_of(self.process, evidence.samples, evidence.schedule, end, after, most)
        return replace(plain, fixed=np.union1d(plain.fixed, edges)) if edges else plain

    def _solve_upto(self, evidence: Evidence, end: float, edges: Sequence[float] = ()) -> Solution:
        """The window, or the whole run if that fails or shows the arrival cost to be out of date.

        With drift the whole run is too large to solve at each step, so that waits for the next move, which has `edges`.
        """
        anchor, names, start = self.anchors[-1], self.recent.statement.unknowns, None
        if anchor.values is not None:
            start, waits = dict(zip(names, anchor.values.tolist(), strict=True)), self.process.drifting and not edges
            try:
                horizon = self._horizon(evidence, end, anchor.start, edges)
                solution = self.recent.update(horizon, anchor.settings, evidence, self.effort, start=start)
                if waits or not self._outdated(solution):
                    self.fitting.last = None
                    return solution
                start = dict(zip(names, solution.iterate.values.tolist(), strict=True))
            except SolveError:
                if waits:
                    raise
        horizon = self._horizon(evidence, end, None, edges)
        return self.fitting.update(horizon, self.settings(evidence), evidence, self.effort, start=start)

    def _outdated(self, solution: Solution) -> bool:
        """A relative move d leaves an error of about d², which matters once it nears the relative sd."""
        anchor, watched = self.anchors[-1], self._watched
        values, sds = solution.iterate.values[watched], solution.posterior.sds[watched]
        size = np.maximum(solution.iterate.scale[watched], np.nan_to_num(sds, posinf=0.0))
        moved = np.maximum(values - np.array(anchor.lowest)[watched], np.array(anchor.highest)[watched] - values) / size
        return bool((moved**2 > LINEAR * np.minimum(sds / size, 1.0)).any())

    def _slide(self, evidence: Evidence, start: float) -> Anchor:
        """The anchor for a window from `start`, or the last one again if there is no solution to take it from."""
        anchor, end, solution = self.anchors[-1], self._end(evidence, start), None
        known = evidence.upto(end)
        with suppress(SolveError):
            solution = self._solve_upto(known, end, [start]) if len(known.samples) >= self.unguided else None
        if solution is None or self._too_uncertain(solution, end):
            return replace(anchor, seen=end)
        trajectory, count = solution.iterate.trajectories[0], len(self.process.unknowns)
        anchor = anchor if trajectory.nlp.horizon.start else self.anchors[0]
        arrival, values, spent, volume = arrival_at(solution, start, count)
        settings, statement = arrival.settings(), self.recent.statement
        try:
            moved = restated(solution.iterate, statement, settings, values)
            window = extended(moved, self._horizon(known, end, start), settings, values)
            if statement.tilted:  # the arrival cost has taken all of Laplace's term, and must give the window its part
                tilt, gradient = tilts(window, Posterior(window))[0], arrival.gradient.copy()
                gradient[statement.tilted_places] -= tilt["tilt"]
                settings = settings | {"gradient": gradient}
                window = window.each(lambda t: replace(t, nlp=replace(t.nlp, tilt=tilt)))
        except SolveError:
            return replace(self.anchors[-1], seen=end)
        self.recent.last = window
        centres = np.array([values[:count], anchor.lowest or values[:count], anchor.highest or values[:count]])
        left = anchor.normalisation + volume + normalisation(trajectory.nlp, trajectory.nlp.horizon.samples.t <= start)
        return Anchor(
            start,
            end,
            settings,
            values,
            anchor.spent + spent,
            centres.min(axis=0).tolist(),
            centres.max(axis=0).tolist(),
            left,
        )

    def _too_uncertain(self, solution: Solution, end: float) -> bool:
        """The first arrival cost waits for a point that is likely to last."""
        if self.anchors[-1].start is not None or end >= MAX_WAIT * (self.window or 0.0):
            return False
        return bool((solution.posterior.sds > SETTLED * solution.iterate.scale)[self._watched].any())

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        """Half a window of rows from each solve."""
        rows: list[Row] = []
        while (done := len(rows)) < len(times):
            window = self.window or default_window(self.process, evidence) or np.inf
            chunk = times[done : times.searchsorted(times[done] + window / 2, "right")]
            rows += super().catch_up(evidence.upto(float(chunk[-1])), chunk, float(chunk[0]) if done else changed)
        return rows

    def last_values(self) -> np.ndarray | None:
        return self.recent.last.values if self.recent.last else super().last_values()

    def log_likelihood(self, solution: Solution) -> float | None:
        nlp, anchor = solution.iterate.trajectories[0].nlp, self.anchors[-1]
        if not nlp.horizon.start:
            return log_likelihood(solution)
        priors = Transcription.coarse(self.statement, self.statement.settings(without=self.process.biases), nlp.horizon)
        values = solution.iterate.values[: len(self.process.unknowns)]
        before = solution.exact_cost - solution.run_costs[0] + anchor.spent - start_of(priors, values, values).cost
        return log_likelihood(solution, before=before + anchor.normalisation)

    def fit(self) -> Fit:
        fit = super().fit()
        if fit.cost is None or not (self.solution and self.solution.iterate.trajectories[0].nlp.horizon.start):
            return fit
        cost, warnings = fit.cost + self.anchors[-1].spent, fit.warnings
        samples = self._evidence.samples.independent + len(self.process.unknowns)
        if 2 * cost > chi_square_limit(samples, verdict.MISFIT_CHANCE) and not any(map(verdict.is_misfit, warnings)):
            finding = f"the cost is {cost:.4g}, where about {samples / 2:.0f} is expected"
            warnings += (verdict.does_not_fit(f"the whole run within the stated noise: {finding}"),)
        return replace(fit, cost=cost, warnings=warnings)


def default_window(process: Process, evidence: Evidence) -> float | None:
    """How long it took to sample every measurement ten times, or less where that is too many samples or corners.

    None until then, and no later sample changes it.
    """
    first = evidence.samples.between(0.0, np.inf)[:MAX_DEFAULT_SAMPLES]
    tracks = [first.t[first.channel == channel] for channel in range(len(process.measurements))]
    lengths = [*first.t[MAX_DEFAULT_SAMPLES - 1 :]]
    if tracks and all(len(t) >= DEFAULT_SAMPLES for t in tracks):
        lengths.append(max(t[DEFAULT_SAMPLES - 1] for t in tracks))
    if process.drifting and tracks:
        lengths += [*np.unique(np.concatenate(corners(process, first)))[MAX_DEFAULT_CORNERS - 1 :]]
    return float(min(lengths)) if lengths else None
