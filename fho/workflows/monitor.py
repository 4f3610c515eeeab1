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
from fho.process.schedule import schedule_columns
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence
from fho.runs.run import Series
from fho.runs.samples import weigh
from fho.workflows.loading import FormulationSource, load_formulation
from fho.workflows.methods import make_estimator
from fho.workflows.online import Tracker
from fho.workflows.result import Result, correlation_table
from fho.workflows.summary import fitted_samples, summarise


class Monitor:
    """An estimator that stays alive between samples."""

    def __init__(self, formulation: FormulationSource, method: str | None = None) -> None:
        self.formulation = f = load_formulation(formulation)
        with ENGINE_LOCK:
            self._tracker = Tracker(make_estimator(f, method))
        self._operations = set(schedule_columns(f).values())
        self._channels: dict[str, list[int]] = {}
        for channel, measurement in enumerate(f.measurements.values()):
            self._channels.setdefault(measurement.column, []).append(channel)
        self._aliases = {column: column for column in (*self._operations, *self._channels)}
        self._aliases |= {"withdrawn": f.reactor.withdrawn} if f.reactor.withdrawn else {}
        self._aliases |= {name: feed.bolus for name, feed in f.feeds.items() if feed.bolus}
        self._aliases |= {name: entry.column for name, entry in f.inputs.items() if entry.column}
        self._aliases |= {name: measurement.column for name, measurement in f.measurements.items()}
        self._received: dict[str, list[tuple[float, float]]] = {column: [] for column in self._aliases.values()}
        self._last = np.full(len(f.measurements), -np.inf)  # when each measurement was last sampled
        self._evidence = Evidence.gather(f, {})
        self._rows: list[Row] = []

    def update(self, t: float, values: Mapping[str, float | None] | None = None) -> Row:
        """Take in what was measured or done at t, and return the on-line row at the latest time.

        A key is a measurement, an input, a bolus feed, "withdrawn", or the column of one of these. None and NaN are
        no sample. An earlier t than before is a late sample, and takes its place in time. Bad input changes nothing.
        """
        if not _is_number(t) or not 0 <= t < math.inf:
            raise InputError(
                f"update: the time must be a number from 0 on, in {self.formulation.time_unit}, not {t!r}."
            )
        t, readings = float(t), self._checked(t, {} if values is None else values)
        latest = self._rows[-1]["t"] if self._rows else -math.inf
        if t > latest and not self._operations & readings.keys():
            evidence = self._appended(t, readings)
        else:
            evidence = self._regathered(t, readings)
        try:
            row = self._tracker.advance(evidence, max(t, latest), changed=t)
        except InputError:
            self._tracker = Tracker(make_estimator(self.formulation, self._tracker.estimator.name))
            raise
        self._evidence = evidence
        for column, value in readings.items():
            self._received[column].append((t, value))
            for channel in self._channels.get(column, ()):
                self._last[channel] = max(self._last[channel], t)
        self._rows.append(row)
        return dict(row)

    def result(self) -> Result:
        """The rows so far, with the summary of the latest estimate. It can be plotted, saved and forecast from."""
        if not self._rows:
            raise InputError("the monitor has no estimate yet. Call update first.")
        return online_result(self._tracker, self._evidence, pd.DataFrame(stack(self._rows)), "live")

    def _checked(self, t: float, values: Mapping[str, Any]) -> dict[str, float]:
        if not hasattr(values, "items"):
            raise InputError(f'update at t = {t:g}: give the values by name, such as {{"S": 9.1}}.')
        readings = {}
        for name, value in values.items():
            if name not in self._aliases:
                raise InputError(f'update at t = {t:g}: unknown name "{name}". {suggest(str(name), self._aliases)}')
            if value is None or value is pd.NA:
                continue
            if not _is_number(value) or math.isinf(value):
                raise InputError(
                    f"update at t = {t:g}: {name} = {value!r} is not a finite number. Use None for no sample."
                )
            if not math.isnan(value):
                readings[self._aliases[name]] = float(value)
        return readings

    def _appended(self, t: float, readings: dict[str, float]) -> Evidence:
        if not readings:
            return self._evidence
        taken = sorted((channel, value) for column, value in readings.items() for channel in self._channels[column])
        channel, values = map(np.array, zip(*taken, strict=True))
        new = weigh(self.formulation, channel, np.full(len(taken), t), values, t - self._last[channel])
        return replace(self._evidence, samples=self._evidence.samples.followed_by(new))

    def _regathered(self, t: float, readings: dict[str, float]) -> Evidence:
        columns = {}
        for column, received in self._received.items():
            table = np.array([*received, (t, readings[column])] if column in readings else received).reshape(-1, 2)
            table = table[np.argsort(table[:, 0], kind="stable")]
            columns[column] = Series(table[:, 0].copy(), table[:, 1].copy(), np.zeros(len(table)))
        return Evidence.gather(self.formulation, columns)


def online_result(tracker: Tracker, evidence: Evidence, states: pd.DataFrame, run: str) -> Result:
    fit, formulation = tracker.fit(), evidence.formulation
    samples = fitted_samples(evidence, states.drop_duplicates("t", keep="last"), fit)
    summary = summarise(formulation, tracker.estimator.name, True, fit, samples)
    return Result(
        formulation,
        run,
        states,
        summary,
        samples,
        correlation_table(fit),
        belief=fit.belief,
        schedule=evidence.schedule,
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, bool))
