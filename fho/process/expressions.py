"""The expression language of a formulation: a parser for it, and one evaluator for any kind of value."""

import math
import operator
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from fho.errors import InputError, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 50
SMOOTHING = 1e-3  # the width of the corner of min, max, abs and step, relative to the terms that meet there

SMOOTH = ("exp", "log", "sqrt", "tanh", "sin", "cos")  # the functions that NumPy, CasADi and Pyomo all have
ARGUMENTS = dict.fromkeys((*SMOOTH, "abs", "step"), 1) | {"min": 2, "max": 2}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME.pattern}|\*\*|\S")
_BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}

# A number, a name, ("sum" or "product", (sign, operand), ...), ("**", base, exponent) or (function, argument, ...).
Node = float | str | tuple[Any, ...]
Algebra = Mapping[str, Callable[[Any], Any]]  # the SMOOTH functions and abs for one kind of value

NUMPY: Algebra = {name: getattr(np, name) for name in (*SMOOTH, "abs")}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Node = field(repr=False)
    names: frozenset[str] = field(repr=False)

    def evaluate(
        self,
        values: Mapping[str, Any],
        algebra: Algebra = NUMPY,
        amounts: Container[str] = (),
        definitions: Mapping[str, "Expression"] | None = None,
    ) -> Any:
        """The value, of the kind that `values` holds.

        `amounts` cannot be negative, but an exhausted one overshoots zero numerically. A root then reads it as zero,
        and a divisor as positive, so that S / (Ks + S) has no pole there and drives S back. A step of one of the
        `definitions` takes its width from that definition's terms.
        """
        try:
            return _Evaluator(values, algebra, amounts, definitions or {}).value(self.tree)
        except ArithmeticError as error:
            raise InputError(f'"{self.text}" has no finite value ({error}). Check its known numbers.') from None


def parse(source: object) -> Expression:
    """Parse a number or a string. Nothing outside the grammar is accepted, and nothing is executed."""
    if isinstance(source, bool) or not isinstance(source, int | float | str):
        raise InputError(f"expected a number or an expression in quotes, not {source!r}.")
    text = str(source)
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has over {MAX_LENGTH} characters. Split it into definitions.")
    if isinstance(source, float) and not math.isfinite(source):
        raise InputError(f"{source} is not a finite number.")
    parser = _Parser(text)
    tree = parser.sum()
    parser.expect("")
    return Expression(text, tree, frozenset(parser.names))


