"""Column names: which header answers to a name, and what a header says about time."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache

from fho.process.placeholder import RUN, stands_for
from fho.runs.stamps import DAY, HOUR, SECOND

_SPELLINGS = {
    SECOND // 1000: "ms msec millisecond milliseconds",
    SECOND: "s sec secs second seconds sek",
    60 * SECOND: "m min mins minute minutes minuten",
    HOUR: "h hr hrs hour hours std stunden",
    DAY: "d day days tag tage",
    7 * DAY: "wk week weeks",
}
TIME_UNITS = {word: length for length, words in _SPELLINGS.items() for word in words.split()}

TIERS = " / "  # between a header and the sub-header under it
WELL = re.compile(r"([A-Z]|A[A-F])[ _-]?0*([1-9]\d?)", re.IGNORECASE)  # its row and its column

_WITH_UNIT = [
    re.compile(r"(.+?) ?[(\[{]([^\[\]{}]*)[)\]}]"),
    re.compile(r"(.+?)(?:, | in )(\S+)"),
    re.compile(r"(.+?) (?:/ )?(\S+/\S+|\S*[%°]\S*)"),
    re.compile(r"((?i:t|time)) / (\S+)"),
]
_ELAPSED = re.compile(rf"(t|time)(?:[ _./-]({'|'.join(TIME_UNITS)}))?", re.IGNORECASE)
_TIMELIKE = re.compile(r"time|date|datum|zeit|stamp|elapsed|clock|^(t|ts|age|eft|hours?|days?|minutes|seconds)$")
_NUMBERED = re.compile(r"(.+?) ?#([1-9]\d{0,4})")


@dataclass(frozen=True)
class Match:
    """The columns that answer best to a name."""

    places: tuple[int, ...]
    rank: int  # 0 as written, 1 without the unit, 2 in another case, 3 both
    chosen: bool = False  # the name picks its files, as in "hplc*.csv:S"


@lru_cache(maxsize=2**16)
def tidy(header: str) -> str:
    """Without what cannot be seen, and without the apostrophe that keeps a spreadsheet from running it as a formula."""
    text = " ".join(unicodedata.normalize("NFKC", header[:300]).replace("\ufeff", "").replace("\u200b", "").split())
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


@lru_cache(maxsize=2**16)
def split_unit(header: str) -> tuple[str, str]:
    """`S (g/L)`, `S [g/L]`, `S, g/L` and `S g/L` are all ("S", "g/L")."""
    text = tidy(header)
    for pattern in _WITH_UNIT:
        if match := pattern.fullmatch(text):
            return match[1], match[2].strip()
    return text, ""


def is_elapsed(header: str) -> bool:
    """Whether this is `t` or `time`, in any case and with any unit but a temperature's."""
    name, unit = split_unit(header)
    return bool(_ELAPSED.fullmatch(name)) and not (name == "T" and unit and time_unit(unit) is None)


def is_timelike(header: str) -> bool:
    return is_elapsed(header) or bool(_TIMELIKE.search(split_unit(header)[0].casefold()))


def time_unit(text: str) -> int | None:
    """The length in microseconds of the one time unit that a text names."""
    lengths = {TIME_UNITS[word] for word in re.findall(r"[^\W\d_]+", text.casefold()) if word in TIME_UNITS}
    return lengths.pop() if len(lengths) == 1 and not re.search(r"\w/\w", text) else None


def find(name: str, headers: Sequence[str], others: Collection[str] = (), table: str = "") -> Match | None:
    """Look for a name, or else for `NAME#N` (the Nth so named) or `TABLE:NAME`. `others` keep their exact matches."""
    if match := _closest(name, headers, others):
        return match
    if (numbered := _NUMBERED.fullmatch(name)) and (match := find(numbered[1], headers, (), table)):
        places = match.places[int(numbered[2]) - 1 :][:1]
        return Match(places, match.rank, match.chosen) if places else None
    pattern, _, column = name.partition(":")
    if column and names_table(pattern, table) and (match := find(column, headers)):
        return Match(match.places, match.rank, chosen=True)
    return None


def mentions(headers: Sequence[str], name: str, table: str = "") -> bool:
    """Whether a row has this name, or one tier of a name such as `OD / Value`."""
    return any(find(part, headers, table=table) for part in dict.fromkeys([name, *name.split(TIERS)]))


def names_table(pattern: str, table: str) -> bool:
    pattern, table = pattern.strip().casefold(), table.casefold()
    return pattern == table or fnmatchcase(table, pattern.replace(RUN, "?*"))


def _closest(name: str, headers: Sequence[str], others: Collection[str]) -> Match | None:
    ranks = {}
    for place, header in enumerate(headers):
        rank = _rank(name, header)
        if rank is None:
            continue
        taken = rank > 1 and any(_rank(other, header) in (0, 1) for other in others)
        if not taken and not (rank > 1 and split_unit(header)[0] == "t"):
            ranks[place] = rank
    best = min(ranks.values(), default=None)
    return None if best is None else Match(tuple(place for place, rank in ranks.items() if rank == best), best)


@lru_cache(maxsize=2**16)
def _rank(name: str, header: str) -> int | None:
    if not tidy(header):
        return None
    if RUN in name:
        return 1 if any(stands_for(tidy(name), text) for text in (tidy(header), split_unit(header)[0])) else None
    if tidy(name) == tidy(header):
        return 0
    if split_unit(header)[0] == tidy(name) or split_unit(header) == split_unit(name):
        return 1
    if tuple(map(_folded, split_unit(header))) == tuple(map(_folded, split_unit(name))):
        return 2
    return 3 if _folded(split_unit(header)[0]) == _folded(tidy(name)) else None


def _folded(text: str) -> str:
    """A hyphen between words is spacing. One before a digit or at an end may be a sign: `pH-7`, `Cl-`."""
    return re.sub(r"[ _]|(?<=\w)-(?=[^\W\d])", "", text.casefold())
