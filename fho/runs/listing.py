"""The runs that a file or a folder holds, by name."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from fho.errors import InputError, suggest
from fho.process.formulation import Formulation
from fho.process.placeholder import RUN, columns_named, has_placeholder, says_where_to_look
from fho.runs.discovery import run_names
from fho.runs.evidence import request_for
from fho.runs.reader import Export
from fho.runs.run import Clues


@dataclass(frozen=True, repr=False)
class NamedRun:
    """One run of a file, a folder or a DataFrame. It goes wherever a run does."""

    name: str
    export: Export
    label: str | None = None  # its name in `{run}` and `[runs]`; None where the files are one run as they stand
    warnings: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return f"<Run {self.name}{f' of {self.export.name}' if self.export.name != self.name else ''}>"


def has_runs(formulation: Formulation) -> bool:
    return bool(formulation.runs) or has_placeholder(formulation.content)


def shared_clues(formulation: Formulation) -> Clues:
    """The same for every run, so that a file is split into tables once."""
    clues, overlays = request_for(formulation).clues, formulation.runs.values()
    names = [*clues.names, *(name for overlay in overlays for name in columns_named(overlay) if name != RUN)]
    by_block = clues.by_block or "'block':" in str(formulation.runs)
    return replace(clues, names=tuple(dict.fromkeys(names)), by_block=by_block)


def stands_alone(formulation: Formulation, source: Export) -> bool:
    """Whether `[runs]` holds the settings of this very file or folder, and not a way to pick runs out of it."""
    own = formulation.runs.get(source.name)
    return own is not None and not says_where_to_look(own) and not has_placeholder(formulation.content)


def runs_in(formulation: Formulation, export: Export) -> list[NamedRun]:
    if has_placeholder(formulation.content):
        labels = run_names(export, request_for(formulation), shared_clues(formulation))
    else:
        labels = list(formulation.runs)
    return [NamedRun(label, export, label) for label in labels]


def narrowed(runs: Sequence[NamedRun], patterns: Iterable[str]) -> tuple[list[NamedRun], list[str]]:
    """The runs that any of the names or patterns fits, and those of them that fit none."""
    chosen, idle = set[int](), []
    for pattern in patterns:
        spellings = [{run.name, run.label or run.name} for run in runs]
        fits = [k for k, own in enumerate(spellings) if pattern in own]
        fits = fits or [k for k, own in enumerate(spellings) if any(_fits(x, pattern) for x in own)]
        chosen.update(fits)
        idle += [] if fits else [pattern]
    return [run for k, run in enumerate(runs) if k in chosen], idle


def _fits(name: str, pattern: str) -> bool:
    return name.casefold() == pattern.casefold() or fnmatchcase(name.casefold(), pattern.casefold())


def no_such_run(key: str, name: str, names: Collection[str]) -> str:
    return f'{key}: there is no run "{name}". {suggest(name, names)}'


def check_distinct(runs: Sequence[NamedRun]) -> None:
    seen: set[tuple[str, str | None]] = set()
    for run in runs:
        key = os.path.realpath(run.export.path or ""), run.label
        if run.export.path is not None and key in seen:
            which = f"run {run.label}" if run.label else "the run"
            raise InputError(f"{key[0]}: {which} is given twice, and would count twice. Give it once.")
        seen |= {key} if run.export.path is not None else set()
