"""Find the tables among the rows of a file or a sheet: their titles, their headers, and where each ends.

Near the top, the likeliest row is a header. Any other row must plainly be one, because it ends the table above it, and
a note among the data must never do that.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import islice, pairwise
from typing import Protocol

import numpy as np

from fho.errors import InputError
from fho.runs.cells import Cell, Marks, as_text, is_missing, is_number, read_numbers
from fho.runs.headers import find, is_elapsed, is_timelike, mentions, time_unit
from fho.runs.limits import MAX_COLUMNS
from fho.runs.run import Clues
from fho.runs.stamps import is_clock, is_duration, is_stamp
from fho.runs.table import SAMPLE_ROWS, Row, Stacking, filled_width, is_value

Placed = Sequence[tuple[int, Row]]  # rows, each with its place from 0
_GLANCE = 100  # cells of a row that tell what kind of row it is
_TITLE_ROWS = 20  # further down, a row of words is a header only if data follows it
_UNDER = 4  # rows of sub-headers and units
_REACH = 12  # rows from a header to its data, blank ones included
_CAPTION_ROWS = 40  # of titles and settings between one table and the next
_PAGE = re.compile(r"\b(page|seite|continued)\b", re.IGNORECASE)
_TIME_WORD = re.compile(r"\b(time|zeit|elapsed|date|timestamp)\b|^(hours|minutes|seconds|days)$", re.IGNORECASE)


class Grid(Protocol):
    def __len__(self) -> int: ...

    def rows(self, first: int, stop: int) -> Iterator[tuple[int, Row]]: ...

    def headings(self, clues: Clues) -> list[int]:
        """The places of the rows that hold no number or that open with time. It may give more than those."""


@dataclass(frozen=True, order=True)
class Header:
    """A row that may be the header. The greater is the likelier."""

    names: int  # how many of the requested columns it has; time counts as one
    fits: bool  # whether data of its width follows
    words: int
    height: int  # minus its place, so that the first of two equal rows wins

    @property
    def place(self) -> int:
        return -self.height


@dataclass(frozen=True)
class Block:
    place: int  # of the header
    headers: list[str]
    under: list[Row]
    first: int  # of the data
    wanted: bool  # it has a requested name; where none is requested, it is evident
    evident: bool = False  # it has a time, and a name over each of its values
    across: int | None = None  # time runs along the header, from the cell after this one
    stop: int = 0
    over: Row = ()
    sample: list[Row] = field(default_factory=list)
    stacking: Stacking = field(default_factory=Stacking)


def find_blocks(grid: Grid, clues: Clues, file: str, likeliest: Header | None) -> list[Block]:
    headings = grid.headings(clues)
    top = _block_at(grid, likeliest.place, clues, file) if likeliest else None
    blocks: list[Block] = []
    for place in sorted({*headings, *([top.place] if top else [])}):
        last = blocks[-1] if blocks else None
        if last and place < last.first:
            continue
        if block := _across(grid, place, last, clues, file) or _downwards(grid, place, headings, last, clues, file):
            if not (top and top.wanted and place < top.place < block.first):
                blocks.append(block)
        elif top and place == top.place and top.wanted and not _is_setting(top, clues):
            blocks.append(top)
    if top and not any(block.wanted or block.place == top.place for block in blocks) and not clues.names:
        blocks = [top]
    blocks = _bounded(grid, blocks or ([top] if top else []), clues)
    return [replace(x, stacking=replace(x.stacking, alone=len(blocks) == 1)) for x in blocks]


def _is_setting(block: Block, clues: Clues) -> bool:
    """`Time: 10:00:00` among an instrument's settings names time, and heads no table."""
    return not clues.names and any(map(is_clock, block.headers))


def likeliest_header(rows: Placed, clues: Clues, file: str) -> Header | None:
    best = None
    wide = [(i, row) for i, row in rows if len(row) > 1]
    is_data = cache(lambda k: any(map(is_value, wide[k][1][:_GLANCE])))
    for k, (i, row) in enumerate(wide):
        words = [cell for cell in row[:MAX_COLUMNS] if isinstance(cell, str) and _is_word(cell)]
        if not words or (k > 0 and 2 * len(words) < sum(cell != "" for cell in row)):
            continue
        data = next((wide[below][1] for below in range(k + 1, min(k + 6, len(wide))) if is_data(below)), ())
        if (not data and k >= _TITLE_ROWS) or (k > 0 and any(map(is_stamp, row[:_GLANCE]))):
            continue
        headers = _names(row[:MAX_COLUMNS])
        if sum(map(bool, headers)) < 2 and headers[0]:
            continue
        names = sum(mentions(headers, name, file) for name in clues.names)
        timed = any(find(name, headers) for name in clues.time) or any(map(is_timelike, [*_names(words[:1]), *words]))
        if best is not None and names + timed < best.names:
            continue
        fits = filled_width(data) - 1 <= len(row) and filled_width(row) <= len(data) and not any(map(is_stamp, row))
        candidate = Header(names + timed, fits, sum(not is_value(word) for word in words), -i)
        best = candidate if best is None else max(best, candidate)
    return best