def parse_inequality(source: object) -> tuple[Expression, Expression]:
    """The smaller side and the larger one."""
    sides = re.split("(<=|>=)", source) if isinstance(source, str) else []
    if len(sides) != 3:
        raise InputError(f'write it in quotes with one <= or >=, such as "A + B <= 10", not {str(source)[:80]!r}.')
    left, right = parse(sides[0].strip()), parse(sides[2].strip())
    return (left, right) if sides[1] == "<=" else (right, left)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.names: set[str] = set()
        self.depth = 0

    def fail(self, cause: str) -> InputError:
        return InputError(f'cannot read "{self.text[:200]}": {cause}')

    def unexpected(self, token: str) -> InputError:
        if not token:
            return self.fail("it ends too early. Check its brackets and operators.")
        hint = "Write a power as **." if token == "^" else "Join numbers and names with + - * / ** and brackets."
        return self.fail(f'"{token}" is not allowed there. {hint}')

    def expect(self, token: str) -> None:
        if (found := self.tokens.pop()) != token:
            raise self.unexpected(found)

    def chain(self, kind: str, signs: tuple[str, str], operand: Callable[[], Node]) -> Node:
        terms = [(signs[0], operand())]
        while self.tokens[-1] in signs:
            terms.append((self.tokens.pop(), operand()))
        return terms[0][1] if len(terms) == 1 else (kind, *terms)

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), lambda: self.chain("product", ("*", "/"), self.factor))

    def factor(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.fail(f"it is nested over {MAX_DEPTH} deep. Split it into definitions.")
        node: Node
        if self.tokens[-1] in ("+", "-"):
            node = ("sum", ("+", 0.0), (self.tokens.pop(), self.factor()))
        else:
            node = self.atom()
            if self.tokens[-1] == "**":
                node = (self.tokens.pop(), node, self.factor())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token == "(":
            node = self.sum()
            self.expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                raise self.fail(f"{token} is too large a number.")
            return float(token)
        if not NAME.fullmatch(token):
            raise self.unexpected(token)
        if self.tokens[-1] == "(":
            return self.call(token)
        self.names.add(token)
        return token

    def call(self, function: str) -> Node:
        if function not in ARGUMENTS:
            raise self.fail(f'the function "{function}" is not allowed. {suggest(function, ARGUMENTS)}')
        self.expect("(")
        arguments = [self.sum()]
        while self.tokens[-1] == ",":
            self.tokens.pop()
            arguments.append(self.sum())
        self.expect(")")
        if (len(arguments) == 1) != (ARGUMENTS[function] == 1):
            wanted = "one argument" if ARGUMENTS[function] == 1 else "two or more arguments"
            raise self.fail(f"{function} takes {wanted}.")
        return (function, *arguments)


@dataclass
class _Evaluator:
    values: Mapping[str, Any]
    algebra: Algebra
    amounts: Container[str]
    definitions: Mapping[str, Expression]
    dividing: bool = False

    def value(self, node: Node) -> Any:
        if isinstance(node, float):
            return node
        if isinstance(node, str):
            value = self.values[node]
            return self.function("abs", value) if self.dividing and node in self.amounts else value
        kind, *parts = node
        if kind == "product" and any(sign == "/" and _exponential(part) for sign, part in parts):
            mantissa, exponent = self.scaled(node)
            return mantissa * self.function("exp", exponent)
        if kind == "log" and _exponential(parts[0]):
            mantissa, exponent = self.scaled(parts[0])
            return self.function("log", mantissa) + exponent
        if kind in ("sum", "product"):
            total = self.value(parts[0][1])
            for sign, part in parts[1:]:
                total = self.binary(sign, total, self.reader(sign, part).value(part))
            return total
        if kind == "step":
            value, size = self.terms(parts[0])
            width = self.function("sqrt", SMOOTHING**2 * size + 1e-60)
            return (1 + self.function("tanh", self.switching(value / width))) / 2
        if kind == "tanh":
            return self.function(kind, self.switching(self.value(parts[0])))
        if kind == "**":
            exponent = self.value(parts[1])
            whole = isinstance(exponent, float) and exponent.is_integer()
            return self.binary("**", self.value(parts[0]) if whole else self.radicand(parts[0]), exponent)
        if kind == "abs":
            return self.corner(*self.sized(parts[0]))
        if kind in ("min", "max"):
            return reduce(lambda a, b: self.extreme(kind, a, b), map(self.sized, parts))[0]
        return self.function(kind, self.radicand(parts[0]) if kind == "sqrt" else self.value(parts[0]))

    def switching(self, argument: Any) -> Any:
        """That of a step, a tanh or a logistic, which turns from off to on as it passes 0. An algebra may note it."""
        return self.algebra["switch"](argument) if "switch" in self.algebra else argument

    def reader(self, sign: str, node: Node) -> "_Evaluator":
        return replace(self, dividing=True) if sign == "/" and isinstance(node, tuple) else self

    def scaled(self, node: Any) -> tuple[Any, Any]:
        """The value as m · exp(e). So a steep logistic stays near 0 or 1 where its exp would overflow."""
        if not _exponential(node):
            return self.value(node), 0.0
        kind, *parts = node
        if kind == "exp":
            return 1.0, self.switching(self.value(parts[0]))
        if kind == "**":
            (mantissa, exponent), power = self.scaled(parts[0]), self.value(parts[1])
            return self.binary("**", mantissa, power), exponent * power
        terms = [(sign, *self.reader(sign, part).scaled(part)) for sign, part in parts]
        if kind == "product":
            mantissa = reduce(lambda total, term: self.binary(term[0], total, term[1]), terms, 1.0)
            return mantissa, sum(e if sign == "*" else -e for sign, _, e in terms)
        # The sum switches from one term to another where their exponents cross.
        largest = reduce(lambda a, b: (a + b + self.function("abs", self.switching(a - b))) / 2, (x[2] for x in terms))
        return sum((m if sign == "+" else -m) * self.function("exp", e - largest) for sign, m, e in terms), largest

    def terms(self, node: Node) -> tuple[Any, Any]:
        """As `sized`, but looking through definitions, factors and signs for the difference that passes zero."""
        if isinstance(node, str) and node in self.definitions:
            return self.terms(self.definitions[node].tree)
        if isinstance(node, tuple) and node[0] in ("sum", "product"):
            parts = [(sign, *self.terms(part)) for sign, part in node[1:]]
            if node[0] == "sum":
                return self.value(node), sum(size for _, _, size in parts)
            return self.value(node), math.prod(size if sign == "*" else 1 / value**2 for sign, value, size in parts)
        return self.sized(node)

    def radicand(self, node: Node) -> Any:
        """An exhausted species may round to just below zero, where its root and that root's slope must exist."""
        if isinstance(node, tuple) and node[0] == "product" and not _exponential(node):
            factors = ((s, self.radicand(x) if s == "*" else self.reader(s, x).value(x)) for s, x in node[1:])
            return reduce(lambda total, factor: self.binary(factor[0], total, factor[1]), factors, 1.0)
        value = self.value(node)
        if isinstance(node, str) and node in self.amounts:
            return (value + self.function("abs", value)) / 2 + 1e-40
        return value

    def sized(self, node: Node) -> tuple[Any, Any]:
        """The value, and the sum of its squared terms: a size that follows the units and outlasts a zero."""
        if isinstance(node, tuple) and node[0] == "sum":
            terms = [(sign, self.value(part)) for sign, part in node[1:]]
            return sum(term if sign == "+" else -term for sign, term in terms), sum(term**2 for _, term in terms)
        value = self.value(node)
        return value, value**2

    def corner(self, value: Any, size: Any) -> Any:
        return self.function("sqrt", (value**2 + SMOOTHING**2 * size + 1e-60) / (1 + SMOOTHING**2))

    def extreme(self, kind: str, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        gap = self.corner(a[0] - b[0], a[1] + b[1])
        value = (a[0] + b[0] + (gap if kind == "max" else -gap)) / 2
        return value, value**2

    def binary(self, sign: str, a: Any, b: Any) -> Any:
        if sign == "/" and type(b) is float and b == 0:
            raise ZeroDivisionError("a division by zero")
        return _constant(_BINARY[sign], a, b) if type(a) is type(b) is float else _BINARY[sign](a, b)

    def function(self, name: str, a: Any) -> Any:
        return _constant(NUMPY[name], a) if type(a) is float else self.algebra[name](a)


def _exponential(node: Node) -> bool:
    """Whether it is an exp, or a sum, product or power of one. A negation is left out: its 0 is no term to scale by."""
    if not isinstance(node, tuple) or node[:2] == ("sum", ("+", 0.0)):
        return False
    if node[0] in ("sum", "product"):
        return any(_exponential(part) for _, part in node[1:])
    return node[0] == "exp" or (node[0] == "**" and _exponential(node[1]))


def _constant(function: Callable[..., Any], *arguments: float) -> float:
    with np.errstate(all="raise", under="ignore"):
        return float(function(*map(np.float64, arguments)))
