"""The steady state of some species, under the conditions at t = 0."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint

from fho.errors import SolveError
from fho.process.symbolic import Batch, column

if TYPE_CHECKING:
    from fho.process.balances import Process

SPANS = 10.0 ** np.arange(-2, 13, 2)  # how long to wait in turn: from a fast exchange in days to slow decay in seconds
NEAR = 1e-3  # the relative Newton step below which Newton's method takes over from waiting
SETTLED = 1e-11  # the relative step that ends it
NEWTON_STEPS = 8  # from that near, three suffice
ZERO = 1e-15  # what is left of a washed-out species counts as nothing
SINGULAR = 1e13  # the condition number at which a conserved total shows

Unrest = Callable[[np.ndarray], list[np.ndarray]]  # the derivatives of the steady species, and their Jacobian


@lru_cache(maxsize=64)
def _unrest(process: "Process") -> Batch:
    point, arguments = process.symbolic()
    change = process.unrest(point)
    moving = column(point.state[process.states.index(name)] for name in process.steady)
    return Batch(arguments, [change, ca.jacobian(column(change), moving)])


def steady_state(process: "Process", state: np.ndarray, constants: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """`state` with its steady species at rest, the others being held."""
    places, state = [process.states.index(name) for name in process.steady], state.copy()

    def unrest(x: np.ndarray) -> list[np.ndarray]:
        state[places] = x
        return [part[0] for part in _unrest(process)(1, 0.0, state, constants, signals)]

    state[places] = come_to_rest(unrest, process.steady, np.ones(len(places)))
    return state


def come_to_rest(unrest: Unrest, names: Sequence[str], near: np.ndarray) -> np.ndarray:
    """The stable root that is right by `near`, or else the one that is reached by waiting from all ones.

    A chemostat can also rest washed out. Waiting finds the state that is stable, which a root finder need not.
    """
    x = np.ones(len(names))
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(ODEintWarning, np.linalg.LinAlgError):
        warnings.simplefilter("error", ODEintWarning)
        for span in SPANS:
            if (root := _stable_root(unrest, near)) is not None:
                return root
            near = x = odeint(
                lambda y, _: unrest(y)[0], x, [0, span], Dfun=lambda y, _: unrest(y)[1],
                rtol=1e-7, atol=NEAR * ZERO, mxstep=5000,
            )[-1]  # fmt: skip
    raise SolveError(
        f'{", ".join(names)}, given as "steady", find no single steady state at t = 0: they grow, cycle or share a '
        "conserved total. Give one of them a value or a guess"
    )


def _stable_root(unrest: Unrest, x: np.ndarray) -> np.ndarray | None:
    for _ in range(NEWTON_STEPS):
        change, slopes = unrest(x)
        rates = np.linalg.eigvals(slopes)
        if rates.real.max() >= -np.abs(rates).max() / SINGULAR:
            return None
        step = np.linalg.solve(slopes, change)
        if (relative := (np.abs(step) / (np.abs(x) + ZERO)).max()) > NEAR:
            return None
        x = x - step
        if relative < SETTLED:
            break
    return x
