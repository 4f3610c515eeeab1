"""The tables of a formulation that name columns of a run: what is done to the reactor, and how files are read."""

import re
from datetime import date, datetime, time
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from fho.errors import InputError, suggest
from fho.process.quantities import Amount
from fho.process.schema import Formula, Number, Positive, Table

Label = bool | int | float | str
DURATION = re.compile(r"\s*([-+]?\d+\.?\d*) ?(s|min|h|d)\s*")


def _labels(content: Any) -> Label | tuple[Label, ...]:
    listed = content if isinstance(content, list | tuple) else [content]
    if not listed or not all(isinstance(label, Label) for label in listed):
        raise InputError(f"give a text, a number or a list of them, not {content!r}.")
    return tuple(content) if listed is content else content


def _block(content: Any) -> str | int:
    if (type(content) is int and content >= 1) or (isinstance(content, str) and content.strip()):
        return content
    raise InputError(f"give the table's title, or its number counted from 1, not {content!r}.")


def _spans(content: Any) -> Any:
    """A single span may stand alone."""
    return [content] if isinstance(content, list) and content and not isinstance(content[0], list) else content


def _listed(content: Any) -> Any:
    return [str(x) if type(x) is int else x for x in (content if isinstance(content, list | tuple) else [content])]


Where = dict[str, Annotated[Label | tuple[Label, ...], PlainValidator(_labels)]]
Block = Annotated[str | int, PlainValidator(_block)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


def spell_where(where: Where) -> str:
    labels = {key: value if isinstance(value, tuple) else (value,) for key, value in where.items()}
    return " and ".join(f"{key} = {' or '.join(map(str, values))}" for key, values in labels.items())


def _series(column: str, where: Where, block: str | int | None, *more: str) -> str:
    details = [f"block {block}" * (block is not None), spell_where(where), *more]
    return f"{column} ({'; '.join(filter(None, details))})" if any(details) else column


class Reactor(Table):
    volume: Amount | None = None
    outflow: Formula | None = None
    withdrawn: str | None = None
    withdrawn_scale: Positive = 1.0
    overflow: str | bool = False
    dilution: Formula | None = None
    inlet: dict[str, Formula] = {}
    gases: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _a_column_leaves_once(cls, content: Any) -> Any:
        """An overlay cannot remove `withdrawn`, so naming its column as the overflow does."""
        twice = isinstance(content, dict) and "overflow" in content and content["overflow"] == content.get("withdrawn")
        return content | {"withdrawn": None} if twice else content

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.volume is not None and self.volume.nominal <= 0:
            raise InputError("volume must be above 0.")
        if self.outflow is not None or self.withdrawn is not None or self.overflow:
            if self.dilution is not None:
                raise InputError("dilution excludes outflow, withdrawn and overflow. Use volume with feeds instead.")
            if self.volume is None:
                raise InputError("outflow, withdrawn and overflow need the initial volume. Add volume.")
        if self.withdrawn_scale != 1 and self.withdrawn is None and not isinstance(self.overflow, str):
            raise InputError("withdrawn_scale needs a column of volumes. Name it in withdrawn or overflow.")
        if self.inlet and self.dilution is None:
            raise InputError("inlet needs dilution. Add it, or give the composition in a [feeds.NAME] table.")
        return self


class Feed(Table):
    composition: dict[str, Formula] = {}
    flow: Formula | None = None
    start: Number | None = None
    end: Number | None = None
    bolus: str | None = None
    bolus_scale: Positive = 1.0
    bolus_volume: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.flow is None) == (self.bolus is None):
            raise InputError("give either flow or bolus, and not both.")
        if self.bolus is not None and (self.start is not None or self.end is not None):
            raise InputError("start and end belong to a flow. A bolus takes its times from its column.")
        if self.bolus is None and (self.bolus_scale != 1 or self.bolus_volume is not None):
            raise InputError("bolus_scale and bolus_volume belong to a bolus, and this feed is a flow.")
        if self.end is not None and self.end < (self.start or 0.0):
            raise InputError(f"end ({self.end:g}) comes before start ({self.start or 0:g}).")
        if self.flow is not None and not self.flow.names and self.flow.evaluate({}) < 0:
            raise InputError("flow is negative. Give what leaves as reactor.outflow.")
        return self


