"""What one set of runs teaches: a calibration, and a tuning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fho.errors import SolveError
from fho.horizon.verdict import is_misfit
from fho.process.formulation import Formulation
from fho.process.overlays import merge
from fho.process.sizes import as_overlay, automatic, split_key
from fho.process.symbolic import ENGINE_LOCK
from fho.workflows.tune.choices import Key, choices_for, with_numbers
from fho.workflows.tune.past import Content, PastRun
from fho.workflows.tune.search import search
from fho.workflows.tune.slips import calibrated_without_slips


@dataclass(frozen=True)
class Learnt:
    calibrated: Content  # the given formulation, if the calibration failed
    misfits: list[str]  # of the calibration
    tuned: dict[str, Any]
    numbers: dict[Key, float]  # those that the tuning has set
    duration: float  # of a typical run
    slips: list[str]  # warnings of the readings that were left out


def learn(given: Content, held_out: tuple[str, ...], seed: int, runs: Sequence[PastRun]) -> Learnt:
    calibration, runs, slips = calibrated_without_slips(given, runs)
    sizes, wanted = calibration.summary["errors"], automatic(Formulation.load(given))
    if missing := [key for key in wanted if key not in sizes]:
        raise SolveError(f'no fit of the runs gave {missing[0]}, which is "auto"')
    rounded = {key: float(f"{sizes[key]:.4g}") for key in wanted}
    learnt: dict[Key, float] = {split_key(key): size for key, size in rounded.items()}
    base = merge(given, as_overlay(rounded))
    cases = [run.case(base, held_out) for run in runs]
    duration = float(np.median([case.times[-1] for case in cases]))
    with ENGINE_LOCK:
        numbers = learnt | search(base, choices_for(base, calibration, cases, duration), runs, held_out, seed)
    calibrated = base if calibration.formulation is None else calibration.formulation.content
    misfits = list(filter(is_misfit, calibration.summary["warnings"]))
    return Learnt(calibrated, misfits, with_numbers(base, numbers), numbers, duration, slips)
