"""Pyomo expressions as CasADi SX."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import casadi as ca
from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from fho.errors import InputError

_OPERATIONS: tuple[tuple[type, Any], ...] = (
    (nodes.SumExpression, lambda *terms: reduce(operator.add, terms, 0.0)),
    (nodes.ProductExpression, operator.mul),
    (nodes.DivisionExpression, operator.truediv),
    (nodes.PowExpression, operator.pow),
    (nodes.NegationExpression, operator.neg),
    (nodes.AbsExpression, ca.fabs),
    (nodes.Expr_ifExpression, ca.if_else),
    (nodes.EqualityExpression, ca.eq),
    (MaxExpression, lambda *terms: reduce(ca.fmax, terms)),
    (MinExpression, lambda *terms: reduce(ca.fmin, terms)),
)


class Translator:
    """Walks each shared subexpression once. A leaf that was not given a symbol stands for its present value."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Any]] = {}  # holding the node keeps its id from being reused

    def bind(self, components: Iterable[Any], meanings: Iterable[Any]) -> None:
        for component, meaning in zip(components, meanings, strict=True):
            self._known[id(component)] = component, meaning

    def symbols(self, name: str, components: Iterable[Any]) -> ca.SX:
        """A new symbolic vector, with an entry for each component."""
        components = list(components)
        vector = ca.SX.sym(name, len(components))
        self.bind(components, vector.elements())
        return vector

    def eliminate(self, variable: Any, constraint: Any) -> None:
        """From now on `variable` stands for `rest`, given the constraint variable − rest = 0."""
        self.bind([variable], [0.0])
        self.bind([variable], [-self(constraint.body)])

    def __call__(self, root: Any) -> Any:
        known, stack = self._known, [root]
        while stack:
            node = stack[-1]
            if id(node) in known:
                stack.pop()
            elif not hasattr(node, "is_expression_type") or not node.is_expression_type():
                known[id(node)] = node, float(value(node))
            elif waiting := [argument for argument in node.args if id(argument) not in known]:
                stack += waiting
            else:
                known[id(node)] = node, _apply(node, [known[id(argument)][1] for argument in node.args])
        return known[id(root)][1]


def _apply(node: Any, arguments: list[Any]) -> Any:
    if node.is_named_expression_type():
        return arguments[0]
    for kind, operation in _OPERATIONS:
        if isinstance(node, kind):
            return operation(*arguments)
    if isinstance(node, nodes.UnaryFunctionExpression):
        return getattr(ca, node.getname())(*arguments)
    if isinstance(node, nodes.InequalityExpression):
        return (ca.lt if node.strict else ca.le)(*arguments)
    if isinstance(node, nodes.RangedExpression):
        below, above = (ca.lt if strict else ca.le for strict in node.strict)
        return ca.logic_and(below(*arguments[:2]), above(*arguments[1:]))
    raise InputError(
        f"fho_ipopt cannot differentiate {type(node).__name__} in {str(node)[:80]}. Write it algebraically."
    )
