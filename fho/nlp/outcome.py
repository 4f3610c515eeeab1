"""What a solver returns, and what solving has cost."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from fho.errors import SolveError
from fho.nlp.iterate import Iterate

if TYPE_CHECKING:
    from fho.nlp.condensing import Quadratic


class Outcome(NamedTuple):
    iterate: Iterate
    failure: str = ""  # why it is no minimum
    quadratic: "Quadratic | None" = None  # at the iterate, if the solver has one to spare


@dataclass
class Effort:
    """The iterations so far, and the clock. `total` counts IPOPT's, Newton's and the descents' steps."""

    total: int = 0
    ipopt: int = 0
    limit: float = math.inf  # in seconds
    deadline: float = math.inf

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        self.limit, self.deadline = seconds, time.monotonic() + seconds
        try:
            yield
        finally:
            self.deadline = math.inf

    @property
    def overdue(self) -> str:
        """Empty while there is time."""
        late = time.monotonic() > self.deadline
        return f"it reached the time limit of {self.limit:g} s, which estimator.time_limit sets" if late else ""

    def require_time(self) -> None:
        if self.overdue:
            raise SolveError(self.overdue)


def time_limit(iterate: Iterate) -> float:
    return sum(trajectory.nlp.process.formulation.estimator.time_limit for trajectory in iterate.trajectories)
