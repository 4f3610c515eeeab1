"""summary.json, and the samples beside what the estimate would have read."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fho.observers import features
from fho.observers.estimator import Fit
from fho.process.formulation import Formulation
from fho.process.names import sensor_states
from fho.process.sizes import with_sizes
from fho.report.findings import balances_along
from fho.runs.evidence import Evidence
from fho.runs.robust import OUTLIER
from fho.runs.run import Run
from fho.runs.samples import compared, noise_at, resized
from fho.workflows.methods import method_class
from fho.workflows.predicted import reading_sd
from fho.workflows.provenance import made_from

FORMAT = 1
MISSED = 2.6  # sds: a right band is this far off once in a hundred runs, even if its errors all move together


def finite(value: float | None) -> float | None:
    """Strict JSON has neither NaN nor infinity."""
    return float(value) if value is not None and np.isfinite(value) else None


def interval(formulation: Formulation, name: str, value: float, sd: float | None) -> dict[str, float | None]:
    """An estimate with its confidence interval, which stops at the quantity's bounds."""
    if finite(sd) is None or sd is None:
        return {"value": finite(value), "sd": None, "lower": None, "upper": None}
    quantity, half = formulation.quantities[name], sd * formulation.estimator.z
    lower, upper = np.clip([value - half, value + half], min(quantity.min, value), max(quantity.max, value))
    return {"value": finite(value), "sd": finite(sd), "lower": finite(lower), "upper": finite(upper)}


def fitted_samples(evidence: Evidence, states: pd.DataFrame, fit: Fit, held_out: Collection[str] = ()) -> pd.DataFrame:
    """The `samples` table of `Findings`. Each sample is read off the row at its time."""
    f = with_sizes(evidence.formulation, fit.errors)
    # A sensor's states are known only where the method has estimated them.
    absent = (f"measurements.{x}.{key}" for name, (x, key) in sensor_states(f).items() if name not in states)
    f = with_sizes(f, {key: 0.0 if key.endswith("lag") else None for key in absent})
    constants = {name: value for name, (value, _) in fit.unknowns.items()}
    at, t = balances_along(f, states, constants, evidence.schedule), states["t"].to_numpy()
    with np.errstate(all="ignore"):
        readings = [at.reading(x) if at.has(m.expression) else np.nan for x, m in f.measurements.items()]
    table = np.array([np.broadcast_to(reading, t.shape) for reading in readings]).reshape(-1, len(t))
    sds = np.array([reading_sd(f, name, states, at.values) for name in f.measurements]).reshape(-1, len(t))
    samples = evidence.samples
    rows = np.minimum(t.searchsorted(samples.t), len(t) - 1)
    fitted, fitted_sd, rowless = table[samples.channel, rows], sds[samples.channel, rows], t[rows] != samples.t
    for channel in np.unique(samples.channel[rowless]):  # a sample that came late has no row of its own
        own = rowless & (samples.channel == channel)
        fitted[own], fitted_sd[own] = (np.interp(samples.t[own], t, x[channel]) for x in (table, sds))
    names = np.array(list(f.measurements), dtype=object)
    hidden = np.array([name in held_out for name in names], dtype=bool)[samples.channel]
    samples, errors = resized(f, samples, fitted), compared(f, samples, samples.values) - compared(f, samples, fitted)
    far = np.abs(errors) > OUTLIER * noise_at(f, samples, fitted) * samples.widening
    outlier = ~hidden & ~rowless & far & (samples.sd > 0) & (f.estimator.loss == "huber")
    if "converged" in states:  # a row that is only a prediction is no judge of its sample
        outlier &= states["converged"].to_numpy(dtype=bool)[rows]
    columns = {"t": samples.t, "value": samples.values, "noise": samples.noise, "sd": samples.sd, "fitted": fitted}
    columns |= {"held_out": hidden, "outlier": outlier, "fitted_sd": np.where(np.isnan(fitted), np.nan, fitted_sd)}
    return pd.DataFrame({"measurement": names[samples.channel], **columns})


