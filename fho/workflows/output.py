"""Writing results: whole files or none, with users' text kept as text."""

import json
import os
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fho.errors import InputError

MONITOR_BOOKMARK = "monitor.json"


def as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula. An apostrophe makes it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    safe = table.rename(columns=as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(as_text)
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def json_text(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def run_folders(runs: Sequence[str | PathLike[str]], reserved: Sequence[str] = ()) -> list[str]:
    """A distinct folder name for each run: its own name, with its parent's or a number where names repeat."""
    paths = [Path(run).resolve() for run in runs]
    short = [path.name if path.is_dir() else path.stem for path in paths]
    long = [
        f"{path.parent.name}-{name}" if short.count(name) > 1 else name for path, name in zip(paths, short, strict=True)
    ]
    names: list[str] = []
    for name in long:
        taken = {other.casefold() for other in (*names, *reserved)}
        numbered = (f"{name}-{k}" if k > 1 else name for k in range(1, len(runs) + len(reserved) + 2))
        names.append(next(candidate for candidate in numbered if candidate.casefold() not in taken))
    return names


def check_folder(folder: str | PathLike[str]) -> None:
    """Refuse an unusable output folder before the work, not after it."""
    existing = next(path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{folder}: cannot write results there, as {existing} is no writable folder. Choose another.")


def check_results_folder(folder: str | PathLike[str]) -> None:
    check_folder(folder)
    if (Path(folder) / MONITOR_BOOKMARK).exists():
        raise InputError(f"{folder} holds a monitor's record, which is never overwritten. Choose another folder.")


def write_files(folder: str | PathLike[str], files: Mapping[str, str | None]) -> Path:
    """Replace the named files only once all are written. None removes a file that would be out of date."""
    folder = Path(folder)
    drafts = {name: folder / f".{name}.{os.getpid()}.part" for name, text in files.items() if text is not None}
    (check_results_folder if "states.csv" in files else check_folder)(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            draft.write_text(files[name] or "", encoding="utf-8", errors="replace", newline="")
        for name in files:
            if name in drafts:
                drafts[name].replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write the results ({error.strerror}). Free space or choose another."
        ) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return folder
