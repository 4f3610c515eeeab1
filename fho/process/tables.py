"""The tables of a formulation file, as frozen data. Checks that span tables are in `names`."""

from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fho.errors import InputError
from fho.process.events import Event
from fho.process.expressions import parse
from fho.process.noise import Noise, NoiseSize, sized
from fho.process.quantities import Parameter, Species
from fho.process.schema import Formula, Inequality, NonNegative, Number, Positive, Table
from fho.process.sources import Data, Feed, Input, Reactor, Source
from fho.process.steady import Steady


class Reaction(Table):
    stoichiometry: dict[str, Formula] = Field(min_length=1)
    rate: Formula | None = None
    regressor: Formula = parse(1)
    label: str = ""


class Bias(Table):
    sd: Positive
    time: Positive


class Measurement(Source):
    expression: Formula
    sd: NoiseSize = 0.0
    relative_sd: NoiseSize = 0.0
    sds_add: bool = False  # as on a data sheet: the sd is sd + relative_sd · y, not the root of their squares
    noise: Literal["normal", "lognormal"] = "normal"
    correlation_time: NonNegative = 0.0
    lag: NonNegative = 0.0
    bias: Bias | None = None
    optional: bool = False  # a run may lack its column
    unit: str = ""

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if self.lognormal and self.relative_sd:
            raise InputError('with noise = "lognormal" the sd is relative already. Give it as sd, and no relative_sd.')
        return self

    @property
    def lognormal(self) -> bool:
        return self.noise == "lognormal"


class Estimation(Table):
    method: str = "full-horizon"
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.95
    loss: Literal["squared", "huber"] = "squared"
    sizes: Literal["marginal", "joint"] = "marginal"  # the likelihood that estimated sizes of errors maximise
    solver: Literal["ipopt", "newton"] = "ipopt"
    ipopt: dict[str, bool | int | float | str] = {}
    time_limit: Positive = 300.0  # seconds for each run of a solve: over ten times what 100 species need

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
    species: dict[str, Species] = Field(min_length=1)
    parameters: dict[str, Parameter] = {}
    definitions: dict[str, Formula] = {}
    reactions: dict[str, Reaction] = {}
    constraints: dict[str, Inequality] = {}
    correlations: dict[str, Annotated[Number, Field(gt=-1, lt=1)]] = {}
    reactor: Reactor = Field(default_factory=lambda: Reactor())
    feeds: dict[str, Feed] = {}
    exchange: dict[str, Formula] = {}
    inputs: dict[str, Input] = {}
    events: dict[str, Event] = {}
    steady: Steady = Field(default_factory=lambda: Steady())
    noise: dict[str, Noise] = {}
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

    @model_validator(mode="after")
    def _sizes_follow_the_noise(self) -> Self:
        self.measurements.update(sized(self.measurements, self.noise))
        return self
