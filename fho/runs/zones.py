"""Wall-clock times in a zone whose clocks change for summer and winter."""

from datetime import datetime, timedelta, timezone
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from fho.runs.stamps import DAY, EPOCH, HOUR

_STEP = HOUR // 4  # clocks change on a quarter of an hour
# One zone for each set of dates and hours on which many plants' clocks change.
_USUAL = ("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


def localise(moment: datetime, zone: str | None) -> datetime:
    """With a fixed offset, so that adding a duration to it gives the instant that much later."""
    offset = moment.replace(tzinfo=ZoneInfo(zone)).utcoffset() if zone and moment.tzinfo is None else moment.utcoffset()
    return moment if offset is None else moment.replace(tzinfo=timezone(offset))


def zone_offsets(wall: np.ndarray, zone: str) -> tuple[np.ndarray, dict[int, str]]:
    """The offset of each time, and the first that is in doubt. The order of the rows settles the repeated hour."""
    early, late = _offsets(wall, zone)
    offset, doubts = early.copy(), {}
    for rows in _repeated_hours(wall, early, late):
        if (second := _second_pass(wall, rows)) is None:
            doubts[int(rows[0])] = (
                f"comes twice in {zone}, and was taken as the first. Add its offset if that is wrong."
            )
        else:
            offset[second] = late[second]
    for i in np.flatnonzero(early < late)[:1].tolist():
        doubts[i] = f"does not exist in {zone}, where the clocks skip that hour. Check timezone under [data]."
    return offset, doubts


def clock_change(wall: np.ndarray) -> list[int]:
    """The first row, if there is one, at which the times repeat or skip an hour just when clocks do."""
    days = np.unique(wall // DAY).tolist()
    for zone in _USUAL:
        if not days or len({offset for day in days for offset in _around(day, zone)}) == 1:
            continue
        early, late = _offsets(wall, zone)
        for rows in _repeated_hours(wall, early, late):
            if (second := _second_pass(wall, rows)) is not None:
                return [int(second[0])]
        order = np.argsort(wall, kind="stable")
        steps = np.diff(wall[order])
        for k in np.flatnonzero(np.diff(early[order]) > 0).tolist() if not (early < late).any() else []:
            # A steady log with an hour's hole in it. Between sparse samples, nothing shows the change.
            if steps[k] > HOUR and steps[k] - HOUR <= 1.5 * np.median(steps[steps > 0]) < steps[k]:
                return [int(order[k + 1])]
    return []


def _offsets(wall: np.ndarray, zone: str) -> np.ndarray:
    """Two rows: by the rule before a change and by the one after it. They differ in a repeated or a skipped hour."""
    days, day = np.unique(wall // DAY, return_inverse=True)
    before, after = np.array([_around(x, zone) for x in days.tolist()], dtype=np.int64).reshape(-1, 2).T
    offsets, changing = np.array([before[day], before[day]]), (before != after)[day]
    steps, step = np.unique(wall[changing] // _STEP, return_inverse=True)
    for fold in (0, 1):
        offsets[fold, changing] = np.array([_offset(x * _STEP, zone, fold) for x in steps.tolist()])[step]
    return offsets


@lru_cache(maxsize=2**14)
def _around(day: int, zone: str) -> tuple[int, int]:
    """The offsets just before and just after a day."""
    return _offset(day * DAY - _STEP, zone, 0), _offset((day + 1) * DAY + _STEP, zone, 1)


@lru_cache(maxsize=2**14)  # a monitor asks for the same quarters of an hour with each new row
def _offset(wall: int, zone: str, fold: int) -> int:
    moment = (EPOCH + timedelta(microseconds=wall)).replace(tzinfo=ZoneInfo(zone), fold=fold)
    return (moment.utcoffset() or timedelta()) // timedelta(microseconds=1)


def _repeated_hours(wall: np.ndarray, early: np.ndarray, late: np.ndarray) -> list[np.ndarray]:
    """For each autumn, the rows in the hour that comes twice, in the order in which they were logged."""
    rows = np.flatnonzero(early > late)
    rows = rows[::-1] if len(wall) and wall[0] > wall[-1] else rows
    return [rows[wall[rows] // DAY == day] for day in np.unique(wall[rows] // DAY)]


def _second_pass(wall: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Those of the rows that were logged after the clock went back, if the times show it."""
    times = wall[rows]
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        return rows[back[0] + 1 :]
    replicates = np.median(np.unique(wall, return_counts=True)[1])
    counts = np.unique(times, return_counts=True)[1]
    if len(counts) == 1 and counts[0] == 2 * replicates:
        return rows[len(rows) // 2 :]
    # Sorted by the wall clock, the two passes alternate.
    return rows[1::2] if replicates == 1 and (counts == 2).all() else None
