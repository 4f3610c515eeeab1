"""Put the tables of a run on one clock: settle day and month, zones, and t = 0."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone
from functools import partial

import numpy as np

from fho.runs.cells import quoted
from fho.runs.extracts import Extract, abridged
from fho.runs.headers import TIME_UNITS
from fho.runs.run import Request
from fho.runs.stamps import DAY, EPOCH, NONE, Stamps, microseconds
from fho.runs.table import cell_place
from fho.runs.window import Window, find_window, unit_doubts
from fho.runs.zones import clock_change, localise, zone_offsets

_CONTINUOUS = 20 * DAY  # swapping day and month puts neighbouring days at least 28 days apart
_SUSPECT = 60 * DAY
_FIRST_YEAR = microseconds(datetime(1901, 1, 1))  # of a spreadsheet's calendar, where durations end up as dates


@dataclass(frozen=True)
class Clock:
    """The times of each table's rows in the run's unit, NaN where they have none."""

    t: list[np.ndarray]
    notes: list[str]  # for each table, how its dates were read
    start: datetime | None = None
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    window: Window = field(default_factory=Window)


def align(extracts: Sequence[Extract], request: Request, growing: bool = False) -> Clock:
    """With `growing`, more rows are to come, so one day's dates are not taken as the whole run."""
    stamps = {k: e.times for k, e in enumerate(extracts) if isinstance(e.times, Stamps) and len(e.rows)}
    anchor = next((x for x in (request.start, request.since, request.until) if isinstance(x, datetime)), None)
    orders = _settle(stamps, extracts, replace(request, start=anchor))
    undated = not orders and not growing and anchor is None and _on_one_day(list(stamps.values()))
    if undated:
        orders = dict.fromkeys(stamps, (True, "one day, whichever it is"))
    walls = {k: _reading(stamps[k], day_first) for k, (day_first, _) in sorted(orders.items())}
    faults = [fault for k in stamps for fault in _date_faults(extracts[k], walls.get(k), orders.get(k))]
    warnings = []
    for k, wall in walls.items():
        stamps[k], doubts = _zoned(extracts[k], stamps[k], wall, request.timezone)
        warnings += doubts
    start = localise(request.start, request.timezone) if request.start else None
    zone = _zone(start, [(walls[k], stamps[k].offset) for k in walls])
    local = {k: _in_zone(wall, stamps[k].offset, zone) for k, wall in walls.items()}
    known = np.concatenate([np.empty(0, dtype=np.int64), *(times[times != NONE] for times in local.values())])
    if start is None and len(known):
        start = EPOCH + timedelta(microseconds=int(known.min()))
        start = start if zone is None else start.replace(tzinfo=timezone(timedelta(microseconds=zone)))
    t = [np.full(len(e.rows), np.nan) if isinstance(e.times, Stamps) else e.times for e in extracts]
    for k, times in local.items():
        if start is not None:
            t[k][times != NONE] = (times[times != NONE] - microseconds(start)) / TIME_UNITS[request.time_unit]
    warnings += _doubts(extracts, stamps, known, request, zone)
    notes = [orders[k][1] if k in orders else "" for k in range(len(extracts))]
    window = find_window(extracts, start, zone, request)
    if request.since is not None:
        t, start = [window.shifted(times) for times in t], start and start + timedelta(microseconds=window.origin)
    refusals, doubts = unit_doubts(extracts, t, window, request)
    faults += [*window.faults, *refusals]
    return Clock(t, notes, None if undated else start, faults, warnings + doubts, window)


def _zoned(extract: Extract, stamps: Stamps, wall: np.ndarray, zone: str | None) -> tuple[Stamps, list[str]]:
    """With the offsets of `[data] timezone` where they have none, and a warning where one is in doubt."""
    plain = np.flatnonzero((wall != NONE) & (stamps.offset == NONE))
    if len(plain) and (wall[plain] < _FIRST_YEAR).all():
        doubts = {0: "was read as a date. If it is elapsed time, save the column as [h]:mm or as hours."}
    elif zone is None:
        doubts = dict.fromkeys(
            clock_change(wall[plain]),
            "comes where the clocks change for summer or winter, and was taken at face value, so later times are an "
            'hour out. Name the zone under [data], as in timezone = "Europe/Berlin", or "UTC" if the clock stayed.',
        )
    else:
        offset = stamps.offset.copy()
        offset[plain], doubts = zone_offsets(wall[plain], zone)
        stamps = replace(stamps, offset=offset)
    return stamps, [f"{_cell(extract, int(plain[i]))} {cause}" for i, cause in doubts.items()]


def _cell(extract: Extract, i: int) -> str:
    place = cell_place(extract.name, extract.rows[i], extract.time_header, extract.across)
    return f"{place}: {quoted(extract.time_cells[i])}"


def _reading(stamps: Stamps, day_first: bool) -> np.ndarray:
    return stamps.day_first if day_first else stamps.month_first


def _settle(stamps: dict[int, Stamps], extracts: Sequence[Extract], request: Request) -> dict[int, tuple[bool, str]]:
    """For each table whose dates can be settled: whether the day comes first, and why."""
    orders = {k: order for k in stamps if (order := _own_order(stamps[k], extracts[k].time_header, request))}
    if orders:
        anchors = np.concatenate([_reading(stamps[k], day_first) for k, (day_first, _) in orders.items()])
        for k in stamps.keys() - orders.keys():
            if (day_first := _continuous_order(stamps[k], anchors)) is not None:
                orders[k] = _because(day_first, "as the other tables show")
    return orders


