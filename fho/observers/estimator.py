"""The interface of every estimation method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.schema import Table
from fho.process.sizes import without_errors
from fho.process.uncertainty import Belief, Columns
from fho.runs.evidence import Evidence

Row = dict[str, Any]  # a row of states.csv without its t
Progress = Callable[[float], None]  # told the fraction of the work that is done


@dataclass(frozen=True)
class Fit:
    """What an estimator concludes, beside its rows."""

    converged: bool = True
    iterations: int = 0
    cost: float | None = None
    delta: float | None = None
    warnings: tuple[str, ...] = ()
    unknowns: dict[str, tuple[float, float | None]] = field(default_factory=dict)  # value and sd, by name
    correlation: np.ndarray | None = None  # among the unknowns
    belief: Belief | None = None  # at the last row, where a forecast starts
    solver: str | None = None
    ipopt_iterations: int = 0
    log_likelihood: float | None = None
    errors: dict[str, float] = field(default_factory=dict)  # the sizes that were estimated, by dotted key


class NoOptions(Table):
    pass


class Estimator(ABC):
    """One method on one run. The constructor raises InputError, saying what is missing, where it does not apply."""

    Options: ClassVar[type[Table]] = NoOptions
    continuous: ClassVar[bool] = False  # it gives a trajectory, worth drawing between the samples
    honours: ClassVar[frozenset[str]] = frozenset()  # which of the `FEATURES`

    def __init__(self, formulation: Formulation, name: str) -> None:
        formulation = formulation if "sensors" in self.honours else without_errors(formulation)
        self.formulation, self.name = formulation, name
        self.process = Process(formulation)
        self.options: Any = self.Options.read(formulation.methods.get(name, {}), f"methods.{name}")

    @abstractmethod
    def reconstruct(self, evidence: Evidence, times: np.ndarray, progress: Progress) -> Columns:
        """Off-line: the rows at the sorted `times`, from all the evidence."""

    @abstractmethod
    def advance(self, evidence: Evidence, t: float, changed: float) -> Row:
        """On-line: the row at t, which never decreases, from evidence that ends at t.

        `changed` is the earliest time stamp of anything that is new or altered since the last call. The row may set
        `delta`, `iterations`, `converged` and `waiting`.
        """

    def catch_up(self, evidence: Evidence, times: np.ndarray, changed: float) -> list[Row]:
        """On-line and far behind: a row for each time. A method may let them all use the evidence up to the last."""
        return [self.advance(evidence.upto(t), t, t if k else changed) for k, t in enumerate(times.tolist())]

    @abstractmethod
    def fit(self) -> Fit:
        """The conclusions after the last call to `reconstruct` or `advance`."""


def stack(rows: Iterable[Row]) -> Columns:
    """Rows as columns, with NaN where a row lacks one."""
    rows = list(rows)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