class Input(Table):
    column: str | None = None
    where: Where = {}
    block: Block | None = None
    scale: Number = 1.0
    before: Number | None = None
    cumulative: bool = False
    times: tuple[Number, ...] = ()
    values: tuple[Number, ...] = ()
    hold: Literal["previous", "linear"] = "previous"
    unit: str = ""
    label: str = ""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) != len(self.values):
            raise InputError(f"times has {len(self.times)} entries and values has {len(self.values)}. Match them.")
        if (self.column is None) != bool(self.times):
            raise InputError("give either column, or times and values, and not both.")
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must increase.")
        return self

    @property
    def series(self) -> str:
        """The name of its readings in a run. It is empty where the formulation states the values."""
        return _series(self.column, self.where, self.block) if self.column else ""


class Source(Table):
    """Where a measurement's samples are in the files."""

    column: str
    where: Where = {}
    block: Block | None = None
    sd_column: str | None = None
    scale: Number = 1.0
    skip: Annotated[tuple[tuple[Number, Number], ...], BeforeValidator(_spans)] = ()
    label: str = ""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.scale == 0:
            raise InputError("a scale of 0 leaves nothing of the readings. Give the factor to the model's unit.")
        for first, last in self.skip:
            if last < first:
                raise InputError(f"skip has [{first:g}, {last:g}]. Put the earlier time first.")
        return self

    @property
    def series(self) -> str:
        """The name of its readings in a run: the column's, with whatever sets it apart from others in that column."""
        spans = ", ".join(f"{first} to {last}" for first, last in self.skip)
        own = f"sd in {self.sd_column}" * bool(self.sd_column), f"without {spans}" * bool(spans)
        return _series(self.column, self.where, self.block, *own)

    def skips(self, t: np.ndarray | float) -> np.ndarray:
        return within(t, self.skip)


def within(t: np.ndarray | float, spans: tuple[tuple[float, float], ...]) -> np.ndarray:
    """Whether each time lies in one of the spans, ends included."""
    inside = np.zeros(np.shape(t), dtype=bool)
    for first, last in spans:
        inside |= (t >= first) & (t <= last)
    return inside


def _clock(content: Any) -> datetime:
    if isinstance(content, date | str):
        try:
            return content if isinstance(content, datetime) else datetime.fromisoformat(str(content))
        except ValueError:
            pass
    raise InputError(f"cannot read {content!r} as a date and time. Write it like 2024-11-24T10:06:00.")


def _moment(content: Any) -> datetime | float | str:
    if type(content) in (int, float) and np.isfinite(content):
        return float(content)
    if isinstance(content, str) and re.fullmatch(r"([01]\d|2[0-3])(:[0-5]\d){2}(\.\d+)?", content):
        content = time.fromisoformat(content)
    if isinstance(content, time):
        return f"{content.hour * 3600 + content.minute * 60 + content.second} s"
    if isinstance(content, str) and DURATION.fullmatch(content):
        return content
    try:
        return _clock(content)
    except InputError:
        raise InputError(f'cannot read {content!r} as a time. Write 90, "90 min" or 2024-11-24T10:06:00.') from None


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(available_timezones()))
        hint = hint if hint.startswith("Did you") else 'Write it like "Europe/Berlin".'
        raise InputError(f'"{name}" is no IANA time zone. {hint}') from None
    return name


Moment = Annotated[datetime | float | str, PlainValidator(_moment)]


class Data(Table):
    start: Annotated[datetime, PlainValidator(_clock)] | None = None
    time: Names = ()
    elapsed_unit: Literal["ms", "s", "min", "h", "d"] | None = Field(default=None, alias="time_unit")
    timezone: Annotated[str, AfterValidator(_zone)] | None = None
    since: Moment | None = Field(default=None, alias="from")
    until: Moment | None = None
    sheet: str | int | None = None
    block: Block | None = None
    where: Where = {}
    runs: Names = ()
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
