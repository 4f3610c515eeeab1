"""PEtab's formulas as terms, read by the petab library, and its noise formulas as a measurement's sds."""

import math
import re
from collections.abc import Container
from functools import lru_cache
from typing import Any, NamedTuple

import sympy
from petab.v1.math import sympify_petab

from fho.errors import InputError
from fho.process.expressions import MAX_LENGTH, NAME
from fho.workflows.importing.terms import COMPARISONS, FUNCTIONS, Term, call, divide, names

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OPERATIONS = {"Add": "+", "Mul": "*", "Pow": "**"}


class Sizes(NamedTuple):
    sd: Term
    relative_sd: Term = 0.0
    sds_add: bool = False


def formula(source: str) -> Term:
    if _NUMBER.fullmatch(source):  # most cells are a number or a name, and the grammar is slow
        return float(source)
    if NAME.fullmatch(source) and source.lower() not in ("true", "false", "inf", "nan"):
        return source
    return _term(_parsed(source))


@lru_cache(maxsize=1024)
def _parsed(source: str, evaluate: bool = False) -> Any:
    if len(source) > MAX_LENGTH:
        raise InputError(f"the formula is over the limit of {MAX_LENGTH} characters.")
    try:
        return sympify_petab(source.replace("**", "^"), evaluate)  # older problems write a power as Python does
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f'cannot read the formula "{source[:100]}": {str(error).split(": ", 1)[-1][:200]}.') from None


def _term(node: Any) -> Term:
    if node.is_Symbol:
        return str(node.name)
    if node in (sympy.true, sympy.false):
        return float(bool(node))
    if node.is_Atom:
        return float(node) if node.is_extended_real else math.nan
    if isinstance(node, sympy.Piecewise):
        return call("piecewise", *(_term(part) for piece in node.args for part in piece.args))
    arguments, kind = [_term(argument) for argument in node.args], type(node).__name__
    if kind == "Pow" and arguments[1] in (-1, 0.5):
        return call("sqrt", arguments[0]) if arguments[1] == 0.5 else divide(1.0, arguments[0])
    if kind == "log" and len(arguments) == 2:
        return call("logarithm", *reversed(arguments))
    op = node.rel_op if node.is_Relational else _OPERATIONS.get(kind, kind.lower())
    op = {"ite": "if"}.get(op, re.sub("^a(?=sin|cos|tan|sec|csc|cot)", "arc", op))
    if op not in FUNCTIONS and op not in COMPARISONS:
        raise InputError(f"the function {kind} cannot be carried over.")
    return call(op, *arguments)


def sizes(noise: str, observable: str, name: str | None, varying: Container[str]) -> Sizes:
    """The parts of a noise formula. It may read its observable by `name`, or repeat that one's formula."""
    read = names(formula(noise))
    if not any(x == name or x in varying for x in read):
        return Sizes(formula(noise))
    y, expression = sympy.Dummy(positive=True), _parsed(observable, evaluate=True)
    sd = _parsed(noise, evaluate=True).subs(sympy.Symbol(name or "", real=True), y).subs(expression, y)
    for symbol in sorted((x for x in expression.free_symbols if x.name in varying), key=str):
        if sd.has(symbol) and not (gain := expression.diff(symbol)).has(symbol):
            sd = sympy.cancel(sympy.nsimplify(sd.subs(symbol, (y - expression.subs(symbol, 0)) / gain), rational=True))
    if not sd.has(y):
        return Sizes(formula(noise))  # whoever knows the run's conditions sees whether it varies
    if not (slope := sd.diff(y)).has(y):
        return Sizes(offset := _term(sd.subs(y, 0)), _term(slope), offset != 0)
    variance = sympy.expand(sympy.nsimplify(sd, rational=True) ** 2)
    if not (square := sympy.cancel(variance.diff(y) / (2 * y))).has(y):
        offset, slope = (_term(sympy.powdenest(sympy.sqrt(x), force=True)) for x in (variance.subs(y, 0), square))
        return Sizes(offset, slope)
    raise InputError(
        f'the noise formula "{noise[:100]}" cannot be carried over. With y the observable, it must be a + b·y or '
        "√(a² + (b·y)²)."
    )
