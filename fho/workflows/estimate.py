"""Estimation on a finished run."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fho.errors import InputError, SolveError
from fho.observers.estimator import Fit, Progress, stack
from fho.process.simulation import grid
from fho.process.symbolic import ENGINE_LOCK
from fho.process.uncertainty import Columns
from fho.workflows.loading import Case, FormulationSource, Runs, RunSource, load_case, load_cases
from fho.workflows.methods import make_estimator
from fho.workflows.online.tracker import Tracker
from fho.workflows.parallel import DIED, run_all
from fho.workflows.predicted import without_readings
from fho.workflows.result import Result, correlation_table
from fho.workflows.run_table import save_runs
from fho.workflows.summary import fitted_samples, held_out_misses, summarise

DRAWN_POINTS = 200


def estimate(
    formulation: FormulationSource,
    run: RunSource,
    method: str | None = None,
    online: bool = False,
    hold_out: Iterable[str] | str | None = (),
    every: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the states and parameters of a run, which is a path, a DataFrame or one of `find_runs`.

    Off-line, every row uses all the data; `online`, the row at t uses the data up to t. Measurements in `hold_out`
    are kept from the estimator and scored. `every` adds rows on a grid. A failed solve is marked in the summary.
    """
    return estimate_case(load_case(formulation, run, hold_out, online), method, online, every, progress)


@dataclass(frozen=True)
class Estimates(Sequence[Result]):
    """The results of several runs. `outcomes` also has, by its name, the reason why any run has none."""

    outcomes: dict[str, Result | str]
    warnings: tuple[str, ...]  # of the runs together
    from_one_file: bool

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: Any) -> Any:
        return self._results[index]

    @cached_property
    def _results(self) -> list[Result]:
        return [outcome for outcome in self.outcomes.values() if isinstance(outcome, Result)]

    def with_clock(self) -> "Estimates":
        return replace(
            self, outcomes={k: x if isinstance(x, str) else x.with_clock() for k, x in self.outcomes.items()}
        )

    def save(self, folder: str | PathLike[str], report: bool = True) -> Path:
        """One run goes in the folder itself. Several get a subfolder each, runs.csv and an overview."""
        if len(self.outcomes) == 1:
            return self[0].save(folder, report)
        return save_runs(folder, self.outcomes, report, self.from_one_file, warnings=self.warnings)


def estimate_many(
    formulation: FormulationSource,
    runs: Runs,
    method: str | None = None,
    online: bool = False,
    hold_out: Iterable[str] | str | None = (),
    every: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Estimates:
    """`estimate` for each run. All are read first, so that bad input is refused before any work.

    Of the runs that share a file, one that cannot be read or estimated is recorded, unless none can.
    """
    batch = load_cases(formulation, runs, hold_out, online)
    cases, work = list(batch.cases.values()), partial(estimate_case, method=method, online=online, every=every)
    done: Sequence[Result | str]
    if len(batch.runs) == 1 and scheduler is None:
        done = [work(cases[0], progress=progress)]
    elif batch.from_one_file:
        done = run_all(partial(_recorded, work), cases, jobs, scheduler, progress, lambda _: f"Lost: {DIED}.")
    else:
        done = run_all(work, cases, jobs, scheduler, progress)
    if done and all(isinstance(outcome, str) for outcome in done):
        raise InputError(done[0])
    outcomes = dict(zip(batch.cases, done, strict=True)) | batch.unread
    return Estimates({name: outcomes[name] for name in batch.runs}, batch.warnings, batch.from_one_file)


def _recorded(work: Callable[[Case], Result], case: Case) -> Result | str:
    try:
        return work(case)
    except Exception as error:  # whatever went wrong, the other runs are still worth having
        return str(error) if isinstance(error, InputError | SolveError) else f"{type(error).__name__}: {error}"


def estimate_case(
    case: Case, method: str | None, online: bool, every: float | None = None, progress: Progress | None = None
) -> Result:
    evidence, times = case.with_readings().evidence, case.times
    progress = progress or (lambda _: None)
    if every is not None:
        times = _with_grid(times, grid(0.0, times[-1], every, "every"))
    with ENGINE_LOCK:
        estimator = make_estimator(evidence.formulation, method)
        if online:
            tracker, rows = Tracker(estimator), []
            for k, t in enumerate(times.tolist()):
                rows.append(tracker.advance(evidence.upto(t), t, changed=t))
                progress((k + 1) / len(times))
            return result_of(case, estimator.name, tracker.fit(), stack(rows), times, times, online=True)
        computed = drawn_times(case, times) if estimator.continuous else times
        columns = estimator.reconstruct(evidence, computed, progress)
        return result_of(case, estimator.name, estimator.fit(), columns, computed, times)


def drawn_times(case: Case, times: np.ndarray) -> np.ndarray:
    """These, and enough others for a smooth curve with a step at each event."""
    events = case.evidence.schedule.event_times
    drawn = np.r_[np.linspace(0, times[-1], DRAWN_POINTS), events, events + 1e-6 * times[-1]]
    return np.union1d(times, drawn[drawn <= times[-1]])


def result_of(
    case: Case, method: str, fit: Fit, columns: Columns, computed: np.ndarray, times: np.ndarray, online: bool = False
) -> Result:
    """`columns` are at the `computed` times. Those that are not among `times` serve only to draw."""
    table, formulation = pd.DataFrame({"t": computed, **columns}), case.everything.formulation
    states = table.iloc[computed.searchsorted(times)].reset_index(drop=True)
    samples = fitted_samples(case.everything, states, fit, case.held_out)
    warnings = [*(held_out_misses(formulation, samples) if case.held_out else []), *case.warnings]
    summary = summarise(formulation, method, online, fit, samples, case.held_out, warnings, case.run)
    curves = None if computed is times else without_readings(table)
    return Result(
        formulation, case.run.name, without_readings(states), summary, samples, correlation_table(fit), curves,
        belief=fit.belief, schedule=case.evidence.schedule,
    )  # fmt: skip


def _with_grid(times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A grid point that differs from a sample time by round-off alone is that sample time."""
    nearest = times[np.minimum(times.searchsorted(points * (1 - 1e-11)), len(times) - 1)]
    return np.union1d(times, points[np.abs(nearest - points) > 1e-11 * points])
