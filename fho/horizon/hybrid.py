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
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pyomo.core as pyo
from pydantic import Field

from fho.errors import InputError, SolveError, suggest
from fho.horizon.extrapolation import measured_signals
from fho.horizon.fitting import Fitting, horizon_of
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.rows import in_chunks, states_at
from fho.horizon.screening import ScreenedObserver
from fho.nlp.covariance import Posterior
from fho.nlp.iterate import Iterate
from fho.nlp.plausibility import chi_square_limit
from fho.nlp.solution import Solution
from fho.nlp.statement import Statement, mutable
from fho.observers.asymptotic import Asymptotic
from fho.observers.estimator import Fit, Progress, Row
from fho.process.balances import Balances, Process
from fho.process.dynamics import Point
from fho.process.invariants import Partition
from fho.process.quantities import Quantity
from fho.process.schema import Number, Positive, Table
from fho.process.uncertainty import Belief, Columns
from fho.runs.evidence import Evidence
from fho.runs.robust import STRAY_COST

DELTA = "confidence δ"
FALSE_ALARM = 1e-4  # with `auto`, the chance that a right model's χ² takes δ below 1
CLEARLY = 1.2  # times 1/σδ²: a χ² that the next few samples will not bring back below it
NEARLY_ONE = 0.99  # a δ above this is on its way to the full horizon's minimum, and no second one
FIRST_DELTA = 0.2  # where δ starts if the full horizon has failed


class HybridOptions(Table):
    delta_variance: Positive | Literal["auto"] = "auto"
    recall_variance: Positive | dict[str, Positive] | None = None
    delta: Annotated[Number, Field(ge=0, le=1)] | None = None


class Blended(Process):
    """The state gains each measured gas's integral, the constants δ, and the signals y."""

    def __init__(self, plain: Process, partition: Partition) -> None:
        super().__init__(plain.formulation)
        self.partition, self.plain = partition, plain
        self.states += partition.gases
        self.constants += (DELTA,)
        self.signals += tuple(f"measured {name}" for name in partition.measured)
        self.quantities = plain.quantities | dict.fromkeys((*partition.gases, DELTA), Quantity(value=0.0))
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
        return [kinetic.reading(name) for name in self.measurements]

    def excess(self, point: Point) -> list[Any]:
        estimate = self.corrected(point.state, point.constants[-1], point.signals[len(self.plain.signals) :])[1]
        return super().excess(point._replace(state=estimate))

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


class Trial(NamedTuple):
    """The full horizon at some time, with its stray samples excused."""

    t: float
    cost: float
    chi_square: float

    @classmethod
    def of(cls, full: Solution) -> "Trial":
        trajectory = full.iterate.trajectories[0]
        excused = STRAY_COST * len(trajectory.nlp.weighting.aside)
        misfit = full.shots[0].cost - excused - trajectory.wandering
        return cls(trajectory.nlp.horizon.end, full.cost - excused, 2 * misfit)


def delta_of(solution: Solution) -> float:
    return float(solution.iterate.values[-1]) if DELTA in solution.iterate.unknowns.names else 1.0


