"""From what a user passes to a checked formulation, named runs and the evidence of each."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.process.placeholder import RUN, has_placeholder
from fho.runs.cautions import cautions, mixed_units
from fho.runs.evidence import Evidence, request_for
from fho.runs.extracts import UNCALCULATED
from fho.runs.listing import NamedRun, has_runs, narrowed, no_such_run, runs_in, shared_clues, stands_alone
from fho.runs.reader import Export
from fho.runs.run import Run
from fho.runs.timing import list_headers
from fho.workflows.methods import check_methods
from fho.workflows.output import distinct_names
from fho.workflows.predicted import with_readings

FormulationSource = Formulation | str | PathLike[str] | Mapping[str, Any]
RunSource: TypeAlias = str | PathLike[str] | pd.DataFrame | NamedRun
Runs: TypeAlias = RunSource | Iterable[RunSource] | Mapping[str, RunSource]


def load_formulation(source: FormulationSource, *overlays: Mapping[str, Any] | None) -> Formulation:
    """Read a formulation from a TOML file or a dict, with any overlays merged over it in order."""
    layers = [overlay for overlay in overlays if overlay is not None]
    if isinstance(source, Formulation) and not layers:
        return source
    formulation = source.overlaid(*layers) if isinstance(source, Formulation) else Formulation.load(source, *layers)
    check_methods(formulation)
    if formulation.plant:
        formulation.true_process()
    for name in formulation.runs:
        check_methods(formulation.named(name))
    return formulation


def find_runs(
    formulation: FormulationSource, source: Runs, only: Iterable[str] | str | None = None
) -> dict[str, NamedRun]:
    """The runs in one or more files, folders or DataFrames, by name. Each goes wherever a run does.

    `[data] runs` narrows the list, and so does `only`, with names or patterns such as "B*".
    """
    given = load_formulation(formulation)
    if isinstance(source, Mapping):
        listed = [replace(one_run(given, run), name=str(name)) for name, run in source.items()]
    else:
        single = isinstance(source, str | pd.DataFrame) or not isinstance(source, Iterable)
        listed = _listed(given, [source] if single else list(source))  # type: ignore[arg-type]
    if only := held_out_names(only):
        names = [run.name for run in listed]
        listed, idle = narrowed(listed, only)
        for name in idle:
            raise InputError(no_such_run("--run", name, names))
    return {run.name: run for run in listed}


def _listed(given: Formulation, sources: list[Any]) -> list[NamedRun]:
    opened = [source if isinstance(source, NamedRun) else _opened(given, source) for source in sources]
    apart = any(not isinstance(x, NamedRun) and stands_alone(x[1], x[0]) for x in opened)
    runs, sought, warnings = list[NamedRun](), dict[tuple[str, ...], list[int]](), list[str]()
    for k, entry in enumerate(opened, start=1):
        if isinstance(entry, NamedRun):
            runs.append(entry)
            continue
        export, f = entry
        name = export.name if export.path else f"run-{k}"
        found = [NamedRun(name, export, export.name if export.name in f.runs and apart else None)]
        found = runs_in(f, export) if has_runs(f) and not apart else found
        sought.setdefault(f.data.runs, []).extend(range(len(runs), len(runs) + len(found)))
        runs += found
    if sought and has_placeholder(given.content):
        labels = {run.label.casefold(): run.label for run in runs if run.label}
        absent = [x for x, overlay in given.runs.items() if x.casefold() not in labels and overlay.keys() - {"plant"}]
        warnings += [no_such_run(f"[runs] has {list_headers(absent, 6)}", x, labels.values()) for x in absent[:1]]
    dropped = set[int]()
    for patterns, places in sought.items():
        among = [runs[k] for k in places]
        kept, idle = narrowed(among, patterns) if patterns else (among, [])
        warnings += [no_such_run("data.runs", pattern, [run.name for run in among]) for pattern in idle]
        dropped |= {id(run) for run in among} - {id(run) for run in kept}
    runs = [run for run in runs if id(run) not in dropped]
    if dropped and not runs:
        raise InputError(warnings[-1])
    counts = Counter(run.name for run in runs)
    names = distinct_names(_in_full(run) if counts[run.name] > 1 else run.name for run in runs)
    return [replace(x, name=name, warnings=(*x.warnings, *warnings)) for x, name in zip(runs, names, strict=True)]


def _opened(given: Formulation, source: Any) -> tuple[Export, Formulation]:
    if not isinstance(source, str | PathLike | pd.DataFrame):
        raise InputError(f"a run is a path or a DataFrame, not {type(source).__name__}.")
    formulation = _with_run_toml(given, None if isinstance(source, pd.DataFrame) else Path(source))
    return Export(source, shared=has_runs(formulation)), formulation


def _in_full(run: NamedRun) -> str:
    """Where names repeat: with that of its file, or of the folder that its files lie in."""
    if run.label is not None and run.label != run.export.name:
        return f"{run.export.name}-{run.name}"
    return run.name if run.export.path is None else f"{run.export.path.resolve().parent.name}-{run.name}"


def one_run(formulation: FormulationSource, source: RunSource, name: str | None = None) -> NamedRun:
    """The run of that name, or the only one that there is."""
    if isinstance(source, NamedRun):
        return source
    runs = find_runs(formulation, [source], name)
    if len(runs) > 1:
        raise InputError(
            f"{next(iter(runs.values())).export.name} holds {len(runs)} runs: {list_headers(list(runs), 12)}. "
            "Choose one with --run NAME, or in Python from fho.find_runs."
        )
    (run,) = runs.values()
    return run if run.label or run.export.path else replace(run, name=run.export.name)


def _with_run_toml(formulation: Formulation, path: Path | None) -> Formulation:
    own = formulation if path is None else formulation.for_run(path)
    check_methods(own)
    return own


def formulation_for(source: FormulationSource, run: RunSource, name: str | None = None) -> Formulation:
    """The formulation of one run: with its folder's run.toml, its `[runs.NAME]`, and `{run}` filled in.

    With a `name`, no table is read, so the run need not have begun.
    """
    given = load_formulation(source)
    if not isinstance(run, NamedRun):
        export, formulation = _opened(given, run)
        if name is not None and has_placeholder(formulation.content):
            run = NamedRun(name, export, name)
        else:
            run = one_run(given, run, name)
    formulation = _with_run_toml(given, run.export.path)
    if run.label is not None and not (run.label in formulation.runs or has_placeholder(formulation.content)):
        raise InputError(f"{formulation.origin}: it has neither {RUN} nor [runs.{run.label}] to pick that run out by.")
    if run.label is None and has_placeholder(formulation.content):
        raise InputError(f"{formulation.origin}: it has {RUN}, so find the runs of {run.name} with this formulation.")
    return formulation if run.label is None else _with_run_toml(formulation.named(run.label), None)


@dataclass(frozen=True)
class Case:
    """A run, as it is scored (`everything`) and as its estimator sees it (`evidence`)."""

    run: Run
    everything: Evidence
    evidence: Evidence
    held_out: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        """0 and each distinct sample time."""
        return np.union1d([0.0], self.everything.samples.t)

    def with_readings(self) -> "Case":
        """So that its result has a `fitted_sd` for every sample, whatever the measurement's expression."""
        formulation = with_readings(self.evidence.formulation, self.everything.formulation.measurements)
        return replace(self, evidence=replace(self.evidence, formulation=formulation))


