"""Learn on all the runs, and judge the method of learning on runs that were left out of it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.horizon.full_horizon import require_noise
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.runs.listing import check_distinct
from fho.workflows.loading import FormulationSource, Runs, find_runs, held_out_names, load_cases, load_formulation
from fho.workflows.parallel import check_workers, run_all
from fho.workflows.provenance import made_from
from fho.workflows.summary import FORMAT
from fho.workflows.tune.choices import Key, with_numbers
from fho.workflows.tune.following import Followed, Trial, figures, follow, mean_surprise
from fho.workflows.tune.learning import Learnt, learn
from fho.workflows.tune.lessons import lessons
from fho.workflows.tune.past import PastRun
from fho.workflows.tune.result import Tuning
from fho.workflows.tune.steps import scored_samples
from fho.workflows.tune.widening import widened, widening

METHOD = "moving-horizon"
FOLDS = 5  # up to so many runs are left out one at a time, and more in so many groups
LARGEST = 40  # species and estimated parameters: the filter's work grows with the cube of their number
# Gains in the mean log score of an assay.
BETTER = 0.03  # what tuning must add to calibration, since chance alone gives less on an exact model
CLEARLY_BETTER = 0.25  # what `ekf` must add, since it minds a bad start or an outlier more than a few runs can show
SHORT = 0.15  # the lack of coverage that a few runs of a right band seldom show

Candidate = tuple[str, str]  # "given", "calibrated" or "tuned", and the method


def tune(
    formulation: FormulationSource,
    runs: Runs,
    hold_out: Iterable[str] | str | None = (),
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Tuning:
    """From past runs, the priors, drifts, lags and biases with which to follow the next one without `hold_out`.

    They are chosen by how well the on-line estimate and its band foretell the held-out assays. In the summary, `before`
    and `after` come from runs that the tuning did not see, and are None if there is only one.
    """
    check_workers(jobs, scheduler)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 on, not {seed!r}.")
    given, report = load_formulation(formulation), progress or (lambda _: None)
    held_out = tuple(dict.fromkeys(held_out_names(hold_out)))
    past, warnings = _past_runs(given, runs, held_out)
    groups = _groups(len(past), seed)
    taught = [past, *([run for k, run in enumerate(past) if k not in group] for group in groups)]
    work = partial(learn, given.content, held_out, seed)
    final, *folds = run_all(work, taught, jobs, scheduler, lambda done: report(done / 2))
    blind = {k: fold for fold, group in zip(folds, groups, strict=True) for k in group}
    candidates = [("given", METHOD), ("calibrated", METHOD), ("tuned", METHOD)]
    candidates += [] if given.constraints else [("tuned", "ekf")]
    trials = [
        Trial(_content(given, blind.get(k, final), kind), run, held_out, method)
        for kind, method in candidates
        for k, run in enumerate(past)
    ]
    done = iter(run_all(follow, trials, jobs, scheduler, lambda done: report((1 + done) / 2)))
    followed = {candidate: {run.name: next(done) for run in past} for candidate in candidates}
    kind, method = chosen = _best({candidate: mean_surprise(own.values()) for candidate, own in followed.items()})
    optional: dict[Key, Any] = {("measurements", name, "optional"): True for name in held_out}
    factor = widening(followed[chosen].values()) if folds and kind == "tuned" else 1.0
    numbers = widened(final.numbers, factor) if kind == "tuned" else {}
    changes = numbers | optional | {("estimator", "method"): method}
    written = load_formulation(with_numbers(_content(given, final, kind), changes))
    stages = {
        "before": followed["given", METHOD],
        "calibrated": followed["calibrated", METHOD],
        "after": followed[chosen],
    }

    def scored(names: Sequence[str]) -> dict[str, Any]:
        z = given.estimator.z
        return {x: figures([own[n] for n in names], held_out, z) if folds else None for x, own in stages.items()}

    whole = scored([run.name for run in past])
    caveats = (*_verdict(given, kind, stages, whole), *(final.misfits if kind != "tuned" else []))
    summary = {
        "format": FORMAT,
        "method": method,
        "written": kind,
        "held_out": list(held_out),
        **whole,
        "warnings": [*final.slips, *caveats, *warnings],
        "learnt": lessons(written, numbers, final.duration, factor),
        "widened": factor,
        "tuned": {".".join(key): number for key, number in numbers.items()},
        "runs": {run.name: scored([run.name]) for run in past},
        "seed": int(seed),
        "made_from": made_from(given, *(run.read for run in past)),
    }
    samples = {run.name: (stages["before"][run.name].samples, stages["after"][run.name].samples) for run in past}
    return Tuning(given, written, summary, samples, caveats)


def _past_runs(given: Formulation, runs: Runs, held_out: tuple[str, ...]) -> tuple[list[PastRun], list[str]]:
    """Those that have held-out samples, and the warnings from reading them all."""
    if not held_out:
        raise InputError(
            "tune learns how to do without a measurement, so name one with --hold-out, or hold_out in Python: "
            f"the assay that the next batch will lack. The measurements are {', '.join(given.measurements)}."
        )
    if not given.without(held_out).measurements:
        raise InputError("every measurement is held out, so nothing is left to follow a batch by. Keep one.")
    Process(given).require_kinetics("tune")
    if (size := len(given.species) + sum(q.estimated or bool(q.drift) for q in given.parameters.values())) > LARGEST:
        raise InputError(
            f"{given.origin}: {size} species and estimated parameters are over tune's limit of {LARGEST}. Give the "
            "parameters that are well known a value."
        )
    if not (named := find_runs(given, runs)):
        raise InputError("tune needs at least one run.")
    check_distinct(list(named.values()))
    batch = load_cases(given, named, held_out, online=True)
    past, warnings, assayed = [], [*batch.warnings, *batch.left_out], set[str]()
    for name, case in batch.cases.items():
        require_noise(case.everything.formulation, "tune")
        if len(later := scored_samples(case.everything, held_out, 2).between(0.0, np.inf)):
            past.append(PastRun.of(named[name], case))
            assayed |= {list(case.everything.formulation.measurements)[channel] for channel in later.channel}
            warnings += [x if x in given.warnings else f"{name}: {x}" for x in case.warnings]
        else:
            warnings.append(f"{name} was left out: it has no sample of {' or '.join(held_out)} after t = 0.")
    for name in (x for x in held_out if x not in assayed):
        raise InputError(f"no run has a sample of {name} after t = 0, so there is nothing to tune it by.")
    return past, list(dict.fromkeys(warnings))


def _groups(count: int, seed: int) -> list[list[int]]:
    """The places of the runs that are left out together."""
    order = np.random.default_rng(seed).permutation(count) if count > FOLDS else np.arange(count)
    return [group.tolist() for group in np.array_split(order, min(count, FOLDS))] if count > 1 else []


def _content(given: Formulation, learnt: Learnt, kind: str) -> Mapping[str, Any]:
    return {"given": given.content, "calibrated": learnt.calibrated, "tuned": learnt.tuned}[kind]


def _best(surprises: Mapping[Candidate, float]) -> Candidate:
    handicaps = {("calibrated", METHOD): 0.0, ("tuned", METHOD): BETTER, ("tuned", "ekf"): BETTER + CLEARLY_BETTER}
    return min((x for x in handicaps if x in surprises), key=lambda x: surprises[x] + handicaps[x])


def _verdict(
    given: Formulation, kind: str, stages: Mapping[str, Mapping[str, Followed]], whole: Mapping[str, Any]
) -> list[str]:
    warnings = []
    if whole["after"] is None:
        warnings.append(
            "With one run there is no other to test the tuning on, so there are no figures for before and after. "
            "Its band is untested and probably too narrow. Tune again when you have a second run."
        )
    if kind != "tuned":
        warnings.append("Tuning did not beat plain calibration, so tuned.toml is the calibrated formulation.")
    for name, entry in (whole["after"] or {}).items():
        if entry["coverage"] < given.estimator.confidence - SHORT:
            warnings.append(
                f"The band of {name} held only {entry['coverage']:.0%} of the assays of unseen runs, so it may be "
                "too narrow. Add runs, or look in the report for one that differs from the others."
            )
    if whole["after"] and mean_surprise(stages["before"].values()) + BETTER < mean_surprise(stages["after"].values()):
        warnings.append("The formulation as you gave it did better on unseen runs than what was learnt. Keep using it.")
    for stage in ("before", "after"):
        failed = {name: run.failure for name, run in stages[stage].items() if run.failure}
        warnings += [f"{name} could not be followed {stage} tuning: {cause}" for name, cause in failed.items()]
    return warnings
