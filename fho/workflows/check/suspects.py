"""The changes to a formulation that may mend a misfit, each with the rise in likelihood that a linear model promises.

With Σ the covariance that the present unknowns and drift give the weighted samples, and r the residuals of the fit, a
further error s G w, with w standard normal, raises the log-likelihood by

    ½ gᵀ (I/s² + M)⁻¹ g − ½ log det (I + s² M),        g = Gᵀ r,    M = Gᵀ Σ⁻¹ G.

So every quantity can be screened for the price of one integration, and only the best few need a fit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import huber

from fho.nlp.iterate import Iterate, Trajectory
from fho.process.sizes import quantity_key
from fho.runs.robust import HUBER, OUTLIER
from fho.workflows.check.responses import Responses, responses

FLAT = 1e3  # the sd taken for an unknown that has no prior, in its own scale
SHARES = np.logspace(-2, 2, 41)  # the sizes that are tried, around a natural one
LAGS = np.logspace(-2.5, -0.3, 23)  # in lengths of the run
MEMORIES = (0.03, 0.1, 0.3)  # of a bias, in lengths of the run
MAD = 0.6745  # the median size of a standard normal


class Suspect(NamedTuple):
    key: tuple[str, ...]
    value: Any
    meaning: str
    promise: float  # the rise in log-likelihood


class _Screen:
    def __init__(self, iterate: Iterate, found: Responses) -> None:
        process, quantities = iterate.trajectories[0].nlp.process, iterate.unknowns.quantities
        sds = np.array([q.sd or FLAT * scale for q, scale in zip(quantities, iterate.scale, strict=True)])
        starts = found.to_start[:, [found.names.index(name) for name in iterate.unknowns.names]] * sds
        walks = [found.to_walk[:, i] * drift for i, drift in zip(process.drifting, process.drift, strict=True)]
        free = np.hstack([starts, *walks, 0 * found.to_start[:, :1]])
        self.axes, sizes, turn = np.linalg.svd(free, full_matrices=False)
        self.shrunk = 1 - 1 / np.hypot(1, sizes)
        # The linear model is rough, so its optimum is not quite the fit. What it gains by moving there is no suspect's.
        pulls = starts.T @ found.residuals - (iterate.values - [q.nominal for q in quantities]) / sds
        self.residuals = found.residuals - self.axes * (sizes / (1 + sizes**2)) @ (turn[:, : len(sds)] @ pulls)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Σ^−½ times them."""
        return columns - self.axes * self.shrunk @ (self.axes.T @ columns)

    def best(self, columns: np.ndarray) -> tuple[float, float]:
        """The largest rise that an error along these columns gives, and its s."""
        _, sizes, turn = np.linalg.svd(self.whitened(columns), full_matrices=False)
        if not sizes[0] > 1e-6 * np.linalg.norm(columns):  # the present unknowns can do all that it does
            return 0.0, 0.0
        pulls, s = turn @ (columns.T @ self.residuals), np.logspace(-1, 6, 71)[:, None] / sizes[0]
        rises = (pulls**2 / (s**-2 + sizes**2) - np.log1p((s * sizes) ** 2)).sum(axis=1) / 2
        return float(rises.max()), float(s[rises.argmax(), 0])

    def shifted(self, column: np.ndarray) -> float:
        """The rise if the fit itself moves by this column."""
        return float(column @ self.residuals - np.square(self.whitened(column)).sum() / 2)


def suspects(iterate: Iterate) -> list[Suspect]:
    """The most promising first. Raises SolveError or LinAlgError where the fit has no finite slopes."""
    trajectory = iterate.trajectories[0]
    with np.errstate(all="ignore"):
        screen = _Screen(iterate, found := responses(trajectory))
        listed = [*_of_quantities(trajectory, found, screen), *_of_sensors(trajectory, found, screen)]
        listed += _of_noise(trajectory)
    return sorted((suspect for suspect in listed if suspect.promise > 0), key=lambda suspect: -suspect.promise)


