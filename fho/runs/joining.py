"""One Series from a column that several tables hold."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fho.runs.extracts import Extract
from fho.runs.headers import split_unit
from fho.runs.run import Selection, Series
from fho.runs.selection import bare_title


@dataclass(frozen=True)
class Part:
    extract: Extract
    series: Series

    @classmethod
    def of(cls, extract: Extract, name: str, t: np.ndarray, used: np.ndarray, selection: Selection) -> "Part":
        column = extract.columns[name]
        kept = np.flatnonzero(used & ~np.isnan(column.values))
        if selection.kind == "input" and np.sign(np.diff(t[kept])).sum() < 0:
            kept = kept[::-1]  # time mostly runs up the table, so of two at one time the upper is the later
        return cls(extract, _in_order(t[kept], column.values[kept], column.spread[kept]))


def join(name: str, column: str, parts: Sequence[Part]) -> tuple[Series, list[str], list[str]]:
    """The pieces of one log, with its faults and warnings. A sample that two tables repeat counts once.

    Tables that differ over the same stretch of time are two instruments or two runs. That is a fault, unless one
    has the better claim: its header is the very name, or the other's file is gone.
    """
    filled = sorted((part for part in parts if len(part.series.t)), key=lambda part: part.series.t[0])
    if not filled:
        return Series(np.empty(0), np.empty(0), np.empty(0)), [], []
    whole, faults, warnings = _chain(name, column, filled)
    if faults:
        beaten = [any(_beats(name, other, part) for other in filled) for part in filled]
        whole, faults, warnings = _chain(name, column, list(compress(filled, [not lost for lost in beaten])))
        warnings += [
            f'{part.extract.name}: its column {part.extract.columns[name].header} was not taken for "{column}", '
            "because another table has that very name for the same period."
            for part in compress(filled, beaten)
        ]
    return whole, faults, warnings


def _beats(name: str, a: Part, b: Part) -> bool:
    claims = [(part.extract.stale, part.extract.columns[name].match.rank) for part in (a, b)]
    return claims[0] < claims[1] and a.series.t[0] <= b.series.t[-1] and b.series.t[0] <= a.series.t[-1]


def _chain(name: str, column: str, filled: Sequence[Part]) -> tuple[Series, list[str], list[str]]:
    whole, last = filled[0].series, filled[0]
    faults, warnings = [], []
    for part in filled[1:]:
        new, both = part.series, f"{last.extract.name} and {part.extract.name}"
        fresh = _unrepeated(whole, new)
        if fault := _conflict(name, column, last, part, whole, fresh):
            faults.append(fault)
            continue
        if not fresh.all():
            warnings.append(f'{both} repeat {(~fresh).sum():,} samples of "{name}". They were counted once.')
        elif _stacked(last.extract, part.extract) and last.extract.stacking.title != part.extract.stacking.title:
            joined = (
                f'{both} were joined as one log of "{name}". If they differ, choose one with {_blocks(last, part)}.'
            )
            warnings += [] if warnings else [joined]
        elif min(len(whole.t), len(new.t)) > 2 and new.t[0] - whole.t[-1] > 2 * (np.ptp(whole.t) + np.ptp(new.t)):
            warnings.append(f'{both} lie far apart, and were joined as one log of "{name}". Give each run a folder.')
        pairs = zip(vars(whole).values(), vars(new).values(), strict=True)
        whole, last = _in_order(*(np.r_[old, added[fresh]] for old, added in pairs)), part
    return whole, faults, warnings


def _in_order(t: np.ndarray, values: np.ndarray, spread: np.ndarray) -> Series:
    order = np.argsort(t, kind="stable")
    return Series(t[order], values[order], spread[order])


def _unrepeated(whole: Series, new: Series) -> np.ndarray:
    first, shared = whole.t.searchsorted(new.t[0]), new.t.searchsorted(whole.t[-1], "right")
    seen = Counter(zip(whole.t[first:].tolist(), whole.values[first:].tolist(), strict=True))
    fresh = np.ones(len(new.t), dtype=bool)
    for i, sample in enumerate(zip(new.t[:shared].tolist(), new.values[:shared].tolist(), strict=True)):
        fresh[i] = seen[sample] <= 0
        seen[sample] -= 1
    return fresh


def _stacked(a: Extract, b: Extract) -> bool:
    return (a.file, a.sheet) == (b.file, b.sheet)


def _blocks(*parts: Part) -> str:
    titles = [bare_title(part.extract.stacking.title) for part in parts]
    numbers = [part.extract.stacking.number for part in parts]
    names = titles if all(titles) and len(set(titles)) == len(titles) else numbers
    return " or ".join(f"block = {json.dumps(name, ensure_ascii=False)}" for name in names)


def _conflict(name: str, column: str, last: Part, part: Part, whole: Series, fresh: np.ndarray) -> str:
    a, b = last.extract, part.extract
    if not fresh.any():
        return ""
    if a.file == b.file and a.sheet != b.sheet:
        choices = f'sheet = "{a.sheet}" or sheet = "{b.sheet}"'
        return f'{a.name} and sheet "{b.sheet}" both hold "{name}". Choose one with {choices} under [data].'
    if _stacked(a, b):
        choose, pool = f"Choose one with {_blocks(last, part)}, under [data] or on the measurement", ""
    else:
        choose = f'Choose one with column = "{a.file}:{column}" or column = "{b.file}:{column}"'
        pool = f', or pool them with column = "*:{column}"'
    units = [split_unit(extract.columns[name].header)[1] for extract in (a, b)]
    if all(units) and units[0].casefold() != units[1].casefold():
        return f'{a.name} holds "{name}" in {units[0]}, and {b.name} in {units[1]}. {choose}.'
    carries_on = whole.t[0] < whole.t[-1] == part.series.t[0]  # a logger may change files within one tick of its clock
    pooled = b.columns[name].match.chosen and not _stacked(a, b)
    if (part.series.t[fresh] <= whole.t[-1]).any() and not carries_on and not pooled:
        return f'{a.name} and {b.name} hold different "{name}" for the same period. {choose}{pool}.'
    return ""
