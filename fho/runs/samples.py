"""The samples of a run, each with the sd that weights it."""

from dataclasses import dataclass

import numpy as np

from fho.process.formulation import Formulation

Key = tuple[float, int, float]  # a sample's time, channel and value, which name it while others come and go


@dataclass(frozen=True)
class Samples:
    """The samples of all measurements, sorted by time. Index it like an array."""

    t: np.ndarray
    channel: np.ndarray  # the place of each sample's measurement in the formulation
    values: np.ndarray
    noise: np.ndarray  # the sd of the reading
    sd: np.ndarray  # the sd that weights it: the noise, widened where the sensor is faster than its correlation time

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, index: slice | np.ndarray) -> "Samples":
        return Samples(self.t[index], self.channel[index], self.values[index], self.noise[index], self.sd[index])

    def between(self, after: float, upto: float) -> "Samples":
        return self[self.t.searchsorted(after, "right") : self.t.searchsorted(upto, "right")]

    def at(self, t: float) -> "Samples":
        return self[self.t.searchsorted(t, "left") : self.t.searchsorted(t, "right")]

    def followed_by(self, *later: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in (self, *later)), strict=True)))

    @property
    def independent(self) -> float:
        """How many independent samples these are worth: the χ² that a right model expects of them."""
        return float(np.square(self.noise / self.sd).sum())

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


NO_SAMPLES = Samples(np.empty(0), np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty(0))


def weigh(
    formulation: Formulation,
    channel: np.ndarray,
    t: np.ndarray,
    values: np.ndarray,
    gaps: np.ndarray,
    spread: np.ndarray | float = 0.0,
) -> Samples:
    """Samples with the variance (sd² + (relative_sd·y)²) · max(1, correlation_time/Δt), for Δt in `gaps`."""
    stated = np.array([(m.sd, m.relative_sd, m.correlation_time) for m in formulation.measurements.values()])
    sd, relative_sd, correlation_time = stated.reshape(-1, 3)[channel].T
    noise = np.sqrt(sd**2 + (relative_sd * values) ** 2 + spread**2)
    return Samples(t, channel, values, noise, noise * np.sqrt(np.maximum(1.0, correlation_time / gaps)))
