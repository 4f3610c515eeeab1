"""Parameters from many runs at once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fho.errors import InputError, SolveError
from fho.horizon import verdict
from fho.horizon.error_sizes import Learnt, learn_sizes, with_errors
from fho.horizon.joint import joint_problem
from fho.horizon.laplace import with_drift_integrated
from fho.horizon.likelihood import log_likelihood
from fho.horizon.rows import columns_at, final_belief, unfitted_columns
from fho.horizon.unlike_runs import disagreement
from fho.nlp.iterate import Iterate
from fho.nlp.outcome import Effort
from fho.nlp.profile import Profile, understated
from fho.nlp.profile import profile as profile_of
from fho.nlp.refinement import settled
from fho.nlp.solution import Solution, UnfinishedError
from fho.nlp.solve import solve
from fho.observers.estimator import Fit, Progress
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.quantities import Quantity
from fho.process.sizes import automatic, without_errors
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence
from fho.runs.listing import check_distinct
from fho.workflows.calibrated import calibrated, misfits, toml_text
from fho.workflows.estimate import drawn_times, result_of
from fho.workflows.loading import Batch, Case, FormulationSource, Runs, find_runs, load_cases, load_formulation
from fho.workflows.output import json_text, run_folders, write_files
from fho.workflows.parallel import check_workers, run_all
from fho.workflows.provenance import made_from
from fho.workflows.result import Result
from fho.workflows.run_table import RUNS_FILES, save_runs
from fho.workflows.summary import FORMAT, interval, scores

METHOD = "full-horizon"
OWN_FILES = ("calibrated.toml", *RUNS_FILES)


@dataclass(frozen=True, repr=False)
class Calibration:
    """`summary` is summary.json, and `runs` has each run's result under the name of its folder.

    `formulation` is calibrated.toml, ready for the next batch; it is None if the solve failed.
    """

    given: Formulation
    formulation: Formulation | None
    summary: dict[str, Any]
    runs: dict[str, Result]
    correlation: pd.DataFrame | None  # among the shared parameters
    profiles: dict[str, Profile]
    unread: dict[str, str] = field(default_factory=dict)  # the runs that were left out, each with the cause
    from_one_file: bool = False

    def __repr__(self) -> str:
        outcome = "converged" if self.summary["converged"] else "NOT converged"
        return f"<Calibration on {len(self.runs)} runs: {outcome}, {len(self.summary['warnings'])} warnings>"

    def save(self, folder: str | PathLike[str], report: bool = True) -> Path:
        """Write calibrated.toml, summary.json, report.html, runs.csv, runs.html and a subfolder for each run."""
        from fho.report.calibrate import render

        files = {"summary.json": json_text(self.summary), "report.html": None}
        if report:
            files["report.html"] = render(self.given, self.summary, self.correlation, self.profiles)
        if self.formulation is not None:  # a failure leaves an earlier calibration in place
            files["calibrated.toml"] = toml_text(self.formulation.content, self.given.origin, misfits(self.summary))
        outcomes = {result.run: result for result in self.runs.values()} | self.unread
        save_runs(folder, outcomes, report, self.from_one_file, "runs.html", reserved=OWN_FILES)
        return write_files(folder, files)


def calibrate(
    formulation: FormulationSource,
    runs: Runs,
    hold_out: Iterable[str] | str | None = (),
    profile: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """Fit one NLP to all the runs: shared parameters, and each run's initial state and `per_run` parameters.

    `profile` adds profile-likelihood intervals for the shared parameters, which `jobs` or a `scheduler` share out.
    A failed solve is marked in the summary.
    """
    check_workers(jobs, scheduler)
    given = load_formulation(formulation)
    named = find_runs(given, runs)
    if not named:
        raise InputError("calibrate needs at least one run.")
    check_distinct(list(named.values()))
    batch = load_cases(given, named, hold_out)
    if not (automatic(given) or any(parameter.estimated for parameter in given.parameters.values())):
        raise InputError(
            f"{given.origin}: no parameter has a guess, so there is nothing to calibrate. Give one a guess."
        )
    return calibrate_batch(given, batch, profile, jobs, scheduler, progress)


def calibrate_batch(
    given: Formulation,
    batch: Batch,
    profile: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Calibration:
    """`calibrate` on runs that have been read."""
    report = progress or (lambda _: None)
    names, cases = run_folders(batch.cases, OWN_FILES), [case.with_readings() for case in batch.cases.values()]
    shared, warnings = _shared(given, batch.cases)
    warnings = [*batch.warnings, *batch.left_out, *warnings]
    effort, share = Effort(), 0.3 if profile else 1.0
    evidence, ends = [case.evidence for case in cases], [float(case.times[-1]) for case in cases]
    estimates: verdict.Estimates = {name: (q.nominal, None) for name, q in shared.items()}
    correlation, profiles, failure = None, {}, ""
    with ENGINE_LOCK:
        try:
            with effort.within(given.estimator.time_limit * len(cases)):
                learnt = learn_sizes(evidence, ends, shared, effort, lambda x: report(share * x))
        except SolveError as error:
            failure, best = str(error), error.best if isinstance(error, UnfinishedError) else None
            learnt = Learnt({}, [], best)
            warnings.insert(0, verdict.unfinished(failure) if best else verdict.failure(failure, "the guesses"))
        sizes, doubts, solution = learnt
        fit = Fit(not failure, effort.total, solver=given.estimator.solver, ipopt_iterations=effort.ipopt, errors=sizes)
        probed = cache(partial(understated, solution)) if solution else None
        if solution is not None:
            estimates, matrix, unsure = verdict.unknowns(solution, range(len(shared)), probed=probed)
            correlation, warnings = pd.DataFrame(matrix, list(shared), list(shared)), unsure + warnings + doubts
        results = {name: _result(solution, k, cases[k], fit, probed) for k, name in enumerate(names)}
    if profile and solution is not None and not failure:
        work = partial(_profile, [with_errors(run, sizes) for run in evidence], ends, shared, solution.iterate.values)
        found = run_all(work, range(len(shared)), jobs, scheduler, lambda x: report(share + (1 - share) * x))
        profiles = dict(zip(shared, found, strict=True))
    likelihoods = [result.summary["log_likelihood"] for result in results.values()]
    parameters = {name: interval(given, name, *estimate) for name, estimate in estimates.items()}
    for name, found_profile in profiles.items():
        parameters[name] |= {"profile_lower": found_profile.lower, "profile_upper": found_profile.upper}
        warnings += _profile_warnings(name, found_profile)
    warnings += [f"{name}: {w}" for name, run in results.items() for w in run.summary["warnings"] if w not in warnings]
    if solution is not None and not failure and any(map(verdict.is_misfit, warnings)):
        warnings += disagreement(solution, list(shared))
    summary: dict[str, Any] = {
        "format": FORMAT,
        "method": METHOD,
        "online": False,
        "converged": not failure,
        "iterations": effort.total,
        "solver": fit.solver,
        "ipopt_iterations": effort.ipopt,
        "cost": solution.exact_cost if solution else None,
        "log_likelihood": None if None in likelihoods else sum(likelihoods),
        "errors": sizes,
        "delta": None,
        "warnings": warnings,
        "initial": {},
        "parameters": parameters,
        "measurements": scores(pd.concat([result.samples for result in results.values()]), given, cases[0].held_out),
        "made_from": made_from(given, *(case.run for case in cases)),
        "runs": {name: _own_part(result.summary, shared) for name, result in results.items()},
    }
    ready = None if failure else calibrated(given, summary, correlation)
    return Calibration(given, ready, summary, results, correlation, profiles, batch.unread, batch.from_one_file)


def _shared(given: Formulation, cases: Mapping[str, Case]) -> tuple[dict[str, Quantity], list[str]]:
    """The parameters that the runs share, with the formulation's priors, and a warning where a run states others."""
    shared: dict[str, Quantity] = {}
    warnings = []
    for name, parameter in given.parameters.items():
        own = {run: case.evidence.formulation.parameters[name] for run, case in cases.items()}
        own = {run: stated for run, stated in own.items() if stated.estimated and not stated.per_run}
        if own and parameter.estimated:
            shared[name] = parameter
            if differing := [run for run, stated in own.items() if stated != parameter]:
                warnings.append(
                    f"{name} is shared, so the formulation's guess, sd and bounds hold and not those in the run.toml "
                    f"or [runs] of {', '.join(differing)}. Give it per_run = true if the runs differ."
                )
    return shared, warnings


