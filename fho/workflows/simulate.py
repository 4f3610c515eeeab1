"""Simulation of a formulation's true process."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.process.schedule import Readings, make_schedule, schedule_columns
from fho.process.simulation import run_experiment, sample_times
from fho.process.symbolic import ENGINE_LOCK
from fho.workflows.loading import FormulationSource, RunSource, load_case, load_formulation
from fho.workflows.output import csv_text, write_files


class Simulation(NamedTuple):
    """`truth` is truth.csv, and `run` is run.csv: the noisy samples, ready for `fho.estimate`."""

    truth: pd.DataFrame
    run: pd.DataFrame

    def save(self, folder: str | PathLike[str]) -> Path:
        return write_files(folder, {"truth.csv": csv_text(self.truth), "run.csv": csv_text(self.run)})


def simulate(formulation: FormulationSource, seed: int | None = 0, like: RunSource | None = None) -> Simulation:
    """Simulate the formulation with its `[plant]` overlay. The same seed gives the same noise.

    With `like`, the sample times, inputs, withdrawals and boluses are that run's. Raises SolveError where the
    balances have no solution.
    """
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    operations: Mapping[str, Readings] = {}
    if like is None:
        formulation = load_formulation(formulation)
        plant = formulation.true_process()
        sampled = sample_times(plant)
        operations = _planned(plant)
    else:
        evidence = load_case(formulation, like).everything
        formulation, plant, operations = evidence.formulation, evidence.formulation.true_process(), evidence.operations
        sampled = {name: np.empty(0) for name in plant.measurements}
        sampled |= {name: track[0] for name, track in zip(formulation.measurements, evidence.tracks, strict=True)}
    with ENGINE_LOCK:
        experiment = run_experiment(plant, make_schedule(plant, operations), sampled, np.random.default_rng(seed))
    columns = {plant.measurements[name].column: samples for name, samples in experiment.samples.items()}
    for name, entry in formulation.inputs.items():
        if entry.column and (true := plant.inputs[name]).times:
            columns[entry.column] = np.array(true.times), np.array(true.values)
    return Simulation(pd.DataFrame(experiment.truth), _table(columns | dict(operations)))


def _planned(plant: Formulation) -> dict[str, Readings]:
    """The withdrawals and boluses of `[simulation.events]`."""
    for name, entry in plant.inputs.items():
        if entry.column:
            raise InputError(
                f"{plant.origin}: inputs.{name} comes from a column, and a simulation has no run. Give times and "
                f"values under [plant.inputs.{name}], or take them from a run with --like."
            )
    events = plant.simulation.events
    planned = {
        column: np.array(sorted(events.get(column, ()))).reshape(-1, 2).T for column in schedule_columns(plant).values()
    }
    return {column: (t, volumes) for column, (t, volumes) in planned.items()}


def _table(columns: Mapping[str, Readings]) -> pd.DataFrame:
    """One row per time, or more where a column has several values there."""
    series = {}
    for name, (t, values) in columns.items():
        series[name] = pd.Series(values, pd.MultiIndex.from_arrays([t, np.arange(len(t)) - t.searchsorted(t)]), float)
    return (
        pd.DataFrame(series).sort_index().droplevel(1).rename_axis("t").reset_index()
        if series
        else pd.DataFrame({"t": []})
    )
