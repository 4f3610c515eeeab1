"""Alarms and notes that come and go between two rows, mostly from the links. Any thread may write and read them."""

import threading
from typing import Literal

# How far a row can be relied on, from best to worst.
Quality = Literal["good", "doubtful", "stale", "waiting", "failed"]


class AlarmPanel:
    def __init__(self) -> None:
        self.writing = threading.Lock()  # held while readings go into the run's tables, or are read from them
        self.stopped = False
        self._alarms: dict[str, tuple[str, Quality]] = {}
        self._notes: dict[str, str] = {}

    def alarm(self, key: str, text: str, effect: Quality) -> None:
        """It stands until it is cleared. Meanwhile the estimate is at best `effect`, even if there is no text."""
        self._alarms[key] = text, effect

    def clear(self, key: str) -> None:
        self._alarms.pop(key, None)

    def note(self, key: str, text: str) -> None:
        self._notes[key] = text

    def withdraw(self, key: str) -> None:
        self._notes.pop(key, None)

    @property
    def alarms(self) -> list[str]:
        return [text for text, _ in self._alarms.copy().values() if text] + ["The monitor has stopped."] * self.stopped

    @property
    def effects(self) -> list[Quality]:
        return ["stale"] if self.stopped else [effect for _, effect in self._alarms.copy().values()]

    @property
    def notes(self) -> list[str]:
        return list(self._notes.copy().values())