def standardised_errors(samples: pd.DataFrame, formulation: Formulation) -> np.ndarray:
    """(sample − estimate) ÷ the sd of that difference, in logarithms for lognormal noise. NaN without a finite sd."""
    value, fitted, noise, sd = (samples[x].to_numpy(dtype=float) for x in ("value", "fitted", "noise", "fitted_sd"))
    with np.errstate(all="ignore"):
        errors = value - fitted
        if logged := [name for name, measurement in formulation.measurements.items() if measurement.lognormal]:
            errors = np.where(
                samples["measurement"].isin(logged),
                np.where(fitted > 0, fitted * np.log(value / fitted), np.inf),
                errors,
            )
        return np.where(np.isfinite(sd), np.where(errors == 0, 0.0, errors / np.hypot(noise, sd)), np.nan)


def summarise(
    formulation: Formulation,
    method: str,
    online: bool,
    fit: Fit,
    samples: pd.DataFrame,
    held_out: Collection[str] = (),
    warnings: Collection[str] = (),
    run: Run | None = None,
) -> dict[str, Any]:
    ignored = features.ignored(formulation.without(held_out), method, method_class(method).honours)
    estimates = {name: interval(formulation, name, *estimate) for name, estimate in fit.unknowns.items()}
    return {
        "format": FORMAT,
        "method": method,
        "online": online,
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "cost": finite(fit.cost),
        "delta": finite(fit.delta),
        "warnings": [*fit.warnings, *ignored, *_outliers(samples), *warnings],
        "initial": {name: entry for name, entry in estimates.items() if name not in formulation.parameters},
        "parameters": {name: entry for name, entry in estimates.items() if name in formulation.parameters},
        "measurements": scores(samples, formulation, held_out),
        "solver": fit.solver,
        "ipopt_iterations": int(fit.ipopt_iterations),
        "log_likelihood": finite(fit.log_likelihood),
        "errors": fit.errors,
        "made_from": made_from(formulation, *([run] if run else [])),
    }


def scores(samples: pd.DataFrame, formulation: Formulation, held_out: Collection[str]) -> dict[str, dict[str, Any]]:
    """`bias` is the mean of estimate − sample, and `coverage` the share of samples within the band and their noise."""
    names, found = samples["measurement"].to_numpy(), {}
    errors = samples["fitted"].to_numpy(dtype=float) - samples["value"].to_numpy(dtype=float)
    distances, z = np.abs(standardised_errors(samples, formulation)), formulation.estimator.z
    for name in formulation.measurements:
        own = names == name
        error, distance = errors[own & ~np.isnan(errors)], distances[own & ~np.isnan(distances)]
        with np.errstate(all="ignore"):
            found[name] = {
                "held_out": name in held_out,
                "samples": int(own.sum()),
                "rmse": finite(np.sqrt(np.mean(error**2))) if len(error) else None,
                "bias": finite(error.mean()) if len(error) else None,
                "coverage": float(np.mean(distance <= z)) if len(distance) else None,
            }
    return found


def held_out_misses(formulation: Formulation, samples: pd.DataFrame) -> list[str]:
    """A warning for each held-out measurement that shows its band to be too narrow."""
    warnings = []
    for name, own in samples[samples["held_out"]].groupby("measurement", sort=False):
        ratio = np.sqrt((pd.Series(standardised_errors(own, formulation)) ** 2).mean())
        if keys := features.unmodelled(formulation, str(name)):
            warnings.append(f"{name} is held out, so its scores make no allowance for {' or '.join(keys)}.")
        elif MISSED < ratio < np.inf:
            warnings.append(
                f"The held-out {name} lies {ratio:.1f} sd from the estimate on average, so the band is too narrow. "
                "Check the model's stoichiometry and feeds, and the sensors' calibration."
            )
    return warnings


def _outliers(samples: pd.DataFrame) -> list[str]:
    found = samples[samples["outlier"]]
    return [f"Outliers, over {OUTLIER:g} sd from the estimate: {list_samples(found)}."] if len(found) else []


def list_samples(samples: pd.DataFrame, most: int = 5) -> str:
    """The first few in words, and how many more there are."""
    listed = [f"{row.measurement} = {row.value:g} at t = {row.t:g}" for row in samples.head(most).itertuples()]
    return ", ".join(listed) + (f" and {len(samples) - most} more" if len(samples) > most else "")
