"""Estimation while a run goes on, fed sample by sample."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fho.errors import InputError, suggest
from fho.observers.estimator import Row, stack
from fho.process.formulation import Formulation
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence, request_for
from fho.runs.round_off import same_time, stated_times
from fho.runs.run import Request, Series
from fho.workflows.loading import FormulationSource, load_formulation
from fho.workflows.methods import make_estimator
from fho.workflows.monitor.readings import NOTHING, unread_inputs
from fho.workflows.online.tracker import Tracker
from fho.workflows.predicted import with_readings, without_readings
from fho.workflows.result import Result, correlation_table
from fho.workflows.summary import fitted_samples, summarise


class Monitor:
    """An estimator that stays alive between samples."""

    def __init__(self, formulation: FormulationSource, method: str | None = None) -> None:
        self.formulation = f = load_formulation(formulation)
        self._seen = with_readings(f, f.measurements)
        with ENGINE_LOCK:
            self._tracker = Tracker(make_estimator(self._seen, method))
        self._request = request_for(f)
        self._aliases = _aliases(f, self._request)
        self._sd_columns = {m.sd_column for m in f.measurements.values() if m.sd_column}
        self._received = dict.fromkeys(self._request.columns, NOTHING)
        self._times = stated_times(f)  # and those of the updates so far
        self._evidence = Evidence.gather(f, {})
        self._rows: list[Row] = []
        self._columns: list[str] = []  # those that the user sees

    def update(self, t: float, values: Mapping[str, float | None] | None = None) -> Row:
        """Take in what was measured or done at t, and return the on-line row at the latest time.

        A key is a measurement, an input, a bolus feed, "withdrawn", "overflow", the column of one of these, or an
        `sd_column`. Values are as a file would hold them, before any `scale`. None and NaN are no sample. An earlier t
        than before is a late sample, and takes its place in time. Bad input changes nothing.
        """
        if not _is_number(t) or not 0 <= t < math.inf:
            raise InputError(
                f"update: the time must be a number from 0 on, in {self.formulation.time_unit}, not {t!r}."
            )
        t = same_time(float(t), self._times)
        given, received = self._checked(t, {} if values is None else values), dict(self._received)
        for name in filter(self._aliases.__contains__, given):
            series = self._aliases[name]
            received[series] = _with(self._received[series], t, given[name], self._spread(t, name, given))
        evidence, now = Evidence.gather(self.formulation, received), max(t, self._rows[-1]["t"]) if self._rows else t
        if self._rows and all(x is self._evidence.operations[name][0] for name, (x, _) in evidence.operations.items()):
            evidence = replace(evidence, schedule=self._evidence.schedule)  # the tracker then need not compare them
        row = self._tracker.attempt(replace(evidence, formulation=self._seen), now)
        self._received, self._evidence = received, evidence
        self._times = _inserted(self._times, int(self._times.searchsorted(t)), t)
        self._rows.append(row)
        self._columns = self._columns or list(without_readings(pd.DataFrame([row])))
        return {name: row[name] for name in self._columns}

    def result(self) -> Result:
        """The rows so far, with the summary of the latest estimate. It can be plotted, saved and forecast from."""
        if not self._rows:
            raise InputError("the monitor has no estimate yet. Call update first.")
        f, fit, states = self.formulation, self._tracker.fit(), pd.DataFrame(stack(self._rows))
        samples = fitted_samples(self._evidence, states.drop_duplicates("t", keep="last"), fit)
        warnings, sampled = unread_inputs(f, self._received), set(samples["measurement"])
        warnings += [f"{name} has no samples yet." for name in f.measurements if name not in sampled]
        summary = summarise(f, self._tracker.estimator.name, True, fit, samples, warnings=warnings)
        return Result(
            f, "live", without_readings(states), summary, samples, correlation_table(fit),
            belief=fit.belief, schedule=self._evidence.schedule,
        )  # fmt: skip

    def _checked(self, t: float, values: Mapping[str, Any]) -> dict[str, float]:
        if not hasattr(values, "items"):
            raise InputError(f'update at t = {t:g}: give the values by name, such as {{"S": 9.1}}.')
        readings = {}
        for name, value in values.items():
            if name not in self._aliases and name not in self._sd_columns:
                hint = suggest(str(name), [*self._aliases, *self._sd_columns])
                raise InputError(f'update at t = {t:g}: unknown name "{name}". {hint}')
            if value is None or value is pd.NA:
                continue
            if not _is_number(value) or math.isinf(value):
                raise InputError(
                    f"update at t = {t:g}: {name} = {value!r} is not a finite number. Use None for no sample."
                )
            if not math.isnan(value):
                readings[name] = float(value)
        return readings

    def _spread(self, t: float, name: str, given: Mapping[str, float]) -> float:
        selection = self._request.selection(self._aliases[name])
        sd = given.get(selection.sd_column, 0.0) if selection.sd_column else 0.0
        if sd < 0 or (not sd and selection.sd_column and selection.needs_sd):
            raise InputError(f"update at t = {t:g}: {name} needs an sd above 0. Give it as {selection.sd_column}.")
        return sd


def _aliases(f: Formulation, request: Request) -> dict[str, str]:
    """The series that each name stands for. A column that holds several, as a long table's does, stands for none."""
    columns = {series: request.selection(series).column for series in request.columns}
    aliases = {column: series for series, column in columns.items() if list(columns.values()).count(column) == 1}
    aliases |= {series: series for series, column in columns.items() if series == column}
    aliases |= {"withdrawn": f.reactor.withdrawn} if f.reactor.withdrawn else {}
    aliases |= {"overflow": f.reactor.overflow} if isinstance(f.reactor.overflow, str) else {}
    aliases |= {name: feed.bolus for name, feed in f.feeds.items() if feed.bolus}
    aliases |= {name: entry.series for name, entry in f.inputs.items() if entry.column}
    return aliases | {name: measurement.series for name, measurement in f.measurements.items()}


def _with(series: Series, t: float, value: float, spread: float) -> Series:
    k = int(series.t.searchsorted(t, "right"))
    return Series(_inserted(series.t, k, t), _inserted(series.values, k, value), _inserted(series.spread, k, spread))


def _inserted(array: np.ndarray, k: int, value: float) -> np.ndarray:
    """`np.insert`, which takes ten times as long."""
    return np.concatenate([array[:k], [value], array[k:]])


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))
