"""Moving-horizon estimation: the recent samples in full, and all earlier ones as an arrival cost.

With u the unknowns (the initial state and the parameters), what left the window is kept as

    arrival = c + gᵀ (u − ū) + ½ (u − ū)ᵀ H (u − ū) + ½ vᵀ v,        ξ(start) = ξ̄ + Φ (u − ū) + L v,

where L v is what drift has added. The terms come from eliminating the dropped elements from the Gauss–Newton
problem, so each sample is counted once, and on a linear process the result is the Kalman filter's. H may be
singular, as it is for an unknown with no prior.

The start moves in steps of half a window, each from a solve that ends one window after it. So the estimate depends
on the samples and not on when they arrived. Off-line every row is to use all the data: that is the full horizon.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from fho.horizon.fitting import Fitting, horizon_of
from fho.horizon.full_horizon import FullHorizon
from fho.nlp.arrival import Arrival, arrival_at
from fho.nlp.problem import Problem
from fho.nlp.search import chi_square_limit
from fho.nlp.solve import Solution
from fho.nlp.statement import Settings, Statement, mutable
from fho.nlp.trajectory import Horizon
from fho.observers.estimator import Fit, Progress, Row
from fho.process.balances import Process
from fho.process.tables import Positive, Quantity, Table
from fho.process.uncertainty import Columns
from fho.runs.evidence import Evidence

DEFAULT_SAMPLES = 10  # of every measurement, in the default window
MAX_DEFAULT_SAMPLES = 500  # of all together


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


class MovingHorizon(FullHorizon):
    Options = WindowOptions

    def state_problem(self) -> Statement:
        statement = WindowStatement(self.process)
        self.anchors = [Anchor(None, -np.inf, statement.settings())]
        self.window: float | None = self.options.window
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
            self.fitting = Fitting(self.statement)
        if self.options.window is None and (self.window is None or changed <= self.window):
            self.window = default_window(evidence)
        while self._sliding and (start := self._next_start(evidence)) is not None and start + (self.window or 0) <= t:
            self._slide(evidence, start)
        self._evidence = evidence
        return self._solve_window(evidence, self._horizon(evidence, t), progress)

    def _next_start(self, evidence: Evidence) -> float | None:
        """The first point of the half-window grid whose window holds a sample that the last one did not."""
        anchor, times = self.anchors[-1], evidence.samples.t
        k = times.searchsorted(anchor.seen, "right")
        if self.window is None or k == len(times):
            return None
        step = self.window / 2
        return step * max(np.ceil(times[k] / step) - 2, np.round(max(anchor.seen, self.window) / step) - 1)

    def _horizon(self, evidence: Evidence, end: float) -> Horizon:
        return horizon_of(self.process, evidence.samples, evidence.schedule, end, self.anchors[-1].start)

    def _solve_window(
        self, evidence: Evidence, horizon: Horizon, progress: Progress = lambda _: None
    ) -> Solution | None:
        anchor = self.anchors[-1]
        start = (
            None if anchor.values is None else dict(zip(self.statement.unknowns, anchor.values.tolist(), strict=True))
        )
        return self.fitting.update(horizon, anchor.settings, evidence, self.effort, progress, start)

    def _slide(self, evidence: Evidence, start: float) -> None:
        anchor, end = self.anchors[-1], start + (self.window or 0.0)
        known = evidence.upto(end)
        horizon = self._horizon(known, end)
        solution = None
        if len(known.samples) >= self.unguided:
            solution = self._solve_window(known, replace(horizon, fixed=np.union1d(horizon.fixed, [start])))
        if solution is None or self._too_uncertain(solution, horizon):
            self.anchors.append(replace(anchor, seen=end))
            return
        arrival, values, spent = arrival_at(solution, start, len(self.process.unknowns))
        self.anchors.append(Anchor(start, end, {**anchor.settings, **arrival.settings()}, values, anchor.spent + spent))

    def _too_uncertain(self, solution: Solution, horizon: Horizon) -> bool:
        """An arrival cost is linearised for good. The first waits, up to four windows, for a point worth keeping."""
        if self.anchors[-1].start is not None or horizon.end >= 4 * (self.window or 0.0):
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
        if fit.cost is None or self.anchors[-1].start is None:
            return fit
        cost, warnings = fit.cost + self.anchors[-1].spent, fit.warnings
        samples = self._evidence.samples.independent + len(self.process.unknowns)
        if 2 * cost > chi_square_limit(samples, 1e-3) and not any("does not fit" in warning for warning in warnings):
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
