"""Tables, warnings and progress bars. Users' text is never read as markup."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    print(_printable(text), flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(_printable(f"warning: {warning}"), file=sys.stderr, flush=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers get four digits, and None or NaN a dash. A table without rows is not shown."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cell(value: Any) -> Text:
        if value is None or value != value:
            return Text("-", justify="right")
        if isinstance(value, float | int):
            return Text(f"{value:.4g}" if isinstance(value, float) else str(value), justify="right")
        return Text(_printable(str(value)), overflow="fold")

    table = Table(*headers, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(cell, row))
    if table.row_count:
        Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the fraction done. The bar shows on a terminal only."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(_printable(label), total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)
