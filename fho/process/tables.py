"""The tables of a formulation file, as frozen data. Checks that span tables are in `names`."""

import math
from datetime import date, datetime
from itertools import pairwise
from statistics import NormalDist
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from fho.errors import InputError, suggest
from fho.process.expressions import Expression, parse

Formula = Annotated[Expression, PlainValidator(parse)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Limit = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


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

    keys = iter(location)
    for key in keys:
        annotation = table.model_fields[str(key)].annotation
        table = within(annotation)[0]
        if getattr(annotation, "__origin__", None) is dict:
            next(keys)
    return list(table.model_fields)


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


class Reaction(Table):
    stoichiometry: dict[str, Formula] = Field(min_length=1)
    rate: Formula | None = None
    regressor: Formula = parse(1)


class Reactor(Table):
    volume: Amount | None = None
    outflow: Formula | None = None
    withdrawn: str | None = None
    dilution: Formula | None = None
    inlet: dict[str, Formula] = {}
    gases: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.volume is not None and self.volume.nominal <= 0:
            raise InputError("volume must be above 0.")
        if self.outflow is not None or self.withdrawn is not None:
            if self.dilution is not None:
                raise InputError("dilution excludes outflow and withdrawn. Use volume with feeds instead.")
            if self.volume is None:
                raise InputError("outflow and withdrawn need the initial volume. Add volume.")
        if self.inlet and self.dilution is None:
            raise InputError("inlet needs dilution. Add it, or give the composition in a [feeds.NAME] table.")
        return self


class Feed(Table):
    composition: dict[str, Formula] = {}
    flow: Formula | None = None
    start: Number | None = None
    end: Number | None = None
    bolus: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.flow is None) == (self.bolus is None):
            raise InputError("give either flow or bolus, and not both.")
        if self.bolus is not None and (self.start is not None or self.end is not None):
            raise InputError("start and end belong to a flow. A bolus takes its times from its column.")
        if self.end is not None and self.end < (self.start or 0.0):
            raise InputError(f"end ({self.end:g}) comes before start ({self.start or 0:g}).")
        if self.flow is not None and not self.flow.names and self.flow.evaluate({}) < 0:
            raise InputError("flow is negative. Give what leaves as reactor.outflow.")
        return self


class Input(Table):
    column: str | None = None
    scale: Number = 1.0
    cumulative: bool = False
    times: tuple[Number, ...] = ()
    values: tuple[Number, ...] = ()
    hold: Literal["previous", "linear"] = "previous"
    unit: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) != len(self.values):
            raise InputError(f"times has {len(self.times)} entries and values has {len(self.values)}. Match them.")
        if (self.column is None) != bool(self.times):
            raise InputError("give either column, or times and values, and not both.")
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must increase.")
        return self


class Measurement(Table):
    column: str
    expression: Formula
    sd: NonNegative = 0.0
    relative_sd: NonNegative = 0.0
    correlation_time: NonNegative = 0.0
    unit: str = ""


def _clock(content: Any) -> datetime:
    if isinstance(content, date | str):
        try:
            return content if isinstance(content, datetime) else datetime.fromisoformat(str(content))
        except ValueError:
            pass
    raise InputError(f"cannot read {content!r} as a date and time. Write it like 2024-11-24T10:06:00.")


class Data(Table):
    start: Annotated[datetime, PlainValidator(_clock)] | None = None
    time: Annotated[tuple[str, ...], BeforeValidator(lambda name: [name] if isinstance(name, str) else name)] = ()
    sheet: str | int | None = None
    where: dict[str, bool | int | float | str] = {}
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class Estimation(Table):
    method: str = "full-horizon"
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    loss: Literal["squared", "huber"] = "squared"

    @property
    def z(self) -> float:
        """The half-width of an interval, in sds."""
        return NormalDist().inv_cdf((1 + self.confidence) / 2)


class Simulation(Table):
    until: Positive | None = None
    every: Positive | dict[str, Positive] | None = None
    events: dict[str, tuple[tuple[NonNegative, NonNegative], ...]] = {}  # by column: pairs of time and volume


class Tables(Table):
    name: str = ""
    time_unit: Literal["s", "min", "h", "d"] = "h"
    species: dict[str, Amount] = Field(min_length=1)
    parameters: dict[str, Parameter] = {}
    definitions: dict[str, Formula] = {}
    reactions: dict[str, Reaction] = {}
    reactor: Reactor = Field(default_factory=lambda: Reactor())
    feeds: dict[str, Feed] = {}
    exchange: dict[str, Formula] = {}
    inputs: dict[str, Input] = {}
    measurements: dict[str, Measurement] = {}
    data: Data = Field(default_factory=lambda: Data())
    estimator: Estimation = Field(default_factory=lambda: Estimation())
    methods: dict[str, dict[str, Any]] = {}
    simulation: Simulation = Field(default_factory=lambda: Simulation())
    plant: dict[str, Any] = {}

    @model_validator(mode="before")
    @classmethod
    def _measurements_default_to_their_name(cls, content: Any) -> Any:
        if not isinstance(measurements := content.get("measurements"), dict):
            return content
        named = {
            name: {"column": name, "expression": name} | table if isinstance(table, dict) else table
            for name, table in measurements.items()
        }
        return content | {"measurements": named}
