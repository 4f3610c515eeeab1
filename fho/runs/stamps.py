"""Cells as time stamps and as hh:mm:ss, in whole microseconds.

A column has few shapes once its digits are blanked. Each shape is matched once, and its cells are then read
together as an array, which is what makes a million stamps quick.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from fho.runs.cells import Cell

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NONE = np.iinfo(np.int64).min  # no time, or no zone
EPOCH = datetime(1970, 1, 1)

_NAMES = "jan|jän feb|fév mar|mär|mrz apr|avr may|mai jun|juin jul|juil aug|aoû sep oct|okt nov dec|dez|déc"
_MONTHS = {name: month for month, names in enumerate(_NAMES.split(), 1) for name in names.split("|")}
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[^\W\d_]*\.?"
_SECONDS = r"(?::(?P<S>00?)(?:[.,](?P<f>0{1,6})0*)?)?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ABBREVIATIONS = {  # hours from UTC
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **{"west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
    **{"sgt": 8, "hkt": 8, "awst": 8, "jst": 9, "kst": 9, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
    **{"nzst": 12, "nzdt": 13, "brt": -3, "adt": -3},
}
# Each of these stands for several zones, and counts as none unless the column also has the other half of the year.
_SETTLED_BY = {"cst": ("cdt", -6), "ast": ("adt", -4), "ist": ("gmt", 1)}
_ZONE = (
    rf" ?(?P<zone>{'|'.join([*_ABBREVIATIONS, *_SETTLED_BY])})?" + r"(?:(?P<sign>[-+])(?P<zH>00?)(?::?(?P<zM>00))?)?"
)
_TIME = rf"(?:(?:t|_|,? +| - | at )(?P<H>00?)(?:[:.](?P<M>00?){_SECONDS}|(?= ?[ap])){_HALF}{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_STAMPS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<Y>0000)[-/.](?P<m>00?)[-/.](?P<d>00?)" + _TIME,
        _WEEKDAY + r"(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)(?P=mark) ?(?P<Y>0000|00)" + _TIME,
        _WEEKDAY + rf"(?P<d>00?)\.?[- /]?{_MONTH}[- /]?(?P<Y>0000|00)" + _TIME,
        _WEEKDAY + rf"{_MONTH}[- ](?P<d>00?),?[- ](?P<Y>0000|00)" + _TIME,
        r"(?P<Y>0000)(?P<m>00)(?P<d>00)[t_ ](?P<H>00):?(?P<M>00):?(?P<S>00)?" + _ZONE,
    )
]
_DAYS = r"(?:(?P<d>0{1,5})(?: ?d(?:ays?)?,? ?\+?|\.))?"
_CLOCKS = [re.compile(rf"(?P<sign>-)?{_DAYS}(?P<H>0{{1,6}}):(?P<M>00){_SECONDS}{_HALF}")]
_UNITS = {"d(?:ays?)?": DAY, "h(?:rs?|ours?)?": HOUR, "m(?:ins?|inutes?)?": 60 * SECOND, "s(?:ecs?|econds?)?": SECOND}
_DURATION = re.compile("".join(rf"(?:(\d{{1,7}}(?:[.,]\d+)?) ?{unit} ?)?" for unit in _UNITS), re.IGNORECASE)
_GROUPS = re.compile(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?!\d)")  # 1,800 s may have either a decimal or a thousands mark
_BLANK = str.maketrans("123456789\xa0\u202f", "000000000  ")

Field = Callable[[str], np.ndarray]


@dataclass(frozen=True)
class Stamps:
    """Wall-clock times since 1970, read day first and month first. The two are equal where a cell leaves no choice."""

    day_first: np.ndarray
    month_first: np.ndarray
    offset: np.ndarray  # from UTC
    dotted: bool = False

    def __getitem__(self, index: np.ndarray) -> "Stamps":
        return Stamps(self.day_first[index], self.month_first[index], self.offset[index], self.dotted)

    @property
    def readable(self) -> np.ndarray:
        return (self.day_first != NONE) | (self.month_first != NONE)

    @property
    def order(self) -> np.ndarray:
        """Times to compare the rows by, before day and month are settled."""
        readable = self.readable
        readings = [x for x in (self.day_first, self.month_first) if (x[readable] != NONE).all()]
        if not readings or not readable.any():
            return np.maximum(self.day_first, self.month_first)
        return min(readings, key=lambda x: np.ptp(x[readable]))

    @property
    def dates_only(self) -> bool:
        return not (np.maximum(self.day_first, self.month_first)[self.readable] % DAY).any()

    def at(self, time_of_day: np.ndarray) -> "Stamps":
        """These dates, at the times of another column."""
        known = (time_of_day >= 0) & (time_of_day <= DAY)
        day, month = (np.where(known & (x != NONE), x + time_of_day, NONE) for x in (self.day_first, self.month_first))
        return replace(self, day_first=day, month_first=month)


def is_stamp(cell: Cell) -> bool:
    return isinstance(cell, str) and _match(cell[:80].translate(_BLANK), clock=False) is not None


def is_clock(cell: Cell) -> bool:
    return isinstance(cell, str) and _match(cell[:80].translate(_BLANK), clock=True) is not None


def duration(cell: Cell) -> float:
    """Of a cell that carries its units, such as `600s` or `1 h 5 min`, and NaN of any other. A bare 0 needs none."""
    text = " ".join(cell[:80].split()) if isinstance(cell, str) else f"{cell:g}"
    if not text or _GROUPS.search(text) or not (match := _DURATION.fullmatch(text)):
        return 0.0 if text == "0" else np.nan
    parts = zip(match.groups(), _UNITS.values(), strict=True)
    return float(round(sum(float(count.replace(",", ".")) * length for count, length in parts if count)))


def is_duration(cell: Cell) -> bool:
    return duration(cell) >= 0


def microseconds(moment: datetime) -> int:
    """The wall-clock time of a datetime, whatever its zone."""
    return (moment.replace(tzinfo=None) - EPOCH) // timedelta(microseconds=1)


def read_stamps(cells: Sequence[Cell]) -> Stamps:
    day_first, month_first, offset = np.full((3, len(cells)), NONE)
    marks = set()
    shapes = list(_by_shape(cells, clock=False))
    zones = {parts.get("zone") for _, parts, _ in shapes}
    known = _ABBREVIATIONS | {name: hours for name, (other, hours) in _SETTLED_BY.items() if other in zones}
    for where, parts, field in shapes:
        year = field("Y") if len(parts["Y"]) == 4 else (field("Y") + 30) % 100 + 1970
        time = _time_of_day(parts, field)
        if "a" in parts:
            marks.add(parts["mark"])
            day_first[where] = _instant(year, field("b"), field("a"), time)
            month_first[where] = _instant(year, field("a"), field("b"), time)
        else:
            month = field("m") + _MONTHS.get(parts.get("name", ""), 0)
            day_first[where] = month_first[where] = _instant(year, month, field("d"), time)
        if "sign" in parts:
            offset[where] = (field("zH") * 60 + field("zM")) * 60 * SECOND * (-1 if parts.get("sign") == "-" else 1)
        elif parts.get("zone") in known:
            offset[where] = round(known[parts["zone"]] * HOUR)
    impossible = (offset != NONE) & (np.abs(offset) > 18 * HOUR)
    day_first[impossible] = month_first[impossible] = NONE
    return Stamps(day_first, month_first, offset, marks == {"."})


def read_clocks(cells: Sequence[Cell]) -> np.ndarray:
    """Times of day and durations, such as 2:30 PM, 26:30:00 and 1 days 02:30:00."""
    times = np.full(len(cells), NONE)
    for where, parts, field in _by_shape(cells, clock=True):
        time, days = _time_of_day(parts, field), field("d") * DAY
        signed = days + time
        if "sign" in parts:  # Python and pandas write minus one hour as "-1 days +23:00:00"
            signed = time - days if "day" in parts["shape"] else -signed
        times[where] = np.where(time == NONE, NONE, signed)
    return times


@lru_cache(maxsize=4096)
def _match(shape: str, clock: bool) -> re.Match[str] | None:
    text = shape.lower().rstrip()
    if len(shape) < 80 and len(shape.lower()) == len(shape):
        for pattern in _CLOCKS if clock else _STAMPS:
            if match := pattern.fullmatch(text, len(text) - len(text.lstrip())):
                return match
    return None


def _by_shape(cells: Sequence[Cell], clock: bool) -> Iterator[tuple[np.ndarray, dict[str, str], Field]]:
    """For each shape that matches: where its cells are, the parts it has, and a reader of each part's digits."""
    texts = [cell if isinstance(cell, str) and "\0" not in cell else "" for cell in cells]
    places: dict[str, list[int]] = {}
    for i, shape in enumerate("\0".join(texts).translate(_BLANK).split("\0")):
        places.setdefault(shape, []).append(i)
    for shape, where in places.items():
        if match := _match(shape[:80], clock):
            block = "".join([texts[i] for i in where]).encode("ascii", "replace")
            characters = np.frombuffer(block, np.uint8).reshape(len(where), -1)
            parts = {name: text for name, text in match.groupdict().items() if text}
            yield np.array(where), parts | {"shape": match.string}, _fields(characters, match)


def _fields(characters: np.ndarray, match: re.Match[str]) -> Field:
    def field(name: str) -> np.ndarray:
        first, last = match.span(name) if match.groupdict().get(name) else (0, 0)
        return (characters[:, first:last].astype(np.int64) - ord("0")) @ 10 ** np.arange(last - first)[::-1]

    return field


def _time_of_day(parts: dict[str, str], field: Field) -> np.ndarray:
    hour, minute, second = field("H"), field("M"), field("S")
    valid = (minute < 60) & (second <= 60)
    if "half" in parts:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (parts["half"] == "p")
    fraction = field("f") * 10 ** (6 - len(parts.get("f", "")))
    return np.where(valid, ((hour * 60 + minute) * 60 + second) * SECOND + fraction, NONE)


def _instant(year: np.ndarray, month: np.ndarray, day: np.ndarray, time: np.ndarray) -> np.ndarray:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (x.astype("datetime64[D]").astype(np.int64) for x in (months, months + 1))
    valid = (year >= 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(valid & (time >= 0) & (time <= DAY), (first + day - 1) * DAY + time, NONE)
