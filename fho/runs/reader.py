"""Read a run from a file, a folder or a DataFrame."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from fho.errors import InputError, suggest
from fho.runs.run import Request, Run, Series

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}


def read_run(source: "str | os.PathLike[str] | pd.DataFrame", request: Request) -> Run:
    """The requested columns of a run, on one clock."""
    if isinstance(source, pd.DataFrame):
        name, frames = "DataFrame", [source.reset_index()]
    else:
        path = Path(source)
        if not path.exists():
            raise InputError(f"{path}: no such file or folder.")
        files = [p for p in sorted(path.iterdir()) if p.suffix in (".csv", ".dat")] if path.is_dir() else [path]
        name, frames = path.stem, [_frame(p) for p in files if p.name != "truth.csv"]
    timed = [(_times(frame), frame) for frame in frames if set(frame) & set(request.columns)]
    start = request.start or min((t.min().to_pydatetime() for t, _ in timed if t.dtype.kind == "M"), default=None)
    columns = {}
    for times, frame in timed:
        t = (times - start).dt.total_seconds() / SECONDS[request.time_unit] if times.dtype.kind == "M" else times
        for column in set(frame) & set(request.columns):
            rows = pd.DataFrame({"t": t, "y": frame[column]}, dtype=float).dropna().sort_values("t", kind="stable")
            columns[column] = Series(rows.t.to_numpy(), rows.y.to_numpy(), np.zeros(len(rows)))
    for column in request.columns.keys() - columns.keys():
        raise InputError(f'{name}: no column "{column}". {suggest(column, [str(c) for f in frames for c in f])}')
    return Run(name, columns, start=start)


def _frame(path: Path) -> pd.DataFrame:
    lines = path.read_text("latin-1").splitlines()
    header = next(i for i, line in enumerate(lines) if ";" in line or "," in line)
    sep = ";" if ";" in lines[header] else ","
    used = range(len(lines[header].split(sep)))
    return pd.read_csv(path, sep=sep, skiprows=header, usecols=used, index_col=False, float_precision="round_trip")


def _times(frame: pd.DataFrame) -> pd.Series:
    for name in frame:
        if frame[name].dtype.kind == "M" or name in ("ts", "Date"):
            return pd.to_datetime(frame[name], dayfirst=True)
    return frame["t" if "t" in frame else "time"]
