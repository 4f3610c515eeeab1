"""The mathematics of an imported model, as trees that keep their author's order and work out what is known."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.special import gamma

from fho.errors import InputError
from fho.process.expressions import ARGUMENTS, MAX_LENGTH

TIME = "<time>"  # no model can spell it
_LOGARITHMS = {math.log(x): f"log({x})" for x in (2, 10)}  # of a half-life and a decade: known better than their digits


@dataclass(frozen=True)
class Call:
    """Make one with `call`. A sum holds what it subtracts as "neg", and a product its divisors as "inv"."""

    op: str
    args: tuple["Term", ...]
    size: int = field(compare=False, repr=False)
    names: frozenset[str] = field(compare=False, repr=False)


Term: TypeAlias = float | str | Call  # a number, a name, or a function of others. True and false are 1 and 0

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
CONDITIONS = {*COMPARISONS, "and", "or", "not"}
_NUMERIC: dict[str, Callable[..., float]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "tanh", "sin", "cos", "abs", "floor")},
    **{name: getattr(np, name) for name in ("arcsin", "arccos", "arctan")},
    **COMPARISONS,
    "**": np.power,
    "ceiling": np.ceil,
    "factorial": lambda n: gamma(n + 1),
    "rem": np.fmod,
    "quotient": lambda a, b: np.trunc(a / b),
    "min": lambda *values: min(values),
    "max": lambda *values: max(values),
    "step": lambda x: x > 0,
    "not": operator.not_,
}


def names(term: Term) -> frozenset[str]:
    return term.names if isinstance(term, Call) else frozenset([term] if isinstance(term, str) else [])


def is_call(term: Term, *ops: str) -> bool:
    return isinstance(term, Call) and term.op in ops


def parts(term: Term, op: str) -> tuple[Term, ...]:
    """The terms of a sum or the factors of a product. Anything else is its own only one."""
    return term.args if isinstance(term, Call) and term.op == op else (term,)


def walk(term: Term) -> Iterator[Call]:
    if isinstance(term, Call):
        yield term
        for argument in term.args:
            yield from walk(argument)


def _node(op: str, *args: Term) -> Call:
    size = 1 + sum(x.size if isinstance(x, Call) else 1 for x in args)
    if size > MAX_LENGTH:
        raise InputError(f"written out, it is over the limit of {MAX_LENGTH} characters for an expression.")
    return Call(op, args, size, frozenset().union(*map(names, args)))


def add(*terms: Term) -> Term:
    kept = [x for term in terms for x in parts(term, "+") if x != 0]
    if len(numbers := [x for x in kept if isinstance(x, float)]) == len(kept):
        return float(sum(numbers))
    return kept[0] if len(kept) == 1 else _node("+", *kept)


def negative(term: Term) -> Term:
    if isinstance(term, float):
        return 0.0 - term
    return term.args[0] if isinstance(term, Call) and term.op == "neg" else _node("neg", term)


def subtract(a: Term, b: Term) -> Term:
    return add(a, negative(b))


def multiply(*terms: Term) -> Term:
    kept = [x for term in terms for x in parts(term, "*") if x != 1]
    if 0 in kept:
        return 0.0
    if not any(names(x) for x in kept) and all(isinstance(parts(x, "inv")[0], float) for x in kept):
        total = np.float64(1)
        with np.errstate(all="ignore"):
            for x in kept:
                total = total * x if isinstance(x, float) else total / parts(x, "inv")[0]  # type: ignore[operator]
        return float(total)
    if kept[0] == -1:
        return negative(multiply(*kept[1:]))
    return kept[0] if len(kept) == 1 and not is_call(kept[0], "inv") else _node("*", *kept)


def _inverse(term: Term) -> Term:
    return 1.0 if term == 1 else _node("inv", term)


def divide(a: Term, b: Term) -> Term:
    return multiply(a, _inverse(b))


def cancelled(term: Term, name: str) -> Term | None:
    """The term divided by a name, if that is a factor of it."""
    if is_call(term, "+", "neg"):
        assert isinstance(term, Call)
        inner = [x for argument in term.args if (x := cancelled(argument, name)) is not None]
        return call(term.op, *inner) if len(inner) == len(term.args) else None
    factors = list(parts(term, "*"))
    for k, factor in enumerate(factors):
        rest = 1.0 if factor == name else cancelled(factor, name) if is_call(factor, "+", "neg") else None
        if rest is not None:
            return multiply(*factors[:k], rest, *factors[k + 1 :])
    return None


def choose(condition: Term, then: Term, otherwise: Term) -> Term:
    if isinstance(condition, float):
        return then if condition else otherwise
    return then if then == otherwise else _node("if", condition, then, otherwise)


def truth(term: Term) -> Term:
    """A number counts as true unless it is 0."""
    return term if is_call(term, *CONDITIONS) else call("!=", term, 0.0)


def _logic(op: str, decisive: bool) -> Callable[..., Term]:
    def combined(*terms: Term) -> Term:
        if any(isinstance(x, float) and bool(x) == decisive for x in terms):
            return float(decisive)
        kept = [truth(x) for x in terms if not isinstance(x, float)]
        return _node(op, *kept) if len(kept) > 1 else kept[0] if kept else float(not decisive)

    return combined


def _xor(*terms: Term) -> Term:
    total: Term = 0.0
    for term in terms:
        total = call("or", call("and", total, call("not", term)), call("and", call("not", total), term))
    return total


def _piecewise(*pieces: Term) -> Term:
    """Values and their conditions in turn, and last the value otherwise."""
    total = pieces[-1] if len(pieces) % 2 else math.nan
    for value, condition in reversed(list(zip(pieces[::2], pieces[1::2], strict=False))):
        total = choose(truth(condition), value, total)
    return total


def _hyperbolic(x: Term, sign: float) -> Term:
    return divide(add(call("exp", x), multiply(sign, call("exp", negative(x)))), 2.0)


def _area(x: Term, sign: float) -> Term:
    return call("log", add(x, call("sqrt", add(call("**", x, 2.0), sign))))


def _of_reciprocal(op: str) -> Callable[[Term], Term]:
    return lambda x: call(op, divide(1.0, x))


def _reciprocal_of(op: str) -> Callable[[Term], Term]:
    return lambda x: divide(1.0, call(op, x))


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_WRITTEN_OUT: dict[str, Callable[..., Term]] = {
    "+": add,
    "*": multiply,
    "neg": negative,
    "inv": _inverse,
    "/": divide,
    "if": choose,
    "piecewise": _piecewise,
    "and": _logic("and", decisive=False),
    "or": _logic("or", decisive=True),
    "xor": _xor,
    "implies": lambda a, b: call("or", call("not", a), b),
    "root": lambda degree, x: call("sqrt", x) if degree == 2 else call("**", x, divide(1.0, degree)),
    "logarithm": lambda base, x: divide(call("log", x), call("log", base)),
    "sign": lambda x: subtract(call(">", x, 0.0), call("<", x, 0.0)),
    "tan": lambda x: divide(call("sin", x), call("cos", x)),
    "sinh": lambda x: _hyperbolic(x, -1.0),
    "cosh": lambda x: _hyperbolic(x, 1.0),
    "arcsinh": lambda x: _area(x, 1.0),
    "arccosh": lambda x: _area(x, -1.0),
    "arctanh": lambda x: divide(call("log", divide(add(1.0, x), subtract(1.0, x))), 2.0),
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"arc{other}") for name, other in _RECIPROCALS.items()},
}
FUNCTIONS = {*_NUMERIC, *_WRITTEN_OUT}


def call(op: str, *args: Term) -> Term:
    if op in _WRITTEN_OUT:
        return _WRITTEN_OUT[op](*args)
    if op in COMPARISONS and len(args) != 2:
        return call("and", *(call(op, a, b) for a, b in pairwise(args)))
    if op in _NUMERIC and all(isinstance(x, float) for x in args):
        with np.errstate(all="ignore"):
            return float(_NUMERIC[op](*np.array(args)))
    if (op == "**" and args[1] == 1) or (op in ("min", "max") and len(args) == 1):
        return args[0]
    if op == "!=" and args[1] == 0 and is_call(args[0], "if") and parts(args[0], "if")[1:] == (1.0, 0.0):
        return parts(args[0], "if")[0]
    return _node(op, truth(args[0])) if op == "not" else _node(op, *args)


def substitute(term: Term, meaning: Mapping[str, Term] | Callable[[str], Term]) -> Term:
    if isinstance(term, str):
        return meaning(term) if callable(meaning) else meaning.get(term, term)
    if isinstance(term, float) or not (callable(meaning) or term.names & meaning.keys()):
        return term
    return call(term.op, *(substitute(x, meaning) for x in term.args))


def text(term: Term, spelling: Callable[[str], str] = str, strict: bool = True) -> str:
    """In the formulation's language. Unless `strict`, what that lacks is written too, for a message."""

    def inside(x: Term, *loose: str) -> str:
        written = text(x, spelling, strict)
        bare = not is_call(x, "+", *CONDITIONS, *loose) and not written.startswith("-")
        return written if bare else f"({written})"

    if isinstance(term, str):
        return spelling(term)
    if isinstance(term, float):
        if strict and not math.isfinite(term):
            raise InputError("it has no finite value. Look for a division by 0, or a piecewise with no otherwise.")
        return _LOGARITHMS.get(term) or repr(term).removesuffix(".0")
    op, args = term.op, term.args
    if op == "neg":
        return f"-{inside(args[0])}"
    if op == "+":
        written = (text(x, spelling, strict) for x in args[1:])
        return text(args[0], spelling, strict) + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in written)
    if op == "*":
        factors = (f" / {inside(parts(x, 'inv')[0], '*')}" if is_call(x, "inv") else f" * {inside(x)}" for x in args)
        if (isinstance(args[0], float) and args[0] < 0) or is_call(args[0], "neg"):
            return text(negative(multiply(negative(args[0]), *args[1:])), spelling, strict)
        return f"1{''.join(factors)}".removeprefix("1 * ")
    if op == "**":
        return "**".join(inside(x, "*", "**") for x in args)
    if strict and op not in ARGUMENTS:
        raise InputError(f"the function {op} of something that is not a known number cannot be carried over.")
    if op in CONDITIONS - {"not"}:
        return f" {op} ".join(inside(x) if is_call(x, "and", "or") else text(x, spelling, strict) for x in args)
    return f"{op}({', '.join(text(x, spelling, strict) for x in args)})"


def shown(term: Term) -> str:
    return text(term, lambda name: "time" if name == TIME else name, strict=False)[:200]
