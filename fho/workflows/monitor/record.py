"""The monitor's folder: a states.csv that only grows, and the bookmark that lets it survive a kill.

New rows go first into monitor.json, which is replaced in one step, and only then onto the end of states.csv. So
whatever is missing from states.csv after a crash is in monitor.json, and opening the record completes it.
"""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from io import BytesIO
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from fho.errors import InputError
from fho.observers.estimator import Row
from fho.runs.durable import replace_file, write_end
from fho.workflows.monitor.history import History
from fho.workflows.output import MONITOR_BOOKMARK, check_folder, csv_text
from fho.workflows.predicted import without_readings

FORMAT = 1
STATES, BOOKMARK, CHECKPOINT, LOCK = "states.csv", MONITOR_BOOKMARK, "checkpoint.json", "monitor.lock"

Wait = Callable[[str], bool]  # told of a file that another program holds; says whether to try again


class RecordError(InputError):
    """The folder cannot be used or written. Unlike a fault in the run's files, waiting does not mend it."""


@dataclass(frozen=True)
class Bookmark:
    """What the rows so far were made from."""

    settings: dict[str, str]  # the formulation, key by key
    run: str
    start: str | None  # the clock at t = 0
    t: float  # of the latest row
    readings: int  # how many there were up to t
    digest: str  # of those readings
    landmarks: dict[str, list[float]]  # each column's last time and value, by which a moved run is recognised
    arrived: float  # when the last sample came, in Unix time
    batched: list[list[float]] = field(default_factory=list)  # the spans of time that were solved in batches


@dataclass(frozen=True)
class _Extent:
    """states.csv is `length` bytes with this CRC-32, followed by `tail`."""

    length: int = 0
    crc: int = 0
    tail: str = ""

    def followed_by(self, text: str) -> "_Extent":
        tail = self.tail.encode()
        return _Extent(self.length + len(tail), zlib.crc32(tail, self.crc), text)


class Record:
    """Make one with `open_record`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.bookmark, self._extent = _read_bookmark(folder)
        self.history = History()
        self._missing = b""
        if self.bookmark:
            extent, path = self._extent, folder / STATES
            found, tail = path.read_bytes() if path.exists() else b"", extent.tail.encode()
            head, rest = found[: extent.length], found[extent.length :].rstrip(b"\0")  # a power cut can leave zeros
            if len(head) < extent.length or zlib.crc32(head) != extent.crc or not tail.startswith(rest):
                raise self._altered()
            self._missing = b"" if rest == tail and len(found) == len(head + tail) else tail
            self.history.extend(pd.read_csv(BytesIO(head + tail)))

    def repair(self) -> None:
        """Finish the write that a crash interrupted, and clear away its drafts."""
        with _writing(self.folder):
            for name in (STATES, BOOKMARK, CHECKPOINT, "summary.json", "report.html"):
                for draft in self.folder.glob(f".{name}*.part"):
                    draft.unlink()
            if self._missing:
                self._write_tail()
                self._missing = b""

    def append(self, rows: Sequence[Row], bookmark: Bookmark, wait: Wait = lambda name: False) -> None:
        """Add the rows durably. Where that fails, states.csv stays as it was."""
        table = pd.DataFrame(rows)
        written = without_readings(table)
        if self.history.columns and list(written) != self.history.columns:  # as under another version of fho
            readings = table.columns.difference(written.columns, sort=False)
            written, table = (table.reindex(columns=[*self.history.columns, *more]) for more in ((), readings))
        extent = self._extent.followed_by(csv_text(written, header=self.bookmark is None))
        content = {"format": FORMAT, **vars(bookmark), "states": asdict(extent)}
        with _writing(self.folder):
            path = self.folder / STATES
            if (path.stat().st_size if path.exists() else 0) != extent.length:
                raise self._altered()
            text = json.dumps(content, allow_nan=False).encode() + b"\n"
            _patiently(lambda: replace_file(self.folder / BOOKMARK, text), BOOKMARK, wait)
            self.bookmark, self._extent = bookmark, extent
            _patiently(self._write_tail, STATES, wait)
        self.history.extend(table)

    def _write_tail(self) -> None:
        path, length, tail = self.folder / STATES, self._extent.length, self._extent.tail.encode()
        if length:
            write_end(path, tail, length)
        else:
            replace_file(path, tail)  # so that nobody finds the file without its header

    def _altered(self) -> RecordError:
        return RecordError(
            f"{self.folder / STATES} is not as the monitor left it: something else changed or removed it. "
            "Put it back, or choose another folder with --out."
        )


@contextmanager
def open_record(folder: Path) -> Iterator[Record]:
    """Lock the folder and read it. The operating system drops the lock when the process dies."""
    check_folder(folder)
    _read_bookmark(folder)  # a folder that is not ours does not even get a lock file
    lock = FileLock(folder / LOCK, timeout=0)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise RecordError(
                f"{folder}: another monitor is already running on this folder. Stop it, or choose another with --out."
            ) from None
    try:
        with _writing(folder):
            record = Record(folder)
        yield record
    finally:
        lock.release()


def _read_bookmark(folder: Path) -> tuple[Bookmark | None, _Extent]:
    path = folder / BOOKMARK
    has_states = (folder / STATES).exists()
    if not path.exists():
        if has_states:
            raise RecordError(
                f"{folder / STATES} was not written by a monitor, and is left alone. Choose another folder with --out."
            )
        return None, _Extent()
    try:
        content = json.loads(path.read_bytes())
        if (version := content.pop("format")) == FORMAT:
            extent = _Extent(**content.pop("states"))
            return Bookmark(**content), extent
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise RecordError(
            f"{path} cannot be read as a monitor's bookmark. Put it back, or choose another folder with --out."
        ) from None
    raise RecordError(
        f"{path}: the folder has format {version}, and this fho knows format {FORMAT}. Update fho, or choose "
        "another folder with --out."
    )


def _patiently(write: Callable[[], None], name: str, wait: Wait) -> None:
    while True:
        try:
            return write()
        except PermissionError:
            if not wait(name):
                raise


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RecordError(
            f"{folder}: cannot write the record ({error.strerror or error}). The rows so far are whole. Free space "
            "or restore access, then give the same command to carry on."
        ) from None
