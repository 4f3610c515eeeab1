"""A number that is known or estimated: an initial value or a parameter."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import WrapValidator, model_validator

from fho.errors import InputError
from fho.process.expressions import Expression, parse
from fho.process.schema import Limit, Number, Positive, Size, Table


class Quantity(Table):
    value: Number | None = None
    guess: Number | None = None
    sd: Positive | None = None
    min: Limit = -math.inf
    max: Limit = math.inf
    unit: str = ""
    label: str = ""
    drift: Size = 0.0

    @model_validator(mode="before")
    @classmethod
    def _number_is_a_value(cls, content: Any) -> Any:
        return content if isinstance(content, dict) else {"value": content}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.value is None) == (self.guess is None):
            raise InputError("give either value (known) or guess (estimated), and not both.")
        if not self.min < self.max:
            raise InputError(f"min ({self.min:g}) must be below max ({self.max:g}).")
        if self.nominal < self.min or self.nominal > self.max:
            raise InputError(f"{self.nominal:g} lies outside min = {self.min:g} and max = {self.max:g}. Change one.")
        return self

    @property
    def estimated(self) -> bool:
        return self.guess is not None

    @property
    def nominal(self) -> float:
        return self.guess if self.guess is not None else self.value or 0.0

    @property
    def doubt(self) -> float:
        """The sd for methods that cannot do without one: a guess that states none is taken as 100 % uncertain."""
        return (self.sd or abs(self.nominal) or 1.0) if self.estimated else 0.0


class Amount(Quantity):
    min: Limit = 0.0


def _start(content: Any, number: Callable[[Any], float | None]) -> float | Expression | None:
    return parse(content.strip()) if isinstance(content, str) else number(content)


class Species(Amount):
    value: Annotated[Number | None, WrapValidator(_start)] = None  # or an Expression: read it through the properties

    @property
    def steady(self) -> bool:
        return isinstance(self.value, Expression) and self.value.text == "steady"

    @property
    def formula(self) -> Expression | None:
        return self.value if isinstance(self.value, Expression) and not self.steady else None

    @property
    def nominal(self) -> float:
        """NaN where it follows from other quantities. `Process.quantities` has the number."""
        return math.nan if isinstance(self.value, Expression) else super().nominal


class Parameter(Quantity):
    per_run: bool = False
