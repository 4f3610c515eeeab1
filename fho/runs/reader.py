"""Read a finished run from a file, a folder or a DataFrame."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fho.errors import InputError, suggest
from fho.runs.assembly import assemble
from fho.runs.decoding import check_encoding
from fho.runs.extracts import Extract, extract, extract_file
from fho.runs.files import File, cannot_open, list_files, run_name
from fho.runs.frames import frame_table
from fho.runs.run import Request, Run

if TYPE_CHECKING:
    import pandas as pd


def read_run(source: "str | os.PathLike[str] | pd.DataFrame", request: Request) -> Run:
    """The requested columns on one clock. Anything among them that cannot be read is an InputError."""
    check_encoding(request.encoding)
    if isinstance(source, str | os.PathLike):
        extracts, others, unopened = _open(Path(source), request)
        run, faults = assemble(run_name(Path(source)), extracts, others, request)
        run = replace(run, warnings=(*unopened, *run.warnings))
    else:
        table = frame_table(source)
        run, faults = assemble(table.name, [extract(table, request)], [], request)
    if faults:
        raise InputError(faults[0])
    return run


def find_files(source: Path) -> tuple[dict[Path, str], list[str]]:
    """`list_files` for a run that must be there."""
    try:
        if not source.exists():
            hint = suggest(source.name, os.listdir(source.parent)) if source.parent.is_dir() else ""
            raise InputError(f"{source}: no such file or folder. {hint if 'Did you' in hint else 'Check the path.'}")
        return list_files(source)
    except OSError as error:
        raise InputError(cannot_open(source, error)) from None


def _open(source: Path, request: Request) -> tuple[list[Extract], list[str], list[str]]:
    files, others = find_files(source)
    extracts, unopened = [], []
    for path, label in files.items():
        try:
            extracts += extract_file(File.read(path, label), request)
        except OSError as error:
            unopened.append(f"{cannot_open(label, error)} Close the program that holds it, or check its permissions.")
            extracts.append(Extract(label, path.name, failure=unopened[-1]))
    return extracts, others, unopened
