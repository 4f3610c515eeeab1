"""Which files of a run are tables, and the tables that they hold."""

import hashlib
import os
import stat
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fho.errors import InputError
from fho.runs.delimited import text_tables
from fho.runs.limits import HEAD_BYTES, MAX_BYTES, MAX_FILES
from fho.runs.run import Clues
from fho.runs.table import Table
from fho.runs.workbooks import is_workbook, workbook_tables

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".prn", ".log", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_OWN_OUTPUTS = {"states.csv", "truth.csv", "scores.csv"}
_FOREIGN = {b"%PDF": "a PDF", b"\x1f\x8b": "compressed"}


@dataclass(frozen=True)
class File:
    """The contents of a file. Past the size limit, only its head is kept."""

    label: str  # in messages
    name: str
    data: bytes
    size: int

    @classmethod
    def read(cls, path: Path, label: str) -> "File":
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise OSError(0, "it is not a regular file")
        with path.open("rb") as stream:
            data = stream.read(HEAD_BYTES) if status.st_size > MAX_BYTES else stream.read()
        return cls(label, path.name, data, status.st_size)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()

    def tables(self, clues: Clues, sheet: str | int | None = None, encoding: str | None = None) -> list[Table]:
        if is_workbook(self.data):
            return workbook_tables(self.label, self.name, self.data, self.size, clues, sheet)
        for signature, kind in _FOREIGN.items():
            if self.data.startswith(signature):
                raise InputError(f"{self.label}: it is {kind}. Save it as xlsx or CSV.")
        return text_tables(self.label, self.name, self.data, self.size, clues, encoding)


def run_name(source: Path) -> str:
    whole = Path(os.path.abspath(source))
    return whole.stem if whole.suffix.lower() in _SUFFIXES or os.path.isfile(whole) else whole.name


def list_files(source: Path) -> tuple[dict[Path, str], list[str]]:
    """The files that may hold tables, each with its name in messages, and the names of the others."""
    if not source.is_dir():
        return {source: source.name}, []
    folder = Path(os.path.abspath(source)).name
    shown = [path for path in sorted(source.iterdir()) if not path.name.startswith((".", "~"))]
    tables = {
        path: f"{folder}/{path.name}"
        for path in shown
        if path.suffix.lower() in _SUFFIXES and path.name.lower() not in _OWN_OUTPUTS and not os.path.isdir(path)
    }
    if len(tables) > MAX_FILES:
        raise InputError(
            f"{source}: {len(tables):,} tables is past the limit of {MAX_FILES:,}. Give each run a folder."
        )
    overlay = source / "run.toml"  # in any case, where the file system ignores it
    used = {path for path in shown if path.name.lower() == overlay.name and os.path.exists(overlay)}
    return tables, [path.name for path in shown if path not in tables and path not in used]


def cannot_open(label: str | Path, error: OSError) -> str:
    return f"{label}: cannot open it ({error.strerror or error})."
