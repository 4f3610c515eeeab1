"""The rows that are still to be published. They wait in states.csv, so the outbox itself is only a count."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fho.runs.durable import replace_file
from fho.workflows.monitor.status import ABOUT, Status

PUBLISHED = "published.json"
AT_ONCE = 100  # rows on their way to the broker
LAST_WILL = {ABOUT: {"quality": "stale", "alarms": ["The monitor is not answering."]}}


class Outbox:
    """Each row goes out at least once, and the latest again whenever its quality changes."""

    def __init__(self, folder: Path, status: Callable[[], Status]) -> None:
        self._path, self._status = folder / PUBLISHED, status
        self._delivered = status().rows  # rows from before there was a link are not news
        with suppress(OSError, ValueError):
            self._delivered = min(max(int(self._path.read_text()), 0), self._delivered)
        self.delivered(self._delivered)
        self.reopen()

    def reopen(self) -> None:
        """On a new connection. The broker may have told of the monitor's death meanwhile."""
        self._missed, self._quality = self._status().rows, ""

    def due(self) -> list[tuple[int, dict[str, Any]]]:
        """The next messages, each with its row's number from 1. Call again when they have been `delivered`."""
        status = self._status()
        latest, first = status.state(), self._delivered + 1
        quality = latest[ABOUT]["quality"]
        if status.rows and quality != self._quality:
            first = min(first, status.rows)
        numbers = range(first, min(first + AT_ONCE, status.rows + 1))
        if status.rows in numbers:
            self._quality = quality
        return [(k, latest if k == status.rows else status.earlier(k, stale=k <= self._missed)) for k in numbers]

    def delivered(self, row: int) -> None:
        self._delivered = row
        with suppress(OSError):  # a full disk is for the record to report
            replace_file(self._path, f"{row}\n".encode())