def opens_with_time(row: Row, clues: Clues) -> bool:
    return _time_label(row, clues) is not None


def _time_label(row: Row, clues: Clues) -> int | None:
    """Which of a row's first cells names time, with no value before it."""
    for j, cell in enumerate(row[:3]):
        text = as_text(cell)
        if text[:1].isdigit():
            break
        if text and (is_elapsed(text) or _TIME_WORD.search(text) or any(find(name, [text]) for name in clues.time)):
            return j
    return None


def _is_word(cell: str) -> bool:
    return cell.lstrip()[:1] not in "0123456789-+.<"


def _names(row: Row) -> list[str]:
    first, *others = [as_text(cell) for cell in row] or [""]
    return [re.sub(r"^#\s*(?=\w)", "", first), *others]  # numpy.savetxt writes its header as a comment


def _block_at(grid: Grid, place: int, clues: Clues, file: str) -> Block:
    """With this row as its header, and the rows of units and the like under it."""
    rows = grid.rows(place, len(grid))
    headers = _names(next(rows)[1])
    times = [j for j, header in enumerate(headers[:MAX_COLUMNS]) if is_timelike(header)]
    under: list[Row] = []
    first = len(grid)
    for i, row in rows:
        labels = [as_text(row[j]) for j in times if j < len(row)]
        units = any(time_unit(x) and not any(map(str.isdigit, x)) for x in labels)
        if len(under) == _UNDER or (any(map(is_value, row)) and not units):
            first = i
            break
        under += [row] if filled_width(row) else []
    wanted = any(mentions(headers[:MAX_COLUMNS], name, file) for name in clues.names)
    return Block(place, headers, under, first, wanted or (not clues.names and bool(times)))


def _downwards(
    grid: Grid, place: int, headings: list[int], last: Block | None, clues: Clues, file: str
) -> Block | None:
    """The table under this row, if the row is plainly a header."""
    k = bisect_right(headings, place)
    if headings[k + _REACH : k + _REACH + 1] == [place + _REACH + 1]:  # prose
        return None
    window = list(grid.rows(place, place + _REACH))
    row, block = window[0][1], _block_at(grid, place, clues, file)
    names = [name for name in block.headers if not is_missing(name)]
    if len(names) < 2 or block.first >= place + _REACH or any(map(is_stamp, names)):
        return None
    if last and last.headers == block.headers:
        return replace(block, under=block.under or last.under, evident=last.evident, wanted=last.wanted)
    if any(map(is_value, names)) and not (opens_with_time(row, clues) and _numbers_wells(names)):
        return None
    tiers = [x for x in window if x[0] <= block.first]
    if (best := likeliest_header(tiers, clues, file)) and place < best.place < block.first:
        return None
    following = bisect_right(headings, block.first)
    stop = min([block.first + SAMPLE_ROWS, *headings[following : following + 1]])
    data = [row for _, row in grid.rows(block.first, stop)]
    valued = {j for row in data for j, cell in enumerate(row[:_GLANCE]) if is_value(cell)}
    named = {j for tier in (row, *block.under) for j, cell in enumerate(tier) if not is_missing(cell)}
    times = [block.headers[j] for j in valued if j < len(row) and _tells_time(block.headers[j], data[0], j, clues)]
    asked = bool(clues.names) and block.wanted
    filled = {j for row in data for j, cell in enumerate(row[:_GLANCE]) if not is_missing(cell)}
    if not times or not (asked or (valued - {0} <= named and len(filled & named) > 1)):
        return None
    if last and as_text(row[0]).startswith("#") and not asked and not _begins_again(grid, place, data[0]):
        return None
    if last and not any(name in last.headers for name in times):
        introduced = any(map(is_timelike, times)) and _follows_gap(grid, place)
        if not (introduced or (asked and not any(map(is_value, names)))):
            return None
    return replace(block, evident=True, wanted=block.wanted or not clues.names)


def _begins_again(grid: Grid, place: int, below: Row) -> bool:
    """Whether the numbers in the first column fall across this row, as time does not across a comment."""
    above = [row[0] for _, row in grid.rows(max(place - _REACH, 0), place) if row and is_number(row[0])]
    return len(above) > 1 and _rises(above) and not _rises([above[-1], *below[:1]])


def _numbers_wells(names: list[str]) -> bool:
    values = [name for name in names if is_value(name)]
    return len(values) > 1 and all(map(str.isdecimal, values)) and _rises(values)


def _rises(cells: Sequence[Cell]) -> bool:
    numbers = read_numbers(cells, None, Marks).values
    return not (np.diff(numbers[~np.isnan(numbers)]) <= 0).any()


def _tells_time(header: str, row: Row, place: int, clues: Clues) -> bool:
    stamped = place < len(row) and is_stamp(row[place])
    return bool(header) and (stamped or is_timelike(header) or any(find(name, [header]) for name in clues.time))


