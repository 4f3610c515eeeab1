"""A pandas DataFrame as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell
from fho.runs.headers import is_elapsed
from fho.runs.table import SAMPLE_ROWS, Body, Table
from fho.runs.workbooks import as_cell

NAME = "DataFrame"


def frame_table(frame: Any) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A run is a file, a folder or a DataFrame, not a {type(frame).__name__}.")
    levels = [[str(name) for name in frame.columns.get_level_values(k)] for k in range(frame.columns.nlevels)]
    headers = levels[0]
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    for k, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(k).to_series()
        if name is None and index.dtype.kind in "fm" and not any(is_elapsed(h) and h != "T" for h in headers):
            name = "t"
        # Unnamed whole numbers are row numbers, not times.
        if str(name) not in headers and (name is not None or index.dtype.kind not in "iu"):
            headers.append("index" if name is None else str(name))
            columns.append(index)
    rows = frame.index.to_numpy(dtype=int) if frame.index.dtype == np.int64 else np.arange(len(frame))

    def take(places: Sequence[int]) -> Body:
        return Body(rows, {place: _cells(columns[place]) for place in places})

    if not headers:
        raise InputError(f"{NAME}: it is empty. It needs a time column, the measured ones and at least one row.")
    sample = list(zip(*(_cells(values.iloc[:SAMPLE_ROWS]) for values in columns), strict=True))
    return Table(NAME, NAME, f"{len(frame)} rows", headers, levels[1:], sample, take, len(frame))


def _cells(values: Any) -> list[Cell]:
    kind = values.dtype.kind
    if kind == "f" and values.dtype.itemsize < 8:  # by way of text, so that a float32 0.1 is the 0.1 of its CSV
        return values.to_numpy(f"f{values.dtype.itemsize}", na_value=np.nan).astype(str).astype(float).tolist()
    if kind in "fiu":
        return values.to_numpy(float, na_value=np.nan).tolist()
    if kind == "M" and isinstance(values.dtype, np.dtype):
        return np.datetime_as_string(values.to_numpy()).tolist()
    return ["" if absent else as_cell(value) for value, absent in zip(values.tolist(), values.isna(), strict=True)]