def _because(day_first: bool, reason: str) -> tuple[bool, str]:
    return day_first, f"{'day' if day_first else 'month'} first, {reason}"


def _own_order(stamps: Stamps, header: str, request: Request) -> tuple[bool, str] | None:
    if np.array_equal(stamps.day_first, stamps.month_first):
        return True, ""
    if request.day_first is not None:
        return _because(request.day_first, "as day_first says")
    failures = [int((_reading(stamps, day_first) == NONE).sum()) for day_first in (True, False)]
    if failures[0] != failures[1]:
        day_first = failures[0] < failures[1]
        # One mistyped date must not turn all the others round.
        if min(failures) == 0 and _is_continuous(_reading(stamps, day_first)):
            return _because(day_first, "as its dates show")
    if request.start and (by_start := _continuous_order(stamps, np.array([microseconds(request.start)]))) is not None:
        return _because(by_start, "as start shows")
    if stated := re.search(r"\b(dd?\W?mm?|mm?\W?dd?)\W?yy", header.casefold()):
        return _because(stated[1].startswith("d"), "as the header says")
    if stamps.dotted and failures[0] <= failures[1]:
        return _because(True, "as dotted dates are")
    if (by_run := _continuous_order(stamps, np.empty(0, dtype=np.int64))) is not None:
        return _because(by_run, "the only way that makes one run")
    return _because(failures[0] < failures[1], "as its dates show") if failures[0] != failures[1] else None


def _continuous_order(stamps: Stamps, anchors: np.ndarray) -> bool | None:
    """The one order, if there is one, in which most dates exist and make one run with the anchors."""
    readings = (stamps.day_first, stamps.month_first)
    day, month = (2 * (x != NONE).sum() > len(x) and _is_continuous(np.r_[x, anchors]) for x in readings)
    return None if day == month else bool(day)


def _is_continuous(times: np.ndarray) -> bool:
    return bool(np.diff(np.sort(times[times != NONE])).max(initial=0) <= _CONTINUOUS)


def _on_one_day(tables: list[Stamps]) -> bool:
    return len({day for stamps in tables for day in np.unique(stamps.day_first // DAY).tolist()}) == 1


def _date_faults(extract: Extract, wall: np.ndarray | None, order: tuple[bool, str] | None) -> list[str]:
    cell = partial(_cell, extract)
    assert isinstance(extract.times, Stamps)
    if wall is None or order is None:
        first = int(np.argmax(extract.times.day_first != extract.times.month_first))
        return [f"{cell(first)} can be day first or month first. Set day_first = true or false under [data]."]
    way_out = f"is no date when read {order[1]}. Correct it, or set day_first under [data]."
    return abridged([f"{cell(i)} {way_out}" for i in np.flatnonzero(wall == NONE).tolist()], extract.name)


def _zone(start: datetime | None, tables: list[tuple[np.ndarray, np.ndarray]]) -> int | None:
    """The offset from UTC of the run's clock: that of `start`, else of the earliest stamp that has one."""
    if start is not None and (stated := start.utcoffset()) is not None:
        return stated // timedelta(microseconds=1)
    earliest = []
    for wall, offset in tables:
        if (zoned := (wall != NONE) & (offset != NONE)).any():
            first = np.argmin(wall[zoned] - offset[zoned])
            earliest.append((int(wall[zoned][first] - offset[zoned][first]), int(offset[zoned][first])))
    return min(earliest)[1] if earliest else None


def _in_zone(wall: np.ndarray, offset: np.ndarray, zone: int | None) -> np.ndarray:
    return np.where((wall != NONE) & (offset != NONE), wall - offset + (zone or 0), wall)


def _doubts(
    extracts: Sequence[Extract], stamps: dict[int, Stamps], known: np.ndarray, request: Request, zone: int | None
) -> list[str]:
    """Warnings where clocks had to be assumed to agree, or plainly do not."""
    warnings = []
    plain = [extracts[k].name for k in stamps if (stamps[k].offset == NONE).any()]
    if zone is not None and plain and any((found.offset != NONE).any() for found in stamps.values()):
        warnings.append(
            f"{', '.join(plain)}: stamps with no zone were read as {timezone(timedelta(microseconds=zone))}. "
            'If that is wrong, name their zone under [data], as in timezone = "Europe/Berlin".'
        )
    elapsed = [e.name for e in extracts if not isinstance(e.times, Stamps) and len(e.rows)]
    if elapsed and len(known) and request.start is None:
        warnings.append(
            f"{', '.join(elapsed)}: elapsed time was counted from the earliest stamp of the other tables. "
            "If it counts from another moment, set start under [data]."
        )
    moments = np.sort(np.append(known, microseconds(request.start)) if request.start else known)
    if len(moments) > 1 and (gaps := np.diff(moments)).max() > _SUSPECT:
        before, after = (EPOCH + timedelta(microseconds=int(x)) for x in moments[gaps.argmax() :][:2])
        warnings.append(
            f"Nothing was recorded between {before:%Y-%m-%d} and {after:%Y-%m-%d}. "
            "Look for a mistyped date, and check start and day_first under [data]."
        )
    return warnings
