"""A block as a table whose rows are times and whose columns are what was read, whichever way the file has them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fho.runs.blocks import Block, Grid, check_width
from fho.runs.cells import as_text, quoted
from fho.runs.stamps import is_stamp
from fho.runs.table import SAMPLE_ROWS, Body, Row, Table, column, filled_width


def block_table(
    name: str,
    file: str,
    form: str,
    grid: Grid,
    block: Block,
    headers: Sequence[str],
    read: Callable[[Sequence[int]], Body],
    uncalculated: Sequence[tuple[int, int]] = (),
    **origin: Any,
) -> Table:
    """`headers` and `read` serve where time runs down a column."""
    stacking = block.stacking
    if not stacking.alone:
        name += f", block {stacking.number}" + (f" {quoted(stacking.title)}" if stacking.title else "")
    if block.across is None:
        check_width(name, len(headers))
        height = block.stop - block.first
        return Table(name, file, form, headers, block.under, block.sample, read, height, block.over, stacking, **origin)
    labels = block.across + 1
    labelled = [(i, row) for i, row in grid.rows(block.place, block.stop) if any(map(as_text, row[:labels]))]
    # A footer such as "End time: ..." would be one more column of stamps.
    kept = {i: row for i, row in labelled if i == block.place or not any(map(is_stamp, row[labels : labels + 1]))}
    rows, lacking = list(kept.values()), {i: list[int]() for i in kept}
    for i, j in uncalculated:
        lacking.get(i, []).append(j + 1)
    check_width(name, len(rows))
    tiers = [[text for text in map(as_text, row[:labels]) if text] for row in rows]
    headers = [tiers[0][-1], *(names[0] for names in tiers[1:])]
    under = [column([[], *tiers[1:]], k) for k in range(1, labels)]
    width = max(map(filled_width, rows))
    sample = [column(rows, j) for j in range(labels, min(labels + SAMPLE_ROWS, width))]
    form = f"{form.split(', header in')[0]}, time along row {block.place + 1}"
    read = partial(_read, rows, labels, width, dict(enumerate(lacking.values())))
    return Table(name, file, form, headers, under, sample, read, width - labels, (), stacking, True, **origin)


def _read(rows: Sequence[Row], labels: int, width: int, lacking: dict[int, list[int]], places: Sequence[int]) -> Body:
    padded = {j: [*rows[j][labels:width], *[""] * (width - max(len(rows[j]), labels))] for j in places}
    return Body(np.arange(labels, width) + 1, dict(padded), uncalculated=lacking)
