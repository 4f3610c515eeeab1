"""What a reader is asked for, and the Run that it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import numpy as np

from fho.process.placeholder import RUN
from fho.process.sources import Where


@dataclass(frozen=True)
class Selection:
    """Where one series is in the files. An input holds its value between rows; any entry at all is a mark."""

    column: str
    kind: Literal["samples", "input", "volumes", "marks"] = "samples"
    where: Where = field(default_factory=dict)
    block: str | int | None = None
    sd_column: str | None = None
    needs_sd: bool = False  # nothing else gives its samples an sd
    skip: tuple[tuple[float, float], ...] = ()
    lognormal: bool = False  # its sds are those of the logarithm
    optional: bool = False  # a run may lack it


@dataclass(frozen=True)
class Clues:
    """What tells a file's headers from its other rows. The runs that share a file share these."""

    names: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # the columns of `where`
    by_block: bool = False  # a block is asked for, so a repeated header begins a new one


@dataclass(frozen=True)
class Request:
    """The series wanted from a run, and the formulation's `[data]` table."""

    columns: Mapping[str, str]  # the name of a series -> the formulation key that asks for it, for messages
    time_unit: str = "h"
    start: datetime | None = None
    time: tuple[str, ...] = ()
    sheet: str | int | None = None
    where: Where = field(default_factory=dict)
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    block: str | int | None = None
    elapsed_unit: str | None = None  # of elapsed times whose header names none
    timezone: str | None = None
    since: datetime | float | str | None = None
    until: datetime | float | str | None = None
    runs: tuple[str, ...] = ()
    selections: Mapping[str, Selection] = field(default_factory=dict)  # a series without one is a whole column
    pace: Callable[[], float] = field(default=float, compare=False, repr=False)  # as `initial_pace`, if it is needed

    def selection(self, series: str) -> Selection:
        return self.selections.get(series) or Selection(series)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that hold the series and their sds."""
        selections = map(self.selection, self.columns)
        return tuple(dict.fromkeys(name for x in selections for name in (x.column, x.sd_column) if name is not None))

    @property
    def clues(self) -> Clues:
        own = self.selections.values()
        labels = tuple(dict.fromkeys([*self.where, *(key for selection in own for key in selection.where)]))
        by_block = self.block is not None or any(selection.block is not None for selection in own)
        return Clues(tuple(name for name in self.names if name != RUN), self.time, labels, by_block)


@dataclass(frozen=True)
class Series:
    """The filled cells of one column in time order. Times may repeat, and may lie before t = 0."""

    t: np.ndarray
    values: np.ndarray
    spread: np.ndarray  # sd of the reading itself: its sd_column, and a/√12 for "<a", whose value is a/2


@dataclass(frozen=True)
class Run:
    """One experiment: a Series for each one requested, under the name it was requested by."""

    name: str
    columns: Mapping[str, Series]
    warnings: tuple[str, ...] = ()  # what a user must know, such as a bad cell that was skipped
    readings: tuple[str, ...] = ()  # how each file was understood, a line each
    start: datetime | None = None  # the clock at t = 0, where the run has time stamps
    units: Mapping[str, str] = field(default_factory=dict)  # of each series, where its header states one
    files: Mapping[str, str] = field(default_factory=dict)  # the SHA-256 of each one that holds a series, by its label
