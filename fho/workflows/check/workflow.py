"""A look at a formulation and a run before an estimate, or after one that failed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fho.errors import InputError, SolveError
from fho.horizon import verdict
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.learning import Learning
from fho.nlp.iterate import Iterate
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.invariants import Partition
from fho.process.schedule import make_schedule
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.timing import list_headers
from fho.workflows.check.breakdown import breakdown
from fho.workflows.check.diagnostics import model_report
from fho.workflows.check.equations import balances
from fho.workflows.check.hazards import hazards
from fho.workflows.check.identifiability import identifiability
from fho.workflows.check.repairs import repairs
from fho.workflows.check.text import Check
from fho.workflows.compare.trials import Replicate
from fho.workflows.loading import Batch, Case, FormulationSource, Runs, held_out_names, load_cases, load_formulation
from fho.workflows.methods import METHODS, make_estimator

FITTED_BY = "full-horizon"
LISTED_RUNS = 400
FIT_SHARE, ANALYSED_SHARE = 0.4, 0.6  # of the progress bar, after the fit and after its analysis


def check(
    formulation: FormulationSource,
    run: Runs | None = None,
    hold_out: Iterable[str] | str | None = (),
    progress: Progress | None = None,
) -> Check:
    """How the files are read, what the equations are, which methods apply, and what the samples can determine.

    With no run, the samples are those of `fho.simulate`, if there is a `[simulation]`. A formulation or a file that
    cannot be read raises InputError. Whatever goes wrong later is among the result's `problems`. Of several runs, all
    are read and the first is examined.
    """
    held_out = held_out_names(hold_out)
    loaded, case, failure = load_formulation(formulation), None, None
    seen = loaded.without(held_out)
    with ENGINE_LOCK:
        if run is not None:
            batch = load_cases(loaded, run, held_out)
            if not batch.cases:
                raise InputError("the list of runs is empty. Give one, or None to check against the [simulation].")
            case = next(iter(batch.cases.values()))
            files = (*_listed(batch), *case.run.readings)
        elif loaded.simulation.until and seen.measurements:
            files = ("No run was given, so the samples are simulated as [simulation] says, with seed 0.",)
            try:
                case = Replicate(loaded, 0, held_out).draw(online=False)[0]
            except (InputError, SolveError) as error:
                failure = error
        else:
            files = ("No run was given, and there is no [simulation] of measurements to stand in for one.",)
        found = _described(case.evidence.formulation if case else seen, case, files)
        found = _with_others(found, batch) if run is not None else found
        if failure:
            found = _troubled(found, f"The simulation failed: {failure}", failed=isinstance(failure, SolveError))
        try:
            return _fitted(found, case, progress or (lambda _: None)) if case else _unsampled(found, seen)
        except InputError as error:  # such as a withdrawal that empties the reactor
            return _troubled(found, str(error), failed=True)


def _listed(batch: Batch) -> list[str]:
    if len(batch.runs) == 1:
        return []
    examined = f"All were read, and what follows is of {next(iter(batch.cases))}. Examine another with --run NAME."
    return [f"{len(batch.runs)} runs: {list_headers(list(batch.runs), LISTED_RUNS)}.", examined]


def _with_others(found: Check, batch: Batch) -> Check:
    """With what reading the other runs showed."""
    concerned: dict[str, list[str]] = {}
    for name, case in batch.cases.items():
        for warning in (warning for warning in case.warnings if warning not in found.warnings):
            concerned.setdefault(warning, []).append(name)
    others = [f"{list_headers(names, 4)}: {warning}" for warning, names in concerned.items()]
    unread = [f"{name} cannot be read: {cause}" for name, cause in batch.unread.items()]
    warnings, problems = (*found.warnings, *batch.warnings, *others), (*found.problems, *unread)
    return replace(found, runs=tuple(batch.runs), warnings=warnings, problems=problems)


def _troubled(found: Check, problem: str, failed: bool = False) -> Check:
    problems = dict.fromkeys([*found.problems, problem.removesuffix(".") + "."])
    return replace(found, problems=tuple(problems), converged=False if failed else found.converged)


def _described(f: Formulation, case: Case | None, files: tuple[str, ...]) -> Check:
    """All that needs no trajectory."""
    refused = {}
    for method in METHODS:
        try:
            make_estimator(f, method)
        except InputError as error:
            refused[method] = str(error)
    invariants, note = _invariants(Process(f))
    why_not = "the fit could not be made" if case else "that needs a run, or a [simulation] that works"
    if FITTED_BY in refused:
        why_not = f"that needs a fit by {FITTED_BY}, which does not apply"
    counts = np.bincount(case.evidence.samples.channel, minlength=len(f.measurements)).tolist() if case else []
    return Check(
        title=f.name or f.origin,
        files=files,
        samples=dict(zip(f.measurements, counts, strict=False)),
        balances=balances(f),
        invariants=invariants,
        methods=tuple(method for method in METHODS if method not in refused),
        refused=refused,
        problems=tuple(reason for method, reason in refused.items() if method == f.estimator.method),
        warnings=case.warnings if case else tuple(f.warnings),
        notes={"invariants": note, "unknowns": f"Not examined: {why_not}."},
    )


def _invariants(process: Process) -> tuple[tuple[str, ...], str]:
    try:
        partition = Partition(process, "it")
    except InputError as error:
        return (), f"None gives the unmeasured species: {str(error).replace(', or use full-horizon', '')}"
    if not partition.unmeasured:
        return (), "None is needed, as every species is measured."
    meaning = "Only flows and exchange change a Z, so it gives its species from the measured ones without kinetics."
    return tuple(partition.equations()), " ".join([meaning, *partition.warnings])


def _unsampled(found: Check, f: Formulation) -> Check:
    """With no samples, the balances can still be followed, unless they read an input from a run."""
    end, plant, schedule = f.simulation.until, f.true_process(), None
    if not any(entry.column for entry in f.inputs.values()):
        schedule = make_schedule(f, {})
        if fault := breakdown(Process(f), schedule, end or 0.0):
            found = _troubled(found, f"At the guesses, {fault.text}", failed=True)
        elif f.plant and (fault := breakdown(Process(plant), make_schedule(plant, {}), end or 0.0)):
            found = _troubled(found, f"With the [plant], {fault.text}")
    return replace(found, hazards=hazards(Process(f), schedule, end))


def _fitted(found: Check, case: Case, progress: Progress) -> Check:
    evidence, end = case.evidence, float(case.times[-1])
    process = Process(evidence.formulation)
    found = replace(found, hazards=hazards(process, evidence.schedule, end))
    fault = breakdown(process, evidence.schedule, end)
    faulted = _troubled(found, f"At the guesses, {fault.text}", failed=True) if fault else found
    if FITTED_BY in found.refused or (fault and fault.certain):
        return faulted
    try:
        estimator = make_estimator(evidence.formulation, FITTED_BY)
        if isinstance(estimator, Learning):
            evidence = estimator.learn(evidence, end)
            found = replace(found, warnings=(*found.warnings, *estimator.learnt.warnings))
            estimator = estimator.inner
        assert isinstance(estimator, FullHorizon)
        estimator.reconstruct(evidence, np.array([0.0, end]), lambda done: progress(FIT_SHARE * done))
    except InputError as error:
        return _troubled(faulted, str(error), failed=True)
    if (solution := estimator.solution) and not estimator.failure:
        trajectory = solution.iterate.trajectories[0]
        misfit = [warning.removesuffix(verdict.ADVICE).rstrip() for warning in verdict.misfit(trajectory)]
        warnings = [*found.warnings, *misfit, *verdict.beyond_bounds(trajectory)]
        warnings += [f"The fit had to start away from the guesses. There, {fault.text}"] if fault else []
        found = replace(found, converged=True, warnings=tuple(warnings))
        progress(FIT_SHARE)
        found = _analysed(found, case, solution.iterate, f"At the {FITTED_BY} fit, whose cost is {solution.cost:.4g}.")
        progress(ANALYSED_SHARE)
        if not misfit:
            return found
        left = 1 - ANALYSED_SHARE
        mended = repairs(case.evidence, case.held_out, solution, lambda done: progress(ANALYSED_SHARE + left * done))
        return replace(found, repairs=mended)
    suspects = "Look at the expressions that the diagnostics name" if found.hazards else "Try other guesses and bounds"
    found = _troubled(faulted, f"The fit failed: {estimator.failure}{'' if fault else f'. {suspects}'}", True)
    try:
        iterate = estimator.guessed_iterate(evidence, end)
    except SolveError:
        return found
    return _analysed(found, case, iterate, "At the guesses, as the fit failed.")


def _analysed(found: Check, case: Case, iterate: Iterate, basis: str) -> Check:
    try:
        if not np.isfinite(iterate.trajectories[0].errors).any():
            raise SolveError
        if iterate.unknowns.names:
            unknowns, ambiguities, advice = identifiability(iterate, case.everything.formulation)
            found = replace(found, unknowns=unknowns, ambiguities=ambiguities, advice=advice)
        else:
            basis = "There are none: no quantity has a guess."
    except (SolveError, np.linalg.LinAlgError):
        basis = "Not examined: the guesses give no trajectory with finite slopes."
    if blind := [name for name, unknown in found.unknowns.items() if np.isinf(unknown.sd)]:
        found = _troubled(found, f"Neither samples nor priors determine {', '.join(blind)}")
    diagnostics = model_report(iterate, solved=bool(found.converged))
    return replace(found, diagnostics=diagnostics, notes={**found.notes, "unknowns": basis})
