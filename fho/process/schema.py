"""The base of every table of a formulation: frozen, strict, and with faults that name their key."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, WrapValidator

from fho.errors import InputError, suggest
from fho.process.expressions import Expression, parse, parse_inequality

Formula = Annotated[Expression, PlainValidator(parse)]
Inequality = Annotated[tuple[Expression, Expression], PlainValidator(parse_inequality)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Limit = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
AUTO = math.nan  # a size that is still to be estimated


def _size(content: Any, number: Callable[[Any], float]) -> float:
    if isinstance(content, str) and content != "auto":
        raise InputError(f'must be a number or "auto", not {content[:80]!r}.')
    return AUTO if content == "auto" else number(content)


Size = Annotated[NonNegative, WrapValidator(_size)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def read(cls, content: Any, place: str = "") -> Self:
        """Validate a table, turning the first fault into a message that names its key."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            faults = error.errors()
            fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
        path = _written_path(content, fault["loc"], keep_last=fault["type"] == "missing")
        if fault["type"] == "extra_forbidden":
            cause = f"unknown key. {suggest(path[-1], _keys_beside(cls, fault['loc'][:-1]))}"
        elif fault["type"] == "value_error":
            cause = str(fault["ctx"]["error"])
        elif fault["type"] == "missing":
            cause = "is missing. Add it."
        else:
            expected = "must be a table" if fault["type"] in ("dict_type", "model_type") else fault["msg"]
            cause = f"{expected.replace('Input should', 'must')}, not {repr(fault['input'])[:80]}."
        key = ".".join(filter(None, [place, *path]))
        raise InputError(f"{key}: {cause}" if key else cause)


def _written_path(content: Any, location: tuple[int | str, ...], keep_last: bool) -> list[str]:
    """The part of a fault's location that the user wrote; the rest names alternatives of a type."""
    path = []
    for key in location:
        if not isinstance(content, dict) or not (key in content or (keep_last and key == location[-1])):
            break
        path.append(str(key))
        content = content.get(key)
    return path


def _keys_beside(table: type[Table], location: tuple[int | str, ...]) -> list[str]:
    def within(annotation: Any) -> list[type[Table]]:
        if isinstance(annotation, type) and issubclass(annotation, Table):
            return [annotation]
        return [found for part in get_args(annotation) for found in within(part)]

    def written(table: type[Table]) -> dict[str, Any]:
        return {field.alias or name: field for name, field in table.model_fields.items()}

    keys = iter(location)
    for key in keys:
        annotation = written(table)[str(key)].annotation
        table = within(annotation)[0]
        if getattr(annotation, "__origin__", None) is dict:
            next(keys)
    return list(written(table))
