"""What the observer-based rate estimators share: φ = h(ξ) ρ with h known and ρ estimated, and no kinetics.

Each is linear in its innovation and in ρ̂. A method gives that system for one leg, and it is solved here by the matrix
exponential, so no sampling period makes it unstable. The species come from the asymptotic observer.
"""

from abc import abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import expm, matrix_balance

from fho.errors import InputError, SolveError, suggest
from fho.observers.apparent import Apparent, Leg, Mark, Stop
from fho.observers.asymptotic import Asymptotic, Observed
from fho.observers.estimator import Fit, Progress, Row
from fho.observers.pace import Pace
from fho.observers.recursion import Recursion, row_of, within_bounds
from fho.observers.tuning import Numbers, each, given
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.formulation import Formulation
from fho.process.invariants import stoichiometry
from fho.process.names import rate_of
from fho.process.schema import Table
from fho.process.uncertainty import Belief, Columns
from fho.runs.evidence import Evidence
from fho.runs.samples import NO_SAMPLES, Samples

CHECK = 1.5  # the factor by which the recomputed biomass may differ


class RateOptions(Table):
    initial: Numbers = 0.0  # ρ̂(0)
    measured: tuple[str, ...] = ()  # the measurements that the rates come from; all, if none is named
    switch: tuple[str, ...] = ()  # two reactions that never run together; the first runs at the start


@dataclass(frozen=True)
class Filtered:
    """The estimator at the end of a leg."""

    t: float
    innovation: np.ndarray
    rates: np.ndarray  # ρ̂
    integral: np.ndarray  # ∫ρ̂ dt
    model: int = 0


@dataclass(frozen=True)
class Crossing:
    """How a leg was crossed."""

    leg: Leg
    before: Filtered
    pace: Pace
    tau: np.ndarray  # the default time constants
    peak: np.ndarray  # the largest apparent rates so far


@dataclass(frozen=True)
class Tracked(Stop):
    filtered: Filtered
    origin: Stop | None = None  # where the first leg starts
    crossing: Crossing | None = None  # the last


