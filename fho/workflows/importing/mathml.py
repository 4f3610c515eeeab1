"""libSBML's trees of mathematics as terms."""

import math
from collections.abc import Mapping
from typing import Any

import libsbml

from fho.errors import InputError
from fho.workflows.importing.model import at
from fho.workflows.importing.terms import FUNCTIONS, TIME, Term, call, negative, substitute, subtract

_CONSTANTS: dict[int, Term] = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # as SBML fixes it
    libsbml.AST_NAME_TIME: TIME,
}
_SPELLED = {"PLUS": "+", "TIMES": "*", "DIVIDE": "/", "POWER": "**", "FUNCTION_POWER": "**", "FUNCTION_LN": "log"}
_SPELLED |= {"FUNCTION_LOG": "logarithm", "FUNCTION_RATE_OF": "rateOf"}
_SPELLED |= {"RELATIONAL_EQ": "==", "RELATIONAL_NEQ": "!=", "RELATIONAL_LT": "<", "RELATIONAL_LEQ": "<="}
_SPELLED |= {"RELATIONAL_GT": ">", "RELATIONAL_GEQ": ">="}
_NAMED = {f"{kind}_{name.upper()}": name for name in FUNCTIONS for kind in ("FUNCTION", "LOGICAL")}
_OPERATIONS = {code: op for name, op in (_NAMED | _SPELLED).items() if (code := getattr(libsbml, f"AST_{name}", None))}
_IMPLIED = {"root": 2.0, "logarithm": 10.0}  # the degree or base where none is given
# Functions whose body is a stand-in, and whose meaning is in an annotation.
_ANNOTATED = {
    "sbml.org/annotations/distribution": "a random draw",
    "sbml.org/annotations/symbols": "an annotated symbol",
}


class Mathematics:
    """Reads a model's mathematics, with its function definitions written out."""

    def __init__(self, model: Any) -> None:
        self._definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[list[str], Term]] = {}

    def read(self, node: Any, local: Mapping[str, Term] | None = None) -> Term:
        if node is None:
            raise InputError("it has no mathematics. Complete the model.")
        if not node.isWellFormedASTNode():
            raise InputError("an operator has the wrong number of arguments. Correct the model.")
        return substitute(self._term(node), local or {})

    def _term(self, node: Any) -> Term:
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_REAL_E:  # multiplying the two out would show round-off
            return float(f"{node.getMantissa():.17f}e{node.getExponent()}") if node.getExponent() else node.getReal()
        if node.isNumber():
            return float(node.getValue())
        if kind == libsbml.AST_NAME:
            return str(node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("a delay cannot be carried over. Model it as a chain of species.")
        arguments = [self._term(node.getChild(k)) for k in range(node.getNumChildren())]
        if kind == libsbml.AST_MINUS:
            return subtract(*arguments) if len(arguments) == 2 else negative(*arguments)
        if kind == libsbml.AST_FUNCTION:
            return self._applied(node.getName(), arguments)
        if kind not in _OPERATIONS:
            raise InputError(f"the function {node.getName() or 'lambda'} cannot be carried over.")
        op = _OPERATIONS[kind]
        return call(op, *([_IMPLIED[op]] if op in _IMPLIED and len(arguments) == 1 else []), *arguments)

    def _applied(self, name: str, arguments: list[Term]) -> Term:
        if name not in self._functions:
            if (function := self._definitions.pop(name, None)) is None:
                raise InputError(f"the function {name} is not defined, or calls itself.")
            with at(f"function {name}"):
                for mark, meaning in _ANNOTATED.items():
                    if mark in function.getAnnotationString():
                        raise InputError(f"it stands for {meaning}, which cannot be carried over.")
                formal = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
                self._functions[name] = formal, self.read(function.getBody())
        formal, body = self._functions[name]
        if len(formal) != len(arguments):
            raise InputError(f"the function {name} takes {len(formal)} arguments, and is given {len(arguments)}.")
        return substitute(body, dict(zip(formal, arguments, strict=True)))
