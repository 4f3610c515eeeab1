"""CasADi values for the balances, and calls to CasADi functions that skip its Python conversions."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from fho.process.expressions import Algebra

CASADI: Algebra = {"exp": ca.exp, "log": ca.log, "sqrt": ca.sqrt, "tanh": ca.tanh, "abs": ca.fabs}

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
        self._shapes = [(len(result),) if isinstance(result, list) else result.shape for result in results]
        dense = [ca.densify(column(result) if isinstance(result, list) else ca.vec(result.T)) for result in results]
        self._function = ca.Function("batch", list(arguments), dense, {"cse": True})
        self._widths = [argument.numel() for argument in arguments]
        self._mapped: dict[int, tuple[Buffered, list[np.ndarray], list[np.ndarray]]] = {}

    def __call__(self, rows: int, *arguments: np.ndarray | float) -> list[np.ndarray]:
        if rows > self.CHUNK:
            parts = [
                self(min(self.CHUNK, rows - k), *(_rows(argument, k, k + self.CHUNK) for argument in arguments))
                for k in range(0, rows, self.CHUNK)
            ]
            return [np.concatenate(results) for results in zip(*parts, strict=True)]
        buffered, inputs, outputs = self._sized(rows)
        for target, argument in zip(inputs, arguments, strict=True):
            target[:rows] = argument
        buffered.run()
        return [output[:rows].copy() for output in outputs]

    def _sized(self, rows: int) -> tuple[Buffered, list[np.ndarray], list[np.ndarray]]:
        size = capacity(rows)
        if size not in self._mapped:
            buffered = Buffered(self._function.map(size))
            inputs = [a.reshape(size, width) for a, width in zip(buffered.arguments, self._widths, strict=True)]
            outputs = [r.reshape(size, *shape) for r, shape in zip(buffered.results, self._shapes, strict=True)]
            self._mapped[size] = buffered, inputs, outputs
        return self._mapped[size]


def capacity(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, …: what is compiled for a size serves its neighbours too."""
    power = 1 << max(count - 1, 0).bit_length()
    return power * 3 // 4 if count <= power * 3 // 4 and power >= 4 else power


def _rows(argument: Any, first: int, last: int) -> Any:
    return argument[first:last] if np.ndim(argument) == 2 else argument
