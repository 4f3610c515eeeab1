"""A last correction of the band, from the runs that were left out.

The search fits few runs, and through a filter that is not the real estimator. Where either has made it too hopeful, the
left-out runs show it.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from fho.workflows.tune.choices import Key
from fho.workflows.tune.following import Followed, mean_surprise
from fho.workflows.tune.search import DIGITS

FACTORS = np.arange(10, 31) / 10  # never below 1, as a few runs that agree prove little


def widening(runs: Collection[Followed]) -> float:
    """The factor on the estimates' sds that would have scored best on these runs."""
    return float(min(FACTORS, key=lambda factor: mean_surprise(_wider(run, factor) for run in runs)))


def _wider(run: Followed, factor: float) -> Followed:
    noise, sd, z = (run.samples[name] for name in ("noise", "fitted_sd", "z"))
    z = z * np.hypot(noise, sd) / np.hypot(noise, factor * sd)
    return replace(run, samples=run.samples.assign(fitted_sd=factor * sd, z=z))


def widened(numbers: Mapping[Key, float], factor: float) -> dict[Key, float]:
    """With every prior, drift and bias so much wider. That widens the band, and hardly moves the estimate."""
    return {
        key: float(f"{factor * x:.{DIGITS}g}") if factor > 1 and _is_doubt(key) else x for key, x in numbers.items()
    }


def _is_doubt(key: Key) -> bool:
    return key[2:] == ("bias", "sd") if key[0] == "measurements" else key[-1] in ("sd", "drift")
