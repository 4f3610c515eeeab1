"""The hybrid full-horizon–asymptotic observer, which estimates its confidence δ in the kinetics.

Hulhoven and Bogaerts, "Hybrid full horizon-asymptotic observer for bioprocesses", equations 18 to 26, with their
A₀ = −B for any partition. In x₂ = Z₂ − (1 − δ) A₀ Z₁, equation 25 is the ordinary balances with corrected rates:

    d(Z₁, x₂)/dt = K φ(Z₁, ξ̂₂) − D (Z₁, x₂) + u
    ξ̂₁ = δ Z₁ + (1 − δ) y
    ξ̂₂ = x₂ + (1 − δ)² B (y − Z₁)

    min ½ Σ ((y − ξ̂₁)/σ)² + (1 − δ)/σδ² + (1 − δ) ε₀ᵀ Q₀⁻¹ ε₀ + priors,    ε₀ = ξ̂₂(0) − guess.

The first term is ½ δ² χ². At δ = 1 this is the full horizon, and at δ = 0 the asymptotic observer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from fho.errors import InputError, suggest
from fho.horizon.extrapolation import measured_signals
from fho.horizon.fitting import Fitting, horizon_of
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.rows import in_chunks, states_at
from fho.nlp.covariance import Posterior
from fho.nlp.problem import Problem
from fho.nlp.search import chi_square_limit
from fho.nlp.solve import Solution
from fho.nlp.statement import Statement, mutable
from fho.observers.asymptotic import Asymptotic, Observed
from fho.observers.estimator import Fit, Progress, Row
from fho.process.balances import Balances, Process
from fho.process.dynamics import Point
from fho.process.invariants import Partition
from fho.process.quantities import Quantity
from fho.process.schema import Number, Positive, Table
from fho.process.uncertainty import Belief, Columns
from fho.runs.evidence import Evidence
from fho.runs.robust import STRAY_COST
from fho.runs.samples import Key

DELTA = "confidence δ"
FALSE_ALARM = 1e-4  # with `auto`, the chance that a right model's χ² takes δ below 1


class HybridOptions(Table):
    delta_variance: Positive | Literal["auto"] = "auto"
    recall_variance: Positive | dict[str, Positive] | None = None
    delta: Annotated[Number, Field(ge=0, le=1)] | None = None


class Blended(Process):
    """The state gains each measured gas's integral, the constants δ, and the signals y."""

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition.process.formulation)
        self.partition, self.plain = partition, partition.process
        self.states += partition.gases
        self.constants += (DELTA,)
        self.signals += tuple(f"measured {name}" for name in partition.measured)
        self.quantities |= dict.fromkeys((*partition.gases, DELTA), Quantity(value=0.0))
        self.key += f" {partition.measured} {partition.matrix.tolist()}"

    def corrected(self, state: Iterable[Any], delta: Any, y: Iterable[Any]) -> tuple[list[Any], list[Any]]:
        """(Z₁, ξ̂₂), where the rates are taken, and (ξ̂₁, ξ̂₂), the estimate."""
        partition, values = self.partition, dict(zip(self.states, state, strict=True))
        gaps = [measured - values[name] for name, measured in zip(partition.measured, y, strict=True)]
        for name, row in zip(partition.unmeasured, partition.matrix.tolist(), strict=True):
            values[name] = values[name] + (1 - delta) ** 2 * sum(b * gap for b, gap in zip(row, gaps, strict=True))
        blend = {name: values[name] + (1 - delta) * gap for name, gap in zip(partition.measured, gaps, strict=True)}
        return list(values.values()), list((values | blend).values())

    def _both(self, point: Point) -> list[Balances]:
        states = self.corrected(point.state, point.constants[-1], point.signals[len(self.plain.signals) :])
        return [Balances(self, point._replace(state=state), {}) for state in states]

    def derivatives(self, point: Point) -> list[Any]:
        kinetic, estimate = self._both(point)
        pairs = zip(self.states, point.state, strict=True)
        return [kinetic.production(name) + estimate.transport(name, value) for name, value in pairs]

    def measured(self, point: Point) -> list[Any]:
        kinetic = self._both(point)[0]
        return [kinetic.value(measurement.expression) for measurement in self.formulation.measurements.values()]

    def trust(self, constants: Sequence[Any] | np.ndarray) -> Any:
        return constants[-1]


