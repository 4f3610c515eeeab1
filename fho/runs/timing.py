"""Which column of a table is its time, and what that column says."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell, Numbers, as_text, is_missing, is_number, quoted
from fho.runs.headers import TIME_UNITS, find, is_elapsed, is_timelike, split_unit, time_unit
from fho.runs.run import Request
from fho.runs.stamps import (
    DAY,
    HOUR,
    NONE,
    SECOND,
    Stamps,
    duration,
    is_clock,
    is_duration,
    is_stamp,
    read_clocks,
    read_stamps,
)
from fho.runs.table import Body, Table, column, is_value

_CANNOT = "cannot read {} as a time. Write it like {}."
_SERIAL_1970 = 25569  # a spreadsheet's day number for 1 January 1970


class NoTime(InputError):
    """The table has no column to tell time by."""


@dataclass(frozen=True)
class Timing:
    """The time of each row: stamps, or elapsed time in the run's unit (NaN where there is none)."""

    places: tuple[int, ...]
    times: Stamps | np.ndarray
    form: str
    example: str
    causes: dict[int, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    unit: int | None = None  # that elapsed numbers are written in, in microseconds
    unit_assumed: bool = False

    @property
    def readable(self) -> np.ndarray:
        return self.times.readable if isinstance(self.times, Stamps) else ~np.isnan(self.times)

    def cause(self, i: int, body: Body) -> str:
        """Why row i has no time."""
        text = " ".join(as_text(body.cells[place][i]) for place in self.places).strip()
        if not text:
            return "the row has values but no time. Fill it in, or delete the row."
        return self.causes.get(i) or _CANNOT.format(quoted(text), self.example)


def time_candidates(table: Table, request: Request, beside: int = 0) -> list[int]:
    """The columns that may take part in telling time. Of tables side by side, those of the one that has `beside`."""
    named = named_time(table, request)
    places = [j for j, header in enumerate(table.headers) if is_timelike(header) or j == named or j in table.clocked]
    filled = [j for j in places if _filled(column(table.sample, j), 1)]
    for header, group in groupby(sorted(filled, key=table.headers.__getitem__), table.headers.__getitem__):
        if len(twins := list(group)) > 1 and header and min(np.diff(twins)) > 1 and named not in twins:
            own = max((j for j in twins if j <= beside), default=twins[0])
            places = [j for j in places if j == own or j not in twins]
    return places


def named_time(table: Table, request: Request) -> int | None:
    return next((match.places[0] for name in request.time if (match := find(name, table.headers))), None)


def read_timing(
    table: Table, body: Body, candidates: list[int], request: Request, numbers: Callable[[int], Numbers]
) -> Timing:
    """The column that `[data] time` names, else time stamps, else `t` or `time`."""
    kinds = {place: _kind(body.cells[place]) for place in candidates}
    stamps = {place: read_stamps(body.cells[place]) for place in candidates if kinds[place] == "stamp"}
    clocks = [place for place in candidates if kinds[place] == "clock"]
    named = named_time(table, request)
    elapsed = named if named is not None else _elapsed_column(table, candidates, kinds, request)
    if named is not None:
        dates = {place: found for place, found in stamps.items() if named in clocks and found.dates_only}
        stamps, clocks = ({named: stamps[named]}, clocks) if named in stamps else (dates, [named])
    options = [_stamped(table, body, place, found, clocks) for place, found in stamps.items()]
    if elapsed is not None and kinds[elapsed] in ("number", "clock"):
        # A bare date, or the batch's start on every row, does not tell the rows apart.
        moving = len(set(_filled(body.cells[elapsed]))) > 1
        options = [
            option
            for option in options
            if len(option.places) > 1 or (_tells_time(option) if moving else not stamps[option.places[0]].dates_only)
        ]
    if options:
        return _best(table, options)
    if elapsed is not None and kinds[elapsed] == "clock":
        return _durations(table, body, elapsed, request)
    if elapsed is not None and _has_units(_filled(body.cells[elapsed])):
        t = np.array(list(map(duration, body.cells[elapsed]))) / TIME_UNITS[request.time_unit]
        return Timing((elapsed,), t, "elapsed time, with units in its cells", "1 h 30 min")
    if elapsed is not None:
        return _counted(table, elapsed, numbers(elapsed), request, named is not None)
    counted = [place for place in candidates if kinds[place] == "number" and table.headers[place] != "T"]
    if len(counted) == 1 and request.elapsed_unit:
        return _counted(table, counted[0], numbers(counted[0]), request, named=True)
    for place in candidates:
        if re.search("date|datum|stamp", table.headers[place].casefold()) and _filled(body.cells[place]):
            return _serial(table, place, numbers(place).values) or _stamped(
                table, body, place, read_stamps(body.cells[place]), []
            )
    if (
        sum(is_value(x) or is_duration(x) for x in table.headers[1:]) > max(2, len(table.headers) / 2)
        and table.headers[0]
    ):
        raise NoTime(
            f"{table.name}: no column of time stamps, and none named t or time. If time runs along the row "
            f'{list_headers(table.headers, 4)}, say so with time = "{table.headers[0]}" under [data].'
        )
    raise NoTime(
        f"{table.name}: no column of time stamps, and none named t or time, among {list_headers(table.headers)}. "
        'Name the time column with time = "NAME" under [data].'
    )


def list_headers(headers: Sequence[str], most: int = 100) -> str:
    names = list(dict.fromkeys(quoted(header)[1:-1] for header in headers if header))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _filled(cells: Sequence[Cell], count: int = 200) -> list[Cell]:
    return list(islice((cell for cell in cells if not is_missing(cell)), count))


def _kind(cells: Sequence[Cell]) -> str:
    filled = _filled(cells)
    tests = {"number": is_number, "stamp": is_stamp, "clock": is_clock}
    counts = {kind: sum(map(test, filled)) for kind, test in tests.items()}
    kind = max(counts, key=counts.__getitem__)
    return "empty" if not filled else kind if 4 * counts[kind] >= len(filled) else "text"


def _has_units(cells: Sequence[Cell]) -> bool:
    return sum(is_duration(cell) and not is_number(cell) for cell in cells) > sum(duration(x) != 0 for x in cells) / 2


def _elapsed_column(table: Table, candidates: list[int], kinds: dict[int, str], request: Request) -> int | None:
    headers = table.headers
    places = [place for place in candidates if is_elapsed(headers[place]) and kinds[place] != "stamp"]
    # A bare T is time only where it cannot be the temperature beside some other time column.
    if len(candidates) > 1 or any(find(name, ["T"]) for name in request.columns):
        places = [place for place in places if headers[place] != "T"]
    places = [place for place in places if headers[place] != "T" or not table.beneath(place) or _unit(table, place)]
    places = places or [place for place in candidates if kinds[place] == "clock" and is_timelike(headers[place])]
    return min(places, key=lambda place: (kinds[place] in ("empty", "text"), headers[place] != "t"), default=None)


def _stamped(table: Table, body: Body, place: int, stamps: Stamps, clocks: list[int]) -> Timing:
    if stamps.dates_only:
        for clock in sorted(clocks, key=lambda j: (not is_elapsed(table.headers[j]), abs(j - place))):
            time_of_day = read_clocks(body.cells[clock])
            if 10 * (time_of_day > DAY).sum() <= (time_of_day != NONE).sum():
                return Timing((place, clock), stamps.at(time_of_day), "date and time of day", "2024-11-24 10:06")
    return Timing((place,), stamps, "time stamps", "2024-11-24 10:06")


def _tells_time(option: Timing) -> bool:
    stamps = option.times
    assert isinstance(stamps, Stamps)
    known = stamps.order[stamps.readable]
    return not stamps.dates_only and known.min() < known.max()


def _best(table: Table, options: list[Timing]) -> Timing:
    options = [option for option in options if _tells_time(option)] or options
    plain = ("t", "time", "ts", "timestamp", "time stamp", "date", "datetime", "date time", "index")
    options = [o for o in options if split_unit(table.headers[o.places[0]])[0].casefold() in plain] or options
    if len(options) == 1:
        return options[0]
    names = [table.label(option.places[0]) for option in options]
    warning = (
        f"{table.name}: {list_headers(names)} all hold time stamps, and the first was used. "
        'Choose one with time = "NAME" under [data].'
    )
    return replace(options[0], warnings=(warning,))


def _unit(table: Table, place: int) -> int | None:
    name, unit = split_unit(table.headers[place])
    last_word = re.split(r"[ _./-]", name)[-1]
    return next(filter(None, map(time_unit, [unit, *table.beneath(place), last_word])), None)


def _wraps(times: np.ndarray) -> bool:
    """Whether they fall by so much that going on past midnight is the shorter way, and otherwise rise."""
    steps = np.diff(times)
    return bool(
        (steps < -20 * HOUR).any() or ((steps < -DAY / 2).any() and not ((steps < 0) & (steps >= -DAY / 2)).any())
    )


def _durations(table: Table, body: Body, place: int, request: Request) -> Timing:
    cells, where = body.cells[place], f"{table.name}, column {table.label(place)}"
    if any(re.search(r"[ap]\.?m", as_text(cell).lower()) and is_clock(cell) for cell in _filled(cells)):
        raise InputError(f"{where}: it holds times of day, and no column holds their dates. Add one.")
    times = read_clocks(cells)
    known = times[times != NONE]
    warnings = []
    if len(known) and known.max() < DAY and (known.min() >= 6 * HOUR or _wraps(known)):
        warnings.append(
            f"{where}: read as time since the start. If these are times of day, add a column of dates."
            + " If they lost their days when the file was saved, format them as [h]:mm and save it again."
            * _wraps(known)
        )
    stated = " ".join([table.headers[place], *table.beneath(place)]).lower()
    minutes = re.search(r"(?<!:)\b(mm?|min):s", stated)
    t = np.where(times == NONE, np.nan, times / (TIME_UNITS[request.time_unit] * (60 if minutes else 1)))
    form = "elapsed mm:ss" if minutes else "elapsed hh:mm:ss"
    return Timing((place,), t, form, "26:30:00", warnings=tuple(warnings))


def _counted(table: Table, place: int, numbers: Numbers, request: Request, named: bool) -> Timing:
    header, own = table.headers[place], TIME_UNITS[request.time_unit]
    unit = _unit(table, place) or TIME_UNITS.get(request.elapsed_unit or "")
    t = np.where((numbers.spread > 0) | (np.abs(numbers.values) > 1e100), np.nan, numbers.values)
    dated = _unit(table, place) is None and ((unit or own) >= HOUR or "date" in header.casefold())
    if serial := _serial(table, place, t, days=dated):
        return serial
    if unit is None and split_unit(header)[1] and not named and not np.isnan(t).all():
        raise InputError(
            f'{table.name}, column {header}: "{split_unit(header)[1]}" is no known unit of time (s, min, h, d). '
            f'If it is {request.time_unit}, say so with time = "{header}" under [data].'
        )
    warnings = []
    if header == "T" and not named and not (np.diff(t[~np.isnan(t)]) > 0).all():
        warnings.append(f'{table.name}: column T was read as time. If it is not, set time = "NAME" under [data].')
    if unit not in (None, own):
        t = np.rint(t * unit) / own  # by whole microseconds, as stamps are, so that equal instants are equal floats
    word = next((word for word in ("ms", "s", "min", "h", "d", "weeks") if TIME_UNITS[word] == (unit or own)), "")
    causes = {i: cause for i, cause in numbers.unreadable.items() if "decimal =" in cause}
    form, example = f"elapsed time in {word}", "1.5 or 2024-11-24 10:06"
    return Timing((place,), t, form, example, causes, tuple(warnings), unit or own, unit is None)


def _serial(table: Table, place: int, values: np.ndarray, days: bool = True) -> Timing | None:
    """Numbers too large for the length of a run, which count from 1900 or 1970."""
    known = ~np.isnan(values)
    if not known.any():
        return None
    low, high = values[known].min(), values[known].max()
    if days and low > 32874 and high < 73050 and high - low < 1000:  # 1990 to 2100
        seconds, zone, form = np.round((values - _SERIAL_1970) * 86400), NONE, "spreadsheet day numbers"
    elif low > 1e9 and high < 4e9:
        seconds, zone, form = values, 0, "Unix time"
    elif low > 1e12 and high < 4e12:
        seconds, zone, form = values / 1000, 0, "Unix time in ms"
    else:
        return None
    times = np.where(known, np.rint(np.nan_to_num(seconds) * SECOND).astype(np.int64), NONE)
    return Timing((place,), Stamps(times, times, np.full(len(times), zone)), form, as_text(float(low)))
