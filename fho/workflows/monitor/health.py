"""Plain warnings for the operator: a model that has stopped fitting, and a sensor that has fallen silent."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri

from fho.process.formulation import Formulation
from fho.runs.samples import Samples

RECENT = 10  # independent samples of a measurement that its fit is judged by
FALSE_ALARM = 1e-5
WORST = 4.0  # sds. No sample counts for more, so that one typing error is not a lack of fit.
USUAL = 200  # samples, replicates included, in which the usual interval is sought
PATIENCE = 4.0  # usual intervals
SHORTEST_SILENCE = 10.0  # seconds


def looked_at(samples: Samples, track: np.ndarray) -> int:
    """How many of a measurement's last samples the alarms need. `track` has the places of all its samples."""
    count = USUAL
    while count < len(track) and samples[track[-count:]].independent <= RECENT:
        count *= 2
    return count


def alarms(
    formulation: Formulation, states: pd.DataFrame, samples: pd.DataFrame, heard: Mapping[str, float]
) -> list[str]:
    """What is wrong now, by the latest row and the recent samples.

    `heard` is the run's time when each column last grew: assays that always come hours late are not silent.
    """
    latest, unit = states.iloc[-1], formulation.time_unit
    found = []
    if not latest["converged"] and not latest["waiting"]:
        found.append(f"The solve at t = {latest['t']:g} {unit} failed. Do not rely on the latest estimate.")
    for name, own in samples.groupby("measurement", sort=False):
        last_heard = heard.get(formulation.measurements[name].series, 0.0)
        found += _misfit(name, own) + _silence(name, own["t"].to_numpy(), last_heard, latest["t"], unit)
    for name, species in formulation.species.items():
        if latest.get(name, np.nan) + WORST * latest.get(f"{name}_sd", np.nan) < species.min - 1e-6:
            found.append(
                f"The model does not fit: {name} is estimated at {latest[name]:.3g}, below its minimum of "
                f"{species.min:g}. Check the sensors, the feeds and the stoichiometry."
            )
    return found


def _misfit(name: str, own: pd.DataFrame) -> list[str]:
    """A χ² test of the recent residuals."""
    if own["held_out"].iloc[0]:
        return []
    worth = (own["noise"] / own["sd"]).to_numpy() ** 2
    first = max(len(own) - 1 - int(np.cumsum(worth[::-1]).searchsorted(RECENT)), 0)
    own, worth = own.iloc[first:], worth[first:]
    # A row that was written before a late assay came did not know of it, so the row's own sd counts too.
    band = own["fitted_sd"].fillna(0.0)
    z = ((own["value"] - own["fitted"]) / np.hypot(own["noise"], band)).to_numpy()
    z, worth = z[np.isfinite(z)], worth[np.isfinite(z)]
    if worth.sum() < 2 or worth @ np.minimum(z**2, WORST**2) < chdtri(worth.sum(), FALSE_ALARM):
        return []
    return [
        f"The model does not fit {name}: its last {len(z)} samples lie {np.sqrt(np.mean(z**2)):.3g} sd from the "
        "estimate, where about 1 is expected. Check the sensor and the culture before relying on the estimate."
    ]


def usual_interval(times: Sequence[float] | np.ndarray) -> float | None:
    """The upper quartile of the last 20 intervals; None while there are too few to say."""
    gaps = np.diff(np.unique(np.asarray(times)[-USUAL:]))[-20:]
    return float(np.quantile(gaps, 0.75)) if len(gaps) >= 2 else None


def _silence(name: str, t: np.ndarray, heard: float, latest: float, unit: str) -> list[str]:
    usual = usual_interval(t)
    if usual is None or latest - max(t[-1], heard) <= PATIENCE * usual:
        return []
    return [
        f"{name} has fallen silent: no sample for {latest - t[-1]:.3g} {unit}, where one used to come every "
        f"{usual:.3g} {unit}. Check the instrument and its file."
    ]


def total_silence(age: float, usual: float | None) -> list[str]:
    """When all sensors stop, so does the run's clock. Then only the wall clock can tell, in seconds."""
    if usual is None or age <= max(PATIENCE * usual, SHORTEST_SILENCE):
        return []
    return ["Every sensor has fallen silent: samples have stopped coming. Check the instruments and their files."]
