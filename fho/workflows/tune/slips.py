"""Wild readings, such as a slipped decimal point. One is enough to wreck a calibration, and with it a tuning."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fho.process.formulation import Formulation
from fho.runs.robust import stray
from fho.runs.round_off import round_off
from fho.runs.run import Series
from fho.workflows.calibrate import Calibration, calibrate_batch
from fho.workflows.loading import Batch
from fho.workflows.result import Result
from fho.workflows.summary import list_samples, standardised_errors
from fho.workflows.tune.choices import with_numbers
from fho.workflows.tune.past import Content, PastRun

WILD = 10.0  # in sds. Nearer readings do little harm, and may be the very errors that a tuning is to learn


def calibrated_without_slips(given: Content, runs: Sequence[PastRun]) -> tuple[Calibration, list[PastRun], list[str]]:
    """The calibration, the runs that it used, and a warning for each that has lost readings.

    A slip is a wild reading whose neighbours fit. A plain fit bends to it, so it is sought under Huber's loss.
    """
    plain = _calibration(given, runs)
    if plain.summary["converged"] and not any((_distances(result) > WILD).any() for result in plain.runs.values()):
        return plain, list(runs), []
    under_huber = with_numbers(given, {("estimator", "loss"): "huber"})
    robust = plain if under_huber == given else _calibration(under_huber, runs)
    slips = {run.name: _slips(result) for run, result in zip(runs, robust.runs.values(), strict=True)}
    if not robust.summary["converged"] or not any(map(len, slips.values())):
        return plain, list(runs), []
    sound = [_without(run, run.formulation(given), slips[run.name]) for run in runs]
    return _calibration(given, sound), sound, _warnings(slips)


def _calibration(content: Content, runs: Sequence[PastRun]) -> Calibration:
    return calibrate_batch(Formulation.load(content), Batch({}, {run.name: run.case(content) for run in runs}, {}, ()))


def _distances(result: Result) -> np.ndarray:
    return np.nan_to_num(np.abs(standardised_errors(result.samples, result.formulation)), posinf=0.0)


def _slips(result: Result) -> pd.DataFrame:
    distances = _distances(result)
    alone = stray(distances, pd.factorize(result.samples["measurement"])[0])
    return result.samples.iloc[alone[distances[alone] > WILD]]


def _without(run: PastRun, formulation: Formulation, slips: pd.DataFrame) -> PastRun:
    columns = dict(run.read.columns)
    for name, t, value in zip(slips["measurement"], slips["t"], slips["value"], strict=True):
        measurement = formulation.measurements[name]
        series = columns[measurement.series]
        kept = (np.abs(series.t - t) > round_off(t)) | (measurement.scale * series.values != value)
        columns[measurement.series] = Series(series.t[kept], series.values[kept], series.spread[kept])
    return replace(run, read=replace(run.read, columns=columns))


def _warnings(slips: Mapping[str, pd.DataFrame]) -> list[str]:
    return [
        f"{name}: nothing was learnt from {list_samples(own)}, over {WILD:g} sd from a fit that suits the readings "
        "before and after. It still counts in the scores. Correct or delete it, and tune again."
        for name, own in slips.items()
        if len(own)
    ]