class HybridStatement(Statement):
    process: Blended

    def __init__(self, process: Blended, delta: float | None) -> None:
        super().__init__(process)
        # δ is optimised between its bounds, but is no guess: the error bars take it as given.
        lower, upper = (0.0, 1.0) if delta is None else (delta, delta)
        self.quantities[DELTA] = Quantity.model_construct(value=upper, min=lower, max=upper)

    def initial_state(self, m: pyo.ConcreteModel) -> list[Any]:
        """The unknowns hold ξ̂₂(0), so x₂(0) is that less its correction."""
        m.first = mutable(list(self.process.partition.measured), doc="y at t = 0")
        start = super().initial_state(m)
        corrected = self.process.corrected(start, m.unknown[DELTA], list(m.first.values()))[0]
        return [plain if moved is plain else 2 * plain - moved for plain, moved in zip(start, corrected, strict=True)]

    def start_costs(self, m: pyo.ConcreteModel) -> dict[str, Any]:
        m.delta_weight = mutable(doc="1/σδ²")
        m.recall = mutable(m.unknowns, doc="1/Q₀ of each unmeasured species, or 0")
        doubt = 1 - m.unknown[DELTA]
        return super().start_costs(m) | {
            "recall_to_full_horizon": doubt * m.delta_weight,
            "recall_to_guess": doubt * sum(m.recall[x] * (m.unknown[x] - m.guess[x]) ** 2 for x in m.unknowns),
        }


class Rejected(NamedTuple):
    """The full horizon, when it last lost to a δ below 1."""

    t: float
    cost: float
    chi_square: float


