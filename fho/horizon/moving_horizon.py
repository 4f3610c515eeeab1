"""Moving-horizon estimation: the recent samples in full, and all earlier ones as an arrival cost.

With u the unknowns (the initial state and the parameters), what left the window is kept as

    arrival = c + gᵀ (u − ū) + ½ (u − ū)ᵀ H (u − ū) + ½ vᵀ v,        ξ(start) = ξ̄ + Φ (u − ū) + L v,

where L v is what drift has added. The terms come from eliminating the dropped elements from the Gauss–Newton
problem, so each sample is counted once, and on a linear process the result is the Kalman filter's. H may be
singular, as it is for an unknown with no prior.

The start moves in steps of half a window, each from a solve that ends one window after it. So the estimate depends
on the samples and not on when they arrived. Off-line every row is to use all the data: that is the full horizon.

The arrival cost is linear about each ū in turn. Once u has moved too far from those, the whole run is solved again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from fho.horizon.fitting import Fitting, horizon_of
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.verdict import MISFIT_CHANCE
from fho.nlp.arrival import Arrival, arrival_at
from fho.nlp.problem import Problem
from fho.nlp.search import chi_square_limit
from fho.nlp.solve import Solution
from fho.nlp.statement import Settings, Statement, mutable
from fho.nlp.trajectory import Horizon
from fho.observers.estimator import Fit, Progress, Row
from fho.process.balances import Process
from fho.process.quantities import Quantity
from fho.process.schema import Positive, Table
from fho.process.uncertainty import Columns
from fho.runs.evidence import Evidence

DEFAULT_SAMPLES = 10  # of every measurement, in the default window
MAX_DEFAULT_SAMPLES = 500  # of all together
LINEAR = 0.2  # the second-order error, in sds, up to which an arrival cost is trusted


class WindowOptions(Table):
    window: Positive | None = None


class WindowStatement(Statement):
    def __init__(self, process: Process) -> None:
        super().__init__(process)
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

    def settings(self) -> dict[str, np.ndarray]:
        """Before anything has left the window, the arrival cost is the priors."""
        priors = super().settings()
        reach = np.array([[x == u for u in self.unknowns] for x in self.process.states], dtype=float)
        arrival = Arrival(
            priors["guess"], priors["known"], reach, 0.0, 0 * priors["guess"], np.diag(priors["precision"] ** 2)
        )
        return priors | arrival.settings()


@dataclass(frozen=True)
class Anchor:
    start: float | None  # None at first: the samples at t = 0 are still in the window
    seen: float  # the end of the solve that it came from
    settings: Settings
    values: np.ndarray | None = None  # the unknowns there
    spent: float = 0.0  # the cost that no later sample can change
    lowest: list[float] | None = None  # the range of the ū that the arrival cost rests on
    highest: list[float] | None = None


class MovingHorizon(FullHorizon):
    Options = WindowOptions

    def state_problem(self) -> Statement:
        statement = WindowStatement(self.process)
        self.anchors = [Anchor(None, -np.inf, statement.settings())]
        self.window: float | None = self.options.window
        self._whole = Fitting(statement)
        self._sliding = True
        return statement

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        self._sliding = False
        return super().reconstruct(evidence, times, progress)

    def final_problem(self, evidence: Evidence, t: float) -> Problem:
        self._sliding = False
        return super().final_problem(evidence, t)

    def solve(
        self, evidence: Evidence, t: float, changed: float, progress: Progress = lambda _: None
    ) -> Solution | None:
        if changed <= self.anchors[-1].seen:
            self.anchors = [anchor for anchor in self.anchors if anchor.seen < changed]
            self.fitting, self._whole = self.fitting.afresh(), self._whole.afresh()
        if self.options.window is None and (self.window is None or changed <= self.window):
            self.window = default_window(evidence)
        while self._sliding and (start := self._next_start(evidence)) is not None and start + (self.window or 0) <= t:
            self._slide(evidence, start)
        self._evidence = evidence
        return self._solve_upto(evidence, t, progress=progress)

    def _next_start(self, evidence: Evidence) -> float | None:
        """The first point of the half-window grid whose window holds a sample that the last one did not."""
        anchor, times = self.anchors[-1], evidence.samples.t
        k = times.searchsorted(anchor.seen, "right")
        if self.window is None or k == len(times):
            return None
        step = self.window / 2
        return step * max(np.ceil(times[k] / step) - 2, np.round(max(anchor.seen, self.window) / step) - 1)

    def _solve_upto(
        self, evidence: Evidence, end: float, edges: Sequence[float] = (), progress: Progress = lambda _: None
    ) -> Solution | None:
        """The window, or the whole run if that fails or shows the arrival cost to be out of date."""

        def horizon(after: float | None) -> Horizon:
            plain = horizon_of(self.process, evidence.samples, evidence.schedule, end, after)
            return replace(plain, fixed=np.union1d(plain.fixed, edges)) if edges else plain

        anchor, names = self.anchors[-1], self.statement.unknowns
        start = None if anchor.values is None else dict(zip(names, anchor.values.tolist(), strict=True))
        solution = self.fitting.update(horizon(anchor.start), anchor.settings, evidence, self.effort, progress, start)
        if anchor.start is None or (solution and not self._outdated(solution)):
            if self._whole.good:
                self._whole = self._whole.afresh()
            return solution
        start = dict(zip(self.process.unknowns, solution.problem.values.tolist(), strict=False)) if solution else None
        whole = self._whole.update(horizon(None), self.anchors[0].settings, evidence, self.effort, progress, start)
        self.fitting.failure = self._whole.failure
        return whole

    def _outdated(self, solution: Solution) -> bool:
        """A relative move d leaves an error of about d², which matters once it nears the relative sd."""
        anchor, count = self.anchors[-1], len(self.process.unknowns)
        values, sds = solution.problem.values[:count], solution.posterior.sds[:count]
        size = np.maximum(solution.problem.scale[:count], np.nan_to_num(sds, posinf=0.0))
        moved = np.maximum(values - np.array(anchor.lowest), np.array(anchor.highest) - values) / size
        return bool((moved**2 > LINEAR * np.minimum(sds / size, 1.0)).any())

    def _slide(self, evidence: Evidence, start: float) -> None:
        anchor, end = self.anchors[-1], start + (self.window or 0.0)
        known = evidence.upto(end)
        solution = self._solve_upto(known, end, [start]) if len(known.samples) >= self.unguided else None
        if solution is None or self._too_uncertain(solution, end):
            self.anchors.append(replace(anchor, seen=end))
            return
        if not solution.problem.trajectories[0].horizon.start:
            anchor, self.fitting.good = self.anchors[0], solution
        count = len(self.process.unknowns)
        arrival, values, spent = arrival_at(solution, start, count)
        centres = np.array([values[:count], anchor.lowest or values[:count], anchor.highest or values[:count]])
        extent = centres.min(axis=0).tolist(), centres.max(axis=0).tolist()
        settings = {**anchor.settings, **arrival.settings()}
        self.anchors.append(Anchor(start, end, settings, values, anchor.spent + spent, *extent))

    def _too_uncertain(self, solution: Solution, end: float) -> bool:
        """The first arrival cost waits, up to four windows, for a point that is likely to last."""
        if self.anchors[-1].start is not None or end >= 4 * (self.window or 0.0):
            return False
        count = len(self.process.unknowns)
        return bool((solution.posterior.sds[:count] > 0.25 * solution.problem.scale[:count]).any())

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        """Half a window of rows from each solve."""
        rows: list[Row] = []
        while (done := len(rows)) < len(times):
            window = self.window or default_window(evidence) or np.inf
            chunk = times[done : times.searchsorted(times[done] + window / 2, "right")]
            rows += super().catch_up(evidence.upto(float(chunk[-1])), chunk, float(chunk[0]) if done else changed)
        return rows

    def fit(self) -> Fit:
        fit = super().fit()
        if fit.cost is None or not (self.solution and self.solution.problem.trajectories[0].horizon.start):
            return fit
        cost, warnings = fit.cost + self.anchors[-1].spent, fit.warnings
        samples = self._evidence.samples.independent + len(self.process.unknowns)
        if 2 * cost > chi_square_limit(samples, MISFIT_CHANCE) and not any(
            "does not fit" in warning for warning in warnings
        ):
            warnings += (
                f"The model does not fit the whole run within the stated noise: the cost is {cost:.4g}, where about "
                f"{samples / 2:.0f} is expected. The error bars are therefore too narrow. Add drift, or check the sds.",
            )
        return replace(fit, cost=cost, warnings=warnings)


def default_window(evidence: Evidence) -> float | None:
    """How long it took to sample every measurement ten times. None until then, and no later sample changes it."""
    first = evidence.samples.between(0.0, np.inf)[:MAX_DEFAULT_SAMPLES]
    tracks = [first.t[first.channel == channel] for channel in range(len(evidence.formulation.measurements))]
    if tracks and all(len(t) >= DEFAULT_SAMPLES for t in tracks):
        return float(max(t[DEFAULT_SAMPLES - 1] for t in tracks))
    return float(first.t[-1]) if len(first) == MAX_DEFAULT_SAMPLES else None
