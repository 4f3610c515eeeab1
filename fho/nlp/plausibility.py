"""Whether residuals look like the stated noise: by their size, and by whether neighbours err alike."""

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from fho.nlp.iterate import Iterate, Trajectory
from fho.process.formulation import Formulation

SUSPECT_CHANCE, SUSPECT_PATTERN = 0.01, 2.4  # a right fit is searched further once in a hundred times, by each test
TELLING = 4.0  # the χ² that a pattern must hold to matter, however regular it is: that of a shift by two sds


def chi_square_limit(count: float, chance: float) -> float:
    """The χ² that a right model exceeds with this chance."""
    return float(chdtri(max(count, 1.0), chance))


def plausible_cost(iterate: Iterate) -> float:
    """A minimum above this is suspect."""
    count = sum(trajectory.nlp.horizon.samples.independent for trajectory in iterate.trajectories)
    return chi_square_limit(count + 1, SUSPECT_CHANCE) / 2


def patterns(trajectory: Trajectory) -> np.ndarray:
    """For each measurement, the correlation of successive residuals, in sds of what white noise would give.

    It needs no stated sd, so a generous one hides no false minimum. A `correlation_time` declares such a pattern.
    """
    samples, measurements = trajectory.nlp.horizon.samples, trajectory.nlp.process.formulation.measurements.values()
    scores = np.zeros(len(measurements))
    for channel, measurement in enumerate(measurements):
        own = trajectory.residuals[samples.channel == channel]
        if not measurement.correlation_time and (shared := own[1:] @ own[:-1]) > TELLING:
            scores[channel] = shared / np.sqrt(np.square(own[1:] * own[:-1]).sum())
    return scores


def sizes_guessed(formulation: Formulation) -> bool:
    return any(size.guess for size in formulation.noise.values())


def plausible(iterate: Iterate, cost: float) -> bool:
    """Where the size of the noise is itself estimated, every minimum would pass, and so none does."""
    if any(sizes_guessed(trajectory.nlp.process.formulation) for trajectory in iterate.trajectories):
        return False
    # Among many runs, one shows a pattern by chance. So they share that chance (Bonferroni).
    limit = -ndtri(ndtr(-SUSPECT_PATTERN) / len(iterate.trajectories))
    return cost < plausible_cost(iterate) and all(patterns(t).max(initial=0) < limit for t in iterate.trajectories)