class Hybrid(FullHorizon):
    """The cost can have a minimum at each end. The one at δ = 1 is the full horizon; `lower` follows the other."""

    Options = HybridOptions

    def state_problem(self) -> Statement:
        if "delta" in (*self.process.states, *self.process.constants, *self.formulation.definitions):
            raise InputError(f'{self.name} writes its δ to the column "delta". Rename delta in the formulation.')
        self.observer = Asymptotic(self.formulation, self.name)
        self.blended = Blended(self.observer.partition)
        # Its cost is never one that noise alone explains, and the kinetics count for little in it.
        self.lower = Fitting(HybridStatement(self.blended, self.options.delta), search_widely=False)
        self._recall = self._recall_weights()
        self._unseen = 0.0  # the earliest change that the observer has not been told of
        self._look_ahead = False
        self._rejected: Rejected | None = None
        self._strays: frozenset[Key] = frozenset()
        self._screened: tuple[Evidence, Evidence] | None = None  # with and without them
        self.delta = 1.0 if self.options.delta is None else self.options.delta
        return Statement(self.process)

    def _recall_weights(self) -> np.ndarray:
        given, species = self.options.recall_variance, self.formulation.species
        variances = {x: species[x].doubt ** 2 for x in self.observer.partition.unmeasured if species[x].estimated}
        for name in given if isinstance(given, dict) else ():
            if name not in species:
                raise InputError(f'methods.hybrid.recall_variance: "{name}" is no species. {suggest(name, species)}')
        stated = given if isinstance(given, dict) else dict.fromkeys(variances, given) if given else {}
        return np.array(
            [1 / stated.get(x, variances[x]) if x in variances else 0.0 for x in self.lower.statement.unknowns]
        )

    def _delta_weight(self, evidence: Evidence) -> float:
        """1/σδ². With `auto` it is a high quantile of χ², so δ falls when the model fails that test and not before."""
        if self.options.delta_variance == "auto":
            return chi_square_limit(evidence.samples.independent, FALSE_ALARM)
        return 1 / self.options.delta_variance

    def _observed(self, evidence: Evidence, t: float) -> Observed:
        changed, self._unseen = self._unseen, np.inf
        return self.observer.state_at(self._sound(evidence), t, changed, self._look_ahead)

    def _set_aside(self, strays: frozenset[Key]) -> None:
        """ξ̂ must not follow a sample that the full horizon has found to be stray."""
        if strays != self._strays:
            self._unseen = min(self._unseen, *(t for t, _, _ in strays ^ self._strays))
            self._strays, self._screened = strays, None

    def _sound(self, evidence: Evidence) -> Evidence:
        if not self._strays:
            return evidence
        if self._screened is None or self._screened[0] is not evidence:
            kept = evidence.samples[~evidence.samples.among(self._strays)]
            self._screened = evidence, replace(evidence, samples=kept)
        return self._screened[1]

    def solve(
        self, evidence: Evidence, t: float, changed: float, progress: Progress = lambda _: None
    ) -> Solution | None:
        self._unseen, fixed = min(self._unseen, changed), self.options.delta
        weight, lower, tried = self._delta_weight(evidence), None, False
        if (rejected := self._rejected) and changed > rejected.t and rejected.chi_square > 1.2 * weight:
            # Further samples can only raise the full horizon's cost. Below what it last was, it needs no solve.
            lower, tried = self._solve_blended(evidence, t, {DELTA: self.delta}), True
            if lower and lower.cost < rejected.cost and lower.problem.values[-1] < 0.99:
                return self._chosen(lower)
        upper = super().solve(evidence, t, changed, progress) if fixed in (None, 1) else None
        if fixed == 1:
            return upper
        start, cost, self._rejected = 0.2 if fixed is None else fixed, np.inf, None
        if upper is not None:
            trajectory = upper.problem.trajectories[0]
            self._set_aside(trajectory.aside)
            excused = STRAY_COST * len(trajectory.aside)
            cost = upper.cost - excused
            chi_square = 2 * (upper.shots[0].cost - excused - trajectory.wandering)
            # Below δ = ½ the recall alone costs weight/2, and near 1 the cost falls with δ only if χ² > weight.
            if (chi_square if self.options.delta_variance == "auto" else 2 * cost) <= weight:
                self.lower, self.delta = self.lower.afresh(), 1.0
                return upper
            start = min(0.5, weight / max(chi_square, 1e-300))
            self._rejected = None if trajectory.robust else Rejected(t, cost, chi_square)
        lower = lower if tried else self._solve_blended(evidence, t, {DELTA: start})
        if lower is None:
            self.fitting.failure = self.lower.failure
            return None
        delta = lower.problem.values[-1]
        if upper is not None and (cost <= lower.cost or delta > 1 - 1e-6):
            self.lower, self.delta = self.lower if delta < 0.99 else self.lower.afresh(), 1.0
            self._rejected = None
            return upper
        return self._chosen(lower)

    def _solve_blended(self, evidence: Evidence, t: float, start: dict[str, float]) -> Solution | None:
        self._observed(evidence, t)
        evidence = self._sound(evidence)
        first = self.observer.history[0].unreacted.state
        settings = self.lower.statement.settings() | {
            "first": first[[self.blended.states.index(name) for name in self.blended.partition.measured]],
            "delta_weight": np.array(self._delta_weight(evidence)),
            "recall": self._recall,
        }
        schedule = evidence.schedule.with_signals(measured_signals(self.observer, self.blended, evidence, t))
        horizon = horizon_of(self.blended, evidence.samples, schedule, t)
        return self.lower.update(horizon, settings, evidence, self.effort, start=start)

    def _chosen(self, lower: Solution) -> Solution:
        """The recall repeats the guess. The error bars count that guess once: as its prior, or else as the recall."""
        self.delta, problem = float(lower.problem.values[-1]), lower.problem
        has_prior = problem.trajectories[0].settings["precision"] > 0
        excess = (1 - self.delta) * self._recall * (1 + has_prior)
        return replace(lower, posterior=Posterior(problem, lower.posterior.quadratic, excess))

    def _mixed(
        self, solution: Solution, evidence: Evidence, times: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ξ̂ and its spread: the model's covariance and the asymptotic observer's, mixed by δ."""
        if times[0] < self.observer.history[-1].t:
            self._unseen = min(self._unseen, float(times[0]))
        observed = [self._observed(evidence, t) for t in times.tolist()]
        y, nx, size = np.array([state.measured for state in observed]), len(self.process.states), states.shape[1]
        estimate = np.array(self.blended.corrected(states.T, self.delta, y.T)[1][:nx]).T
        count = len(self.process.constants)
        slopes = np.zeros((nx + count, size + count + 1))
        slopes[:nx, :size] = self.blended.corrected(np.eye(size), self.delta, np.zeros((y.shape[1], size)))[1][:nx]
        slopes[nx:, size:-1] = np.eye(count)
        model, undetermined = solution.posterior.spreads[0].at(times)
        asymptotic = np.array([state.belief.covariance for state in observed])
        return estimate, self.delta * slopes @ model @ slopes.T + (1 - self.delta) * asymptotic, slopes @ undetermined

    def columns(self, solution: Solution, evidence: Evidence, times: np.ndarray) -> Columns:
        if DELTA not in solution.problem.names:
            return super().columns(solution, evidence, times)
        states, constants = states_at(solution, times), solution.problem.trajectories[0].constants[:-1]
        mixed = lambda k: self._mixed(solution, evidence, times[k], states[k])  # noqa: E731
        return in_chunks(self.process, evidence.schedule, times, constants, mixed)

    def belief(self, solution: Solution, evidence: Evidence) -> Belief:
        end = super().belief(solution, evidence)
        if DELTA not in solution.problem.names:
            return end
        state, covariance, undetermined = self._mixed(solution, evidence, np.array([end.t]), end.state[None])
        return Belief(end.t, state[0], end.constants[:-1], covariance[0], undetermined[0])

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        self._look_ahead = True
        if self.options.delta == 0:
            return self.observer.reconstruct(evidence, times, progress)
        return super().reconstruct(evidence, times, progress)

    def final_problem(self, evidence: Evidence, t: float) -> Problem:
        """With δ among its variables, even where the full horizon has settled that δ = 1."""
        self._look_ahead = True
        problem = super().final_problem(evidence, t)
        if DELTA in problem.names:
            return problem
        start = dict(zip(problem.names, problem.values.tolist(), strict=True)) | {DELTA: self.delta}
        self.lower = self.lower.afresh()
        solution = self._solve_blended(evidence, t, start)
        return solution.problem if solution else problem

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        if self.options.delta == 0:
            return self.observer.advance(evidence, t, changed) | {"delta": 0.0}
        self._unseen = min(self._unseen, changed)
        row = super().advance(evidence, t, changed) | {"delta": self.delta}
        if self.solution is not None and self.delta < 1:
            sds = dict(zip(self.solution.problem.names, self.solution.posterior.sds.tolist(), strict=True))
            row |= {f"{name}_sd": sds[name] for name in self.process.constants}
        return row

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        if self.options.delta == 0:
            return [row | {"delta": 0.0} for row in self.observer.catch_up(evidence, times, changed)]
        return super().catch_up(evidence, times, changed)

    def warnings(self) -> list[str]:
        if self.delta == 1:
            return []
        doubted = f"δ = {self.delta:.2g}: the kinetics are doubted, and the estimate leans on the asymptotic observer."
        return [doubted, *self.observer.warnings(self.observer.history[-1])]

    def fit(self) -> Fit:
        return replace(self.observer.fit() if self.options.delta == 0 else super().fit(), delta=self.delta)