def _follows_gap(grid: Grid, place: int) -> bool:
    """Whether the row above is blank, a title or a banner."""
    above = [cell for _, row in grid.rows(max(place - 1, 0), place) for cell in row[:_GLANCE] if as_text(cell)]
    return len(above) < 2 or not any(map(is_value, above))


def _across(grid: Grid, place: int, last: Block | None, clues: Clues, file: str) -> Block | None:
    """The table along this row, if the row is a name for time and then times, with labelled numbers under them."""
    (_, row), *below = grid.rows(place, place + _REACH)
    if (j := _time_label(row, clues)) is None:
        return None
    filled = [cell for cell in row[j + 1 : j + _GLANCE] if not is_missing(cell)]
    times = [x for x in filled if is_value(x) or is_duration(x)]  # a bad cell among them is a fault of its own, later
    if len(set(times)) < max(3, 0.7 * len(filled)) or len(set(map(is_number, times))) > 1 or not _rises(times):
        return None
    # In a long table, a row may open with a label such as "T". A table of its own has a gap above it or its counter.
    if last and last.across is None and not any(_follows_gap(grid, i) for i in (place, place - 1) if i > last.first):
        return None
    labelled = [x for _, x in below if filled_width(x)][:3]
    if not labelled or any(is_value(cell) for x in labelled for cell in x[j : j + 1]):
        return None
    if not any(2 * sum(map(is_number, x[j + 1 : j + _GLANCE])) >= len(times) for x in labelled):
        return None
    labels = [as_text(cell) for _, x in islice(grid.rows(place, len(grid)), _GLANCE) for cell in x[: j + 1]]
    wanted = not clues.names or any(mentions(labels, name, file) for name in clues.names)
    # The next row may give the time again, in another unit.
    return Block(place, [as_text(cell) for cell in row], [], place + 2, wanted, evident=True, across=j)


def _bounded(grid: Grid, blocks: list[Block], clues: Clues) -> list[Block]:
    """Each with its titles, its end and its sample. A header that only comes again does not begin a new table."""
    floors = [0, *(block.first + (block.across is None) for block in blocks)]
    captions = [_caption(grid, floor, block) for floor, block in zip(floors, blocks, strict=False)]
    stops = [*(rows[-1][0] if rows else x.place for rows, x in zip(captions[1:], blocks[1:], strict=True)), len(grid)]
    bounded: list[Block] = []
    number = 0
    for k, (block, caption, stop) in enumerate(zip(blocks, captions, stops, strict=False)):
        texts = [[text for text in map(as_text, row[:_GLANCE]) if text] for _, row in caption]
        titles = tuple(" ".join(row) for row in sorted(texts, key=lambda row: min(len(row), 3)))
        titles += tuple(row[0] for row in texts if len(row) > 1)
        sample = [row for _, row in grid.rows(block.first, min(block.first + SAMPLE_ROWS, stop)) if filled_width(row)]
        settings = block.across is None and len(sample) < 2 and not (block.wanted and clues.names)
        if not bounded and settings and k < len(blocks) - 1:
            continue
        number += 1
        last = bounded[-1] if bounded and not clues.by_block and block.across is None else None
        same = last and (last.headers, last.under) == (block.headers, block.under)
        if last and same and all(title in last.stacking.titles or _PAGE.search(title) for title in titles[:1]):
            stacking = replace(last.stacking, repeats=(*last.stacking.repeats, block.place + 1))
            bounded[-1] = replace(last, stop=stop, stacking=stacking)
            continue
        over = caption[0][1] if caption and caption[0][0] == block.place - 1 else ()
        bounded.append(replace(block, stop=stop, over=over, sample=sample, stacking=Stacking(number, titles)))
    return bounded


def _caption(grid: Grid, floor: int, block: Block) -> Placed:
    """The titles and settings above a header, the nearest first. A gap or a title parts them from any table above."""
    rows = list(grid.rows(max(floor, block.place - _CAPTION_ROWS), block.place))
    caption: list[tuple[int, Row]] = []
    certain, counters = 0, block.across is not None  # rows such as "Cycle 1 2 3" lie right above a row of times
    for (i, row), (_, above) in pairwise([*reversed(rows), (0, ["the table above"] if floor else [])]):
        filled: list[Cell] = [cell for cell in row[:_GLANCE] if as_text(cell)]
        values = sum(map(is_value, filled))
        counters = counters and values > 1 and not is_value(filled[0]) and block.place - i <= _UNDER
        lone = len(filled) == 1 and not filled_width(above)
        if values and not (lone or counters or (values == 1 and not is_value(filled[0]))):
            break
        caption += [(i, row)] if filled else []
        certain = len(caption) if not values or not floor or not filled_width(above) else certain
    return caption[:certain]


def check_width(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{name}: {count:,} columns is past the limit of {MAX_COLUMNS:,}. Export fewer.")
