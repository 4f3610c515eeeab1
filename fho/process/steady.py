"""The steady state that some species start from: under the conditions at t = 0, or under those of `[steady]`."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
from pydantic import Field
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import null_space, qr

from fho.errors import SolveError
from fho.process.dynamics import Point
from fho.process.schema import Formula, Table
from fho.process.symbolic import Batch, column

if TYPE_CHECKING:
    from fho.process.balances import Balances, Process

SPANS = 10.0 ** np.arange(-2, 13, 2)  # how long to wait in turn: from a fast exchange in days to slow decay in seconds
NEAR = 1e-3  # the relative Newton step below which Newton's method takes over from waiting
SETTLED = 1e-11  # the relative step that ends it
STOPPED, LONG = 1e-8, 1e6  # a species has stopped if it moves by under this share of its peak in so long a wait
NEWTON_STEPS = 8  # from that near, three suffice
ZERO = 1e-15  # what is left of a washed-out species counts as nothing
ROUND_OFF = 1e-11  # so does this share of the largest species, which a total leaves of one that is used up
BLUR = 1e-15  # the share of the largest species that round-off in a total adds to each of its parts
SINGULAR = 1e13  # the condition number at which a conserved total shows
CONSERVED = 1e-12  # the share of its terms by which a sum of derivatives may miss 0 through round-off
PROBES = 6  # random states for each species, at which such a sum must be 0

Unrest = Callable[[np.ndarray], list[np.ndarray]]  # the derivatives of the steady species, and their Jacobian


class Steady(Table):
    """What happened before t = 0 to the species whose value is "steady"."""

    origin: dict[str, Formula] = Field(default={}, alias="from")  # where they set out from
    under: dict[str, Formula] = {}  # parameters, inputs and definitions while they settled
    then: dict[str, Formula] = {}  # what they were set to at t = 0


class Conserved(NamedTuple):
    """What `from` decides and the balances do not."""

    absent: frozenset[str]  # species that set out at 0, and that nothing makes
    totals: dict[str, dict[str, float]]  # the weights in each, under a species whose own balance follows from it


def _settling(process: "Process", point: Point) -> "Balances":
    point, under = point._replace(state=process.with_formulas(point)), process.formulation.steady.under
    at = process.balances(point)
    return process.balances(point, {name: at.value(value) for name, value in under.items()}) if under else at


def _changes(process: "Process", point: Point, absent: frozenset[str]) -> tuple["Balances", list[Any]]:
    # An absent species stays symbolic, as a known 0 in a divisor would be refused.
    state = [0 * x if name in absent else x for name, x in zip(process.states, point.state, strict=True)]
    at = _settling(process, point._replace(state=state))
    return at, [at.production(name) + at.transport(name, at.values[name]) for name in process.steady]


def unrest(process: "Process", point: Point) -> list[Any]:
    """For each steady species, what is 0 at rest: its derivative, and what a conserved total lacks."""
    origin, (absent, totals) = process.formulation.steady.origin, _conserved(process)
    at, changes = _changes(process, point, absent)
    for k, name in enumerate(process.steady):
        if name in absent:
            changes[k] = -point.state[process.states.index(name)]
        for other, weight in totals.get(name, {}).items():
            changes[k] = changes[k] + weight * (at.value(origin[other]) - at.values[other])
    return changes


def shifted(process: "Process", point: Point) -> list[Any]:
    """The point's state after `then`."""
    if not (then := process.formulation.steady.then):
        return list(point.state)
    at = process.balances(point)
    return [at.value(then[name]) if name in then else at.values[name] for name in process.states]


@lru_cache(maxsize=64)
def _origin(process: "Process") -> Batch:
    (point, arguments), origin = process.symbolic(), process.formulation.steady.origin
    at = _settling(process, point)
    return Batch(arguments, [[at.value(origin[name]) if name in origin else 1.0 for name in process.steady]])


def origin_of(process: "Process", constants: np.ndarray) -> np.ndarray:
    """Where the steady species set out from: 1, unless `from` says otherwise."""
    if not process.formulation.steady.origin:
        return np.ones(len(process.steady))
    return _origin(process)(1, 0.0, 1.0, constants, 0.0)[0][0]


