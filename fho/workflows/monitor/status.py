"""The monitor at one moment: frozen, so that the server and the links can read it while the next solve goes on."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, get_args
from uuid import uuid4
from zoneinfo import ZoneInfo

from fho.errors import InputError
from fho.observers.estimator import Row
from fho.runs.headers import TIME_UNITS
from fho.workflows.monitor.alarm_panel import AlarmPanel, Quality
from fho.workflows.monitor.health import total_silence
from fho.workflows.monitor.history import History
from fho.workflows.monitor.outcome import Outcome
from fho.workflows.result import Result
from fho.workflows.summary import finite

ABOUT = "fho.monitor"  # the key beside the columns. It is no valid name in a formulation, so it cannot hide one.
FORECAST = 0.2  # of the time so far


@dataclass(frozen=True)
class Status:
    run: str
    method: str
    time_unit: str
    row: Row = field(default_factory=dict)  # the latest
    rows: int = 0
    behind: int = 0
    held_up: bool = False  # by a fault in the files, which is among the alarms
    alarms: tuple[str, ...] = ()  # what the operator must look at now
    faults: tuple[str, ...] = ()  # in the files, such as a bad cell
    notes: tuple[str, ...] = ()  # the estimator's other warnings
    arrived: float | None = None  # when the last sample came, in Unix time
    usual_wait: float | None = None  # seconds from one sample to the next
    outcome: Outcome | None = None
    start: datetime | None = None  # the clock at t = 0
    timezone: str | None = None
    history: History = field(default_factory=History)  # whose first `rows` rows never change
    panel: AlarmPanel = field(default_factory=AlarmPanel)  # as it is now
    version: str = field(default_factory=lambda: uuid4().hex)

    @property
    def findings(self) -> Result | None:
        return self.outcome.whole if self.outcome else None

    @property
    def age(self) -> float | None:
        return None if self.arrived is None else max(time.time() - self.arrived, 0.0)

    @property
    def clock(self) -> datetime | None:
        """Of the latest row."""
        return self._clock_of(self.row)

    def alarms_now(self) -> list[str]:
        return [*self.panel.alarms, *self.alarms, *self._silence()]

    def notes_now(self) -> list[str]:
        return [*self.panel.notes, *self.notes]

    def quality(self) -> Quality:
        """How far the latest row can be taken for the state of the reactor now."""
        return self._quality_of(self.row, stale=False)

    def state(self) -> dict[str, Any]:
        """/state.json."""
        return self._state_of(self.row, self.rows, self.quality())

    def earlier(self, number: int, stale: bool) -> dict[str, Any]:
        """Like `state`, for the row of this number, counted from 1."""
        row = self.history.row(number - 1)
        return self._state_of(row, number, self._quality_of(row, stale))

    @cached_property
    def view(self) -> str:
        """/view.json. It is drawn when a page asks for it, and only once."""
        from fho.report import live

        forecast = None
        with suppress(InputError):  # the formulation has no kinetics, or the estimate leads nowhere
            forecast = self.findings and self.findings.predict((1 + FORECAST) * self.row["t"])
        return live.view(self.findings, forecast)

    def _silence(self) -> list[str]:
        return total_silence(self.age or 0.0, self.usual_wait)

    def _quality_of(self, row: Row, stale: bool) -> Quality:
        if not row or row["waiting"]:
            return "waiting"
        if not row["converged"]:
            return "failed"
        # Until a restart has rebuilt the estimate, it is not known whether the row still holds.
        stale = stale or not self.outcome or bool(self.behind or self.held_up or self._silence())
        own: Quality = "stale" if stale else "doubtful" if self.alarms else "good"
        return max([own, *self.panel.effects], key=get_args(Quality).index)

    def _clock_of(self, row: Row) -> datetime | None:
        with suppress(OverflowError):
            if self.start and row:
                clock = self.start + timedelta(microseconds=row["t"] * TIME_UNITS[self.time_unit])
                return clock.astimezone(ZoneInfo(self.timezone)) if self.timezone and clock.tzinfo else clock
        return None

    def _state_of(self, row: Row, number: int, quality: Quality) -> dict[str, Any]:
        clock = self._clock_of(row)
        about = {
            "run": self.run,
            "method": self.method,
            "time_unit": self.time_unit,
            "clock": clock and clock.isoformat(),
            "quality": quality,
            "rows": number,
            "behind": self.behind,
            "age": self.age,
            "alarms": self.alarms_now(),
            "warnings": [*self.faults, *self.notes_now()],
            "version": self.version,
        }
        cells = {name: finite(value) if isinstance(value, float) else value for name, value in row.items()}
        return {**cells, ABOUT: about}
