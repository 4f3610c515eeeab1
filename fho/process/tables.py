"""The tables of a formulation file, as frozen data. Checks that span tables are in `names`."""

from statistics import NormalDist
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from fho.process.expressions import parse
from fho.process.quantities import Amount, Parameter
from fho.process.schema import Formula, NonNegative, Number, Positive, Table
from fho.process.sources import Data, Feed, Input, Reactor, Source


class Reaction(Table):
    stoichiometry: dict[str, Formula] = Field(min_length=1)
    rate: Formula | None = None
    regressor: Formula = parse(1)


class Measurement(Source):
    expression: Formula
    sd: NonNegative = 0.0
    relative_sd: NonNegative = 0.0
    correlation_time: NonNegative = 0.0
    unit: str = ""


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
    runs: dict[str, dict[str, Any]] = {}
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