def _of_quantities(trajectory: Trajectory, found: Responses, screen: _Screen) -> Iterator[Suspect]:
    process = trajectory.nlp.process
    f = process.formulation
    for name, quantity in f.quantities.items():
        key, i = tuple(quantity_key(f, name).split(".")), found.names.index(name)
        what = name if name in f.parameters else f"the initial {name}"
        promise, size = screen.best(found.to_start[:, [i]])
        if quantity.estimated and quantity.sd:
            yield Suspect((*key, "sd"), float(np.hypot(quantity.sd, size)), f"Widen the prior of {what}", promise)
        elif not quantity.estimated and name not in (*process.steady, *process.formulas):
            yield Suspect((*key, "guess"), quantity.nominal, f"Estimate {what}", promise)
        if name != "V" or name in f.parameters:
            meaning = f"Let {name} drift{' more' * bool(quantity.drift)}"
            yield Suspect((*key, "drift"), "auto", meaning, screen.best(found.to_walk[:, i])[0])


def _of_sensors(trajectory: Trajectory, found: Responses, screen: _Screen) -> Iterator[Suspect]:
    end = found.times[-1]
    for channel, (name, measurement) in enumerate(trajectory.nlp.process.formulation.measurements.items()):
        weights, own = found.weights * (found.channel == channel), found.node[found.channel == channel]
        if len(own) < 3:
            continue
        if not measurement.lag:
            behind = _lagged(found.times, found.readings[:, channel], LAGS * end) - found.readings[:, channel]
            promise, lag = max(zip(map(screen.shifted, behind[:, found.node] * weights), LAGS * end, strict=True))
            yield Suspect(("measurements", name, "lag"), float(lag), f"Give the sensor of {name} a lag", promise)
        if not measurement.bias:
            t, tried = found.times[own], []
            for memory in (share * end for share in MEMORIES):
                root = np.linalg.cholesky(np.exp(-np.abs(t - t[:, None]) / memory) + 1e-9 * np.eye(len(t)))
                columns = root[np.minimum(own.searchsorted(found.node), len(own) - 1)] * weights[:, None]
                tried.append((*screen.best(columns), float(memory)))
            promise, sd, memory = max(tried)
            meaning = f"Let the readings of {name} wander"
            yield Suspect(("measurements", name, "bias"), {"sd": sd, "time": memory}, meaning, promise)


def _lagged(times: np.ndarray, signal: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For each lag, what follows a signal that is straight between the times."""
    behind = np.zeros((len(lags), len(times)))
    for k, (length, rise) in enumerate(zip(np.diff(times), np.diff(signal), strict=True)):
        behind[:, k + 1] = behind[:, k] * np.exp(-length / lags) + rise / length * lags * np.expm1(-length / lags)
    return signal + behind


def _of_noise(trajectory: Trajectory) -> Iterator[Suspect]:
    nlp, samples, outliers = trajectory.nlp, trajectory.nlp.horizon.samples, False
    residuals = nlp.weights * (nlp.targets - trajectory.fitted)  # as the loss counts them
    for channel, (name, measurement) in enumerate(nlp.process.formulation.measurements.items()):
        if not (own := samples.channel == channel).any():
            continue
        r, counts = np.abs(residuals[own]), samples.widening[own] ** -2
        outliers |= bool(r.max() > OUTLIER * max(1.0, np.median(r) / MAD))
        shapes = {"sd": np.ones(len(r))} | ({} if measurement.lognormal else {"relative_sd": trajectory.fitted[own]})
        for key, shape in shapes.items():
            added = np.square(shape * samples.widening[own] / nlp.weighting.sd[own])
            variances = 1 + SHARES[:, None] * added * (r @ r) / (added @ counts)
            promise = float((r**2 * (1 - 1 / variances) - counts * np.log(variances)).sum(axis=1).max() / 2)
            meaning = f"Give {name} more noise{', in proportion to its value' * (key != 'sd')}"
            yield Suspect(("measurements", name, key), "auto", meaning, promise)
    if outliers and not nlp.robust:
        spared = residuals**2 / 2 - huber(HUBER, np.minimum(np.abs(residuals), OUTLIER))
        yield Suspect(("estimator", "loss"), "huber", "Let outliers count for less", float(spared.sum()))
