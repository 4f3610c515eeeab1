"""When samples came in, as opposed to when they were taken."""

import time
from collections import deque
from pathlib import Path

from fho.runs.files import list_files
from fho.workflows.monitor.health import usual_interval
from fho.workflows.monitor.readings import Readings
from fho.workflows.monitor.record import Bookmark


class Arrivals:
    def __init__(self, run: Path, mark: Bookmark | None) -> None:
        self.last = mark.arrived if mark else None  # in Unix time
        self.heard: dict[str, float] = {}  # the run's time when each column last grew
        self._run = run
        self._latest: dict[str, tuple[int, float]] | None = None
        self._recent: deque[float] = deque(maxlen=21)

    def note(self, samples: Readings, mark: Bookmark | None) -> None:
        """Take note of the measurements' columns as they are now."""
        before, now = self._latest, {name: (len(s.t), s.t[-1]) for name, s in samples.items() if len(s.t)}
        self._latest = now
        if before is None:
            if now and (mark is None or max(t for _, t in now.values()) > mark.t):
                self.last = _last_written(self._run)
        elif grown := [name for name in now if now[name] > before.get(name, (0, 0.0))]:
            self.last = time.time()
            self._recent.append(self.last)
            self.heard |= dict.fromkeys(grown, mark.t if mark else 0.0)

    @property
    def usual_wait(self) -> float | None:
        """In seconds; None until several have been seen."""
        return usual_interval(list(self._recent)) if len(self._recent) > 5 else None


def _last_written(run: Path) -> float:
    try:
        return min(max(path.stat().st_mtime for path in list_files(run)[0]), time.time())
    except (OSError, ValueError):
        return time.time()
