"""Simulation of a formulation's true process."""

from collections.abc import Iterator, Mapping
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
from fho.runs.evidence import request_for
from fho.runs.listing import has_runs
from fho.runs.run import Series
from fho.workflows.loading import Case, FormulationSource, RunSource, load_case, load_formulation
from fho.workflows.output import csv_text, write_files

SOLE_RUN = "A1"  # what `{run}` stands for where `[runs]` names none

Labels = tuple[tuple[str, object], ...]  # the cells that `where` asks of a row


class Simulation(NamedTuple):
    """`truth` is truth.csv, and `run` is run.csv: the noisy samples, ready for `fho.estimate`."""

    truth: pd.DataFrame
    run: pd.DataFrame

    def save(self, folder: str | PathLike[str]) -> Path:
        return write_files(folder, {"truth.csv": csv_text(self.truth), "run.csv": csv_text(self.run)})


def simulate(formulation: FormulationSource, seed: int | None = 0, like: RunSource | None = None) -> Simulation:
    """Simulate the formulation with its `[plant]` overlay. The same seed gives the same noise.

    With `like`, the sample times, inputs, withdrawals and boluses are that run's. Otherwise each of `[runs]` is
    simulated, into one table. Raises SolveError where the balances have no solution.
    """
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    given, random = load_formulation(formulation), np.random.default_rng(seed)
    case = None if like is None else load_case(given, like)
    planned = planned_runs(given) if case is None else [(case.run.name, case.everything.formulation)]
    truths, groups = [], dict[Labels, dict[str, Readings]]()
    for name, own in planned:
        truth, columns = draw_run(own, random, case)
        truths.append(truth)
        for labels, column, readings in _written(own, columns, labelled=has_runs(given)):
            group = groups.setdefault(labels, {})
            if column in group and not np.array_equal(group[column], readings):
                group = groups.setdefault((*labels, ("run", name)), {})
            group[column] = readings
        if len(planned) > 1:
            truth.insert(0, "run", name, allow_duplicates=True)
    tables = [_table(group).assign(**dict(labels)) for labels, group in groups.items()] or [_table({})]
    return Simulation(pd.concat(truths, ignore_index=True), pd.concat(tables, ignore_index=True))


def planned_runs(formulation: Formulation) -> list[tuple[str, Formulation]]:
    if not has_runs(formulation):
        return [("", formulation)]
    return [(name, formulation.named(name)) for name in formulation.runs or [SOLE_RUN]]


def draw_run(
    formulation: Formulation, random: np.random.Generator, like: Case | None = None
) -> tuple[pd.DataFrame, dict[str, Series]]:
    """The truth of one run, and its series as a reader would give them."""
    plant = formulation.true_process()
    if like is None:
        sampled, operations, spreads = sample_times(plant), _planned(plant), {}
    else:
        sampled, operations = {name: np.empty(0) for name in plant.measurements}, dict(like.everything.operations)
        sampled |= {name: x[0] for name, x in zip(formulation.measurements, like.everything.tracks, strict=True)}
        spreads = {name: like.run.columns[m.series] for name, m in formulation.measurements.items() if m.sd_column}
    with ENGINE_LOCK:
        experiment = run_experiment(plant, make_schedule(plant, operations), sampled, random)
    columns = {}
    for name, (t, values) in experiment.samples.items():
        true, spread = plant.measurements[name], np.zeros(len(t))
        stated, values = formulation.measurements.get(name, true), values / true.scale
        if name in spreads and len(t):
            spread = np.interp(t, spreads[name].t, spreads[name].spread)
            noise = spread * random.normal(size=len(t))
            values = values * np.exp(noise) if true.lognormal else values + noise
        elif stated.sd_column and not (stated.sd or stated.relative_sd):
            spread = experiment.sds[name] / (1.0 if true.lognormal else abs(true.scale))
            if not spread.all():
                raise InputError(
                    f"{plant.origin}: measurements.{name} has its sds in a column, and a simulation has no run. Give "
                    f"the true one as plant.measurements.{name}.sd, or take them from a run with --like."
                )
        columns[stated.series] = Series(t, values, spread)
    for name, entry in formulation.inputs.items():
        if entry.column and (given := plant.inputs[name]).times:
            operations[entry.series] = np.array(given.times), np.array(given.values)
    columns |= {name: Series(t, values, np.zeros(len(t))) for name, (t, values) in operations.items()}
    return pd.DataFrame(experiment.truth), columns


def _written(
    formulation: Formulation, columns: Mapping[str, Series], labelled: bool
) -> Iterator[tuple[Labels, str, Readings]]:
    """Each series under its column, on rows that its `where` will find."""
    request = request_for(formulation)
    for name, series in columns.items():
        selection = request.selection(name)
        where = {**(request.where if labelled else {}), **selection.where}
        labels = tuple((key, x[0] if isinstance(x, tuple) else x) for key, x in where.items())
        yield labels, selection.column if selection.block is None else name, (series.t, series.values)
        if selection.sd_column:
            yield labels, selection.sd_column, (series.t, series.spread)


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
