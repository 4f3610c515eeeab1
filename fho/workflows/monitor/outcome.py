"""The latest estimate beside the run's samples, at a cost per row that does not grow with the run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fho.observers.estimator import Fit
from fho.process.schedule import Schedule
from fho.runs.evidence import Evidence
from fho.runs.run import Run
from fho.runs.samples import Samples
from fho.workflows.monitor import health
from fho.workflows.monitor.history import History
from fho.workflows.monitor.settings import Settings
from fho.workflows.predicted import without_readings
from fho.workflows.result import Result, correlation_table
from fho.workflows.summary import fitted_samples, summarise

RESCORE = 1.01  # the factor by which a measurement's samples may grow before its scores are computed again


@dataclass(frozen=True)
class Outcome:
    """Frozen, so that the page can ask for the `whole` of it while the next solve goes on."""

    settings: Settings
    run: Run
    known: Evidence  # with what is held out
    schedule: Schedule  # as it was known at the latest row
    fit: Fit
    history: History
    rows: int
    warnings: Sequence[str]
    heard: Mapping[str, float]  # the run's time when each column last grew

    @cached_property
    def tracks(self) -> list[np.ndarray]:
        """The places of each measurement's samples."""
        channels = range(len(self.settings.formulation.measurements))
        return [np.flatnonzero(self.known.samples.channel == channel) for channel in channels]

    @cached_property
    def recent(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rows and the samples that the alarms look at."""
        samples = self.known.samples
        latest = np.sort(np.concatenate([track[-health.looked_at(samples, track) :] for track in self.tracks]))
        return self._tables(samples[latest], every_row=False)

    @cached_property
    def alarms(self) -> list[str]:
        return health.alarms(self.settings.formulation, *self.recent, self.heard)

    @cached_property
    def whole(self) -> Result:
        states, samples = self._tables(self.known.samples, every_row=True)
        return Result(
            self.settings.formulation, self.run.name, without_readings(states), self.summary(samples), samples,
            correlation_table(self.fit), belief=self.fit.belief, schedule=self.schedule,
        )  # fmt: skip

    def summary(self, samples: pd.DataFrame) -> dict[str, Any]:
        settings = self.settings
        found = summarise(
            settings.formulation, settings.method, True, self.fit, samples, settings.held_out, self.warnings, self.run
        )
        return found | {"warnings": [*self.alarms, *found["warnings"]]}

    def _tables(self, samples: Samples, every_row: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        states = self.history.standing(self.rows, samples.t, every_row)
        return states, fitted_samples(replace(self.known, samples=samples), states, self.fit, self.settings.held_out)


class SummaryCache:
    """Makes summary.json. A score over all of a long run's samples is kept while they have hardly changed."""

    def __init__(self) -> None:
        self._values: list[np.ndarray] = []
        self._scores: dict[str, dict[str, Any]] = {}
        self._outliers = pd.DataFrame()

    def summary(self, outcome: Outcome, exact: bool) -> dict[str, Any]:
        values, recent = [outcome.known.samples.values[track] for track in outcome.tracks], outcome.recent[1]
        if len(recent) == len(outcome.known.samples):
            self._values = []
            return outcome.summary(recent)
        if exact or not self._values or not all(map(_hardly_changed, self._values, values)):
            whole = outcome.whole
            self._values, self._scores = values, whole.summary["measurements"]
            self._outliers = whole.samples[whole.samples["outlier"]]
            return whole.summary
        if len(self._outliers):
            firsts = self._outliers["measurement"].map(recent.groupby("measurement")["t"].min())
            recent = pd.concat([self._outliers[self._outliers["t"] < firsts], recent])
        scores = zip(self._scores.items(), values, strict=True)
        return outcome.summary(recent) | {"measurements": {name: x | {"samples": len(y)} for (name, x), y in scores}}


def _hardly_changed(old: np.ndarray, new: np.ndarray) -> bool:
    return len(new) <= RESCORE * len(old) and np.array_equal(old, new[: len(old)])
