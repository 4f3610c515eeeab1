"""The tables in which a link keeps its readings: one for each column, only ever appended to.

All that a restart needs is in them. A reading is on the disk before its sender is told that it came.
"""

import csv
import io
import math
import re
import time
from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fho.errors import InputError
from fho.runs.durable import replace_file, write_end
from fho.workflows.monitor.links.link_file import OWN_HEADERS
from fho.workflows.output import as_text

EPOCH, MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
RECENT = 1000  # rows. A broker has far fewer messages unconfirmed at once, and uses a packet's number again later.


class Reading(NamedTuple):
    stamp: datetime  # with its zone
    value: float
    note: str = ""


class Log:
    """A CSV file of stamps, values and notes. Stamps are written in `zone`, or else in the computer's."""

    def __init__(self, path: Path, column: str, zone: tzinfo | None) -> None:
        self.path, self._zone = path, zone
        self._header = _lines([(OWN_HEADERS[0], as_text(column), OWN_HEADERS[1])])
        self._stamps, self._values = array("q"), array("d")
        self.recent: deque[Reading] = deque(maxlen=RECENT)
        self.latest: datetime | None = None
        if path.exists():
            self._load()

    def __len__(self) -> int:
        return len(self._stamps)

    def __getitem__(self, k: int) -> Reading:
        return Reading(EPOCH + self._stamps[k] * MICROSECOND, self._values[k])

    def __contains__(self, reading: Reading) -> bool:
        if self.latest is None or reading.stamp > self.latest:
            return False
        then = np.flatnonzero(np.frombuffer(self._stamps, dtype=np.int64) == _microseconds(reading.stamp))
        return any(self._values[k] == reading.value for k in then.tolist())

    def begin(self, start: datetime) -> None:
        """A new table opens with an empty row at `start`, which is thus t = 0 for whoever reads the folder."""
        if not self.path.exists():
            replace_file(self.path, self._header + _lines([(self._stamp(start), "", "start of the run")]))

    def append(self, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        rows = _lines((self._stamp(stamp), _number(value), note) for stamp, value, note in readings)
        if self.path.exists():
            write_end(self.path, rows)
        else:
            replace_file(self.path, self._header + rows)
        for reading in readings:
            self._remember(reading)

    def _remember(self, reading: Reading) -> None:
        self._stamps.append(_microseconds(reading.stamp))
        self._values.append(reading.value)
        self.recent.append(reading)
        self.latest = max(self.latest or reading.stamp, reading.stamp)

    def _stamp(self, moment: datetime) -> str:
        return moment.astimezone(self._zone).isoformat(timespec="microseconds")

    def _load(self) -> None:
        content = self.path.read_bytes()
        whole = content[: content.rfind(b"\n") + 1]
        lines = whole.decode("utf-8-sig", "replace").splitlines()
        if lines[:1] != self._header.decode().splitlines():
            raise InputError(f"{self.path} was not written by this link, and is left alone. Rename it, or move it.")
        if whole != content:  # a crash tore the last row, whose sender was never told that it came
            write_end(self.path, b"", len(whole))
        for line in lines[1:]:
            with suppress(ValueError, OverflowError):  # the row at the start, or one that a person has changed
                stamp, value, note = line.split(",", 2)
                moment = datetime.fromisoformat(stamp)
                self._remember(Reading(moment if moment.tzinfo else moment.astimezone(), float(value), note))


class Column:
    """A column's table. A reading that has the stamp and the value of an earlier one is that one."""

    def __init__(self, path: Path, column: str, zone: tzinfo | None) -> None:
        self.table = self.received = Log(path, column, zone)

    @property
    def latest(self) -> datetime | None:
        return self.received.latest or self.table.latest

    def add(self, readings: Iterable[Reading]) -> None:
        distinct = {(reading.stamp, reading.value): reading for reading in readings}.values()
        self.received.append([reading for reading in distinct if reading not in self.received])

    def settle(self, final: bool = False) -> None:
        """Write what has been held back long enough, or all of it."""


class AveragedColumn(Column):
    """The readings go to a file that is no table, and the mean of each interval to the table, at their mean time.

    A mean's note says how far into that file it reaches, so a kill between the two neither loses nor repeats one.
    """

    def __init__(self, path: Path, column: str, zone: tzinfo | None, seconds: float) -> None:
        super().__init__(path, column, zone)
        self.received = Log(path.with_suffix(".raw"), column, zone)
        self._interval, self._heard = timedelta(seconds=seconds), time.monotonic()
        reaches = (re.fullmatch(r"mean of readings \d+ to (\d+)", mean.note) for mean in reversed(self.table.recent))
        self._done = min(next((int(reach[1]) for reach in reaches if reach), 0), len(self.received))

    def add(self, readings: Iterable[Reading]) -> None:
        before = len(self.received)
        super().add(readings)
        if len(self.received) > before:
            self._heard = time.monotonic()
            self._average(last_too=False)

    def settle(self, final: bool = False) -> None:
        if final or time.monotonic() - self._heard > self._interval.total_seconds():
            self._average(last_too=True)

    def _average(self, last_too: bool) -> None:
        """An interval is over when a reading of another follows it."""
        waiting = [self.received[k] for k in range(self._done, len(self.received))]
        slots = [(reading.stamp - EPOCH) // self._interval for reading in waiting]
        ends = [k for k in range(1, len(slots)) if slots[k] != slots[k - 1]] + [len(slots)] * (last_too and bool(slots))
        means = []
        for first, end in zip([0, *ends], ends, strict=False):
            part, count = waiting[first:end], end - first
            stamp = EPOCH + sum(_microseconds(reading.stamp) for reading in part) // count * MICROSECOND
            note = f"mean of readings {self._done + first + 1} to {self._done + end}"
            means.append(Reading(stamp, math.fsum(reading.value / count for reading in part), note))
        self.table.append(means)
        self._done += ends[-1] if ends else 0


def _microseconds(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def _number(value: float) -> str:
    """1.234 would be a thousand and more where the other files' decimal mark is said to be a comma."""
    text = repr(value)
    return f"{text}0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text


def _lines(rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
