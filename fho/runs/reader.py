"""Read a finished run from a file, a folder or a DataFrame."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fho.errors import InputError, suggest
from fho.runs.assembly import assemble
from fho.runs.decoding import check_encoding
from fho.runs.extracts import Extract, extract_tables
from fho.runs.files import File, cannot_open, list_files, run_name
from fho.runs.frames import NAME, frame_table
from fho.runs.run import Clues, Request, Run
from fho.runs.table import Table
from fho.runs.workbooks import is_workbook

if TYPE_CHECKING:
    import pandas as pd


def read_run(source: "str | os.PathLike[str] | pd.DataFrame", request: Request) -> Run:
    """The requested series on one clock. Anything among them that cannot be read is an InputError."""
    return Export(source, shared=False).read(request, request.clues)


class Export:
    """A file, a folder or a DataFrame. Where runs share it, each file is read and split into tables once."""

    def __init__(self, source: "str | os.PathLike[str] | pd.DataFrame", shared: bool = True) -> None:
        self.path = Path(source) if isinstance(source, str | os.PathLike) else None
        self.name = NAME if self.path is None else run_name(self.path)
        self._source, self._shared = source, shared
        self._listing: tuple[dict[Path, str], list[str]] | None = None
        self._files: dict[Path, File] = {}
        self._digests: dict[str, tuple[str, str]] = {}  # by a file's name: its label and the SHA-256 of what was read
        self._tables: dict[object, list[Table] | Extract] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Export, (self._source, self._shared)

    def read(self, request: Request, clues: Clues, name: str | None = None) -> Run:
        extracts, unopened = [], list[str]()
        for found in self.tables(request, clues):
            extracts += [found] if isinstance(found, Extract) else extract_tables(found, request)
            unopened += found.warnings if isinstance(found, Extract) else []
        run, faults = assemble(self.name, extracts, self._listing[1] if self._listing else [], request)
        if faults:
            raise InputError(faults[0])
        files = dict(self._digests[x.file] for x in extracts if x.columns and x.file in self._digests)
        return replace(run, name=name or run.name, warnings=(*unopened, *run.warnings), files=files)

    def tables(self, request: Request, clues: Clues) -> Iterator[list[Table] | Extract]:
        """For each file its tables, or an Extract that says why it has none."""
        check_encoding(request.encoding)
        if self.path is None:
            if not (self._tables and self._shared):
                self._tables[NAME] = [frame_table(self._source)]
            yield self._tables[NAME]
            return
        self._listing = self._listing if self._listing and self._shared else find_files(self.path)
        for path, label in self._listing[0].items():
            try:
                file = self._files.get(path) or File.read(path, label)
            except OSError as error:
                cause = f"{cannot_open(label, error)} Close the program that holds it, or check its permissions."
                yield Extract(label, path.name, failure=cause, warnings=[cause])
                continue
            self._digests[file.name] = label, file.sha256
            self._files |= {path: file} if self._shared else {}
            yield self._split(file, clues, request.sheet if is_workbook(file.data) else None, request.encoding)

    def _split(self, file: File, clues: Clues, sheet: str | int | None, encoding: str | None) -> list[Table] | Extract:
        visible = self._tables.get((file.label, clues, None, encoding))
        if isinstance(visible, list) and (tables := [table for table in visible if table.sheet == sheet]):
            return tables
        if (found := self._tables.get(key := (file.label, clues, sheet, encoding))) is None:
            try:
                found = file.tables(clues, sheet, encoding)
            except InputError as error:
                found = Extract(file.label, file.name, failure=str(error))
            self._tables |= {key: found} if self._shared else {}
        return found


def find_files(source: Path) -> tuple[dict[Path, str], list[str]]:
    """`list_files` for a run that must be there."""
    try:
        if not source.exists():
            hint = suggest(source.name, os.listdir(source.parent)) if source.parent.is_dir() else ""
            raise InputError(f"{source}: no such file or folder. {hint if 'Did you' in hint else 'Check the path.'}")
        return list_files(source)
    except OSError as error:
        raise InputError(cannot_open(source, error)) from None
