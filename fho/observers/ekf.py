"""The extended Kalman filter, continuous in time with discrete samples.

The state x is the species, the volume and the estimated parameters. With A and C the slopes of the balances and of the
measurements at the estimate, Q the squares of `drift` and R the variances of the samples:

    between samples:  dx̂/dt = f(x̂),    dP/dt = A P + P Aᵀ + Q
    at a sample:      G = P Cᵀ (C P Cᵀ + R)⁻¹,    x̂ ← x̂ + G (y − ŷ),    P ← (I − G C) P (I − G C)ᵀ + G R Gᵀ

`relative_sd` is a share of the true value, whose mean square is ŷ² + C P Cᵀ. A lognormal sample is linearised where the
correction ends.
"""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from fho.errors import InputError, SolveError, suggest
from fho.observers.corrector import Corrected, Corrector, Misfit, averaged
from fho.observers.estimator import Fit, Row
from fho.observers.features import FEATURES
from fho.process.correlations import correlation_matrix
from fho.process.formulation import Formulation
from fho.process.priors import guessed_start
from fho.process.schema import Number, Table
from fho.process.uncertainty import Belief, WithCovariance
from fho.runs.evidence import Evidence
from fho.runs.robust import HUBER, OUTLIER
from fho.runs.samples import Samples, noise_at

EXACT = 1e-3  # the sd taken for a sample with none, relative to the largest reading: with R = 0, P would collapse
OVERCONFIDENT = 4.0  # the mean square of the standardised innovations, which is 1 for a right model
LOGNORMAL_STEPS = 6  # Gauss–Newton steps on one number, from a start that is within the noise
ONE_SIDED = 4.0  # their sum over the root of their number, which has an sd of 1


