"""The monitor at one moment: frozen, so that the server can read it while the next solve goes on."""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import uuid4

import pandas as pd

from fho.observers.estimator import Row
from fho.report.findings import Findings
from fho.workflows.live.health import total_silence
from fho.workflows.summary import finite


@dataclass(frozen=True)
class Status:
    run: str
    method: str
    time_unit: str
    row: Row = field(default_factory=dict)  # the latest
    rows: int = 0
    behind: int = 0
    alarms: tuple[str, ...] = ()  # what the operator must look at now
    faults: tuple[str, ...] = ()  # in the files, such as a bad cell
    notes: tuple[str, ...] = ()  # the estimator's other warnings
    arrived: float | None = None  # when the last sample came, in Unix time
    usual_wait: float | None = None  # seconds from one sample to the next
    findings: Findings | None = None
    forecast: pd.DataFrame | None = None
    version: str = field(default_factory=lambda: uuid4().hex)

    @property
    def age(self) -> float | None:
        return None if self.arrived is None else max(time.time() - self.arrived, 0.0)

    def alarms_now(self) -> list[str]:
        return [*self.alarms, *total_silence(self.age or 0.0, self.usual_wait)]

    def state(self) -> dict[str, Any]:
        """/state.json. The key beside the columns is no valid name in a formulation, so it cannot hide one."""
        about = {
            "run": self.run,
            "method": self.method,
            "time_unit": self.time_unit,
            "rows": self.rows,
            "behind": self.behind,
            "age": self.age,
            "alarms": self.alarms_now(),
            "warnings": [*self.faults, *self.notes],
            "version": self.version,
        }
        row = {name: finite(value) if isinstance(value, float) else value for name, value in self.row.items()}
        return {**row, "fho.monitor": about}

    @cached_property
    def view(self) -> str:
        """/view.json. It is drawn when a page asks for it, and only once."""
        from fho.report import live

        return live.view(self.findings, self.forecast)
