"""The arrival costs of `moving-horizon`, kept on disk so that a restart need not slide through the whole run again.

The file is only a cache. Each arrival cost carries a digest of all that it was computed from, and one that no longer
matches is passed over. They are kept at doubling distances into the past, so a sample that changed while the monitor
was down sends it back only a few times that sample's age.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fho.errors import InputError
from fho.observers.estimator import Estimator
from fho.workflows.live import readings
from fho.workflows.live.readings import Readings
from fho.workflows.live.record import CHECKPOINT
from fho.workflows.live.settings import Settings
from fho.workflows.output import write_files

if TYPE_CHECKING:
    from fho.horizon.moving_horizon import Anchor


class Checkpoint:
    """Does nothing for a method that has no arrival cost."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._folder = folder
        self._origin = json.dumps([_version(), settings.flat], sort_keys=True)
        self._saved: Anchor | None = None

    def save(self, estimator: Estimator, given: Readings) -> None:
        """`given` is what the estimator has been given."""
        anchors = _anchors(estimator)
        if len(anchors) < 2 or anchors[-1] is self._saved:
            return
        entries = []
        for anchor in _thinned(anchors[1:]):
            text = json.dumps(vars(anchor), default=lambda array: array.tolist())
            entries.append({"anchor": text, "seal": self._seal(text, readings.upto(given, anchor.seen))})
        with suppress(InputError):  # a full disk is for the record to report
            write_files(self._folder, {CHECKPOINT: json.dumps(entries) + "\n"})
        self._saved = anchors[-1]

    def restore(self, estimator: Estimator, given: Readings, t: float) -> float:
        """Give a new estimator the arrival costs up to t that still hold. Returns the first time that is news to it."""
        anchors = _anchors(estimator)
        if len(anchors) != 1:
            return 0.0
        with suppress(OSError, ValueError, KeyError, TypeError):
            for entry in json.loads((self._folder / CHECKPOINT).read_bytes()):
                fields = json.loads(entry["anchor"])
                past = readings.upto(given, fields["seen"])
                if fields["seen"] > t or entry["seal"] != self._seal(entry["anchor"], past):
                    break
                anchors.append(_rebuilt(fields, like=anchors[0]))
        return float(np.nextafter(anchors[-1].seen, np.inf)) if len(anchors) > 1 else 0.0

    def _seal(self, anchor: str, past: Readings) -> str:
        return hashlib.sha256(f"{self._origin}{anchor}{readings.digest(past)}".encode()).hexdigest()


def _anchors(estimator: Estimator) -> "list[Anchor]":
    return getattr(estimator, "anchors", [])


def _thinned(anchors: "list[Anchor]") -> "list[Anchor]":
    """The latest, and the oldest of each doubling of the age."""
    seen = np.array([anchor.seen for anchor in anchors])
    _, oldest = np.unique(np.floor(np.log2(seen[-1] - seen[:-1])), return_index=True)
    return [*(anchors[k] for k in sorted(oldest)), anchors[-1]]


def _rebuilt(fields: dict[str, Any], like: "Anchor") -> "Anchor":
    settings = {name: np.reshape(fields["settings"][name], np.shape(value)) for name, value in like.settings.items()}
    values = None if fields["values"] is None else np.array(fields["values"])
    return replace(type(like)(**fields), settings=settings, values=values)


def _version() -> str:
    try:
        return metadata.version("fho")
    except metadata.PackageNotFoundError:
        return ""
