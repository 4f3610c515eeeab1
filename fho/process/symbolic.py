"""CasADi values for the balances, and calls to CasADi functions that skip its Python conversions."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from fho.process.expressions import SMOOTH, Algebra

CASADI: Algebra = {name: getattr(ca, name) for name in SMOOTH} | {"abs": ca.fabs}

# Compiled functions are cached and own their buffers, and IPOPT's linear solver is not re-entrant.
ENGINE_LOCK = threading.RLock()


def symbols(name: str, count: int) -> tuple[ca.SX, list[ca.SX]]:
    """A symbolic vector, and its entries."""
    vector = ca.SX.sym(name, count)
    return vector, vector.elements()


def column(entries: Iterable[Any]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


class Buffered:
    """A function with fixed arrays for its arguments and results: write `arguments`, `run()`, read `results`."""

    def __init__(self, function: ca.Function) -> None:
        self.arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self.buffer, self.run = function.buffer()
        for i, array in enumerate(self.arguments):
            self.buffer.set_arg(i, array.data)
        for i, array in enumerate(self.results):
            self.buffer.set_res(i, array.data)


class Batch:
    """A symbolic function of vectors, evaluated for many rows of arguments at once.

    An argument is one row for all, or has a row each. A result of shape (n, m) comes back as (rows, n, m), and one
    given as a list of n entries as (rows, n).
    """

    CHUNK = 512

    def __init__(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX | list[Any]]) -> None:
        # Only the non-zeros are computed. Each result picks its entries from them, or from a leading zero.
        computed, self._picks = [ca.SX(0.0)], []
        for result in results:
            matrix = ca.sparsify(column(result) if isinstance(result, list) else result)
            picks = np.zeros(matrix.shape, dtype=np.intp)
            picks[tuple(nonzero_places(matrix))] = sum(part.numel() for part in computed) + np.arange(matrix.nnz())
            self._picks.append(picks[:, 0] if isinstance(result, list) else picks)
            computed.append(ca.vec(matrix.nz[:]))
        self._function = ca.Function("batch", list(arguments), [ca.densify(column(computed))], {"cse": True})
        self._mapped: dict[int, Buffered] = {}
        self._views: dict[int, tuple[Callable[[], None], list[np.ndarray], np.ndarray]] = {}

    def __call__(self, rows: int, *arguments: np.ndarray | float) -> list[np.ndarray]:
        if rows > self.CHUNK:
            parts = [
                self(min(self.CHUNK, rows - k), *(_rows(argument, k, k + self.CHUNK) for argument in arguments))
                for k in range(0, rows, self.CHUNK)
            ]
            return [np.concatenate(results) for results in zip(*parts, strict=True)]
        run, inputs, output = self._views.get(rows) or self._prepare(int(rows))
        for target, argument in zip(inputs, arguments, strict=True):
            target[...] = argument
        run()
        return [output.take(picks, axis=1) for picks in self._picks]

    def _prepare(self, rows: int) -> tuple[Callable[[], None], list[np.ndarray], np.ndarray]:
        step = 1 << max(rows.bit_length() - 4, 0)  # at most an eighth of the work is spare
        size = max(-(-rows // step) * step, 1)
        if size not in self._mapped:
            self._mapped[size] = Buffered(self._function.map(size))
        buffered = self._mapped[size]
        *inputs, output = (x.reshape(size, len(x) // size)[:rows] for x in (*buffered.arguments, *buffered.results))
        self._views[rows] = buffered.run, inputs, output
        return self._views[rows]


def nonzero_places(matrix: ca.SX) -> np.ndarray:
    """The rows and the columns of the non-zeros, in the order that they are stored."""
    return np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)


def capacity(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, …: what is compiled for a size serves its neighbours too."""
    power = 1 << max(count - 1, 0).bit_length()
    return power * 3 // 4 if count <= power * 3 // 4 and power >= 4 else power


def _rows(argument: Any, first: int, last: int) -> Any:
    return argument[first:last] if np.ndim(argument) == 2 else argument
