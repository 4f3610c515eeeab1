"""The rows of states.csv in memory, at eight bytes a cell."""

import numpy as np
import pandas as pd

from fho.observers.estimator import Row
from fho.workflows.predicted import without_readings


class History:
    def __init__(self) -> None:
        self.columns: list[str] = []  # of states.csv
        self.latest: Row = {}
        self._names: list[
            str
        ] = []  # those of numbers, and then the sensors' readings, which earlier monitors' rows lack
        self._cells = np.empty((0, 0))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def extend(self, rows: pd.DataFrame) -> None:
        written, end = without_readings(rows), self._count + len(rows)
        self.columns = list(written)
        if "clock" in written and not pd.api.types.is_numeric_dtype(written["clock"]):  # it follows from t
            written, rows = written.drop(columns="clock"), rows.drop(columns="clock")
        names = list(dict.fromkeys([*self._names, *written, *rows]))
        if end > len(self._cells) or names != self._names:
            cells = np.full((2 * end, len(names)), np.nan)
            cells[: self._count, : len(self._names)] = self._cells[: self._count]
            self._names, self._cells = names, cells  # in this order, for the threads that read
        self._cells[self._count : end] = rows.reindex(columns=names).to_numpy(dtype=float)
        self._count = end
        self.latest = written.tail(1).to_dict("records")[0]

    def row(self, k: int) -> Row:
        cells = zip(self.latest.items(), self._cells[k].tolist(), strict=False)
        return {name: type(like)(cell) if np.isfinite(cell) else cell for (name, like), cell in cells}

    def standing(self, count: int, also: np.ndarray, every_row: bool = True) -> pd.DataFrame:
        """Of the first `count` rows, those that no later one has superseded, in time order.

        Rows at the times in `also` are interpolated where there are none, as for a late sample. Without `every_row`,
        only those about these times are given, and the last.
        """
        cells = self._cells[:count]
        t = cells[:, 0].copy()
        kept = np.flatnonzero(t < np.r_[np.minimum.accumulate(t[:0:-1])[::-1], np.inf])
        if not every_row:
            after = t[kept].searchsorted(also)
            kept = kept[np.unique(np.clip(np.r_[after - 1, after, len(kept)], 0, len(kept) - 1))]
        cells, t = cells[kept], t[kept]
        between = np.setdiff1d(also, t)
        if len(between):
            with np.errstate(invalid="ignore"):
                filled = np.column_stack([between, *(np.interp(between, t, column) for column in cells.T[1:])])
            cells = np.insert(cells, t.searchsorted(between), filled, axis=0)
        table = pd.DataFrame(cells, columns=self._names[: cells.shape[1]], copy=False)
        flags = [name for name, value in self.latest.items() if isinstance(value, bool)]
        return table.assign(**{name: table[name] > 0.5 for name in flags})
