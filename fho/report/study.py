"""What the report of a comparison shows, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fho.process.formulation import Formulation

Curve = tuple[np.ndarray, np.ndarray]  # times and values


class Trajectories(NamedTuple):
    """One variable in one run, thinned for drawing."""

    reference: Curve  # the truth, or the held-out samples
    estimates: dict[str, Curve]  # by method


@dataclass(frozen=True)
class Study:
    """The outcome of several methods on the same runs."""

    formulation: Formulation
    simulated: bool
    online: bool
    scores: pd.DataFrame  # scores.csv: a row per method, run and variable
    ranking: pd.DataFrame  # ranking.csv: a row per method, the best first
    ranked_on: tuple[str, ...]  # the variables that decide the ranking
    skipped: dict[str, str]  # why a method does not apply
    failures: pd.DataFrame  # method, run and reason
    warnings: tuple[str, ...]
    trajectories: dict[str, dict[str, Trajectories]]  # of the first few runs, by run and variable