class Start(Table):
    # Between the errors of two guesses.
    correlation: dict[str, dict[str, Annotated[Number, Field(ge=-1, le=1)]]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Filtered(Corrected):
    surprise: np.ndarray  # Σ innovation² / its variance, for each measurement
    lean: np.ndarray  # Σ innovation / its sd
    log_likelihood: float = 0.0


class Ekf(Corrector[Filtered]):
    Options: ClassVar[type[Table]] = Start
    honours = frozenset(FEATURES) - {"constraints"}

    def __init__(self, formulation: Formulation, name: str) -> None:
        super().__init__(formulation, name)
        self._spread = WithCovariance(self.process)
        self._covariance = self._correlation() * np.outer(self.doubts, self.doubts)
        self._lognormal = np.array([measurement.lognormal for measurement in formulation.measurements.values()])
        self._relative = np.array([m.relative_sd for m in self.formulation.measurements.values()])
        self._cap = OUTLIER if formulation.estimator.loss == "huber" else np.inf  # outliers have their own warning

    def _correlation(self) -> np.ndarray:
        matrix, place = correlation_matrix(self.formulation, self.names), f"methods.{self.name}.correlation"
        unknowns = self.process.unknowns
        for first, others in self.options.correlation.items():
            for second, value in others.items():
                for name in sorted({first, second} - set(unknowns)):
                    raise InputError(f'{place}: "{name}" has no guess. {suggest(name, unknowns)}')
                if first == second:
                    raise InputError(f"{place}: {first} is paired with itself. Name two guesses.")
                i, j = self.names.index(first), self.names.index(second)
                matrix[i, j] = matrix[j, i] = value
        if np.linalg.eigvalsh(matrix)[0] < -1e-12:
            raise InputError(f"{place}: these correlations contradict each other. Bring them nearer to 0.")
        return matrix

    def initial(self) -> Filtered:
        state, constants = self.process.nominal(self.process.states), self.process.nominal(self.process.constants)
        count = len(self.formulation.measurements)
        return Filtered(
            Belief(0.0, state, constants, self._covariance), state, Misfit.fresh(count), *np.zeros((2, count))
        )

    def start(self, samples: Samples, evidence: Evidence) -> Filtered:
        try:
            state, constants, slopes = guessed_start(self.process, evidence.schedule)
        except SolveError as error:
            raise InputError(f"{self.name} starts at the guesses, and there {error}.") from None
        belief = Belief(0.0, state, constants, slopes @ self._covariance @ slopes.T)
        return self._taking(replace(self.initial(), belief=belief, predicted=state), samples, evidence)

    def predict(self, belief: Belief, t: float, evidence: Evidence) -> Belief:
        states, covariances = self._spread.run(belief, self.process.drift**2, evidence.schedule, np.array([t]))
        return Belief(t, states[0], belief.constants, covariances[0])

    def correct(self, state: Filtered, samples: Samples, evidence: Evidence) -> Filtered:
        belief, tangent = state.belief, self.tangent(state.belief, evidence)
        assert belief.covariance is not None
        prior = np.concatenate([belief.state, belief.constants])
        x, covariance, surprise, lean = prior, belief.covariance, state.surprise.copy(), state.lean.copy()
        output, predicted = tangent.output[samples.channel], tangent.readings[samples.channel]
        noises, likelihood = noise_at(self.formulation, samples, predicted), state.log_likelihood
        # One sample at a time, about the same point: the same result as all at once, with no matrix to invert.
        for k, (c, channel, y) in enumerate(zip(output, samples.channel, samples.values, strict=True)):
            mean, spread, stretch = predicted[k] + c @ (x - prior), max(c @ covariance @ c, 0.0), 1.0
            scatter = noises[k] ** 2 + self._relative[channel] ** 2 * spread
            if self._lognormal[channel] and scatter and np.isfinite(mean):
                level = _level(y, mean, spread, scatter * samples.widening[k] ** 2)
                y, scatter, stretch = level * (1 + np.log(y / level)), scatter * level**2, level / y
            # A correlation time widens the weight of a sample, and not the scatter that is to be expected of it.
            scatter = scatter or (EXACT * state.misfit.largest[channel]) ** 2
            innovation, r = y - mean, scatter * samples.widening[k] ** 2
            if not (spread + r > 0 and np.isfinite(innovation)):
                continue
            surprise[channel] += min(innovation**2 / (spread + scatter), self._cap**2)
            lean[channel] += min(max(innovation / np.sqrt(spread + r), -self._cap), self._cap)
            if r:
                likelihood -= (innovation**2 / (spread + r) + np.log1p(spread / r)) / 2
                likelihood -= np.log(2 * np.pi * scatter / stretch**2) / 2 / samples.widening[k] ** 2
            if self.formulation.estimator.loss == "huber":
                r = (spread + r) * max(1.0, abs(innovation) / np.sqrt(spread + r) / HUBER) - spread
            gain = covariance @ c / (spread + r)
            kept = np.eye(len(x)) - np.outer(gain, c)
            x, covariance = x + gain * innovation, kept @ covariance @ kept.T + r * np.outer(gain, gain)
        x, n, judged = self._feasible(prior, x, covariance), len(belief.state), averaged(samples)
        output, sds = (
            tangent.output[judged.channel],
            np.where(judged.sd > 0, judged.sd, EXACT * state.misfit.largest[judged.channel]),
        )
        expected = np.sqrt(np.maximum(((output @ belief.covariance) * output).sum(axis=1), 0.0) + sds**2)
        belief = Belief(belief.t, x[:n], x[n:], covariance)
        misfit = state.misfit.judging(judged, tangent.readings, self.tangent(belief, evidence).readings, expected)
        return Filtered(belief, state.predicted, misfit, surprise, lean, likelihood)

    def _feasible(self, prior: np.ndarray, x: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The likeliest point within the bounds. What is correlated with a bounded state moves with it."""
        target, variances = self.inside(prior, x), covariance.diagonal()
        held = np.flatnonzero((target != x) & (variances > 0))
        if len(held):
            sd = np.sqrt(variances[held])
            inverse = np.linalg.pinv(covariance[np.ix_(held, held)] / np.outer(sd, sd), rcond=1e-3)
            x = x + covariance[:, held] / sd @ inverse @ ((target - x)[held] / sd)
        return self.inside(prior, x)

    def parameters(self, belief: Belief) -> dict[str, tuple[float, float | None]]:
        assert belief.covariance is not None
        values, sds = np.r_[belief.state, belief.constants], np.sqrt(np.maximum(belief.covariance.diagonal(), 0.0))
        entries = zip(self.names, values.tolist(), sds.tolist(), strict=True)
        return {name: (value, sd) for name, value, sd in entries if name in self.formulation.parameters}

    def row(self, state: Filtered, evidence: Evidence) -> Row:
        row = super().row(state, evidence)
        for name, (value, sd) in self.parameters(state.belief).items():
            row[name], row[f"{name}_sd"] = value, sd
        return row

    def conclusions(self, history: list[Filtered], state: Filtered) -> Fit:
        fit = super().conclusions(history, state)
        first, last = self.parameters(history[0].belief), self.parameters(state.belief)
        # The summary gives a drifting parameter at t = 0, as it does a species.
        unknowns = fit.unknowns | {name: (first if name in self.process.states else last)[name] for name in last}
        unknowns = {name: entry for name, entry in unknowns.items() if name in self.formulation.quantities}
        belief = fit.belief and replace(fit.belief, process=self.process)
        return replace(fit, unknowns=unknowns, belief=belief, log_likelihood=history[-1].log_likelihood)

    def warnings(self, history: list[Filtered]) -> list[str]:
        last, warnings = history[-1], []
        if not (self.doubts.any() or self.process.drifting):
            warnings.append(
                f"Nothing has a guess or a drift, so {self.name} trusts its model and ignores the samples. Add one."
            )
        # By measurement, or a fast sensor that fits would hide the assays that do not.
        squares = last.surprise / np.maximum(last.misfit.count, 1) * (last.misfit.count >= 5)
        if (surprising := squares > OVERCONFIDENT).any():
            warnings.append(
                f"The samples of {', '.join(np.array(self.process.measurements)[surprising])} lie up to "
                f"{np.sqrt(squares.max()):.2g} times as far from the predictions of {self.name} as it expects, so its "
                "sd are too small. Use full-horizon, or give the model a drift: `fho check` on this run says where."
            )
        elif (leaning := np.abs(last.lean) > ONE_SIDED * np.sqrt(last.misfit.count)).any():
            warnings.append(
                f"The samples of {', '.join(np.array(self.process.measurements)[leaning])} keep to one side of the "
                f"predictions of {self.name}, so it is biased and may be far off. Improve the guesses, use "
                "full-horizon, or give the model a drift: `fho check` on this run says where."
            )
        return warnings


def _level(y: float, mean: float, spread: float, variance: float) -> float:
    """The likeliest true value, given a normal prediction and a reading whose logarithm has this variance."""
    level = y
    for _ in range(LOGNORMAL_STEPS):
        corrected = mean + spread / (spread + variance * level**2) * (level * (1 + np.log(y / level)) - mean)
        level = max(corrected, level / 10)
    return level
