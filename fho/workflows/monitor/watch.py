"""The following loop: look at the files, write the rows that they call for, and publish the outcome."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from fho.errors import InputError
from fho.runs.evidence import request_for
from fho.runs.files import run_name
from fho.runs.follow import Follower
from fho.runs.headers import TIME_UNITS
from fho.runs.run import Run
from fho.runs.stamps import SECOND
from fho.workflows.monitor import health, readings
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.arrivals import Arrivals
from fho.workflows.monitor.outcome import Outcome, SummaryCache
from fho.workflows.monitor.record import Record, RecordError, Wait
from fho.workflows.monitor.recorder import Recorder
from fho.workflows.monitor.settings import Settings
from fho.workflows.monitor.status import Status
from fho.workflows.output import json_text, write_files

POLL = 0.2  # seconds between looks at the files
SETTLE = 5.0  # seconds that readings must stay away before they count as removed: their file may be being saved
PUBLISH = 1.0  # seconds between summaries while catching up


class Watch:
    """Keeps a record up with a run. `status` is replaced whole, and may be read from any thread."""

    def __init__(self, settings: Settings, record: Record, panel: AlarmPanel | None = None) -> None:
        if record.bookmark:
            settings.require_same(record.bookmark.settings, record.folder)
        self.record, self._panel = record, panel or AlarmPanel()
        self._wait: Wait = lambda name: False
        self._begin(settings)
        record.repair()
        self._name = settings.name or run_name(settings.run)
        self._overlay = _stamp(settings.run / "run.toml")
        self._warnings: list[str] = []
        self._obstacles: dict[str, str] = {}  # what holds the monitor up or misleads it, by its cause
        self._offered: Run | None = None  # read, and not yet taken
        self._taken: Run | None = None
        self._lost, self._lost_at = 0, 0.0
        self._arrivals = Arrivals(settings.run, record.bookmark)
        self._published = 0.0
        self._alarms: list[str] = []
        self._notes: list[str] = []
        self._outcome: Outcome | None = None
        self._summaries = SummaryCache()
        self.status = self._status()

    def _begin(self, settings: Settings) -> None:
        self.settings, self._recorder = settings, Recorder(settings, self.record, lambda name: self._wait(name))
        self._request = request_for(settings.formulation)
        self._follower = Follower(settings.run, self._request)
        self._pin_start()

    def _pin_start(self) -> None:
        """Once there are rows, a file with an earlier stamp must not move t = 0. `[data] from` sets it itself."""
        mark = self.record.bookmark
        if mark and mark.start and self._request.start is None and self._request.since is None:
            self._request = replace(self._request, start=datetime.fromisoformat(mark.start))
            self._follower = Follower(self.settings.run, self._request)

    def once(self, stopping: Callable[[], bool], tell: Callable[[Status], None]) -> None:
        """Catch up with the files as they are now. Bad input raises InputError."""
        run = self._follower.poll()
        assert run is not None
        self._take(run, patient=False)
        while self._recorder.busy and not stopping():
            self._recorder.write(stopping)
            if self._recorder.busy and time.monotonic() > self._published + PUBLISH:
                self._publish()
                tell(self.status)
        self._publish(last=True)
        tell(self.status)

    def follow(self, stopping: Callable[[], bool], tell: Callable[[Status], None]) -> None:
        def wait(name: str) -> bool:
            """On Windows, a spreadsheet holds states.csv for as long as it shows it."""
            alarm = (
                f"{self.record.folder / name} cannot be written. Close the program that holds it, or restore access."
            )
            self._panel.alarm("record", alarm, "stale")
            tell(self.status)
            time.sleep(POLL)
            return not stopping()

        self._wait = wait
        while not stopping():
            busy = self.step(stopping)
            self._panel.clear("record")
            tell(self.status)
            if not busy:
                time.sleep(POLL)
        self._publish(last=True)

    def step(self, stopping: Callable[[], bool] = lambda: False) -> bool:
        """One look at the files and a moment's work. Returns whether more is waiting."""
        before = (dict(self._obstacles), self._warnings, self.record.bookmark, self._recorder.has_estimate)
        self._check_overlay()
        with self._panel.writing:
            self._offered = self._follower.poll() or self._offered
        try:
            if run := self._offered:
                self._offered = None
                self._obstacles.pop("data", None)
                self._take(run, patient=True)
            if self._recorder.busy and (self.record.bookmark or "run.toml" not in self._obstacles):
                self._recorder.write(stopping)
                self._pin_start()
        except RecordError:
            raise
        except InputError as error:
            self._obstacles["data"] = f"Estimation is held up until this is mended: {error}"
        changed = before != (self._obstacles, self._warnings, self.record.bookmark, self._recorder.has_estimate)
        if changed and (not self._recorder.busy or time.monotonic() > self._published + PUBLISH):
            self._publish()
        return self._recorder.busy and (bool(self.record.bookmark) or not self._obstacles)

    def _check_overlay(self) -> None:
        """A run.toml that comes or changes before the first row is taken up. Later it would split the record."""
        path = self.settings.run / "run.toml"
        if (stamp := _stamp(path)) == self._overlay:
            return
        self._overlay = stamp
        self._obstacles.pop("run.toml", None)
        try:
            settings = self.settings.reread()
            if self.record.bookmark:
                settings.require_same(self.record.bookmark.settings, self.record.folder)
            else:
                self._begin(settings)
        except InputError as error:
            self._obstacles["run.toml"] = f"{path} is not in use as it is now. {error}"

    def _take(self, run: Run, patient: bool) -> None:
        given, warnings = readings.usable(self.settings.formulation, run)
        self._warnings = [*run.warnings, *warnings]
        lost = self._recorder.has_lost(given)
        if lost != self._lost:
            self._lost, self._lost_at = lost, time.monotonic()
        if patient and lost and time.monotonic() < self._lost_at + SETTLE:
            self._offered = run
            return
        measured = {m.series: given[m.series] for m in self.settings.formulation.measurements.values()}
        self._arrivals.note(measured, self.record.bookmark)
        self._recorder.take(given, run.start, self._arrivals.last or time.time())
        self._taken = run

    def _publish(self, last: bool = False) -> None:
        linked = self._panel.notes
        if self._recorder.has_estimate and self._taken:
            # A file may grow without a new reading, and a follower that has just been replaced knows none.
            files = (not self._offered and self._follower.files) or self._taken.files
            run = replace(self._taken, name=self._name, files=files)
            self._outcome = outcome = self._recorder.outcome(run, [*self._warnings, *linked], self._arrivals.heard)
            self._alarms = outcome.alarms
            summary = self._summaries.summary(outcome, exact=last)
            self._notes = [
                note for note in summary["warnings"] if note not in (*self._alarms, *self._warnings, *linked)
            ]
            try:
                write_files(self.record.folder, {"summary.json": json_text(summary)})
            except InputError as error:  # the rows are safe, and the next one brings another summary
                if last:
                    raise
                self._notes.append(f"summary.json is out of date. {error}")
        self.status, self._published = self._status(), time.monotonic()

    def _status(self) -> Status:
        formulation, mark = self.settings.formulation, self.record.bookmark
        return Status(
            run=self._name,
            method=self.settings.method,
            time_unit=formulation.time_unit,
            row=self.record.history.latest,
            rows=len(self.record.history),
            behind=self._recorder.behind,
            held_up="data" in self._obstacles,
            alarms=(*self._obstacles.values(), *self._alarms),
            faults=tuple(self._warnings),
            notes=tuple(self._notes),
            arrived=self._arrivals.last,
            usual_wait=self._usual_wait(),
            outcome=self._outcome,
            start=datetime.fromisoformat(mark.start) if mark and mark.start else None,
            timezone=formulation.data.timezone,
            history=self.record.history,
            panel=self._panel,
        )

    def _usual_wait(self) -> float | None:
        """As observed, which also suits a replay; until then, by the samples' own stamps."""
        if self._arrivals.usual_wait or not self._outcome:
            return self._arrivals.usual_wait
        usual = health.usual_interval(self._outcome.known.samples.t)
        return usual and usual * TIME_UNITS[self.settings.formulation.time_unit] / SECOND


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_size
