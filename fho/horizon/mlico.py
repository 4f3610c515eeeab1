"""The adaptive MLICO: the full horizon, with the asymptotic observer's estimates as further measurements.

Hulhoven and Bogaerts, "Maximum likelihood adaptive observer for bioprocesses", equation 25. Sample k has the errors

    measurement:          y − ξ₁ = ε
    pseudo-measurement:   ξ̂₂ − ξ₂ = Φ e₀ + B ε,     Φ = exp(−∫D),  e₀ = Ẑ(0) − Z(0),  cov e₀ = P,

whose covariance is Q_A. Subtracting B times the first from the second leaves Φ e₀, which is independent of ε, and
the model's own trajectory obeys the invariants. So each term of equation 25 is exactly

    δᵀ Q_A⁻¹ δ = εᵀ Q⁻¹ ε + e₀ᵀ P⁻¹ e₀,

and this form stays finite as Φ → 0, where Q_A turns singular. `per-sample` sums it over the k samples, as printed,
and so counts the same e₀ k times. `correlated` whitens all the errors together, with those of the measured species'
start values. That counts e₀ once, and leaves of it the error of the unmeasured species' guesses.
"""

from typing import Any, Literal

import numpy as np
import pyomo.core as pyo

from fho.horizon.full_horizon import FullHorizon
from fho.nlp.statement import Settings, Statement, mutable
from fho.observers.asymptotic import Asymptotic
from fho.process.schema import Table
from fho.runs.evidence import Evidence


class MlicoOptions(Table):
    weighting: Literal["correlated", "per-sample"] = "correlated"


class MlicoStatement(Statement):
    def start_costs(self, m: pyo.ConcreteModel) -> dict[str, Any]:
        m.observed = mutable(m.states, doc="where the asymptotic observer starts")
        m.whitening = mutable(m.states, m.states, doc="from an error in the start to e₀ in sds")
        errors = [sum(m.whitening[i, j] * (m.initial[j] - m.observed[j]) for j in m.states) for i in m.states]
        return super().start_costs(m) | {"pseudo_measurements": sum(error**2 for error in errors) / 2}


class Mlico(FullHorizon):
    Options = MlicoOptions

    def state_problem(self) -> Statement:
        self.observer = Asymptotic(self.formulation, self.name)
        return MlicoStatement(self.process)

    def first_settings(self) -> Settings:
        unmeasured = self.observer.partition.unmeasured
        settings = self.statement.settings(without=[x for x in unmeasured if x not in self.statement.correlated])
        doubts = np.array([self.process.quantities[x].doubt for x in self.process.states])
        doubts *= [x in unmeasured and x not in self.statement.correlated for x in self.process.states]
        return settings | {
            "observed": settings["known"],
            "whitening": np.diag(np.divide(1, doubts, out=np.zeros(len(doubts)), where=doubts > 0)),
        }

    def guided(self, name: str) -> bool:
        return super().guided(name) or name in self.observer.partition.unmeasured

    def settings(self, evidence: Evidence) -> Settings:
        if self.options.weighting == "correlated":
            return super().settings(evidence)
        start = self.observer.start(evidence.samples.at(0.0), evidence).unreacted
        size, sensors = len(self.observer.process.states), (0, len(self.process.sensor_states))
        partition = self.observer.partition
        invariants = np.eye(size)[self.observer.unmeasured]
        for name, column in zip(partition.measured, partition.matrix.T, strict=True):
            if name in self.process.species:
                invariants[:, self.process.states.index(name)] = -column
        assert start.covariance is not None
        covariance = invariants @ start.covariance[:size, :size] @ invariants.T
        sds = np.sqrt(covariance.diagonal()) + 1e-300
        variances, axes = np.linalg.eigh(covariance / sds / sds[:, None])
        uncertain = variances > 1e-12
        # A pseudo-measurement needs every measured component, so the rarest of them sets the count.
        count = min(len(evidence.tracks[sensor.channel][0]) for sensor in partition.sensors)
        whitening = np.zeros((size, size))
        whitening[: uncertain.sum()] = (axes[:, uncertain] / np.sqrt(variances[uncertain])).T / sds @ invariants
        return {
            **self.statement.settings(without=partition.unmeasured),
            "observed": np.pad(start.state[:size], sensors),
            "whitening": np.sqrt(max(count, 1)) * np.pad(whitening, sensors),
        }

    def warnings(self) -> list[str]:
        warnings, species = self.observer.partition.warnings, self.formulation.species
        unstated = [x for x in self.observer.partition.unmeasured if species[x].estimated and species[x].sd is None]
        if unstated:
            warnings.append(
                f"The guess of the initial {', '.join(unstated)} has no sd: it was taken as 100 % uncertain."
            )
        if self.options.weighting == "per-sample":
            warnings.append(
                'weighting = "per-sample" counts the guess once per sample, so its intervals are too narrow.'
            )
        return warnings
