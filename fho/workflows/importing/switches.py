"""When a condition that reads only the time is true."""

import math
from typing import NamedTuple

from fho.errors import InputError
from fho.workflows.importing.terms import (
    COMPARISONS,
    CONDITIONS,
    TIME,
    Call,
    Term,
    call,
    is_call,
    shown,
    substitute,
    subtract,
    walk,
)

MAX_BRANCHES = 256  # of the piecewise terms within one comparison
ROUND_OFF = 1e-14  # relative to a time: an equality holds if its two sides cross that near


class Turn(NamedTuple):
    t: float
    then: bool  # at that very time
    after: bool
    inside: float  # a time before the next turn


def timeline(condition: Term, start: float) -> list[Turn]:
    """The start, and each later time at which the truth changes."""
    roots = {root for x in walk(condition) if x.op in COMPARISONS for root in _roots(x)}
    times = [start, *sorted(t for t in roots if start < t < math.inf)]
    turns: list[Turn] = []
    for t, following in zip(times, [*times[1:], times[-1] + 2 * (abs(times[-1]) or 1)], strict=True):
        inside = (t + following) / 2
        turn = Turn(t, bool(_value(condition, t)), bool(_value(condition, inside)), inside)
        if not turns or not turn.then == turn.after == turns[-1].after:
            turns.append(turn)
    return turns


def constant(turns: list[Turn]) -> bool:
    return len(turns) == 1 and turns[0].then == turns[0].after


def _value(term: Term, t: float) -> Term:
    if not isinstance(term, Call):
        return t if term == TIME else term
    if term.op in ("==", "!="):
        sides = (substitute(subtract(*term.args), {TIME: t * (1 + k * ROUND_OFF)}) for k in (-1, 0, 1))
        early, exact, late = (float(x) for x in sides)  # type: ignore[arg-type]
        return float((exact == 0 or early * late < 0) == (term.op == "=="))
    return call(term.op, *(_value(x, t) for x in term.args))


def _roots(comparison: Call) -> list[float]:
    lines = list(map(_line, _branches(subtract(*comparison.args))))
    if None in lines:
        raise InputError(
            f'the times at which "{shown(comparison)}" changes cannot be listed, as it is periodic or curved in the '
            "time. Compare the time itself with each of them."
        )
    return [-offset / slope for offset, slope in filter(None, lines) if slope]


def _branches(term: Term) -> list[Term]:
    """Each smooth form that the term can take."""
    if not isinstance(term, Call):
        return [term]
    if term.op in CONDITIONS:
        return [0.0, 1.0]
    if term.op in ("if", "min", "max"):
        return [form for x in term.args[term.op == "if" :] for form in _branches(x)]
    if term.op == "abs":
        return [form for x in _branches(term.args[0]) for form in (x, call("neg", x))]
    chosen: list[list[Term]] = [[]]
    for argument in term.args:
        chosen = [[*before, form] for form in _branches(argument) for before in chosen]
        if len(chosen) > MAX_BRANCHES:
            raise InputError(f"a comparison has over {MAX_BRANCHES} piecewise forms. Simplify it.")
    return [call(term.op, *arguments) for arguments in chosen]


def _line(term: Term) -> tuple[float, float] | None:
    """Its offset and slope in the time, if it is straight."""
    if not isinstance(term, Call):
        return (term, 0.0) if isinstance(term, float) else (0.0, 1.0)
    if term.op == "*" and sum(bool(x == TIME or (isinstance(x, Call) and x.names)) for x in term.args) == 1:
        moving = next(x for x in term.args if x == TIME or (isinstance(x, Call) and x.names))
        if is_call(moving, "inv") or (line := _line(moving)) is None:
            return None
        offset, slope = (call("*", *(part if x is moving else x for x in term.args)) for part in line)
        return float(offset), float(slope)  # type: ignore[arg-type]
    lines = [line for x in term.args if (line := _line(x))] if term.op in ("+", "neg") else []
    if len(lines) < len(term.args):
        return None
    sign = -1 if term.op == "neg" else 1
    return sign * sum(offset for offset, _ in lines), sign * sum(slope for _, slope in lines)
