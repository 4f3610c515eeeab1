"""Writing results: whole files or none, with users' text kept as text."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fho.errors import InputError
from fho.runs.durable import rename

MONITOR_BOOKMARK = "monitor.json"
_UNSAFE = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f\ud800-\udfff]|^[. ]|[. ]$')  # on some file system
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # on Windows
_LONGEST = 200  # bytes of a folder's name; file systems allow 255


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


def distinct_names(names: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """With a number where a name repeats, in any case."""
    taken, distinct = {name.casefold() for name in reserved}, []
    for name in names:
        numbered = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
        distinct.append(next(candidate for candidate in numbered if candidate.casefold() not in taken))
        taken.add(distinct[-1].casefold())
    return distinct


def run_folders(names: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    """A folder name for each run, which is safe on every system and stays inside the results."""
    short = (_UNSAFE.sub("_", name).encode()[:_LONGEST].decode(errors="ignore") for name in names)
    safe = (_UNSAFE.sub("_", f"_{name}" if _DEVICE.fullmatch(name) else name) or "_" for name in short)
    return distinct_names(safe, [*reserved, MONITOR_BOOKMARK])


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
                rename(drafts[name], folder / name)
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
