"""The samples of a run, each with the sd that weights it."""

from dataclasses import dataclass, replace

import numpy as np

from fho.errors import InputError
from fho.process.formulation import Formulation

LOWEST_LEVEL = 1e-3  # of the reading: a fitted value of 0 must not make a sample exact

Key = tuple[float, int, float]  # a sample's time, channel and value, which name it while others come and go


@dataclass(frozen=True)
class Samples:
    """The samples of all measurements, sorted by time. Index it like an array."""

    t: np.ndarray
    channel: np.ndarray  # the place of each sample's measurement in the formulation
    values: np.ndarray
    noise: np.ndarray  # the sd of the reading, for a method that has no fitted value to take `relative_sd` of
    sd: np.ndarray  # the sd that weights it: the noise, widened where the sensor is faster than its correlation time
    spread: np.ndarray  # the part of the noise that the file gives for this one reading
    widening: np.ndarray  # sd / noise

    @classmethod
    def of(cls, t: np.ndarray, channel: np.ndarray, values: np.ndarray, noise: np.ndarray) -> "Samples":
        """Independent samples that come from no file."""
        return cls(t, channel, values, noise, noise, np.zeros(len(t)), np.ones(len(t)))

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: slice | np.ndarray) -> "Samples":
        return Samples(*(column[index] for column in vars(self).values()))

    def between(self, after: float, upto: float) -> "Samples":
        return self[self.t.searchsorted(after, "right") : self.t.searchsorted(upto, "right")]

    def at(self, t: float) -> "Samples":
        return self[self.t.searchsorted(t, "left") : self.t.searchsorted(t, "right")]

    def followed_by(self, *later: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in (self, *later)), strict=True)))

    @property
    def independent(self) -> float:
        """How many independent samples these are worth: the χ² that a right model expects of them."""
        return float((self.widening**-2).sum())

    @property
    def keys(self) -> frozenset[Key]:
        return frozenset(zip(self.t.tolist(), self.channel.tolist(), self.values.tolist(), strict=True))

    def among(self, keys: frozenset[Key]) -> np.ndarray:
        """Whether each sample is one of these."""
        found = np.zeros(len(self), dtype=bool)
        for t, channel, value in keys:
            then = slice(self.t.searchsorted(t, "left"), self.t.searchsorted(t, "right"))
            found[then] |= (self.channel[then] == channel) & (self.values[then] == value)
        return found

    def merged(self, channel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """One measurement with its replicates averaged: times, values, variances and widened variances."""
        own = self[self.channel == channel]
        t, group, count = np.unique(own.t, return_inverse=True, return_counts=True)
        mean, variance, widened = (np.bincount(group, x, len(t)) / count for x in (own.values, own.noise**2, own.sd**2))
        return t, mean, variance / count, widened / count


NO_SAMPLES = Samples.of(np.empty(0), np.empty(0, dtype=int), np.empty(0), np.empty(0))


def weigh(
    formulation: Formulation,
    channel: np.ndarray,
    t: np.ndarray,
    values: np.ndarray,
    gaps: np.ndarray,
    spread: np.ndarray | float = 0.0,
) -> Samples:
    """Samples with the variance (sd² + (relative_sd·y)²) · max(1, correlation_time/Δt), for Δt in `gaps`."""
    correlation_time, lognormal = _stated(formulation, channel)[2:]
    for k in np.flatnonzero(lognormal * (values <= 0)):
        raise InputError(
            f"measurements.{list(formulation.measurements)[channel[k]]}: the reading {values[k]:g} at t = {t[k]:g} has "
            'no logarithm, which noise = "lognormal" needs. Leave it out, or give sd and relative_sd instead.'
        )
    widening, zeros = np.sqrt(np.maximum(1.0, correlation_time / gaps)), np.zeros(len(t))
    return resized(formulation, Samples(t, channel, values, zeros, zeros, spread + zeros, widening))


def resized(formulation: Formulation, samples: Samples, fitted: np.ndarray | None = None) -> Samples:
    """With the noise that this formulation gives them, at the `fitted` values or else at the readings."""
    level = samples.values if fitted is None else np.where(np.isfinite(fitted), fitted, samples.values)
    noise = noise_at(formulation, samples, level) * np.where(_stated(formulation, samples.channel)[3], np.abs(level), 1)
    return replace(samples, noise=noise, sd=noise * samples.widening)


def compared(formulation: Formulation, samples: Samples, values: np.ndarray) -> np.ndarray:
    """A value for each sample, on the scale on which its noise is normal."""
    logged = np.array([measurement.lognormal for measurement in formulation.measurements.values()], dtype=bool)
    if not logged.any():
        return values
    with np.errstate(all="ignore"):
        return np.where(logged[samples.channel], np.log(values), values)


def noise_at(formulation: Formulation, samples: Samples, fitted: np.ndarray) -> np.ndarray:
    """The sd of each reading on that scale, where the true values are the `fitted` ones."""
    sd, relative_sd = _stated(formulation, samples.channel)[:2]
    level = np.fmax(np.abs(fitted), LOWEST_LEVEL * np.abs(samples.values))
    added = np.array([m.sds_add for m in formulation.measurements.values()], dtype=bool)[samples.channel]
    return np.hypot(np.where(added, sd + relative_sd * level, np.hypot(sd, relative_sd * level)), samples.spread)


def _stated(formulation: Formulation, channel: np.ndarray) -> np.ndarray:
    """A size that is still "auto" counts as 0."""
    table = [(m.sd, m.relative_sd, m.correlation_time, m.lognormal) for m in formulation.measurements.values()]
    return np.fmax(np.array(table, dtype=float).reshape(-1, 4), 0.0)[channel].T
