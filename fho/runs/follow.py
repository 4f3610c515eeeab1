"""Read a run again and again while its files grow."""

import hashlib
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.runs.assembly import assemble
from fho.runs.decoding import check_encoding, whole_lines
from fho.runs.extracts import Extract, extract_file
from fho.runs.files import File, cannot_open, list_files, run_name
from fho.runs.growth import Growing
from fho.runs.limits import MAX_BYTES
from fho.runs.run import Request, Run
from fho.runs.workbooks import is_workbook

_TICK = 3.0  # s; some file systems stamp a change only to the nearest two seconds


@dataclass(frozen=True)
class _Seen:
    """What is known of one file."""

    label: str
    extracts: tuple[Extract, ...] = ()
    status: tuple[int, ...] | None = None  # None if a further change could leave the file's status as it is
    digest: bytes = b""  # changes with its whole lines
    trouble: str = ""  # why `extracts` is not what the file holds now
    unfinished: bool = False
    growing: Growing | None = None
    hasher: Any = None  # the SHA-256 of the whole lines behind `extracts`, to which new lines can be added
    rest: bytes = b""  # what follows those lines

    @property
    def sha256(self) -> str:
        return _extended(self.hasher, self.rest).hexdigest()

    @property
    def has_rows(self) -> bool:
        return any(len(extract.rows) for extract in self.extracts)


class Follower:
    """Follows a file or a folder. No state of its files is an error: what cannot be read is in `Run.warnings`."""

    def __init__(self, source: str | os.PathLike[str], request: Request) -> None:
        check_encoding(request.encoding)
        self._source, self._request = Path(source), request
        self._seen: dict[Path, _Seen] = {}
        self._state: object = None
        self._run: Run | None = None

    @property
    def unfinished(self) -> list[str]:
        """The files in use whose last line was waiting for its line end at the last poll."""
        return [path.name for path, seen in self._used.items() if seen.unfinished]

    @property
    def files(self) -> dict[str, str]:
        """`Run.files` at the last poll. It may change where the readings do not."""
        return {seen.label: seen.sha256 for seen in self._used.values()}

    @property
    def _used(self) -> dict[Path, _Seen]:
        return {path: seen for path, seen in self._seen.items() if any(e.columns for e in seen.extracts)}

    def poll(self) -> Run | None:
        """The whole run as it stands, or None if that is what the last poll found."""
        files, others, troubles = self._list()
        seen = {path: self._refresh(path, label) for path, label in files.items()}
        for path, old in self._seen.items():
            if path not in seen and old.has_rows:
                seen[path] = replace(old, status=None, digest=b"", trouble=f"{old.extracts[0].name}: it is gone.")
        self._seen = dict(sorted(seen.items()))
        state = troubles, [(path, file.digest, file.trouble) for path, file in self._seen.items()]
        if state == self._state:
            return None
        self._state, before = state, self._run
        self._run = self._assemble(others, troubles)
        return None if before is not None and _same(before, self._run) else self._run

    def _list(self) -> tuple[dict[Path, str], list[str], list[str]]:
        try:
            self._source.stat()
            return *list_files(self._source), []
        except FileNotFoundError:
            return {}, [], [f"{self._source}: no such file or folder. Waiting for it."]
        except OSError as error:
            return {}, [], [cannot_open(self._source, error)]
        except InputError as error:
            return {}, [], [str(error)]

    def _refresh(self, path: Path, label: str) -> _Seen:
        old = self._seen.get(path, _Seen(label))
        try:
            found = path.stat()
            status = found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
            if status == old.status:
                return old
            settled = abs(time.time() - found.st_mtime) > _TICK
            file = File.read(path, label)
        except OSError as error:
            return replace(old, status=None, digest=b"", trouble=cannot_open(label, error))
        data = file.data if is_workbook(file.data) else whole_lines(file.data)
        rest = file.data[len(data) :]
        now = replace(old, status=status if settled else None, unfinished=bool(rest))
        file = replace(file, data=data, size=file.size if file.size > MAX_BYTES else len(data))
        if old.growing and old.digest and not old.trouble:
            if data == old.growing.data:
                return replace(now, rest=rest)
            if grown := old.growing.grown(file, self._request):
                hasher = _extended(old.hasher, data[len(old.growing.data) :])
                now = replace(now, digest=hasher.digest(), hasher=hasher, rest=rest)
                return replace(now, extracts=grown.extracts, growing=grown)
        hasher = hashlib.sha256(data)
        now = replace(now, digest=hasher.digest() + b"cut short" * (len(data) < file.size))
        if now.digest == old.digest:
            return now if old.trouble else replace(now, rest=rest)
        extracts = tuple(extract_file(file, self._request))
        new = replace(now, extracts=extracts, trouble="", growing=Growing.of(file, extracts), hasher=hasher, rest=rest)
        if old.has_rows and not new.has_rows:
            return replace(now, trouble=new.extracts[0].failure or f"{label}: it has no rows that can be used.")
        return new

    def _assemble(self, others: list[str], troubles: list[str]) -> Run:
        files = self._seen.values()
        extracts = [replace(extract, stale=bool(file.trouble)) for file in files for extract in file.extracts]
        run, faults = assemble(run_name(self._source), extracts, others, self._request, growing=True)
        if troubles and not extracts:
            faults = [f'No column "{column}" has been seen yet.' for column in self._request.columns]
        kept = [f.trouble + (" What it last held is kept." if f.has_rows else "") for f in files if f.trouble]
        skipped = [f"{fault} Until then it is skipped." if ", row " in fault else fault for fault in faults]
        return replace(run, warnings=(*troubles, *kept, *skipped, *run.warnings), files=self.files)


def _extended(hasher: Any, data: bytes) -> Any:
    hasher = hasher.copy()
    hasher.update(data)
    return hasher


def _same(a: Run, b: Run) -> bool:
    arrays = ((vars(a.columns[name]).values(), vars(b.columns[name]).values()) for name in a.columns)
    equal = (np.array_equal(x, y) for old, new in arrays for x, y in zip(old, new, strict=True))
    return (a.warnings, a.start) == (b.warnings, b.start) and all(equal)
