"""The part of the files' time that is used, and whether its length is plausible."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fho.process.sources import DURATION, within
from fho.runs.extracts import Extract
from fho.runs.headers import TIME_UNITS
from fho.runs.run import Request, Selection
from fho.runs.stamps import HOUR, microseconds
from fho.runs.zones import localise

# In hours or days. 1,000 h is six weeks, which few cultures last, and 1,000 min is one night. 10,000 h is over a year.
_DOUBTED, _REFUSED = 1_000, 10_000
_LIFETIMES = 100  # of the process at its guesses. A run that is no longer than this is just a slow one


@dataclass(frozen=True)
class Window:
    """What `[data] from` and `until` leave. `first` and `last` are values of t."""

    origin: float = 0  # of t, in microseconds of the files' own time
    unit: int = HOUR
    first: float = -np.inf
    last: float = np.inf
    faults: tuple[str, ...] = ()

    def shifted(self, t: np.ndarray) -> np.ndarray:
        return (np.rint(t * self.unit) - self.origin) / self.unit

    def holds(self, t: np.ndarray) -> np.ndarray:
        return (t >= self.first) & (t <= self.last)

    def used(self, t: np.ndarray, filled: np.ndarray, selection: Selection) -> np.ndarray:
        """The rows that count for a series. An input keeps the reading that is in force when the window opens."""
        first = self.first
        if selection.kind == "input" and (earlier := filled & (t <= first)).any():
            first = t[earlier].max()
        return (t >= first) & (t <= self.last) & ~within(t, selection.skip)


def find_window(extracts: Sequence[Extract], start: datetime | None, zone: int | None, request: Request) -> Window:
    unit = TIME_UNITS[request.time_unit]
    if not any(len(extract.rows) for extract in extracts):
        return Window(unit=unit)
    try:
        since, until = (
            None if moment is None else _place(key, moment, extracts, start, zone, request)
            for key, moment in (("from", request.since), ("until", request.until))
        )
    except ValueError as error:
        return Window(unit=unit, last=-np.inf, faults=(str(error),))
    origin = since or 0
    last = np.inf if until is None else (until - origin) / unit
    faults = ("data.until does not come after data.from. Correct one.",) if since is not None and last <= 0 else ()
    return Window(origin, unit, -np.inf if since is None else 0.0, last, faults)


def _place(
    key: str,
    moment: datetime | float | str,
    extracts: Sequence[Extract],
    start: datetime | None,
    zone: int | None,
    request: Request,
) -> float:
    """In microseconds from the files' own zero."""
    if isinstance(moment, datetime):
        if start is None:
            raise ValueError(f"data.{key} is a date, but the files have only elapsed times. Give a number, or start.")
        offset = localise(moment, request.timezone).utcoffset()
        ahead = 0 if offset is None or zone is None else offset // timedelta(microseconds=1) - zone
        return microseconds(moment) - ahead - microseconds(start)
    if isinstance(moment, str) and (stated := DURATION.fullmatch(moment)):
        return np.rint(float(stated[1]) * TIME_UNITS[stated[2]])
    units = {extract.counts_in for extract in extracts if extract.counts_in and len(extract.rows)}
    if len(units) > 1 and moment:
        example = f'{key} = "{moment:g} {request.time_unit}"'
        raise ValueError(f"data.{key}: the tables count time in different units. Name one, as in {example}.")
    return np.rint(float(moment) * (units.pop() if units else TIME_UNITS[request.time_unit]))


def unit_doubts(
    extracts: Sequence[Extract], t: Sequence[np.ndarray], window: Window, request: Request
) -> tuple[list[str], list[str]]:
    """Faults and warnings for bare numbers that would make a run implausibly long.

    A column `t` is what fho itself writes, in the formulation's unit, so it is doubted later and never refused.
    """
    faults: list[str] = []
    warnings: list[str] = []
    for extract, times in zip(extracts, t, strict=True):
        if extract.unit_assumed and window.unit >= HOUR:
            last, own = times[window.holds(times)].max(initial=0), extract.time_header == "t"
            if last > (_REFUSED if own else _DOUBTED) and not 0 < request.pace() * last < _LIFETIMES:
                (faults if last > _REFUSED and not own else warnings).append(
                    f"{extract.name}, column {extract.time_header}: it names no unit, and in {request.time_unit} the "
                    f"run would last {last * window.unit / (24 * HOUR):,.0f} days. Say what it counts with "
                    f'time_unit = "s", "min" or "{request.time_unit}" under [data].'
                )
    return faults, warnings
