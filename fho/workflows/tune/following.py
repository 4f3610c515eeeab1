"""A past run followed on-line by the real estimator, without the held-out measurements. It gives every figure."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fho.errors import InputError, SolveError
from fho.runs.samples import Samples
from fho.workflows.estimate import estimate_case
from fho.workflows.summary import finite, standardised_errors
from fho.workflows.tune.past import Content, PastRun
from fho.workflows.tune.score import surprise, weights
from fho.workflows.tune.steps import scored_samples

COMPARED = 200  # times of one held-out measurement in a run: each costs a solve, and more change no figure
DRAWN = 30  # further rows, for the plot. A row is the same whichever others are asked for
LOST = 20.0  # the surprise of an assay that has no estimate with an sd: that of a miss by a hundred sds


@dataclass(frozen=True)
class Trial:
    content: Content
    run: PastRun
    held_out: tuple[str, ...]
    method: str


@dataclass(frozen=True)
class Followed:
    """`samples` are those of a `Result`, with their errors in sds as `z`. A row without a `value` serves to draw."""

    samples: pd.DataFrame
    failure: str = ""

    @property
    def assays(self) -> pd.DataFrame:
        return self.samples[self.samples["value"].notna()]

    @property
    def surprises(self) -> np.ndarray:
        """Minus the log score of each assay, in units of its reading's noise."""
        assays = self.assays
        sds, noises = np.hypot(assays["noise"], assays["fitted_sd"]).to_numpy(), assays["unit"].to_numpy()
        with np.errstate(all="ignore"):
            found = surprise(assays["z"].to_numpy() * sds / noises, (sds / noises) ** 2)
        return np.where(np.isfinite(found), found, LOST)


def follow(trial: Trial) -> Followed:
    case = trial.run.case(trial.content, trial.held_out)
    f, assays = case.everything.formulation, scored_samples(case.everything, trial.held_out, COMPARED)
    t, channel = (x.ravel() for x in np.meshgrid(np.linspace(0, assays.t[-1], DRAWN + 1), np.unique(assays.channel)))
    asked = assays.followed_by(Samples.of(t, channel, np.full(len(t), np.nan), np.zeros(len(t))))
    asked, failure = asked[np.argsort(asked.t, kind="stable")], ""
    try:
        case = replace(case, everything=replace(case.everything, samples=asked))
        samples = estimate_case(case, trial.method, online=True).samples
    except (InputError, SolveError) as error:
        columns = {"t": asked.t, "value": asked.values, "noise": asked.noise, "fitted": np.nan, "fitted_sd": np.nan}
        samples = pd.DataFrame({"measurement": np.array(list(f.measurements))[asked.channel], **columns})
        failure = str(error)
    unit = np.where(asked.noise > 0, asked.noise, np.abs(assays.values).max() or 1.0)
    return Followed(samples.assign(z=standardised_errors(samples, f), unit=unit), failure)


def mean_surprise(runs: Iterable[Followed]) -> float:
    pairs = [(run.surprises, weights(run.assays["measurement"].to_numpy(dtype=str))) for run in runs]
    surprises, counts = map(np.concatenate, zip(*pairs, strict=True))
    return float(np.average(surprises, weights=counts))


def figures(runs: Iterable[Followed], held_out: Iterable[str], z: float) -> dict[str, dict[str, Any]]:
    """By held-out name. The RMSE is the mean of the runs', and an assay without an estimate is outside the band."""
    assays, found = pd.concat(dict(enumerate(run.assays for run in runs)), names=["run"]), {}
    for name in held_out:
        own = assays[assays["measurement"] == name]
        errors, sds = own["fitted"] - own["value"], own["fitted_sd"]
        found[name] = {
            "rmse": finite((errors**2).groupby("run").mean().pow(0.5).mean(skipna=False)),
            "coverage": finite((own["z"].abs() <= z).mean()),
            "half_width": finite(z * sds[np.isfinite(sds)].mean()),
            "bias": finite(errors.mean()),
            "samples": len(own),
        }
    return found