@lru_cache(maxsize=64)
def _conserved(process: "Process") -> Conserved:
    """Found at random states and constants, so that they hold whatever the unknowns are."""
    origin, names = process.formulation.steady.origin, process.steady
    if not origin:
        return Conserved(frozenset(), {})
    (point, arguments), random, count = process.symbolic(), np.random.default_rng(0), PROBES * len(names)
    guesses = np.array([process.formulation.parameters[name].nominal or 1.0 for name in process.constants])
    constants = guesses * random.uniform(0.5, 1.0, (count, len(guesses)))
    states, signals = (random.lognormal(0, 2, (count, len(x))) for x in (process.states, process.signals))

    def probed(absent: frozenset[str]) -> np.ndarray:
        changes = Batch(arguments, [_changes(process, point, absent)[1]])(count, 0.0, states, constants, signals)[0]
        return changes[np.isfinite(changes).all(axis=1)]

    origins = _origin(process)(count, 0.0, states, constants, signals)[0].T
    absent = frozenset(name for name, values in zip(names, origins, strict=True) if not values.any())
    while True:
        changes = probed(absent)
        made = {name for name, change in zip(names, changes.T, strict=True) if np.abs(change).max(initial=0) > ZERO**2}
        if not made & absent:
            break
        absent -= made
    given = [k for k, name in enumerate(names) if name in origin and name not in absent]
    if not given or len(changes) < len(given):
        return Conserved(absent, {})
    changes = changes[:, given]
    changes /= np.maximum(np.abs(changes).max(axis=1, keepdims=True), 1e-300)
    size = np.where(changes.any(axis=0), np.linalg.norm(changes, axis=0), 1.0)
    if not (laws := null_space(changes / size, CONSERVED).T).size:
        return Conserved(absent, {})
    pivots = qr(laws, pivoting=True)[2][: len(laws)]
    laws = np.linalg.solve(laws[:, pivots], laws)
    laws = np.where(np.abs(laws) > CONSERVED, laws, 0.0) / size * size[pivots, None]
    totals = ({names[k]: weight for k, weight in zip(given, law.tolist(), strict=True) if weight} for law in laws)
    return Conserved(absent, dict(zip((names[given[k]] for k in pivots), totals, strict=True)))


@lru_cache(maxsize=64)
def _unrest(process: "Process") -> Batch:
    return _with_slopes(process, unrest)


def _with_slopes(process: "Process", function: Callable[["Process", Point], list[Any]]) -> Batch:
    point, arguments = process.symbolic()
    change = function(process, point)
    moving = column(point.state[process.states.index(name)] for name in process.steady)
    return Batch(arguments, [change, ca.jacobian(column(change), moving)])


def steady_state(process: "Process", state: np.ndarray, constants: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """`state` with its steady species at rest, the others being held."""
    if not process.steady:
        return state
    places, state = [process.states.index(name) for name in process.steady], state.copy()

    def unrest(x: np.ndarray) -> list[np.ndarray]:
        state[places] = x
        return [part[0] for part in _unrest(process)(1, 0.0, state, constants, signals)]

    state[places] = come_to_rest(unrest, process.steady, origin_of(process, constants))
    return state


def waited(process: "Process", constants: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The state after the longest wait that can be integrated, and the species that have not stopped by then.

    It also finds a rest that is no single root: one that depends on the way there, or is neared ever more slowly.
    """
    places, state = [process.states.index(name) for name in process.steady], process.nominal(process.states)
    balances = _with_slopes(process, lambda _, point: _changes(process, point, _conserved(process).absent)[1])

    def change(x: np.ndarray, part: int) -> np.ndarray:
        state[places] = x
        return balances(1, 0.0, state, constants, signals)[part][0]

    path, moving = [origin_of(process, constants)], np.ones(len(places), dtype=bool)
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(ODEintWarning):
        warnings.simplefilter("error", ODEintWarning)
        for span in SPANS:
            x = odeint(
                lambda y, _: change(y, 0), path[-1], [0, span], Dfun=lambda y, _: change(y, 1),
                rtol=SETTLED, atol=NEAR * ZERO, mxstep=20_000,
            )[-1]  # fmt: skip
            moving = ~(np.abs(x - path[-1]) <= STOPPED * np.abs(path).max(axis=0) + ZERO) | (span < LONG)
            path.append(x)
    state[places] = path[-1]
    return state, [name for name, moves in zip(process.steady, moving, strict=True) if moves]


def come_to_rest(
    unrest: Unrest, names: Sequence[str], origin: np.ndarray, near: np.ndarray | None = None
) -> np.ndarray:
    """The stable root that is right by `near`, or else the one that is reached by waiting from `origin`.

    A chemostat can also rest washed out. Waiting finds the state that is stable, which a root finder need not.
    """
    x, near = origin, origin if near is None else near
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(ODEintWarning, np.linalg.LinAlgError):
        warnings.simplefilter("error", ODEintWarning)
        for span in SPANS:
            if (root := _stable_root(unrest, near)) is not None:
                return root
            near = x = odeint(
                lambda y, _: unrest(y)[0], x, [0, span], Dfun=lambda y, _: unrest(y)[1],
                rtol=1e-7, atol=NEAR * ZERO + BLUR * np.abs(origin).max(), mxstep=5000,
            )[-1]  # fmt: skip
    raise SolveError(
        f'{", ".join(names)}, given as "steady", find no single steady state at t = 0: they grow, cycle or share a '
        "conserved total. Give one of them a value or a guess, or say in steady.from where they set out"
    )


def _stable_root(unrest: Unrest, x: np.ndarray) -> np.ndarray | None:
    for _ in range(NEWTON_STEPS):
        change, slopes = unrest(x)
        rates = np.linalg.eigvals(slopes)
        if rates.real.max() >= -np.abs(rates).max() / SINGULAR:
            return None
        step = np.linalg.solve(slopes, change)
        if (relative := (np.abs(step) / (np.abs(x) + ZERO + ROUND_OFF * np.abs(x).max())).max()) > NEAR:
            return None
        x = x - step
        if relative < SETTLED:
            break
    return x
