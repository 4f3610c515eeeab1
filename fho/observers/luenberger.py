"""The extended Luenberger observer, with every pole of its linearised error at −1/τ.

Hulhoven, Vande Wouwer and Bogaerts, "Hybrid extended Luenberger-asymptotic observer for bioprocess state
estimation", equations 7 to 10:

    dξ̂/dt = K φ(ξ̂) − D ξ̂ + u + γ(ξ̂) (y − C ξ̂).

Here y comes in samples, T apart. The model runs between them, and each adds L (y − C ξ̂). L puts the eigenvalues of
(I − L C) exp(A T) at exp(−T/τ), which is stable for any T and tends to the equation above, with L = γ T, as T → 0.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import expm, schur

from fho.observers.corrector import Corrected, Corrector, Misfit, Tangent, averaged
from fho.observers.poles import place
from fho.process.integration import integrator_of, sizes
from fho.process.schema import Positive, Table
from fho.process.uncertainty import Belief
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

WEAK = 0.02  # a direction that shows less than this, relative to the strongest, is left to the model
NOISY = 0.05  # a default τ is lengthened where the estimate would scatter by more than this share of its size
SLOWER = (1, 1.5, 2, 3, 5)  # by these factors; after the last, what the sensors do not read is left to the model
FAST = 10.0  # a mode this many times faster than τ keeps its own pole: slowing it down takes an enormous gain


class Poles(Table):
    tau: Positive | None = None


@dataclass(frozen=True)
class Placed(Corrected):
    scale: np.ndarray  # the largest size of each species so far
    pace: float = 0.0  # the largest rate of the process's slowest mode so far
    tau: float = np.inf
    unstable: np.ndarray | None = None  # a mode of the error that does not decay: condition C1 fails


class Luenberger(Corrector[Placed]):
    Options: ClassVar[type[Table]] = Poles

    def initial(self) -> Placed:
        process, n = self.process, len(self.process.species)
        state, misfit = process.nominal(process.states), Misfit.fresh(len(process.measurements))
        stated = [q.sd or 0.0 if q.estimated else 0.0 for q in self.formulation.species.values()]
        scale = np.maximum(np.abs(state[:n]), stated)
        return Placed(Belief(0.0, state, process.nominal(process.constants)), state, misfit, scale)

    def predict(self, belief: Belief, t: float, evidence: Evidence) -> Belief:
        arguments = belief.state, belief.constants, evidence.schedule, belief.t, np.array([t]), sizes(belief.state)
        return Belief(t, integrator_of(self.process).run(*arguments, 1e-8)[0], belief.constants)

    def correct(self, state: Placed, samples: Samples, evidence: Evidence) -> Placed:
        samples = averaged(samples)
        belief, tangent, n = state.belief, self.tangent(state.belief, evidence), len(state.scale)
        scale = np.maximum(state.scale, np.abs(belief.state[:n]))
        state = replace(state, scale=scale, pace=max(state.pace, _pace(tangent.system[:n, :n])))
        innovation = np.zeros(len(tangent.readings))
        innovation[samples.channel] = samples.values - tangent.readings[samples.channel]
        innovation[~np.isfinite(innovation)] = 0.0
        x = belief.state.copy()
        if belief.t > 0:
            periods = np.where(np.isnan(state.misfit.gap), belief.t, state.misfit.gap)
            state = replace(state, tau=self.options.tau or self._default_tau(state, periods), unstable=None)
            noise = state.misfit.expected.copy()
            noise[samples.channel] = samples.noise
            for period in np.unique(periods[samples.channel]):
                gain, unstable = self._gain(state, tangent, periods, period, noise)
                x[:n] += gain @ (innovation * (periods == period))
                state = replace(state, unstable=unstable) if unstable is not None else state
            x = self.inside(belief.state, x)
        belief = replace(belief, state=x)
        after = self.tangent(belief, evidence).readings
        return replace(
            state, belief=belief, misfit=state.misfit.judging(samples, tangent.readings, after, samples.noise)
        )

    def _default_tau(self, state: Placed, periods: np.ndarray) -> float:
        """A quarter of the process's own time, and no less than the sampling period of the slowest sensor."""
        slowest = periods[_alive(state)].max()
        return float(max(slowest, 0.25 / state.pace if state.pace else 2 * slowest))

    def _gain(
        self, state: Placed, tangent: Tangent, periods: np.ndarray, period: float, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """L for the sensors with this period, and any mode that it leaves unstable.

        It counts on the other sensors that report within τ. Species are scaled by their size, so units do not matter.
        """
        n, tau = len(state.scale), state.tau
        scale = sizes(np.maximum(state.scale, np.abs(tangent.change[:n]) * tau))
        system = tangent.system[:n, :n] * scale / scale[:, None]
        output = tangent.output[:, :n] * scale
        norms = np.maximum(np.linalg.norm(output, axis=1), state.misfit.largest)
        counted = _alive(state) & (periods <= 1.5 * max(period, tau)) & (norms > 0)
        weights = np.divide(1, norms, out=np.zeros(len(norms)), where=counted)

        limit = min(FAST / tau, 1 / tau + 1 / period)
        triangle, basis, slow = schur(system, sort=lambda real, _: real > -limit)
        basis, transition = basis[:, :slow], expm(_tamed(triangle[:slow, :slow] * period))
        if not slow:
            return np.zeros((n, len(norms))), None
        seen = output * weights[:, None] @ basis @ transition
        inner_floor = WEAK * np.linalg.norm(transition - np.eye(slow), 2) + 1e-12
        for slower in SLOWER:
            pole = np.exp(-period / (slower * tau))
            gain = place(transition, seen, pole, WEAK, inner_floor)
            # About what the noise of the samples adds up to in the estimate, relative to each species' size.
            scatter = np.linalg.norm(gain * noise * weights) / (2 * np.sqrt(1 - pole) + 1e-12)
            if self.options.tau or scatter < NOISY:
                break
        else:
            gain = place(transition, seen, np.exp(-period / tau), WEAK, np.inf)
        values, modes = np.linalg.eig(transition - gain @ seen)
        worst = np.argmax(np.abs(values))
        unstable = np.abs(basis @ modes[:, worst]) if abs(values[worst]) > 1 - 1e-3 * min(period / tau, 1) else None
        return scale[:, None] * (basis @ gain) * weights, unstable

    def overruled(self, history: list[Placed]) -> list[str]:
        """The species whose corrections add up to more than a bad start or noise explains."""
        n, settled = len(self.process.species), [past for past in history if past.t > 5 * past.tau]
        if not settled:
            return []
        before, after = np.array([(past.predicted[:n], past.belief.state[:n]) for past in settled]).swapaxes(0, 1)
        corrected, modelled = np.abs((after - before).sum(axis=0)), np.abs(before[1:] - after[:-1]).sum(axis=0)
        return np.array(self.process.species)[corrected > history[-1].scale + modelled / 2].tolist()

    def warnings(self, history: list[Placed]) -> list[str]:
        warnings = []
        failed = [(past.t, past.unstable) for past in history if past.unstable is not None]
        if len(failed) > 1:  # an error cannot build up in one period
            shares = np.mean([mode for _, mode in failed], axis=0)
            names = [name for name, share in zip(self.process.species, shares, strict=True) if share > shares.max() / 2]
            warnings.append(
                f"Condition C1 failed at {len(failed)} of {len(history)} sample times, from t = {failed[0][0]:g} to "
                f"{failed[-1][0]:g}: the measurements hardly show an error in {', '.join(names)} there, and it does "
                "not decay. Measure more, or use full-horizon."
            )
        if names := self.overruled(history):
            warnings.append(
                f"The corrections of {self.name} worked against the model's own change in {', '.join(names)} for much "
                "of the run. The kinetics do not fit, and the unmeasured species may be far off. Try full-horizon."
            )
        if guessed := [name for name, q in self.formulation.parameters.items() if q.estimated or q.drift]:
            warnings.append(
                f"{self.name} estimates no parameter, and kept {', '.join(guessed)} as given. An error there passes "
                "into the species. Use ekf or full-horizon to estimate them."
            )
        return warnings


def _alive(state: Placed) -> np.ndarray:
    """The sensors that have just reported, or report regularly and are not long overdue."""
    since = state.t - state.misfit.sampled
    return (since == 0) | (since <= 3 * state.misfit.gap)


def _pace(system: np.ndarray) -> float:
    """The rate of growth, or else of the slowest decay. A conserved quantity has no pace."""
    values = np.linalg.eigvals(system)
    moving = values[np.abs(values) > 1e-6 * np.abs(values).max()]
    return float(np.abs(moving[np.argmax(moving.real)])) if len(moving) else 0.0


def _tamed(exponent: np.ndarray) -> np.ndarray:
    """Growth beyond e⁵ in one period is an artefact of holding the tangent."""
    growth = exponent.diagonal().max(initial=0.0)
    return exponent * 5 / growth if growth > 5 else exponent