class Hybrid(FullHorizon):
    """The cost can have a minimum at each end. The one at δ = 1 is the full horizon; `lower` follows the other."""

    Options = HybridOptions

    def state_problem(self) -> Statement:
        if "delta" in (*self.process.states, *self.process.constants, *self.formulation.definitions):
            raise InputError(f'{self.name} writes its δ to the column "delta". Rename delta in the formulation.')
        self.observer = Asymptotic(self.formulation, self.name)
        self.screened = ScreenedObserver(self.observer)
        self.blended = Blended(self.process, self.observer.partition)
        # Its cost is never one that noise alone explains, and the kinetics count for little in it.
        self.lower = Fitting(HybridStatement(self.blended, self.options.delta), search_widely=False)
        self._recall = self._recall_weights()
        self._rejected: Trial | None = None  # the full horizon, if it lost at the last step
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

    def solve(self, evidence: Evidence, t: float, changed: float, progress: Progress) -> Solution:
        self.screened.forget(changed)
        if self.options.delta is None:
            solution, self._rejected = self._better_end(evidence, t, changed, progress)
        elif self.options.delta == 1:
            solution = super().solve(evidence, t, changed, progress)
        else:
            solution = self._solve_blended(evidence, t, {DELTA: self.options.delta})
        return solution

    def _better_end(
        self, evidence: Evidence, t: float, changed: float, progress: Progress
    ) -> tuple[Solution, Trial | None]:
        """The lower of the two minima, and the full horizon if it was not that one."""
        weight, lower, trial = self._delta_weight(evidence), None, self._rejected
        if trial and changed > trial.t and trial.chi_square > CLEARLY * weight:
            # Further samples can only raise the full horizon's cost. Below what it last was, it needs no solve.
            with suppress(SolveError):
                lower = self._solve_blended(evidence, t, {DELTA: self.delta})
            if lower and lower.cost < trial.cost and delta_of(lower) < NEARLY_ONE:
                return lower, trial
        try:
            full = super().solve(evidence, t, changed, progress)
        except SolveError:
            return lower or self._solve_blended(evidence, t, {DELTA: FIRST_DELTA}), None
        trial, nlp = Trial.of(full), full.iterate.trajectories[0].nlp
        self.screened.set_aside(nlp.weighting.aside)
        # Below δ = ½ the recall alone costs weight/2, and near 1 the cost falls with δ only if χ² > weight.
        if (trial.chi_square if self.options.delta_variance == "auto" else 2 * trial.cost) > weight:
            lower = lower or self._solve_blended(evidence, t, {DELTA: weight / max(trial.chi_square, 2 * weight)})
            if lower.cost < trial.cost and not lower.iterate.on_bound[-1] * delta_of(lower) > NEARLY_ONE:
                return lower, None if nlp.robust else trial
        if lower is None or delta_of(lower) > NEARLY_ONE:
            self.lower = self.lower.afresh()
        return full, None

    def _solve_blended(self, evidence: Evidence, t: float, start: dict[str, float]) -> Solution:
        self.screened.at(evidence, t)
        evidence, partition = self.screened.sound(evidence), self.blended.partition
        first = dict(
            zip(
                (*self.observer.process.states, *partition.gases),
                self.observer.history[0].unreacted.state,
                strict=False,
            )
        )
        settings = self.lower.statement.settings() | {
            "first": np.array([first[name] for name in partition.measured]),
            "delta_weight": np.array(self._delta_weight(evidence)),
            "recall": self._recall,
        }
        schedule = evidence.schedule.with_signals(measured_signals(self.observer, self.blended, evidence, t))
        horizon = horizon_of(self.blended, evidence.samples, schedule, t)
        lower = self.lower.update(horizon, settings, evidence, self.effort, start=start)
        # The recall repeats the guess. The error bars count that guess once: as its prior, or else as the recall.
        excess = (1 - delta_of(lower)) * self._recall * (1 + (settings["precision"] > 0))
        return replace(lower, posterior=Posterior(lower.iterate, lower.posterior.quadratic, excess))

    def _mixed(
        self, solution: Solution, evidence: Evidence, times: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ξ̂ and its spread: the model's covariance and the asymptotic observer's, mixed by δ."""
        observed = [self.screened.at(evidence, t) for t in times.tolist()]
        y, nx, size = np.array([state.measured for state in observed]), len(self.process.states), states.shape[1]
        estimate = np.array(self.blended.corrected(states.T, self.delta, y.T)[1][:nx]).T
        count = len(self.process.constants)
        slopes = np.zeros((nx + count, size + count + 1))
        slopes[:nx, :size] = self.blended.corrected(np.eye(size), self.delta, np.zeros((y.shape[1], size)))[1][:nx]
        slopes[nx:, size:-1] = np.eye(count)
        model, undetermined = solution.posterior.spreads[0].at(times)
        model, seen = slopes @ model @ slopes.T, len(self.observer.process.states)
        # The observer knows nothing of the sensors' states, so they keep the model's covariance.
        places, sensors, other = np.r_[:seen, nx : nx + count], slice(seen, nx), np.zeros(model.shape)
        other[:, places[:, None], places] = [state.belief.covariance for state in observed]
        other[:, sensors, sensors] = model[:, sensors, sensors]
        return estimate, self.delta * model + (1 - self.delta) * other, slopes @ undetermined

    def columns(self, solution: Solution, evidence: Evidence, times: np.ndarray) -> Columns:
        if DELTA not in solution.iterate.unknowns.names:
            return super().columns(solution, evidence, times)
        states, constants = states_at(solution, times), solution.iterate.trajectories[0].start.constants[:-1]
        mixed = lambda k: self._mixed(solution, evidence, times[k], states[k])  # noqa: E731
        return in_chunks(self.process, evidence.schedule, times, constants, mixed)

    def belief(self, solution: Solution, evidence: Evidence) -> Belief:
        end, self.delta = super().belief(solution, evidence), delta_of(solution)
        if DELTA not in solution.iterate.unknowns.names:
            return end
        state, covariance, undetermined = self._mixed(solution, evidence, np.array([end.t]), end.state[None])
        return Belief(end.t, state[0], end.constants[:-1], covariance[0], undetermined[0], self.process)

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        self.screened.look_ahead = True
        if self.options.delta == 0:
            return self.observer.reconstruct(evidence, times, progress)
        return super().reconstruct(evidence, times, progress)

    def final_iterate(self, evidence: Evidence, t: float) -> Iterate:
        """With δ among its variables, even where the full horizon has settled that δ = 1."""
        self.screened.look_ahead = True
        iterate = super().final_iterate(evidence, t)
        if DELTA not in iterate.unknowns.names:
            start = dict(zip(iterate.unknowns.names, iterate.values.tolist(), strict=True)) | {DELTA: 1.0}
            self.lower = self.lower.afresh()
            with suppress(SolveError):
                iterate = self._solve_blended(evidence, t, start).iterate
        return iterate

    def log_likelihood(self, solution: Solution) -> float | None:
        """Below δ = 1 the estimate leans on the samples themselves, and is no model of them."""
        return super().log_likelihood(solution) if delta_of(solution) == 1 else None

    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        if self.options.delta == 0:
            return self.observer.advance(evidence, t, changed) | {"delta": 0.0}
        self.screened.forget(changed)
        row = super().advance(evidence, t, changed) | {"delta": self.delta}
        if self.solution is not None and self.delta < 1:
            sds = dict(zip(self.solution.iterate.unknowns.names, self.solution.posterior.sds.tolist(), strict=True))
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
