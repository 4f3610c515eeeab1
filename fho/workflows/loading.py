"""From what a user passes to a checked formulation and the evidence of a run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.runs.evidence import Evidence, request_for
from fho.runs.reader import read_run
from fho.runs.run import Run
from fho.workflows.methods import check_methods

FormulationSource = Formulation | str | PathLike[str] | Mapping[str, Any]
RunSource: TypeAlias = str | PathLike[str] | pd.DataFrame


def load_formulation(source: FormulationSource, *overlays: Mapping[str, Any] | None) -> Formulation:
    """Read a formulation from a TOML file or a dict, with any overlays merged over it in order."""
    layers = [overlay for overlay in overlays if overlay is not None]
    if isinstance(source, Formulation) and not layers:
        return source
    formulation = source.overlaid(*layers) if isinstance(source, Formulation) else Formulation.load(source, *layers)
    check_methods(formulation)
    if formulation.plant:
        formulation.true_process()
    return formulation


def formulation_for(source: FormulationSource, run: RunSource) -> Formulation:
    """The formulation with the run's own run.toml, if it is a folder that has one."""
    if not isinstance(run, str | PathLike | pd.DataFrame):
        raise InputError(f"a run is a path or a DataFrame, not {type(run).__name__}.")
    formulation = load_formulation(source)
    if not isinstance(run, pd.DataFrame):
        formulation = formulation.for_run(Path(run))
        check_methods(formulation)
    return formulation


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


def held_out_names(hold_out: Iterable[str] | str | None) -> tuple[str, ...]:
    return (hold_out,) if isinstance(hold_out, str) else tuple(hold_out or ())


def load_case(
    source: FormulationSource, run: RunSource, hold_out: Iterable[str] | str | None = (), online: bool = False
) -> Case:
    formulation = formulation_for(source, run)
    held_out = held_out_names(hold_out)
    formulation.without(held_out)  # a misspelt name is refused before the files are read
    if not formulation.measurements:
        raise InputError(f"{formulation.origin}: nothing is measured. Add a [measurements.NAME] table.")
    read = read_run(run, request_for(formulation))
    everything = Evidence.gather(formulation, read.columns)
    if not len(everything.samples):
        raise InputError(f"{read.name}: no measurement has a sample at or after t = 0. Check the cells and data.start.")
    warnings, empty = list(read.warnings), []
    for name, measurement in formulation.measurements.items():
        t = read.columns[measurement.column].t
        if early := int((t < 0).sum()):
            warnings.append(f"{name}: {early} of its {len(t)} samples came before t = 0, and did not count.")
        if early == len(t):
            warnings.append(f"{name} has no samples in this run.")
            empty.append(name)
    for name, entry in formulation.inputs.items():
        if entry.column and len(read.columns[entry.column].t) < 1 + entry.cumulative:
            raise InputError(f"{read.name}, column {entry.column}: too few values for inputs.{name}. Fill it in.")
    # On-line, that a measurement will stay empty is not yet known.
    seen = formulation.without([*held_out, *([] if online else empty)])
    return Case(read, everything, Evidence.gather(seen, read.columns), held_out, tuple(warnings))
