"""What a report shows, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from fho.process.balances import Balances, Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.formulation import Formulation
from fho.process.names import rate_of
from fho.process.schedule import Schedule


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
    schedule: Schedule | None = field(default=None, kw_only=True)

    @property
    def start(self) -> datetime | None:
        """The clock at t = 0, where the run has one."""
        text = self.summary.get("made_from", {}).get("start")
        return datetime.fromisoformat(text) if text else None


def balances_along(
    formulation: Formulation, states: pd.DataFrame, constants: Mapping[str, float | None], schedule: Schedule
) -> Balances:
    """Every term of the balances, with an entry for each row. What has no column is a constant, or as it was stated."""
    process, t = Process(formulation), states["t"].to_numpy(dtype=float)

    def values(name: str) -> Any:
        if name in states:
            return states[name].to_numpy(dtype=float)
        return np.float64(constants[name] if name in constants else process.quantities[name].nominal)

    signals = list(schedule.signals_at(t)[0].T)
    point = Point(NUMPY, t, [values(x) for x in process.states], [values(x) for x in process.constants], signals)
    with np.errstate(all="ignore"):
        return process.balances(point, {rate_of(x): values(x) for x in formulation.reactions if x in states})
