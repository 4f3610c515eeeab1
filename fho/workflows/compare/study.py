"""Several methods on the same runs, scored and ranked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from fho.errors import InputError
from fho.observers.estimator import Progress
from fho.process.formulation import Formulation
from fho.process.symbolic import ENGINE_LOCK
from fho.report.study import Study, Trajectories
from fho.workflows.compare.ranking import rank
from fho.workflows.compare.scoring import METRICS, plant_variables, tiers
from fho.workflows.compare.trials import Attempt, Replicate, Trial, lost_trial, run_trial
from fho.workflows.loading import Case, FormulationSource, Runs, find_runs, held_out_names, load_cases, load_formulation
from fho.workflows.methods import METHODS, make_estimator, method_class
from fho.workflows.output import csv_text, write_files
from fho.workflows.parallel import check_workers, run_all

MAX_REPLICATES = 100_000
DRAWN_RUNS = 6  # real ones; of replicates, the first is drawn
TOO_FEW_COVERED = 0.7  # of the share of points that a band should hold
FEW = 16  # replicates, up to which each method is a task of its own. Beyond it, they share one simulation


@dataclass(frozen=True, repr=False)
class Comparison(Study):
    """`scores` is scores.csv and `ranking` is ranking.csv."""

    def __repr__(self) -> str:
        counts = f"{len(self.skipped)} skipped, {len(self.failures)} failures"
        return f"<Comparison on {', '.join(self.ranked_on)}: {counts}>\n{self.ranking.to_string(index=False)}"

    def save(self, folder: str | PathLike[str], report: bool = True) -> Path:
        """Write scores.csv, ranking.csv, report.html and, if there are any, failures.csv."""
        from fho.report.compare import render

        files = {
            "scores.csv": csv_text(self.scores),
            "ranking.csv": csv_text(self.ranking),
            "failures.csv": csv_text(self.failures) if len(self.failures) else None,
            "report.html": render(self) if report else None,
        }
        return write_files(folder, files)


@dataclass(frozen=True)
class _Ground:
    """What the methods are tried on."""

    sources: dict[str, Case | Replicate]  # by the name of the run
    cases: dict[str, Case]  # those at hand, which tell whether a method applies
    variables: tuple[str, ...]
    tiers: list[list[str]]
    warnings: tuple[str, ...]


def compare(
    formulation: FormulationSource,
    runs: Runs | None = None,
    methods: Iterable[str] | str | None = None,
    hold_out: Iterable[str] | str | None = (),
    replicates: int = 1,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    online: bool = True,
    progress: Progress | None = None,
) -> Comparison:
    """Score methods on the held-out measurements of runs or, with no runs, against the simulated `[plant]`.

    Replicate k is `fho.simulate(formulation, seed + k)` for every method. With no `methods`, all that apply are run.
    A failure is recorded in the result and does not end the study.
    """
    check_workers(jobs, scheduler)
    named, loaded = _named(methods), load_formulation(formulation)
    held_out = tuple(dict.fromkeys(held_out_names(hold_out)))
    real = {} if runs is None else find_runs(loaded, runs)
    if not isinstance(replicates, Integral) or not 1 <= replicates <= MAX_REPLICATES:
        raise InputError(f"replicates must be a whole number from 1 to {MAX_REPLICATES}, not {replicates!r}.")
    if real and replicates > 1:
        raise InputError("replicates are noise draws of the simulated [plant]. Leave out either them or the runs.")
    ground = _real(loaded, real, held_out, online) if real else _simulated(loaded, held_out, replicates, seed, online)
    chosen, skipped = _applicable(named, ground.cases)
    groups = [(method,) for method in chosen] if real or replicates <= FEW else [chosen]
    trials = [
        Trial(run, source, group, ground.variables, bool(online), drawn=k < (DRAWN_RUNS if real else 1))
        for k, (run, source) in enumerate(ground.sources.items())
        for group in groups
    ]
    attempts = [x for done in run_all(run_trial, trials, jobs, scheduler, progress, lost_trial) for x in done]
    attempts.sort(key=lambda attempt: chosen.index(attempt.method))
    scores = _scores(attempts, ground.variables)
    ranking, ranked_on = rank(scores, ground.tiers, loaded.estimator.confidence)
    failed = [(x.method, x.run, x.failure) for x in attempts if x.failure is not None]
    failures = pd.DataFrame(failed, columns=["method", "run", "reason"])
    warnings = (*ground.warnings, *_caveats(scores, ranking, ranked_on, loaded.estimator.confidence))
    return Comparison(
        loaded, not real, bool(online), scores, ranking, ranked_on, skipped, failures, warnings, _trajectories(attempts)
    )


def _named(methods: Iterable[str] | str | None) -> tuple[str, ...] | None:
    if methods is None:
        return None
    listed = methods.split(",") if isinstance(methods, str) else methods
    names = tuple(dict.fromkeys(filter(None, (str(name).strip() for name in listed))))
    if not names:
        raise InputError(f"methods is empty. Leave it out to run all that apply, or choose from: {', '.join(METHODS)}.")
    for name in names:
        method_class(name, "methods")
    return names


def _real(formulation: Formulation, runs: Runs, held_out: tuple[str, ...], online: bool) -> _Ground:
    if not held_out:
        raise InputError(
            "a real run has no truth to score against. Keep a measurement back with --hold-out NAME (one of "
            f"{', '.join(formulation.measurements)}), or leave out the runs to compare on the simulated [plant]."
        )
    batch = load_cases(formulation, runs, held_out, online)
    cases, loaded = batch.cases, batch.cases.values()
    for name in held_out:
        channels = [(case.everything, list(case.everything.formulation.measurements).index(name)) for case in loaded]
        if not any((everything.samples.channel == channel).any() for everything, channel in channels):
            raise InputError(f"{name} has no samples in any run, so it cannot score a method. Hold out another.")
    own = [f"{run}: {warning}" for run, case in cases.items() for warning in case.warnings]
    return _Ground(dict(cases), cases, held_out, [list(held_out)], (*batch.warnings, *batch.left_out, *own))


def _simulated(formulation: Formulation, held_out: tuple[str, ...], count: int, seed: int, online: bool) -> _Ground:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    case, truth = Replicate(formulation, seed, held_out).draw(online)
    variables = plant_variables(formulation, truth)
    sources: dict[str, Case | Replicate] = {
        f"seed-{k}": Replicate(formulation, k, held_out) for k in range(seed, seed + count)
    }
    flattered = (
        "There is no [plant], so the truth is the formulation at its guesses. That flatters model-based methods."
    )
    warnings = case.warnings + (() if formulation.plant else (flattered,))
    return _Ground(sources, {f"seed-{seed}": case}, variables, tiers(case.evidence.formulation, variables), warnings)


def _applicable(named: tuple[str, ...] | None, cases: dict[str, Case]) -> tuple[tuple[str, ...], dict[str, str]]:
    """The methods to run, and why not the others. One that suits only some of the runs fails on the rest."""
    skipped = {}
    for method in named or METHODS:
        reasons = [_objection(case.evidence.formulation, method) for case in cases.values()]
        if all(reasons):
            if named:
                raise InputError(reasons[0] if method in reasons[0] else f"{method}: {reasons[0]}")
            skipped[method] = reasons[0]
    if len(skipped) == len(METHODS):
        raise InputError("\n  ".join(["no method applies.", *dict.fromkeys(skipped.values())]))
    return tuple(method for method in named or METHODS if method not in skipped), skipped


def _objection(formulation: Formulation, method: str) -> str:
    try:
        with ENGINE_LOCK:
            make_estimator(formulation, method)
    except Exception as error:  # any other fault comes again in the study, where it is recorded
        return str(error) if isinstance(error, InputError) else ""
    return ""


def _scores(attempts: Sequence[Attempt], variables: Sequence[str]) -> pd.DataFrame:
    rows = [(x.method, x.run, x.seconds, x.failure is None, x.failed_steps) for x in attempts]
    table = pd.DataFrame(rows, columns=["method", "run", "seconds", "converged", "failed_steps"])
    table = table.loc[table.index.repeat(len(variables))].reset_index(drop=True)
    table["variable"] = list(variables) * len(attempts)
    table[list(METRICS)] = np.concatenate([attempt.metrics for attempt in attempts])
    first = ["method", "run", "variable", "rmse", "itae", "coverage", "seconds"]
    return table[[*first, "relative_rmse", "scored", "converged", "failed_steps"]]


def _caveats(scores: pd.DataFrame, ranking: pd.DataFrame, ranked_on: Sequence[str], confidence: float) -> list[str]:
    steps = scores.drop_duplicates(["method", "run"]).groupby("method", sort=False)["failed_steps"].sum()
    caveats = [
        f"{name}: {n} on-line steps failed, and their predictions were scored." for name, n in steps.items() if n
    ]
    lacking = ranking[ranking["rank"].isna() & (2 * ranking["failures"] < ranking["runs"])]["method"]
    if len(lacking):
        wanted = ", ".join(ranked_on) or "any variable that is not 0 throughout"
        caveats.append(f"Not ranked, for lack of estimates of {wanted}: {', '.join(lacking)}.")
    narrow = ranking[ranking["coverage"] < TOO_FEW_COVERED * confidence]["method"]
    if len(narrow):
        caveats.append(
            f"The {100 * confidence:g} % bands hold far fewer points than that, so do not rely on the error bars of: "
            f"{', '.join(narrow)}. Check the model and the sds, or add drift."
        )
    return caveats


def _trajectories(attempts: Iterable[Attempt]) -> dict[str, dict[str, Trajectories]]:
    runs: dict[str, dict[str, Trajectories]] = {}
    for attempt in attempts:
        for name, (reference, estimate) in attempt.curves.items():
            drawn = runs.setdefault(attempt.run, {}).setdefault(name, Trajectories(reference, {}))
            drawn.estimates[attempt.method] = estimate
    return runs