class RateEstimator(Recursion[Tracked]):
    Options: ClassVar[type[Table]] = RateOptions
    follows_regressor: ClassVar[bool] = False  # its poles move with h, so a leg is crossed in several steps

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.reactions = tuple(formulation.reactions)
        self._require_regressors()
        self.models = self._models()
        self.initial = given(self.setting("initial"), 0.0)
        self._recomputed = self._self_reproducing()
        gases = set(formulation.reactor.gases)
        self._reading_gases = [
            x for x, formula in formulation.definitions.items() if self.process.needs(formula) & gases
        ]

    @abstractmethod
    def system(self, crossing: Crossing, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A and b of d(y, ρ̂)/dt = A (y, ρ̂) + b where H = `size`. y is the innovation over `innovation_scale`."""

    def innovation_scale(self, leg: Leg, elapsed: float) -> np.ndarray:
        return leg.size(elapsed)

    def carried_over(self, innovation: np.ndarray, old: Apparent, new: Apparent) -> np.ndarray:
        """The innovation after a switch of the partial model."""
        return new.extents(old.matrix @ innovation)

    def innovations(self) -> int:
        return len(self.reactions)

    def transition(self, matrix: np.ndarray) -> np.ndarray:
        balanced, (scale, _) = matrix_balance(matrix, permute=False, separate=True)  # whatever the units
        return expm(balanced) * scale[:, None] / scale

    def check(self, crossing: Crossing, after: Filtered) -> None:
        if not np.isfinite(after.rates).all():
            raise SolveError(f"the rates diverged at t = {after.t:g}")

    def setting(self, option: str) -> np.ndarray:
        return each(getattr(self.options, option), self.reactions, f"methods.{self.name}.{option}")

    def _require_regressors(self) -> None:
        if not self.reactions:
            raise InputError(f"{self.name} estimates reaction rates, and there is none. Add a [reactions.NAME] table.")
        for name, reaction in self.formulation.reactions.items():
            if self.process.needs(reaction.regressor) & set(self.formulation.reactor.gases):
                raise InputError(f"{self.name} needs reactions.{name}.regressor to read no gas. Use a species.")

    def _models(self) -> list[Apparent]:
        f, switch, place = self.formulation, self.options.switch, f"methods.{self.name}.switch"
        for name in sorted(set(switch) - set(self.reactions)):
            raise InputError(f'{place}: unknown reaction "{name}". {suggest(name, self.reactions)}')
        if switch and (len(switch) != 2 or switch[0] == switch[1]):
            raise InputError(f"{place}: name two reactions that never run together, the one that runs first in front.")
        masks = [np.array([name != off for name in self.reactions]) for off in switch[::-1] or [None]]
        try:
            observers = [Asymptotic(f, self.name, traced=True)] * len(masks)
        except InputError:
            if not switch:
                raise
            # An sd would leave out the error of a late switch.
            parts = [{name: r for name, r in f.reactions.items() if name != off} for off in switch[::-1]]
            observers = [Asymptotic(f.model_copy(update={"reactions": part}), self.name, False, True) for part in parts]
        return [
            Apparent(self.process, observer, mask, self.options.measured, self.name)
            for observer, mask in zip(observers, masks, strict=True)
        ]

    def _self_reproducing(self) -> dict[str, np.ndarray]:
        """The row of K for each species that is the regressor of all its reactions, and is not fed: the biomass."""
        f = self.formulation
        supplied = {*f.exchange, *f.reactor.inlet, *(name for feed in f.feeds.values() for name in feed.composition)}
        return {
            name: stoichiometry(self.process, (name,))[0]
            for name in f.species
            if name not in supplied
            and {r.regressor.tree for r in f.reactions.values() if name in r.stoichiometry} == {name}
        }

    def start(self, samples: Samples, evidence: Evidence) -> Tracked:
        model = self.models[0]
        observed = model.observer.start(samples, evidence)
        # A known initial value is as good as a sample. A guess is not: its error would pass for a rate.
        species = self.formulation.species
        known = [name in species and not species[name].estimated for name in model.observer.partition.measured]
        marks = _marked([Mark(0.0, 0.0, 0.0) if is_known else None for is_known in known], observed)
        filtered = Filtered(0.0, np.zeros(self.innovations()), self.initial * model.active, 0 * self.initial)
        return self._begun(Tracked(observed, model.observer.slopes, marks, filtered))

    def _begun(self, state: Tracked) -> Tracked:
        if self.models[0].reached(state, None) is None:
            return state
        return replace(state, origin=state, filtered=replace(state.filtered, t=state.t))

    def step(self, state: Tracked, t: float, samples: Samples, evidence: Evidence) -> Tracked:
        model, before, last = self.models[state.filtered.model], state.filtered, state.crossing
        observed = model.observer.step(state.observed, t, samples, evidence)
        now = replace(state, observed=observed, slopes=model.observer.slopes, marks=_marked(state.marks, observed))
        if state.origin is None:
            return self._begun(now)
        end = model.reached(now, self.history[bisect_left(self.history, before.t, key=lambda stop: stop.t)])
        if end is None or end <= before.t:
            return now
        self.history.append(now)
        try:
            leg = model.leg(self.history, before.t, end, last.leg.largest if last else 0 * self.initial, evidence)
        finally:
            self.history.pop()
        pace = (last.pace if last else Pace.fresh(len(self.reactions))).after(leg)
        peak = np.maximum(last.peak if last else np.abs(self.initial), np.abs(leg.rates))
        crossing = Crossing(leg, before, pace, pace.tau(leg), peak)
        (after,) = self._cross(crossing, [end])
        self.check(crossing, after)
        return self._switched(replace(now, filtered=after, crossing=crossing), leg, evidence)

    def _cross(self, crossing: Crossing, times: Iterable[float]) -> Iterator[Filtered]:
        """The estimator at each of the sorted times of a leg. Its steps are the leg's own, whatever the times."""
        leg, before = crossing.leg, crossing.before
        n, m = len(before.innovation), len(before.rates)
        steps = 1 + min(int(np.abs(leg.growth).max() * leg.span / 0.02), 50) * self.follows_regressor
        state = np.concatenate([before.innovation / self.innovation_scale(leg, 0.0), before.rates, np.zeros(m), [1.0]])
        whole, length, done = np.zeros((len(state), len(state))), leg.span / steps, 0
        whole[n + m : -1, n : n + m] = np.eye(m)

        def moved(state: np.ndarray, first: float, last: float) -> np.ndarray:
            whole[: n + m, : n + m], whole[: n + m, -1] = self.system(crossing, leg.size((first + last) / 2))
            return self.transition(whole * (last - first)) @ state

        for t in times:
            elapsed = t - leg.start
            while done + 1 < steps and (done + 1) * length < elapsed:
                state, done = moved(state, done * length, (done + 1) * length), done + 1
            x = moved(state, done * length, elapsed)
            innovation = x[:n] * self.innovation_scale(leg, elapsed)
            yield Filtered(t, innovation, x[n : n + m], before.integral + x[n + m : -1], before.model)

    def _switched(self, state: Tracked, leg: Leg, evidence: Evidence) -> Tracked:
        """Once the rate of the running one of the two reactions turns negative, the other takes over."""
        filtered, switch = state.filtered, self.options.switch
        if not switch or filtered.rates[self.reactions.index(switch[filtered.model])] >= 0:
            return state
        old, new = self.models[filtered.model], self.models[1 - filtered.model]
        rates = new.extents(old.matrix @ (filtered.rates * leg.sizes[1])) / leg.sizes[1]
        innovation = self.carried_over(filtered.innovation, old, new)
        observed = new.observer.moved(state.observed, state.observed.belief.state[old.observer.unmeasured], evidence)
        filtered = replace(filtered, innovation=innovation, rates=rates, model=1 - filtered.model)
        return replace(state, observed=observed, filtered=filtered)

    def crossings(self) -> list[Crossing]:
        return list({id(state.crossing): state.crossing for state in self.history if state.crossing}.values())

    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        """A row inside a leg does not have to wait for the leg's end."""
        columns = super().reconstruct(evidence, times, progress)
        for crossing in self.crossings():
            inside = range(
                times.searchsorted(crossing.leg.start, "right"), times.searchsorted(crossing.leg.end, "right")
            )
            for k, filtered in zip(inside, self._cross(crossing, times[inside].tolist()), strict=True):
                state = self.history[bisect_right(self.history, filtered.t, key=lambda stop: stop.t) - 1]
                if state.filtered.t >= filtered.t:
                    continue
                if state.t < filtered.t:
                    observer = self.models[state.filtered.model].observer
                    state = replace(state, observed=observer.step(state.observed, filtered.t, NO_SAMPLES, evidence))
                for name, value in self.row(replace(state, filtered=filtered), evidence).items():
                    columns[name][k] = value
        return columns

    def row(self, state: Tracked, evidence: Evidence) -> Row:
        belief, filtered = state.observed.belief, state.filtered
        row = row_of(self.process, belief, evidence)
        rates = filtered.rates * self.models[0].regressors(state.t, belief.state, evidence)[0]
        changed = self._from_gases(belief, rates, evidence) if self._reading_gases else {}
        for name, rate, specific in zip(self.reactions, rates, filtered.rates, strict=True):
            changed[name], changed[f"{name}_specific"] = rate, specific
        for name, value in changed.items():
            row[name] = float(value)
            row.pop(f"{name}_sd", None)
        for name, value in self._recompute(state).items():
            row.setdefault(f"{name}_recomputed", value)
        return row

    def _from_gases(self, belief: Belief, rates: np.ndarray, evidence: Evidence) -> dict[str, Any]:
        """The definitions that read a gas, at the estimated rates and not at those of any rate law."""
        signals = evidence.schedule.signals_at(np.array([belief.t]))[0][0]
        state = within_bounds(self.process, belief).state
        point = Point(NUMPY, np.float64(belief.t), list(state), list(belief.constants), list(signals))
        with np.errstate(all="ignore"):
            at = self.process.balances(point, dict(zip(map(rate_of, self.reactions), rates, strict=True)))
        return {name: at.values[name] for name in self._reading_gases}

    def _recompute(self, state: Tracked) -> dict[str, float]:
        """The biomass from dX/dt = (K ρ̂ − D) X, the check of Perrier et al. (equation 67)."""
        origin, filtered = (state.origin or state).observed, state.filtered
        integral = filtered.integral + filtered.rates * (state.t - filtered.t) * (state.origin is not None)
        recomputed = {}
        for name, yields in self._recomputed.items():
            exponent = yields @ integral - state.observed.washout + origin.washout
            recomputed[name] = float(
                origin.belief.state[self.process.states.index(name)] * np.exp(min(exponent, 200.0))
            )
        return recomputed

    def conclude(self, state: Tracked) -> Fit:
        observer = self.models[state.filtered.model].observer
        fit = observer.conclusions([past.observed for past in self.history], state.observed)
        return replace(fit, warnings=(*fit.warnings, *self.warnings(state)))

    def warnings(self, state: Tracked) -> list[str]:
        legs = [crossing.leg for crossing in self.crossings()]
        if not legs:
            return ["No interval is covered by enough samples yet, so the rates are still their initial values."]
        warnings = []
        for j, name in enumerate(self.reactions):
            if weak := [leg for leg in legs if leg.weak[j]]:
                warnings.append(
                    f"The regressor of {name} was too near zero to divide by in {len(weak)} of {len(legs)} intervals, "
                    f"from t = {weak[0].start:g} to {weak[-1].end:g}. {name}_specific hardly adapts there."
                )
        # In terms of the measurements, so that round-off in a reaction that never runs does not count.
        model = self.models[0]
        weights = np.linalg.norm(
            stoichiometry(self.process, model.observer.partition.measured) / model.rows[:, None], axis=0
        )
        rates = np.array([past.filtered.rates for past in self.history]) * weights * legs[-1].largest
        reversing = rates.min(axis=0) < -0.2 * np.abs(rates).max()
        if reversing.any():
            switch = f" name two reactions that never run together in methods.{self.name}.switch,"
            could_switch = len(self.reactions) > 1 and not self.options.switch
            warnings.append(
                f"The rate of {', '.join(np.array(self.reactions)[reversing])} came out well below zero. Unless it can "
                "run backwards, the noise or an error in the stoichiometry is too large for these measurements to tell "
                f"the reactions apart. Slow the tuning,{switch * could_switch} or use a method with kinetics."
            )
        for name, value in self._recompute(state).items():
            observed = state.observed.belief.state[self.process.states.index(name)]
            if observed > 0 and not 1 / CHECK < value / observed < CHECK:
                warnings.append(
                    f"The check of the rates fails: they add up to {name} = {value:.3g} at t = {state.t:g}, where the "
                    f"balances give {observed:.3g}. They lag or follow the noise, and may be far off. Sample more "
                    "often, or use a method with kinetics."
                )
        usual, longest = np.median([leg.span for leg in legs]), max(legs, key=lambda leg: leg.span)
        if longest.span > 10 * usual:
            warnings.append(
                f"From t = {longest.start:g} to {longest.end:g} too few measurements were sampled to follow the rates. "
                "On-line they stay at their last values there; off-line they tend to their mean."
            )
        if state.t - legs[-1].end > 10 * usual:
            warnings.append(f"The rates stay at their values of t = {legs[-1].end:g}: too few samples came after it.")
        return warnings


def _marked(marks: Sequence[Mark | None], observed: Observed) -> tuple[Mark | None, ...]:
    return tuple(
        Mark(observed.t, reacted, observed.washout) if reading.sampled == observed.t else mark
        for mark, reading, reacted in zip(marks, observed.readings, observed.reacted.tolist(), strict=True)
    )


def decoupled(leg: Leg, damping: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dy/dt = φ/H − c ρ̂ − damping · y and dρ̂/dt = c · stiffness · y, for each reaction, with y = (ψ − ψ̂) / H."""
    m = len(damping)
    matrix, own = np.zeros((2 * m, 2 * m)), np.arange(m)
    matrix[own, own], matrix[own, m + own], matrix[m + own, own] = -damping, -leg.share, leg.share * stiffness
    return matrix, np.concatenate([leg.rates, np.zeros(m)])
