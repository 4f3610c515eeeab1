"""A finished run as the sequence of writes that would have produced it."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fho.errors import InputError, suggest
from fho.runs.assembly import assemble
from fho.runs.clock import align
from fho.runs.decoding import line_ends, raw_lines
from fho.runs.extracts import Extract, extract_file
from fho.runs.files import File, cannot_open
from fho.runs.headers import TIME_UNITS, is_timelike
from fho.runs.reader import find_files
from fho.runs.run import Request
from fho.runs.stamps import SECOND
from fho.runs.workbooks import is_workbook, read_sheets

_MOST_SAVES = 100  # of a workbook, which is written whole each time

Timed = list[tuple[Extract, np.ndarray]]


@dataclass(frozen=True)
class Append:
    """Bytes for the end of a file at time t, in the run's unit."""

    t: float
    name: str
    data: bytes

    def write(self, folder: Path) -> None:
        with (folder / self.name).open("ab") as stream:
            stream.write(self.data)


@dataclass(frozen=True)
class Save:
    """A workbook as it stood at time t. Rows keep their numbers, and those still to come are blank."""

    t: float
    name: str
    sheets: Mapping[str, tuple[Sequence[Sequence[Any]], np.ndarray]]  # the rows, and when each is due

    def write(self, folder: Path) -> None:
        import openpyxl
        from openpyxl.cell import WriteOnlyCell

        book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
        for title, (rows, due) in self.sheets.items():
            page = book.create_sheet(title)
            for row, t in zip(rows, due, strict=True):
                cells = [WriteOnlyCell(page, value) for value in row] if t <= self.t else []
                for cell in cells:
                    if cell.data_type == "f":  # only values were read, so this is text that begins with "="
                        cell.data_type = "s"
                page.append(cells)
        book.save(content)
        draft = folder / f".{self.name}.part"
        draft.write_bytes(content.getvalue())
        os.replace(draft, folder / self.name)


class Sample(NamedTuple):
    """One number of a run, as an instrument would send it."""

    due: float  # when it is sent, in seconds from t = 0
    seconds: float  # when it was taken
    column: str
    value: float


def samples(source: Path, request: Request, delays: Mapping[str, float]) -> tuple[list[Sample], datetime | None]:
    """Every number in the run's tables but the times, in the order of sending; and the clock at t = 0."""
    files = _files(source, delays)
    timed = [extract for file in files for extract in _extracts(file, request) if len(extract.rows)]
    homes = {h: e.file for e in reversed(timed) for h in e.headers if h and not is_timelike(h) and h != e.time_header}
    times = tuple(extract.time_header for extract in timed if is_timelike(extract.time_header))
    request = replace(request, columns=dict.fromkeys(homes, ""), time=request.time or times)
    run, faults = assemble(source.name, [e for file in files for e in extract_file(file, request)], [], request)
    unit = TIME_UNITS[request.time_unit] / SECOND
    found = [
        Sample(max(t + delays.get(homes[name], 0.0), 0.0) * unit, t * unit, name, value)
        for name, series in run.columns.items()
        for t, value in zip(series.t.tolist(), series.values.tolist(), strict=True)
    ]
    if not found:
        cause = "".join(faults[:1])
        raise InputError(f"{source}: no table has numbers with times, so there is nothing to replay. {cause}".strip())
    return sorted(found, key=lambda sample: sample.due), run.start


def playback(source: Path, request: Request, delays: Mapping[str, float]) -> list[Append | Save]:
    """The writes in time order. Headers, and tables with no time, come at t = 0."""
    files = _files(source, delays)
    extracts = [extract for file in files for extract in _extracts(file, request)]
    clock = align(extracts, request)
    for extract, t in zip(extracts, clock.t, strict=True):
        if len(t) and np.isnan(t).all():
            raise InputError(next(fault for fault in clock.faults if fault.startswith(extract.name)))
    if not any(len(t) for t in clock.t):
        cause = next((extract.failure for extract in extracts if extract.failure), "")
        raise InputError(f"{source}: no table has rows with times, so there is nothing to replay. {cause}".strip())
    writes: list[Append | Save] = []
    for file in files:
        if len(file.data) < file.size:
            raise InputError(f"{file.label}: it is past the size limit. Replay a folder without it.")
        delay = delays.get(file.name, 0.0)
        timed = [(e, t + delay) for e, t in zip(extracts, clock.t, strict=True) if e.file == file.name and len(t)]
        if not timed:
            writes.append(Append(0.0, file.name, file.data))
        else:
            writes += _saves(file, timed) if is_workbook(file.data) else _appends(file, *timed[0])
    return sorted(writes, key=lambda write: write.t)


def _files(source: Path, delays: Mapping[str, float]) -> list[File]:
    files = []
    for path, label in find_files(source)[0].items():
        try:
            files.append(File.read(path, label))
        except OSError as error:
            raise InputError(cannot_open(label, error)) from None
    _check_delays(delays, [file.name for file in files])
    return files


def _check_delays(delays: Mapping[str, float], names: list[str]) -> None:
    for name, delay in delays.items():
        if name not in names:
            raise InputError(f'There is no table "{name}" to delay. {suggest(name, names)}')
        if not 0 <= delay < np.inf:
            raise InputError(f"The delay of {name} is {delay}. Give a time of 0 or more.")


def _extracts(file: File, request: Request) -> list[Extract]:
    """With no formulation to name a time column such as Age, any that sounds like one will do."""
    extracts = extract_file(file, request)
    if any(len(extract.rows) for extract in extracts):
        return extracts
    names = tuple(header for extract in extracts for header in extract.headers if is_timelike(header))
    return extract_file(file, replace(request, time=names)) if names else extracts


def _due(count: int, extract: Extract, t: np.ndarray) -> np.ndarray:
    """When each of `count` rows is written. A row with no time goes with the one above, and headers come first."""
    known = ~np.isnan(t) & (extract.rows <= count)
    above = extract.rows[known].searchsorted(np.arange(1, count + 1), "right")
    return np.r_[-np.inf, np.maximum(t[known], 0.0)][above]


def _appends(file: File, extract: Extract, t: np.ndarray) -> list[Append]:
    lines, ends = raw_lines(file.data), line_ends(file.data)
    if not lines[-1].endswith(ends):  # or a monitor would wait for it for ever
        lines[-1] += ends[1] + ends[0] if lines[0].endswith(ends[1] + ends[0]) else ends[0]
    batches: dict[float, list[bytes]] = {}
    for line, due in zip(lines, _due(len(lines), extract, t).tolist(), strict=True):
        batches.setdefault(due, []).append(line)
    return [Append(max(due, 0.0), file.name, b"".join(batch)) for due, batch in sorted(batches.items())]


def _saves(file: File, timed: Timed) -> list[Save]:
    values = read_sheets(file.label, file.data, file.size)
    sheets = {title: (rows, np.zeros(len(rows))) for title, rows in values.items()}
    for extract, t in timed:
        title = str(extract.sheet)
        rows = (values if title in values else read_sheets(file.label, file.data, file.size, title))[title]
        sheets[title] = rows, _due(len(rows), extract, t)
    times = np.unique(np.maximum(np.concatenate([due for _, due in sheets.values()]), 0.0))
    chosen = np.unique(np.linspace(0, len(times) - 1, _MOST_SAVES).round().astype(int))
    return [Save(t, file.name, sheets) for t in times[chosen].tolist()]