def held_out_names(hold_out: Iterable[str] | str | None) -> tuple[str, ...]:
    return (hold_out,) if isinstance(hold_out, str) else tuple(hold_out or ())


def load_case(
    source: FormulationSource, run: RunSource, hold_out: Iterable[str] | str | None = (), online: bool = False
) -> Case:
    given = load_formulation(source)
    run = one_run(given, run)
    formulation = formulation_for(given, run)
    held_out = held_out_names(hold_out)
    formulation.without(held_out)  # a misspelt name is refused before the files are read
    if not formulation.measurements:
        raise InputError(f"{formulation.origin}: nothing is measured. Add a [measurements.NAME] table.")
    request = request_for(formulation)
    clues = request.clues if run.label is None else shared_clues(_with_run_toml(given, run.export.path))
    read = run.export.read(request, clues, run.name)
    return case_of(formulation, replace(read, warnings=(*run.warnings, *read.warnings)), held_out, online)


def case_of(formulation: Formulation, read: Run, held_out: tuple[str, ...], online: bool) -> Case:
    try:
        everything = Evidence.gather(formulation, read.columns)
    except InputError as error:
        raise InputError(f"{read.name}: {error}") from None
    if not len(everything.samples):
        whole = formulation.data.since is None and formulation.data.until is None
        keys = "data.start" if whole else "data.from and data.until"
        cause = _emptied(read) or f"Check the cells and {keys}."
        raise InputError(f"{read.name}: no measurement has a sample at or after t = 0. {cause}")
    for name, entry in formulation.inputs.items():
        if entry.column and entry.before is None and len(read.columns[entry.series].t) < 1 + entry.cumulative:
            cause = _emptied(read) or "Fill it in, or give before."
            raise InputError(f"{read.name}, column {entry.column}: too few values for inputs.{name}. {cause}")
    warnings = (*formulation.warnings, *read.warnings, *cautions(formulation, read))
    empty = [name for name, m in formulation.measurements.items() if not (read.columns[m.series].t >= 0).any()]
    # On-line, that a measurement will stay empty is not yet known.
    seen = formulation.without([*held_out, *([] if online else empty)])
    return Case(read, everything, Evidence.gather(seen, read.columns), held_out, warnings)


def _emptied(read: Run) -> str:
    """The reader's word on why a column that looks filled gave nothing."""
    return next((warning for warning in read.warnings if "no row has" in warning or UNCALCULATED in warning), "")


@dataclass(frozen=True)
class Batch:
    """Several runs, by name and in their order. `warnings` concern them together."""

    runs: dict[str, NamedRun]
    cases: dict[str, Case]
    unread: dict[str, str]  # the others, each with the cause
    warnings: tuple[str, ...]

    @property
    def from_one_file(self) -> bool:
        """Whether any was picked out of its files by `{run}` or `[runs]`."""
        return any(run.label is not None for run in self.runs.values())

    @property
    def left_out(self) -> list[str]:
        return [f"{name} was left out: {cause}" for name, cause in self.unread.items()]


def load_cases(
    source: FormulationSource, runs: Runs, hold_out: Iterable[str] | str | None = (), online: bool = False
) -> Batch:
    """Every run in whatever a user passes. One bad run of a file that holds several is recorded, and stops no other."""
    given, held_out = load_formulation(source), held_out_names(hold_out)
    named, cases, unread = find_runs(given, runs), {}, {}
    for name, run in named.items():
        try:
            cases[name] = load_case(given, run, held_out, online)
        except InputError as error:
            if run.label is None:
                raise
            unread[name] = str(error)
    if unread and not cases:
        raise InputError(next(iter(unread.values())))
    read = {name: (case.everything.formulation, case.run) for name, case in cases.items()}
    return Batch(named, cases, unread, tuple(mixed_units(read)))
