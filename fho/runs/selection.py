"""Select what a series is read from: its blocks, its column and its rows."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fho.process.sources import Label, Where
from fho.runs.cells import as_text, is_missing, quoted
from fho.runs.headers import TIERS, Match, find, split_unit, tidy
from fho.runs.table import Body, Table, is_value


def bare_title(title: str) -> str:
    """Without the brackets or rules that set it off."""
    return tidy(title).strip('[]=#*<>:" ').strip("-_ ")


def _squeezed(title: str) -> str:
    """A title that holds the file's delimiter has come apart at it."""
    return " ".join(bare_title(title).casefold().replace(",", " ").replace(";", " ").split())


def in_block(tables: Sequence[Table], block: str | int) -> list[Table]:
    """A number that is a title, such as a wavelength, is that title before it is a count."""
    titled = [table for table in tables if _squeezed(str(block)) in map(_squeezed, table.stacking.titles)]
    number = int(block) if str(block).isdecimal() else None
    return titled or [table for table in tables if table.stacking.number == number]


def find_column(name: str, table: Table, others: Collection[str] = ()) -> Match | None:
    """By its header, or else by its header and a sub-header or unit: `OD / Value`, `OD (Value)`."""
    if match := find(name, table.headers, others, table.file):
        return match
    if not table.tiered or not (TIERS.strip() in name or split_unit(name)[1]):
        return None
    places = [place for place, _ in table.tiered]
    spellings = [[text for _, text in table.tiered], [_with_unit(text) for _, text in table.tiered]]
    for spelt in spellings:
        if match := find(name, spelt, table=table.file) or find(name.replace("/", TIERS, 1), spelt, table=table.file):
            return replace(match, places=tuple(dict.fromkeys(places[k] for k in match.places)))
    return None


def _with_unit(tiered: str) -> str:
    header, _, unit = tiered.rpartition(TIERS)
    return f"{header} ({unit.strip('()[]')})"


def label_columns(table: Table, where: Where) -> dict[str, int]:
    """The keys of `where` that the table has, with their places."""
    return {key: match.places[0] for key in where if (match := find_column(key, table))}


def rows_with(table: Table, place: int, wanted: Label | tuple[Label, ...]) -> np.ndarray:
    texts, codes = table.labels(place)
    labels = wanted if isinstance(wanted, tuple) else (wanted,)
    return np.array([any(_equals(text, label) for label in labels) for text in texts], dtype=bool)[codes]


def select_rows(
    table: Table, body: Body, filters: Mapping[str, int], where: Where, wanted: Sequence[int]
) -> tuple[Body, list[str]]:
    """The rows that `where` keeps, and a warning for those that it cannot place."""
    if not filters:
        return body, []
    equal = {key: rows_with(table, place, where[key]) for key, place in filters.items()}
    blank = {key: rows_with(table, place, "") for key, place in filters.items()}
    possible = np.logical_and.reduce([equal[key] | blank[key] for key in filters])
    kept, warnings = np.logical_and.reduce(list(equal.values())), list[str]()
    for key, place in filters.items():
        others = np.logical_and.reduce([np.ones(len(kept), dtype=bool), *(equal[x] for x in filters if x != key)])
        warnings += _misspelt(table, body, key, place, kept, others & ~kept)
        unplaced = np.flatnonzero(possible & blank[key] & ~equal[key]).tolist()
        lost = [i for i in unplaced if any(not is_missing(body.cells[j][i]) for j in wanted)]
        if lost and not _of_another_type(table, lost, ~blank[key]):
            warnings.append(
                f"{table.name}: rows with values but no {key} were left out ({len(lost)}, from row "
                f"{body.rows[lost[0]]}). Fill in {key} on every row."
            )
    return body[kept], warnings


def _misspelt(table: Table, body: Body, key: str, place: int, kept: np.ndarray, left: np.ndarray) -> Iterator[str]:
    """A warning for a label that is one of those kept but for spaces and stops, as `M 1` is `M1`."""
    texts, codes = table.labels(place)
    chosen = {_plain(texts[k]): texts[k] for k in np.unique(codes[kept]).tolist() if not is_value(texts[k])}
    for k in np.unique(codes[left]).tolist() if chosen else []:
        if meant := chosen.get(_plain(texts[k])):
            rows = body.rows[left & (codes == k)]
            yield (
                f"{table.name}: rows with {key} = {quoted(texts[k])} were left out ({len(rows)}, from row {rows[0]}). "
                f"If they mean {quoted(meant)}, correct them, or give where both in a list."
            )


@lru_cache(maxsize=2**16)
def _plain(label: str) -> str:
    """A mark between digits parts two numbers, and a sign at the end may be a charge or a treatment."""
    return re.sub(r"(?<=\D)[ _.-]+(?=\w)|(?<=\w)[ _.-]+(?=[^\W\d])|[.,;:]+$", "", tidy(label).casefold())


def _of_another_type(table: Table, rows: list[int], labelled: np.ndarray) -> bool:
    """Whether these rows share a first cell that no labelled row has, as an instrument's reference readings do."""
    first = table.take([0]).cells[0]
    types = {as_text(first[i]) for i in rows}
    if len(rows) < 2 or len(types) > 1 or is_missing(kind := types.pop()) or is_value(kind):
        return False
    return not (rows_with(table, 0, kind) & labelled).any()


def _equals(text: str, value: Label) -> bool:
    if isinstance(value, str):
        return tidy(text).casefold() == tidy(value).casefold()
    if isinstance(value, bool):
        return tidy(text).casefold() in (("true", "yes", "1") if value else ("false", "no", "0"))
    try:
        return float(tidy(text).replace(",", ".")) == value
    except ValueError:
        return False
