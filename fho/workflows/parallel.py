"""One function over many tasks."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from fho.observers.estimator import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def run_all(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """The outcomes, in the order of the tasks."""
    return [work(task) for task in tasks]
