"""An observer with a kinetic model, which turns into the asymptotic observer as its confidence δ in that model falls.

Hulhoven, Vande Wouwer and Bogaerts, "Hybrid extended Luenberger-asymptotic observer for bioprocess state
estimation", equations 21 and 22. The measured species ξ̂₁ take the observer's whole correction, the invariant
Z = ξ₂ − B ξ₁ takes δ times its own, and

    ξ̂₂ = Ẑ + B (δ ξ̂₁ + (1 − δ) y),    δ = 1 − (1 − exp(−(y − ξ̂₁)² / σ²)) (1 − exp(−t/τ)).

With several measurements the exponent is their mean. The kinetics are evaluated at ξ̂₁ and this ξ̂₂.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from fho.observers.asymptotic import Asymptotic, Observed
from fho.observers.corrector import Corrector
from fho.observers.estimator import Fit, Row
from fho.observers.recursion import Recursion
from fho.observers.tuning import Positives, each, given
from fho.process.formulation import Formulation
from fho.process.schema import Number, Positive, Table
from fho.process.uncertainty import Belief
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples


class Confidence(Table):
    tau: Positive | None = None
    sigma: Positives | None = None  # for each measurement, in its units
    delta: Annotated[Number, Field(ge=0, le=1)] | None = None  # fixes δ


@dataclass(frozen=True)
class Blended:
    model: Any  # the state of the observer with kinetics, at ξ̂₁ and ξ̂₂
    observed: Observed  # the asymptotic observer, which carries Ẑ
    offset: np.ndarray  # Ẑ + B ξ̂₁ − ξ̂₂
    shift: np.ndarray  # Ẑ less the Z of an asymptotic observer that was never corrected
    delta: float
    belief: Belief  # what is reported

    @property
    def t(self) -> float:
        return self.belief.t


class Blend(Recursion[Blended]):
    Model: ClassVar[type[Corrector]]
    with_sd: ClassVar[bool]

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self.model = self.Model(formulation, name)
        self.asymptotic = Asymptotic(formulation, name, self.with_sd, traced=True)
        self.sigma = each(self.options.sigma, self.process.measurements, f"methods.{name}.sigma")
        partition = self.asymptotic.partition
        species = [name for name in partition.measured if name not in partition.gases]
        self._measured = [self.process.states.index(name) for name in species]
        self._matrix = partition.matrix[:, : len(species)]

    @abstractmethod
    def default_sigma(self, model: Any) -> np.ndarray: ...

    @abstractmethod
    def patience(self, model: Any) -> float:
        """The τ of δ: for how long a misfit is blamed on the start, and not on the model."""

    def start(self, samples: Samples, evidence: Evidence) -> Blended:
        model, observed = self.model.start(samples, evidence), self.asymptotic.start(samples, evidence)
        zeros = np.zeros(len(self.asymptotic.unmeasured))
        return self._blend(model, observed, zeros, zeros, evidence)

    def step(self, state: Blended, t: float, samples: Samples, evidence: Evidence) -> Blended:
        model = self.model.step(state.model, t, samples, evidence)
        observed = self.asymptotic.step(state.observed, t, samples, evidence)
        left = np.exp(state.observed.washout - observed.washout)
        return self._blend(model, observed, state.offset * left, state.shift * left, evidence)

    def _delta(self, model: Any) -> float:
        if self.options.delta is not None:
            return self.options.delta
        misfit, sigma = model.misfit, given(self.sigma, self.default_sigma(model))
        counted = np.isfinite(misfit.sampled) & np.isfinite(misfit.innovation) & (sigma > 0)
        if not counted.any() or model.t == 0:
            return 1.0
        agreement = np.exp(-np.mean(np.square(misfit.innovation[counted] / sigma[counted])))
        patience = self.patience(model)
        return float(1 - (1 - agreement) * (-np.expm1(-model.t / patience) if patience else 1.0))

    def _blend(
        self, model: Any, observed: Observed, offset: np.ndarray, shift: np.ndarray, evidence: Evidence
    ) -> Blended:
        delta, own, others = self._delta(model), self._measured, self.asymptotic.unmeasured
        x, asymptotic = model.belief.state.copy(), observed.belief.state
        gap = self._matrix @ (x[own] - asymptotic[own])  # B (ξ̂₁ − y)
        # Ẑ + B y, with Ẑ as the model's observer has it after its correction, and as it was carried here.
        corrected = delta * (x[others] + offset - gap) + (1 - delta) * asymptotic[others]
        reported = delta * x + (1 - delta) * asymptotic
        reported[others] = corrected + delta * gap
        x[others] = np.clip(reported[others], self.model.lowest[others], self.model.highest[others])
        belief = replace(model.belief, state=reported)
        if belief.covariance is not None and observed.belief.covariance is not None:
            belief = replace(belief, covariance=delta * belief.covariance + (1 - delta) * observed.belief.covariance)
        model = replace(model, belief=replace(model.belief, state=x))
        observed = self.asymptotic.moved(observed, corrected, evidence)
        return Blended(
            model, observed, corrected + gap - x[others], shift + corrected - asymptotic[others], delta, belief
        )

    def _reported(self, state: Blended) -> Any:
        """A model that has lost its samples does no harm once it is no longer believed."""
        misfit = state.model.misfit
        return replace(
            state.model, belief=state.belief, misfit=replace(misfit, missed=misfit.missed * (state.delta > 0.5))
        )

    def row(self, state: Blended, evidence: Evidence) -> Row:
        return self.model.row(self._reported(state), evidence) | {"delta": state.delta}

    def conclude(self, state: Blended) -> Fit:
        fit = self.model.conclusions([self._reported(past) for past in self.history], self._reported(state))
        warnings = [*fit.warnings, *self._overreach()]
        if state.delta < 0.5:
            warnings.append(
                f"δ = {state.delta:.2g}: the kinetics are doubted, and the species lean on the asymptotic observer. "
                "What was corrected before δ fell stays in them until it washes out, so compare with asymptotic. "
                "The rates still come from the rate laws; obe estimates them without."
            )
            warnings += self.asymptotic.warnings(state.observed, self.history[0].observed)
        return replace(fit, delta=state.delta, warnings=tuple(warnings))

    def _overreach(self) -> list[str]:
        """Correcting an invariant is meant to undo the error of the start. Fast poles can hide wrong kinetics from δ,
        and then move it much further."""
        others, drift = self.asymptotic.unmeasured, np.zeros(len(self.process.states))
        drift[list(self.process.drifting)] = self.process.drift
        shifts = np.array([past.shift for past in self.history])
        explained = [
            3 * np.hypot(self.model.doubts[others] * np.exp(-past.observed.washout), drift[others] * np.sqrt(past.t))
            + 0.2 * np.abs(past.belief.state[others])
            for past in self.history
        ]
        return [
            f"The kinetics moved {self.process.states[others[k]]} up to {np.abs(shifts[:, k]).max():.3g} away from "
            "what the balances give, more than an error in its start explains, so it may be far off. Compare with "
            f"asymptotic, or lower methods.{self.name}.sigma."
            for k in np.flatnonzero((np.abs(shifts) > explained).mean(axis=0) > 0.2)
        ]
