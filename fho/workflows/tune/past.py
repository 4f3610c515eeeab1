"""A finished run that has been read, and can be set beside any formulation on a machine that lacks its files."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fho.process.formulation import Formulation
from fho.process.overlays import merge, read_toml
from fho.runs.listing import NamedRun
from fho.runs.run import Run
from fho.workflows.loading import Case, case_of

Content = Mapping[str, Any]  # the tables of a formulation


@dataclass(frozen=True)
class PastRun:
    name: str
    label: str | None  # what picks it out of its files
    overlay: Content  # its folder's run.toml
    read: Run

    @classmethod
    def of(cls, run: NamedRun, case: Case) -> "PastRun":
        own = run.export.path and run.export.path / "run.toml"
        return cls(run.name, run.label, read_toml(own) if own and own.is_file() else {}, case.run)

    def formulation(self, content: Content) -> Formulation:
        """As `fho estimate` would make it from a file with this content."""
        formulation = Formulation.load(merge(content, self.overlay))
        return formulation if self.label is None else formulation.named(self.label)

    def case(self, content: Content, held_out: tuple[str, ...] = ()) -> Case:
        return case_of(self.formulation(content), self.read, held_out, online=bool(held_out))
