"""What a report shows, as plain data."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fho.process.formulation import Formulation


@dataclass(frozen=True)
class Findings:
    """The outcome of one method on one run.

    `samples` has a row per sample: `measurement`, `t`, `value`, `noise` (the sd of the reading), `sd` (the one that
    weights it), `fitted` (what the estimate would read, NaN if it cannot tell), `held_out`, `outlier` and `fitted_sd`
    (the sd of `fitted`: NaN if the method has none, inf if it is undetermined).
    """

    formulation: Formulation
    run: str
    states: pd.DataFrame
    summary: dict[str, Any]
    samples: pd.DataFrame
    correlation: pd.DataFrame | None = None  # among the estimated initial values and parameters
    curves: pd.DataFrame | None = None  # like `states`, on a grid that is fine enough to draw
