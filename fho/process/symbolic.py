"""CasADi values for the balances, and calls to CasADi functions that skip its Python conversions."""

import threading
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from fho.process.expressions import SMOOTH, Algebra

CASADI: Algebra = {name: getattr(ca, name) for name in SMOOTH} | {"abs": ca.fabs}

# Compiled functions are cached and own their buffers, and IPOPT's linear solver is not re-entrant.
ENGINE_LOCK = threading.RLock()

LANES = (16, 32)  # how many sets of arguments a vectorised function takes: each width is a rewrite of its own
FEWEST_LANES = 8  # fewer sets are done sooner one by one
OFTEN = 2000  # the sets of arguments that take about as long, one by one, as the rewrite does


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


def repeated(function: ca.Function, count: int, often: bool) -> ca.Function:
    """A function of dense vectors with one result, for `count` or more sets of arguments, a column each.

    CasADi's interpreter spends far longer on fetching an operation than on doing it. So a function that is called
    `often` is rewritten to do each operation on many sets at once, which gives the same digits about 4 times sooner.
    """
    if not often or count < FEWEST_LANES or not function.nnz_out(0):
        return function.map(count)
    lanes = next((width for width in LANES if count <= width), LANES[-1])
    return _vectorised(function, lanes).map(-(-count // lanes))


@lru_cache(maxsize=128)
def _vectorised(function: ca.Function, lanes: int) -> ca.Function:
    arguments = [ca.MX.sym("argument", function.nnz_in(i), lanes) for i in range(function.n_in())]
    entries = [ca.horzsplit(argument.T) for argument in arguments]
    work: dict[int, ca.MX] = {}
    results: dict[int, ca.MX] = {}
    for k in range(function.n_instructions()):
        code, read, written = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            results[written[1]] = ca.densify(ca.repmat(work[read[0]], lanes // work[read[0]].numel()))
        elif code == ca.OP_INPUT:
            work[written[0]] = entries[read[0]][read[1]]
        elif code == ca.OP_CONST:
            work[written[0]] = ca.MX(function.instruction_constant(k))
        else:
            work[written[0]] = (ca.MX.unary if len(read) == 1 else ca.MX.binary)(code, *(work[i] for i in read))
    return ca.Function("vectorised", arguments, [ca.horzcat(*(results[i] for i in sorted(results))).T])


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
        self._served = 0  # the rows so far, in calls that vectorising would have sped up

    def __call__(self, rows: int, *arguments: np.ndarray | float) -> list[np.ndarray]:
        if rows > self.CHUNK:
            parts = [
                self(min(self.CHUNK, rows - k), *(_rows(argument, k, k + self.CHUNK) for argument in arguments))
                for k in range(0, rows, self.CHUNK)
            ]
            return [np.concatenate(results) for results in zip(*parts, strict=True)]
        if self._served < OFTEN and rows >= FEWEST_LANES:
            self._served += rows
            if self._served >= OFTEN:
                self._mapped, self._views = {}, {}
        run, inputs, output = self._views.get(rows) or self._prepare(int(rows))
        for target, argument in zip(inputs, arguments, strict=True):
            target[...] = argument
        run()
        return [output.take(picks, axis=1) for picks in self._picks]

    def _prepare(self, rows: int) -> tuple[Callable[[], None], list[np.ndarray], np.ndarray]:
        size = capacity(rows)
        if size not in self._mapped:
            self._mapped[size] = Buffered(repeated(self._function, size, self._served >= OFTEN))
        buffered = self._mapped[size]
        size = len(buffered.results[0]) // self._function.nnz_out(0)
        *inputs, output = (x.reshape(size, len(x) // size)[:rows] for x in (*buffered.arguments, *buffered.results))
        self._views[rows] = buffered.run, inputs, output
        return self._views[rows]


def nonzero_places(matrix: ca.SX) -> np.ndarray:
    """The rows and the columns of the non-zeros, in the order that they are stored."""
    return np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)


def capacity(count: int, least_step: int = 1) -> int:
    """By default the next of 1 to 16, 18, 20, …, 32, 36, …: what is compiled for a size serves smaller ones too."""
    step = max(1 << max(count.bit_length() - 4, 0), least_step)
    return max(-(-count // step) * step, 1)


def _rows(argument: Any, first: int, last: int) -> Any:
    return argument[first:last] if np.ndim(argument) == 2 else argument
