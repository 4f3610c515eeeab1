"""When samples came in, as opposed to when they were taken."""

import time
from collections import defaultdict, deque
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
        self._recent: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=21))  # by column

    def note(self, samples: Readings, mark: Bookmark | None) -> None:
        """Take note of the measurements' columns as they are now."""
        before, now = self._latest, {name: (len(s.t), s.t[-1]) for name, s in samples.items() if len(s.t)}
        self._latest = now
        if before is None:
            if now and (mark is None or max(t for _, t in now.values()) > mark.t):
                self.last = _last_written(self._run)
        elif grown := [name for name in now if now[name] > before.get(name, (0, 0.0))]:
            self.last = time.time()
            for name in grown:
                self._recent[name].append(self.last)
            self.heard |= dict.fromkeys(grown, mark.t if mark else 0.0)

    @property
    def usual_wait(self) -> float | None:
        """That of the fastest sensor, in seconds; None until several have been seen.

        The gaps between all arrivals would not do: sensors that report in turn leave many short gaps and one long.
        """
        waits = (usual_interval(list(times)) for times in self._recent.values() if len(times) > 5)
        return min(filter(None, waits), default=None)


def _last_written(run: Path) -> float:
    try:
        return min(max(path.stat().st_mtime for path in list_files(run)[0]), time.time())
    except (OSError, ValueError):
        return time.time()
