"""Turns a run's readings into rows of the record: one for each new sample time, and one for a change in the past."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime

import numpy as np

from fho.errors import InputError
from fho.observers.estimator import Row
from fho.observers.recursion import Recursion
from fho.report.clock import clock_at
from fho.runs.evidence import Evidence
from fho.runs.round_off import round_off, same_time
from fho.runs.run import Run
from fho.workflows.methods import method_class
from fho.workflows.monitor import readings
from fho.workflows.monitor.checkpoint import Checkpoint
from fho.workflows.monitor.outcome import Outcome
from fho.workflows.monitor.readings import Readings
from fho.workflows.monitor.record import Bookmark, Record, RecordError, Wait
from fho.workflows.monitor.settings import Settings

# By count and not by the clock, so that the rows do not depend on the speed of the machine.
FAR_BEHIND = 600
BATCH = 100
WRITE_EVERY = 0.25  # seconds between writes to the disk, while rows are coming faster than that


class Recorder:
    """`take` the readings whenever they change, and `write` while it is `busy`."""

    def __init__(self, settings: Settings, record: Record, wait: Wait) -> None:
        self.settings, self.record, self._wait = settings, record, wait
        self._seen = settings.seen
        self._tracker = self.settings.tracker()
        self._checkpoint = Checkpoint(settings, record.folder)
        self._readings: Readings = {}
        self._everything = self._evidence = Evidence.gather(settings.formulation, {})
        self._start: datetime | None = None
        self._arrived = 0.0
        self._now = 0.0  # the time of the latest row, as the samples spell it
        self._due = np.empty(0)  # the times that still lack a row
        self._revision: float | None = None  # the time of the row that a change in the past calls for
        self._tracked: Readings | None = None  # what the tracker has been given; None if it starts afresh
        self._hurrying = False

    @property
    def behind(self) -> int:
        return len(self._due) + (self._revision is not None)

    @property
    def busy(self) -> bool:
        return bool(self.behind) or (not self.has_estimate and bool(len(self._everything.samples)))

    @property
    def has_estimate(self) -> bool:
        return self._tracked is not None

    def has_lost(self, given: Readings) -> int:
        """How many fewer readings these have than the record was made from."""
        mark = self.record.bookmark
        return max(mark.readings - readings.count(readings.upto(given, mark.t)), 0) if mark else 0

    def take(self, given: Readings, start: datetime | None, arrived: float) -> None:
        """Work out which rows these readings call for. Bad input changes nothing."""
        everything, mark = Evidence.gather(self.settings.formulation, given), self.record.bookmark
        t = everything.samples.t
        if not len(t):
            return
        if mark and mark.run != str(self.settings.run.resolve()) and not readings.has_landmarks(given, mark.landmarks):
            raise RecordError(
                f"{self.record.folder} holds the record of another run, {mark.run}. Choose another folder with --out."
            )
        self._evidence = (
            Evidence.gather(self._seen, given)
            if self.settings.held_out
            else replace(everything, formulation=self._seen)
        )
        self._readings, self._everything, self._arrived = given, everything, arrived
        self._now = same_time(mark.t, t) if mark else 0.0
        self._start = start
        self._due = np.unique(t[t.searchsorted(self._now, "right") :]) if mark else np.union1d([0.0], t)
        self._hurrying |= len(self._due) > FAR_BEHIND and not issubclass(method_class(self.settings.method), Recursion)
        if mark:
            self._look_back(mark, float(t[-1]))

    def _look_back(self, mark: Bookmark, last_sample: float) -> None:
        past = readings.upto(self._readings, mark.t)
        differs = not readings.same(self._tracked, past) if self._tracked else readings.digest(past) != mark.digest
        self._revision = self._now if differs else None
        if differs and last_sample < self._now and readings.count(past) >= mark.readings:
            # The latest time was a typing error. To stay there would make every sample to come a late one.
            self._revision = last_sample
        if self._revision is not None and self._revision < mark.t:
            self._start_afresh()

    def write(self, stopping: Callable[[], bool] = lambda: False) -> None:
        """Solve for a moment, and append the rows. After bad input, it has nothing to do until the next `take`."""
        try:
            self._write(stopping)
        except InputError:
            self._start_afresh()
            self._everything, self._due, self._revision = Evidence.gather(self._seen, {}), np.empty(0), None
            raise

    def _write(self, stopping: Callable[[], bool]) -> None:
        mark, rows = self.record.bookmark, []
        batched = list(mark.batched) if mark else []
        if self._revision is not None:
            t = self._revision
            rows.append(self._advance(t) if self.has_estimate else self._resume(t))
            self._revision = None
        elif mark and not self.has_estimate:
            self._resume(self._now)
            self._tracked = readings.upto(self._readings, mark.t)
        deadline = time.monotonic() + WRITE_EVERY
        while len(self._due) and time.monotonic() < deadline and not stopping():
            self._hurrying &= len(self._due) > BATCH
            times = self._due[: BATCH if self._hurrying else 1].tolist()
            if self._hurrying:
                before = rows[-1]["t"] if rows else mark.t if mark else None
                first = batched.pop()[0] if batched and batched[-1][1] == before else times[0]
                batched.append([first, times[-1]])
                rows += self._tracker.catch_up(self._evidence.upto(times[-1]), np.array(times))
            else:
                rows.append(self._advance(times[0]))
            self._due = self._due[len(times) :]
        if rows:
            self._append(rows, batched)

    def _advance(self, t: float, changed: float = np.inf) -> Row:
        return self._tracker.advance(self._evidence.upto(t), t, changed)

    def _resume(self, t: float) -> Row:
        """Bring a new tracker up to t."""
        return self._advance(t, self._checkpoint.restore(self._tracker.estimator, self._evidence.upto(t), t))

    def _append(self, rows: list[Row], batched: list[list[float]]) -> None:
        t = rows[-1]["t"]
        past = readings.upto(self._readings, t)
        bookmark = Bookmark(
            settings=self.settings.flat,
            run=str(self.settings.run.resolve()),
            start=self._start.isoformat() if self._start else None,
            t=t,
            readings=readings.count(past),
            digest=readings.digest(past),
            landmarks=readings.landmarks(past),
            arrived=self._arrived,
            batched=batched,
        )
        if self.settings.clock and self._start:  # in one format, whatever stamps are still to come
            clocks = (clock_at(self._start, row["t"], self._seen).isoformat(timespec="milliseconds") for row in rows)
            rows = [row | {"clock": clock} for row, clock in zip(rows, clocks, strict=True)]
        self.record.append(rows, bookmark, self._wait)
        self._tracked, self._now = past, t
        self._checkpoint.save(self._tracker.estimator, self._evidence.upto(t))

    def _start_afresh(self) -> None:
        self._tracker, self._tracked = self.settings.tracker(), None

    def outcome(self, run: Run, warnings: list[str], heard: Mapping[str, float]) -> Outcome:
        mark, everything, history = self.record.bookmark, self._everything, self.record.history
        assert mark is not None
        known = replace(everything, samples=everything.samples.between(-1, mark.t + round_off(mark.t)))
        spans = ", ".join(f"{first:g} to {last:g}" for first, last in mark.batched)
        notes = [
            f"The rows from t = {spans} were solved up to {BATCH} at a time, to catch up. Each also knows the later "
            "samples of its batch."
        ] * bool(spans)
        if self.settings.clock and "clock" not in history.columns:
            notes.append("--clock added nothing, as no date was known for t = 0. Set start under [data].")
        schedule, fit = self._evidence.upto(mark.t).schedule, self._tracker.fit()
        return Outcome(
            self.settings, run, known, schedule, fit, history, len(history), [*warnings, *notes], dict(heard)
        )
