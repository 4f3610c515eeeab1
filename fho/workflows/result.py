"""The one result type of every method."""

from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fho.errors import InputError, SolveError
from fho.observers.estimator import Fit
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.schedule import Schedule
from fho.process.simulation import grid
from fho.process.sizes import without_errors
from fho.process.symbolic import ENGINE_LOCK
from fho.process.uncertainty import Belief, forecast
from fho.report.clock import clock_column
from fho.report.findings import Findings
from fho.workflows.output import csv_text, json_text, write_files
from fho.workflows.predicted import without_readings

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, repr=False)
class Result(Findings):
    """`states` is states.csv and `summary` is summary.json."""

    belief: Belief | None = field(default=None, kw_only=True)
    schedule: Schedule = field(kw_only=True)

    def __repr__(self) -> str:
        outcome = "converged" if self.summary["converged"] else "NOT converged"
        counts = f"{len(self.states)} rows, {len(self.summary['warnings'])} warnings"
        return f"<Result of {self.summary['method']} on {self.run}: {outcome}, {counts}>"

    def _repr_html_(self) -> str:
        from fho.report.estimate import in_notebook

        return in_notebook(self)

    def with_clock(self) -> "Result":
        """With each row's date and time as the last column of `states`. A run that has no clock stays as it is."""
        if self.start is None:
            return self
        check_clock_is_free(self.formulation)
        clock = clock_column(self.start, self.states["t"].tolist(), self.formulation)
        return replace(self, states=self.states.assign(clock=clock))

    def plot(self) -> "Figure":
        """The states with their bands and samples, as a Plotly figure."""
        from fho.report.estimate import overview

        return overview(self)

    def save(self, folder: str | PathLike[str], report: bool = True) -> Path:
        """Write states.csv, summary.json and report.html."""
        page = None
        if report:
            from fho.report.estimate import render

            page = render(self)
        files = {"states.csv": csv_text(self.states), "summary.json": json_text(self.summary), "report.html": page}
        return write_files(folder, files)

    def predict(self, until: float, every: float | None = None) -> pd.DataFrame:
        """A forecast like `states`, from the last row to `until`. Inputs read from a column keep their last value."""
        if self.belief is None:
            raise InputError(f"{self.summary['method']} left no estimate to forecast from. See its warnings.")
        start = self.belief.t
        if not isinstance(until, Real) or not start < until < np.inf:
            raise InputError(f"until = {until!r} must be a time after the last row, which is at t = {start:g}.")
        steps = np.linspace(start, until, 101) if every is None else grid(start, until, every, "every")
        times = np.union1d(np.clip(steps, start, until), [start, until])
        try:
            with ENGINE_LOCK:
                columns = forecast(
                    self.belief.process or Process(without_errors(self.formulation)), self.belief, self.schedule, times
                )
        except SolveError as error:
            raise InputError(f"no forecast reaches until = {until:g}: {error}. Choose an earlier time.") from None
        return without_readings(pd.DataFrame({"t": times, **columns}))


def check_clock_is_free(formulation: Formulation) -> None:
    f = formulation
    if "clock" in (*f.quantities, *f.definitions, *f.reactions):
        raise InputError('--clock adds the column "clock", and the formulation has that name already. Rename it there.')


def correlation_table(fit: Fit) -> pd.DataFrame | None:
    names = list(fit.unknowns)
    return None if fit.correlation is None else pd.DataFrame(fit.correlation, index=names, columns=names)
