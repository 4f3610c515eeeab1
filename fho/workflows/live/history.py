"""The rows of states.csv in memory, at eight bytes a cell."""

import numpy as np
import pandas as pd

from fho.observers.estimator import Row


class History:
    def __init__(self) -> None:
        self.columns: list[str] = []
        self.latest: Row = {}
        self._cells = np.empty((0, 0))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def extend(self, rows: pd.DataFrame) -> None:
        self.columns, end = list(rows.columns), self._count + len(rows)
        if end > len(self._cells):
            self._cells = np.resize(self._cells, (2 * end, len(self.columns)))
        self._cells[self._count : end] = rows.to_numpy(dtype=float)
        self._count = end
        self.latest = rows.tail(1).to_dict("records")[0]

    def row(self, k: int) -> Row:
        cells = zip(self.latest.items(), self._cells[k].tolist(), strict=True)
        return {name: type(like)(cell) if np.isfinite(cell) else cell for (name, like), cell in cells}

    def standing(self, also: np.ndarray) -> pd.DataFrame:
        """The rows that no later one has superseded, in time order, and interpolated ones at the times in `also`.

        A late sample has no row at its own time, and is judged against such an interpolated one.
        """
        cells = self._cells[: self._count]
        t = cells[:, 0]
        cells = cells[t < np.r_[np.minimum.accumulate(t[:0:-1])[::-1], np.inf]]
        t = cells[:, 0]
        between = np.setdiff1d(also, t)
        if len(between):
            with np.errstate(invalid="ignore"):
                filled = np.column_stack([between, *(np.interp(between, t, column) for column in cells.T[1:])])
            cells = np.insert(cells, t.searchsorted(between), filled, axis=0)
        table = pd.DataFrame(cells, columns=self.columns, copy=False)
        flags = [name for name, value in self.latest.items() if isinstance(value, bool)]
        return table.assign(**{name: table[name] > 0.5 for name in flags})
