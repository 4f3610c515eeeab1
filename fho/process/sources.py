"""The tables of a formulation that name columns of a run: what is done to the reactor, and how files are read."""

from datetime import date, datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from fho.errors import InputError
from fho.process.quantities import Amount
from fho.process.schema import Formula, Number, Table


class Reactor(Table):
    volume: Amount | None = None
    outflow: Formula | None = None
    withdrawn: str | None = None
    overflow: str | bool = False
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


class Source(Table):
    """Where a measurement's samples are in the files."""

    column: str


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
