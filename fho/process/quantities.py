"""A number that is known or estimated: an initial value or a parameter."""

import math
from typing import Any, Self

from pydantic import model_validator

from fho.errors import InputError
from fho.process.schema import Limit, NonNegative, Number, Positive, Table


class Quantity(Table):
    value: Number | None = None
    guess: Number | None = None
    sd: Positive | None = None
    min: Limit = -math.inf
    max: Limit = math.inf
    unit: str = ""
    drift: NonNegative = 0.0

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
        if not self.min <= self.nominal <= self.max:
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


class Parameter(Quantity):
    per_run: bool = False
