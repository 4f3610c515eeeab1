"""`[noise]`: named sizes that the measurements' `sd` and `relative_sd` can share."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import WrapValidator, model_validator

from fho.errors import InputError, suggest
from fho.process.expressions import Expression, parse
from fho.process.schema import Limit, NonNegative, Positive, Table

SIZES = ("sd", "relative_sd")
Measurement = TypeVar("Measurement", bound=Table)


class Noise(Table):
    value: NonNegative | None = None  # beside a guess, it is the estimate
    guess: Positive | None = None
    min: NonNegative = 0.0
    max: Limit = math.inf

    @model_validator(mode="before")
    @classmethod
    def _one_number(cls, content: Any) -> Any:
        if isinstance(content, dict) and ("value" in content) == ("guess" in content):
            raise InputError("give either value (known) or guess (estimated), and not both.")
        return content if isinstance(content, dict) else {"value": content}

    @model_validator(mode="after")
    def _within_bounds(self) -> Self:
        if not self.min <= self.size <= self.max:
            raise InputError(f"{self.size:g} lies outside min = {self.min:g} and max = {self.max:g}. Change one.")
        return self

    @property
    def size(self) -> float:
        return self.value or self.guess or 0.0


class Derived(float):
    """A measurement's size, which remembers the expression in `[noise]` that it comes from."""

    formula: Expression

    @classmethod
    def of(cls, formula: Expression, size: float) -> Self:
        derived = cls(size)
        derived.formula = formula
        return derived


def _named(content: Any, number: Callable[[Any], float]) -> float:
    return Derived.of(parse(content), 1.0) if isinstance(content, str) and content != "auto" else number(content)


def _automatic(content: Any, number: Callable[[Any], float]) -> float:
    return math.nan if content == "auto" else number(content)


NoiseSize = Annotated[NonNegative, WrapValidator(_automatic), WrapValidator(_named)]


def _formulas(measurement: Table) -> Iterator[tuple[str, Expression]]:
    return ((key, size.formula) for key in SIZES if isinstance(size := getattr(measurement, key), Derived))


def sized(measurements: Mapping[str, Measurement], noise: Mapping[str, Noise]) -> dict[str, Measurement]:
    """With each size that is an expression at the value that `noise` gives it."""
    values, found = {name: entry.size for name, entry in noise.items()}, dict(measurements)
    for name, measurement in measurements.items():
        for key, formula in _formulas(measurement):
            place = f"measurements.{name}.{key}"
            for unknown in sorted(formula.names - values.keys()):
                raise InputError(
                    f'{place}: must be a number, "auto" or an expression in the names of [noise], and "{unknown}" is '
                    f"none of those. {suggest(unknown, ['auto', *values])}"
                )
            if (size := float(formula.evaluate(values))) < 0:
                raise InputError(f'{place}: "{formula.text}" comes to {size:g}, and a size cannot be negative.')
            found[name] = found[name].model_copy(update={key: Derived.of(formula, size)})
    return found


def open_sizes(measurements: Mapping[str, Table], noise: Mapping[str, Noise]) -> list[str]:
    """The names in `[noise]` that are still to be estimated, and that one of these measurements reads."""
    if not noise:
        return []
    read = {name for entry in measurements.values() for _, formula in _formulas(entry) for name in formula.names}
    return [name for name, entry in noise.items() if entry.value is None and name in read]
