"""From what a peer delivers to the run's folder: which readings count, and in which table."""

import math
import re
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.process.schedule import event_columns
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.links.link_file import Peer
from fho.workflows.monitor.links.tables import AveragedColumn, Column, Reading

YEARS = range(2000, 2100)  # a device whose clock was never set stamps 1601 or 1970, and would move t = 0 there
# A stamp this far from its column's last one, from now and from the run's start comes from a faulty clock. One in the
# future would make every later reading a late one. To compare with now alone will not do: a replay runs ahead of it.
LEAP = timedelta(days=180)
FIRST_READING = 30.0  # seconds of listening, after which a column with no reading may have a mistyped source


class Intake:
    def __init__(self, peer: Peer, run: Path, formulation: Formulation, panel: AlarmPanel) -> None:
        self._peer, self._run, self._panel = peer, run, panel
        self.zone = _zone(formulation)
        self._start = peer.start and self.zoned(peer.start)
        stated = [x for x in (peer.start, formulation.data.since, formulation.data.start) if isinstance(x, datetime)]
        self.since = self.zoned(stated[0]) if stated else None  # from when a server's history is wanted
        self._inputs = {entry.column for entry in formulation.inputs.values()}
        self._averages = _averages(peer, formulation)
        self._skipped = Counter[str]()
        self._listening: float | None = None  # since when
        self.columns: dict[str, Column] = {}

    def open(self) -> None:
        for name, seconds in self._averages.items():
            place = self._run / f"{self._peer.key_name}-{_file_name(name, self._averages)}.csv", name, self.zone
            self.columns[name] = column = AveragedColumn(*place, seconds) if seconds else Column(*place)
            if self._start:
                column.table.begin(self._start)

    def zoned(self, moment: datetime) -> datetime:
        """A time with no zone is the plant's local time."""
        if moment.tzinfo:
            return moment
        return moment.replace(tzinfo=self.zone) if self.zone else moment.astimezone()

    def take(self, readings: Mapping[str, Iterable[Reading]], final: bool = False) -> None:
        """Write these together, so that what shares a stamp also shares a row of the estimate."""
        with self._panel.writing:
            for name, column in self.columns.items():
                column.add(self._sound(name, readings.get(name, ())))
                column.settle(final)
        self._note_the_unheard()

    def skip(self, name: str, cause: str) -> None:
        self._skipped[name] += 1
        count = self._skipped[name]
        self._panel.note(
            f"skipped {name}",
            f"{self._peer.key_name}.read.{name}: a reading was skipped ({count:,} so far), because {cause}.",
        )

    def _note_the_unheard(self) -> None:
        self._listening = self._listening or time.monotonic()
        for name, column in self.columns.items():
            key = f"{self._peer.key_name}.read.{name}"
            if column.latest or self._skipped[name]:
                self._panel.withdraw(key)
            elif time.monotonic() > self._listening + FIRST_READING:
                source = self._peer.sources[name]
                place = f'the {source.short_for} "{getattr(source, source.short_for)}"'
                early = " Readings from before start are left out." * bool(self._start)
                self._panel.note(key, f"{key}: no reading has come yet. If one is due, check {place}.{early}")

    def _sound(self, name: str, readings: Iterable[Reading]) -> Iterable[Reading]:
        last, now = self.columns[name].latest, datetime.now(UTC)
        for reading in readings:
            wanted = self._start is None or reading.stamp >= self._start
            leaps = wanted and last and all(abs(reading.stamp - x) > LEAP for x in (last, now, self.since or now))
            if not math.isfinite(reading.value):
                self.skip(name, f"it is {reading.value}")
            elif reading.stamp.year not in YEARS or leaps:
                self.skip(name, f"it is dated {reading.stamp.date()}. Set its source's clock")
            elif wanted:
                last = reading.stamp
                yield reading
            elif self._start and name in self._inputs and not self.columns[name].latest:  # a setting that still holds
                yield Reading(self._start, reading.value, f"held since {reading.stamp.isoformat()}")


def _averages(peer: Peer, formulation: Formulation) -> dict[str, float | None]:
    volumes = set(event_columns(formulation).values())
    operations = volumes | {entry.column for entry in formulation.inputs.values()}
    for name, source in peer.sources.items():
        if source.average and name in volumes:
            raise InputError(f"{peer.key_name}.read.{name}: each reading is a volume moved. Remove its average.")
    return {
        name: source.average or (None if name in operations else peer.average) for name, source in peer.sources.items()
    }


def _zone(formulation: Formulation) -> tzinfo | None:
    """The zone in which the folder's other tables are typed; None for the computer's."""
    data = formulation.data
    return ZoneInfo(data.timezone) if data.timezone else data.start.tzinfo if data.start else None


def _file_name(column: str, columns: Iterable[str]) -> str:
    """Its own on every file system, also on those that ignore case."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", column)[:60]
    alike = sum(other.casefold() == column.casefold() for other in columns) > 1
    return plain if plain == column and not alike else f"{plain}-{zlib.crc32(column.encode()):08x}"
