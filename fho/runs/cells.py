"""Cells as numbers: missing marks, decimal commas, thousands marks and detection limits."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

Cell = str | float

_MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "n.a", "nd", "n/d", "n.d.", "n.d", "n. d.", "n.m."]
) | {"nan", "nat", "null", "none", "<na>", "#n/a", "#na", "#nv"}
_LONGEST = 400  # characters; the largest float written out in full has 309 digits
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_OTHER = {".": ",", ",": "."}
_BULK = re.compile(r"[-+0-9.,eE ]*")


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where a cell is missing or unreadable."""

    values: np.ndarray
    spread: np.ndarray
    unreadable: dict[int, str]  # position -> cause and way out
    comma: bool = False  # whether it has decimal commas


@dataclass(frozen=True)
class Marks:
    """The decimal marks that some cells leave no doubt about, and whether they also mark thousands."""

    decimal: frozenset[str] = frozenset()
    grouped: bool = False

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> "Marks":
        # Digits other than 0 are all alike here, and a column has few shapes once they are made so.
        shapes = "\0".join(cell for cell in cells if isinstance(cell, str)).translate(_ALIKE)
        shapes = re.sub(r"\d{5,}", "1111", "\0".join(set(shapes.split("\0"))))
        decimal, grouped = set(), False
        for shape in set(shapes.split("\0")):
            text = _tidy(shape).lstrip("<≤= ")
            if len(text) > _LONGEST or _EITHER.fullmatch(text):
                continue
            if _PLAIN.fullmatch(text):
                decimal |= set(text) & _OTHER.keys()
            elif (match := _GROUPED.fullmatch(text)) and (mark := match[2] or _OTHER.get(match[1])):
                decimal.add(mark)
                grouped |= match[1] in _OTHER
        return cls(frozenset(decimal), grouped)


_ALIKE = str.maketrans("23456789", "11111111")


def quoted(cell: Cell) -> str:
    """A cell as a message shows it: short, and with no control characters."""
    text = as_text(cell)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:60])
    return f'"{shown}{"…" if len(text) > 60 else ""}"'


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return "" if math.isnan(cell) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return not math.isnan(cell)
    text = _tidy(cell).lstrip("<≤>= ")
    return len(text) <= _LONGEST and bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def read_numbers(cells: Sequence[Cell], decimal: str | None, around: Callable[[], Marks]) -> Numbers:
    """Read a column. `1,234` is settled by the column's other cells, then the table's (`around`), then `decimal`."""
    if set(map(type, cells)) == {float} and not np.isinf(values := np.array(cells)).any():
        return Numbers(values, np.zeros(len(cells)), {})
    own = Marks.of(cells)
    marks = own if own.decimal else around()
    roles = {mark: _role(mark, marks, decimal, bool(own.decimal)) for mark in _OTHER}
    values, spread, unreadable = _in_bulk(cells, roles), np.zeros(len(cells)), {}
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        values[i] = np.nan
        if not is_missing(cells[i]):
            try:
                values[i], spread[i] = _reading(cells[i], roles)
            except ValueError as error:
                unreadable[i] = str(error)
    return Numbers(values, spread, unreadable, "," in own.decimal)


def _role(mark: str, marks: Marks, decimal: str | None, from_column: bool) -> str | None:
    """What stands for `mark` in a cell like 1,234: a point, nothing (it marks thousands), or None if unknown."""
    if marks.decimal == {mark}:
        return "."
    if decimal:
        return "." if mark == decimal else ""
    if marks.decimal == {_OTHER[mark]}:
        return "" if marks.grouped else None
    return "." if mark == "." and not from_column else None


def _in_bulk(cells: Sequence[Cell], roles: dict[str, str | None]) -> np.ndarray:
    """The cells that `float` reads as they are meant. The others are NaN, to be read one by one."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "".join(texts)
    if "_" in joined or any(mark in joined and roles[mark] != "." for mark in _OTHER):
        return np.array([np.nan if isinstance(cell, str) else cell for cell in cells], dtype=float)
    if "," in joined:
        cells = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in cells]
    if _BULK.fullmatch(joined):
        with suppress(ValueError):
            return np.array([float(cell) if cell != "" else np.nan for cell in cells], dtype=float)
    return np.array([_float(cell) for cell in cells], dtype=float)


def _float(cell: Cell) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    # Only widths and spaces are folded: full compatibility folding would turn 10² into 102.
    folded = (unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c for c in text)
    return "".join(folded).replace("−", "-").strip(" \t\r\n\u200b\ufeff")


def _reading(cell: Cell, roles: dict[str, str | None]) -> tuple[float, float]:
    """The value and its spread. "<a" is uniform between 0 and a."""
    text = _tidy(as_text(cell))
    below = text.startswith(("<", "≤"))
    text = text[1:].removeprefix("=").strip() if below else text
    if len(text) > _LONGEST:
        value = np.nan
    elif match := _EITHER.fullmatch(text):
        if (role := roles[match[1]]) is None:
            raise ValueError(
                f"{quoted(cell)} can be {text.replace(',', '.')} or {text.replace(match[1], '')}. "
                'Name the decimal mark with decimal = "," or decimal = "." under [data].'
            )
        value = float(text.replace(match[1], role))
    elif _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
    elif match := _GROUPED.fullmatch(text):
        value = float(text.replace(match[1], "").replace(",", "."))
    else:
        value = np.nan
    if not math.isfinite(value) or (below and value <= 0):
        raise ValueError(f"cannot read {quoted(cell)} as a number. Correct the cell or leave it empty.")
    return (value / 2, value / math.sqrt(12)) if below else (value, 0.0)
