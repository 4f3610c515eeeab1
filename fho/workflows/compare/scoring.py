"""The errors of an estimate against the truth or held-out samples."""

from collections.abc import Collection
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from fho.process.formulation import Formulation
from fho.process.names import derived
from fho.report.findings import Findings

METRICS = ("rmse", "itae", "coverage", "relative_rmse", "scored")


class Pairs(NamedTuple):
    """A variable's reference values, each with its estimate and the sd of their difference."""

    t: np.ndarray
    reference: np.ndarray
    estimate: np.ndarray
    sd: np.ndarray


def score(pairs: Pairs, confidence: float) -> tuple[float, ...]:
    """`METRICS`, over the points that have an estimate. With e = estimate − reference:

    rmse = √mean(e²); itae = ∫ t·|e| dt by trapezoids; coverage is the share of |e| within the band, among the points
    with a finite sd; relative_rmse = rmse ÷ √mean(reference²); scored is the share of points with an estimate.
    """
    defined = np.isfinite(pairs.reference)
    kept = defined & ~np.isnan(pairs.estimate)
    if not kept.any():
        return np.nan, np.nan, np.nan, np.nan, 0.0
    t, reference, estimate, sd = (x[kept] for x in pairs)
    with np.errstate(all="ignore"):
        error, size = np.abs(estimate - reference), np.sqrt(np.mean(reference**2))
        rmse = np.sqrt(np.mean(error**2))
        times, group, count = np.unique(t, return_inverse=True, return_counts=True)  # replicates count as their mean
        itae = np.trapezoid(times * np.bincount(group, error) / count, times) if len(times) > 1 else np.nan
    # A value that is known has an sd of 0, and still differs from the truth by the integrator's error.
    inside = (error <= NormalDist().inv_cdf((1 + confidence) / 2) * sd + 1e-6 * size)[np.isfinite(sd)]
    coverage = inside.mean() if len(inside) else np.nan
    return rmse, itae, coverage, rmse / size if size else np.nan, kept.sum() / defined.sum()


def against_truth(findings: Findings, truth: pd.DataFrame, name: str) -> Pairs:
    t = truth["t"].to_numpy()
    rows = _rows_at(findings, t)
    # The plant may have a sensor that the formulation lacks, and with it times at which nothing was estimated.
    shared = np.isclose(rows["t"].to_numpy(), t, rtol=1e-9, atol=0)
    return Pairs(*(x[shared] for x in (t, truth[name].to_numpy(float), _get(rows, name), _get(rows, f"{name}_sd"))))


def against_samples(findings: Findings, name: str) -> Pairs:
    """A sample differs from a right estimate by its own noise too, so that is part of the sd."""
    own = findings.samples[findings.samples["measurement"] == name]
    t, values, fitted, *sds = (own[x].to_numpy(float) for x in ("t", "value", "fitted", "fitted_sd", "noise"))
    return Pairs(t, values, fitted, np.hypot(*sds))


def _rows_at(findings: Findings, t: np.ndarray) -> pd.DataFrame:
    times = findings.states["t"].to_numpy()
    return findings.states.iloc[np.minimum(times.searchsorted(t * (1 - 1e-12)), len(times) - 1)]


def _get(rows: pd.DataFrame, name: str) -> np.ndarray:
    return rows[name].to_numpy(float) if name in rows else np.full(len(rows), np.nan)


def plant_variables(formulation: Formulation, truth: pd.DataFrame) -> tuple[str, ...]:
    """The species, rates and specific rates that the formulation and its plant share."""
    reactions = formulation.reactions
    specific = [f"{name}_specific" for name, reaction in reactions.items() if reaction.regressor.tree != 1]
    return tuple(name for name in (*formulation.species, *reactions, *specific) if name in truth)


def tiers(seen: Formulation, variables: Collection[str]) -> list[list[str]]:
    """The plant's variables by what they say of a method: unmeasured species, then rates, then measured species."""
    reads = {name: set(seen.definitions[name].names) for name in derived(seen) if name in seen.definitions}
    for names in reads.values():
        names.update(*(reads.get(name, ()) for name in list(names)))
    measured: set[str] = set()
    for measurement in seen.measurements.values():
        names = set(measurement.expression.names).union(*(reads.get(x, ()) for x in measurement.expression.names))
        if len(sensed := names & {*seen.species, *seen.reactor.gases}) == 1:
            measured |= sensed
    unmeasured = [name for name in variables if name in seen.species and name not in measured]
    rates = [name for name in variables if name not in seen.species]
    return [unmeasured, rates, [name for name in variables if name in measured]]
