"""The arrival costs of `moving-horizon`, kept on disk so that a restart need not slide through the whole run again.

The file is only a cache. Each arrival cost carries a digest of all that it was computed from, and of the layout of an
arrival cost in this version, and one that no longer matches is passed over. They are kept at doubling distances into
the past, so a sample that changed while the monitor was down sends it back only a few times that sample's age.
"""

import hashlib
import json
from bisect import bisect_right
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.observers.estimator import Estimator
from fho.runs.evidence import Evidence
from fho.version import version
from fho.workflows.monitor.record import CHECKPOINT
from fho.workflows.monitor.settings import Settings
from fho.workflows.online.tracker import anchors_of, hand_over
from fho.workflows.output import write_files


class Checkpoint:
    """Does nothing for a method that has no arrival cost."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._folder = folder
        self._origin = json.dumps([version(), settings.flat], sort_keys=True)
        self._saved: dict[int, tuple[Any, dict[str, str]]] = {}  # by id: each anchor in the file, and its entry

    def save(self, estimator: Estimator, evidence: Evidence) -> None:
        """`evidence` is what the estimator has been given."""
        anchors = anchors_of(estimator)
        if len(anchors) < 2 or id(anchors[-1]) in self._saved:
            return
        # Those that were thinned out do not come back, so that only the new ones need a digest.
        seen = attrgetter("seen")
        standing = [a for a, _ in self._saved.values() if anchors[bisect_right(anchors, a.seen, key=seen) - 1] is a]
        new = anchors[bisect_right(anchors, standing[-1].seen, key=seen) if standing else 1 :]
        self._saved = {
            id(anchor): self._saved.get(id(anchor)) or (anchor, self._entry(anchor, estimator, evidence))
            for anchor in _thinned([*standing, *new])
        }
        with suppress(InputError):  # a full disk is for the record to report
            write_files(self._folder, {CHECKPOINT: json.dumps([entry for _, entry in self._saved.values()]) + "\n"})

    def restore(self, estimator: Estimator, evidence: Evidence, t: float) -> float:
        """Give a new estimator the arrival costs up to t that still hold. Returns the first time that is news to it."""
        anchors, sound = anchors_of(estimator), []
        if len(anchors) != 1 or not (self._folder / CHECKPOINT).exists():
            return 0.0
        if relearn := getattr(estimator, "relearn", None):  # an arrival cost holds only for its "auto" sizes
            relearn(evidence, 0.0)
        with suppress(OSError, ValueError, KeyError, TypeError):
            for entry in json.loads((self._folder / CHECKPOINT).read_bytes()):
                seen = json.loads(entry["anchor"])["seen"]
                if seen > t or entry["seal"] != self._seal(entry["anchor"], estimator, evidence, seen):
                    break
                sound.append(type(anchors[0])(**json.loads(entry["anchor"], object_hook=_unpacked)))
        return hand_over(estimator, sound)

    def _entry(self, anchor: Any, estimator: Estimator, evidence: Evidence) -> dict[str, str]:
        text = json.dumps(vars(anchor), default=_packed)
        return {"anchor": text, "seal": self._seal(text, estimator, evidence, anchor.seen)}

    def _seal(self, anchor: str, estimator: Estimator, evidence: Evidence, seen: float) -> str:
        learnt = getattr(estimator, "learnt", None)
        layout = json.dumps([vars(anchors_of(estimator)[0]), learnt and learnt.sizes], default=_packed)
        total, schedule = hashlib.sha256(f"{self._origin}{layout}{anchor}".encode()), evidence.schedule
        breaks = np.r_[0.0, schedule.breaks[: schedule.breaks.searchsorted(seen, "right")]]
        samples = vars(evidence.samples.between(-np.inf, seen)).values()
        for array in (*samples, breaks, *schedule.signals_at(breaks), schedule.volumes_at(breaks)):
            total.update(f"{array.shape}".encode())
            total.update(np.ascontiguousarray(array).ravel().data)
        return total.hexdigest()


def _thinned(anchors: list[Any]) -> list[Any]:
    """The latest, and the oldest of each doubling of the age."""
    seen = np.array([anchor.seen for anchor in anchors])
    _, oldest = np.unique(np.floor(np.log2(seen[-1] - seen[:-1])), return_index=True)
    return [*(anchors[k] for k in sorted(oldest)), anchors[-1]]


def _packed(value: np.ndarray | np.generic | frozenset[Any]) -> Any:
    """What JSON has no type for. The keys are no valid names, so they cannot be mistaken."""
    if isinstance(value, frozenset):
        return {"a set": sorted(value)}
    if isinstance(value, np.generic):
        return value.item()
    return {"an array": value.ravel().tolist(), "shape": value.shape, "type": value.dtype.str}


def _unpacked(content: dict[str, Any]) -> Any:
    if "a set" in content:
        return frozenset(tuple(item) if isinstance(item, list) else item for item in content["a set"])
    if "an array" in content:
        return np.array(content["an array"], dtype=content["type"]).reshape(content["shape"])
    return content