def _result(solution: Solution | None, run: int, case: Case, fit: Fit, probed: verdict.Probed | None) -> Result:
    times = drawn_times(case, case.times)
    if solution is None:
        process = Process(without_errors(case.evidence.formulation))
        fit = replace(fit, unknowns={x: (process.quantities[x].nominal, None) for x in process.unknowns})
        return result_of(case, METHOD, fit, unfitted_columns(process, case.evidence.schedule, times), times, case.times)
    unknowns, correlation, warnings = verdict.of_run(solution, run, probed=probed)
    fit = replace(
        fit,
        cost=solution.run_costs[run],
        log_likelihood=log_likelihood(solution, run),
        belief=final_belief(solution, run),
    )
    fit = replace(fit, warnings=tuple(warnings), unknowns=unknowns, correlation=correlation)
    return result_of(case, METHOD, fit, columns_at(solution, times, run), times, case.times)


def _own_part(summary: Mapping[str, Any], shared: Mapping[str, Quantity]) -> dict[str, Any]:
    own = {name: entry for name, entry in summary["parameters"].items() if name not in shared}
    return {
        "cost": summary["cost"],
        "log_likelihood": summary["log_likelihood"],
        "initial": summary["initial"],
        "parameters": own,
        "measurements": summary["measurements"],
    }


def _profile(
    runs: Sequence[Evidence], ends: Sequence[float], shared: Mapping[str, Quantity], values: np.ndarray, index: int
) -> Profile:
    """A solution does not travel between processes, so each finds it again from its values."""
    with ENGINE_LOCK:
        try:
            start, effort = settled(Iterate.at(*joint_problem(runs, ends, shared), values))[0], Effort()
            return profile_of(
                with_drift_integrated(solve(start, effort), effort), index, runs[0].formulation.estimator.z
            )
        except SolveError:
            return Profile(None, None, {}, complete=False)


def _profile_warnings(name: str, profile: Profile) -> list[str]:
    warnings = []
    if not profile.complete:
        warnings.append(f"The profile of {name} lacks an end, because a solve on the way failed. Give it min and max.")
    elif open_ends := [side for side, end in (("lower", profile.lower), ("upper", profile.upper)) if end is None]:
        warnings.append(f"The data set no {' or '.join(open_ends)} limit on {name}, whatever its sd suggests.")
    if profile.rises and min(profile.rises.values()) < -0.1:
        better = min(profile.rises, key=profile.rises.__getitem__)
        warnings.append(f"The profile found a better fit near {name} = {better:.4g}. Calibrate again with that guess.")
    return warnings
