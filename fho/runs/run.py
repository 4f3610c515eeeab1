"""What a reader is asked for, and the Run that it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np


@dataclass(frozen=True)
class Request:
    """The columns wanted from a run, and the formulation's `[data]` table."""

    columns: Mapping[str, str]  # column name -> the formulation key that asks for it, for messages
    time_unit: str = "h"
    start: datetime | None = None
    time: tuple[str, ...] = ()
    sheet: str | int | None = None
    where: Mapping[str, str | float | bool] = field(default_factory=dict)
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Series:
    """The filled cells of one column in time order. Times may repeat, and may lie before t = 0."""

    t: np.ndarray
    values: np.ndarray
    spread: np.ndarray  # sd of the reading itself: a/√12 for "<a", whose value is a/2; otherwise 0


@dataclass(frozen=True)
class Run:
    """One experiment: a Series for each requested column, under the name it was requested by."""

    name: str
    columns: Mapping[str, Series]
    warnings: tuple[str, ...] = ()  # what a user must know, such as a bad cell that was skipped
    readings: tuple[str, ...] = ()  # how each file was understood, a line each
    start: datetime | None = None  # the clock at t = 0, where the run has time stamps
