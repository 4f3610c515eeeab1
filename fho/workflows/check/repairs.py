"""The one or two changes to a formulation that raise the likelihood of a misfitted run most."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fho.errors import InputError, SolveError
from fho.horizon import verdict
from fho.horizon.error_sizes import learn_sizes
from fho.horizon.likelihood import log_likelihood
from fho.nlp.outcome import Effort
from fho.nlp.solution import Solution
from fho.observers.estimator import Progress
from fho.process.overlays import parse_setting
from fho.runs.evidence import Evidence
from fho.runs.samples import resized
from fho.workflows.check.findings import Repair
from fho.workflows.check.suspects import Suspect, suspects

FINALISTS = 5  # the suspects that get a fit: around a poor fit, the linear model ranks them only roughly
WORTHWHILE = 3.0  # a rise in log-likelihood that one needless number gives about once in a hundred runs
RIVAL = 10.0  # a runner-up that is further behind is no longer a matter of judgement
LAG_RANGE, LAG_FITS = math.log(3), 6  # the factor around the screened lag that is searched, and with how many fits


class Trial(NamedTuple):
    changes: tuple[Suspect, ...]
    solution: Solution
    likelihood: float

    @property
    def fits(self) -> bool:
        return not verdict.misfit(self.solution.iterate.trajectories[0])


def repairs(evidence: Evidence, held_out: Sequence[str], solution: Solution, progress: Progress) -> tuple[Repair, ...]:
    """The best change and a close runner-up. Where two changes do clearly better, the first of them and then both."""
    if (before := log_likelihood(solution)) is None:
        return ()
    search = _Search(evidence, held_out)
    singles = search.from_([Trial((), solution, before)], before, lambda done: progress(done / 2))
    if not singles:
        return ()
    # Pairs start from every single change: with two faults, the best one is often wrong and hides some of each.
    best = singles[0]
    bar = best.likelihood + (RIVAL if best.fits else WORTHWHILE)
    if pairs := search.from_(singles, bar, lambda done: progress((1 + done) / 2)):
        chosen = [next(trial for trial in singles if trial.changes == pairs[0].changes[:1]), pairs[0]]
    else:
        chosen = [trial for trial in singles[:2] if trial.likelihood > best.likelihood - RIVAL]
    return tuple(
        Repair(tuple(map(setting, trial.changes)), trial.changes[-1].meaning, trial.likelihood - before, trial.fits)
        for trial in chosen
    )


def _further(base: Trial) -> list[Suspect]:
    """What might be changed next. No wider error can gain more than the cost that is left."""
    try:
        found = suspects(base.solution.iterate)
    except (SolveError, np.linalg.LinAlgError):
        return []
    changed = {change.key for change in base.changes}
    capped = (x._replace(promise=min(x.promise, base.solution.cost)) for x in found if x.key not in changed)
    return [suspect for suspect in capped if suspect.promise > WORTHWHILE]


class _Search:
    def __init__(self, evidence: Evidence, held_out: Sequence[str]) -> None:
        self.evidence, self.held_out = evidence, held_out

    def from_(self, bases: Sequence[Trial], bar: float, progress: Progress) -> list[Trial]:
        """The trials of a further change to any of these whose likelihood passes the bar, the best first."""
        steps = [(base, suspect) for base in bases for suspect in _further(base)]
        steps = [(base, suspect) for base, suspect in steps if base.likelihood + suspect.promise > bar]
        finalists, trials = sorted(steps, key=lambda step: -step[0].likelihood - step[1].promise)[:FINALISTS], []
        for k, (base, suspect) in enumerate(finalists):
            trial = self._best_lag(base, suspect) if suspect.key[-1] == "lag" else self._tried(base, suspect)
            if trial and trial.likelihood > max(bar, base.likelihood + WORTHWHILE):
                trials.append(trial)
            progress((k + 1) / len(finalists))
        return sorted(trials, key=lambda trial: -trial.likelihood)

    def _best_lag(self, base: Trial, suspect: Suspect) -> Trial | None:
        trials = []

        def loss(logarithm: float) -> float:
            trials.append(trial := self._tried(base, suspect._replace(value=suspect.value * math.exp(logarithm))))
            return -(trial or base).likelihood

        minimize_scalar(loss, bounds=(-LAG_RANGE, LAG_RANGE), options={"maxiter": LAG_FITS, "xatol": 0.03})
        return max(filter(None, trials), key=lambda trial: trial.likelihood, default=None)

    def _tried(self, base: Trial, suspect: Suspect) -> Trial | None:
        """The fit with the very text that the user would paste. None if that is refused or fails."""
        changes, iterate = (*base.changes, suspect), base.solution.iterate
        try:
            f = self.evidence.formulation.overlaid(*map(parse_setting, map(setting, changes))).without(self.held_out)
            evidence = replace(self.evidence, formulation=f, samples=resized(f, self.evidence.samples))
            end = iterate.trajectories[0].nlp.horizon.end
            near = dict(zip(iterate.unknowns.names, iterate.values.tolist(), strict=True))
            with (effort := Effort()).within(f.estimator.time_limit / FINALISTS):
                sizes, _, solution = learn_sizes([evidence], [end], {}, effort, near=near)
        except (InputError, SolveError):
            return None
        if solution is None or (likelihood := log_likelihood(solution)) is None:
            return None
        if suspect.value == "auto":
            changes = *base.changes, suspect._replace(value=sizes[".".join(suspect.key)])
        return Trial(changes, solution, likelihood)


def setting(change: Suspect) -> str:
    """As KEY=VALUE. A guess keeps all its digits, and a size has two."""

    def written(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ",".join(f"{key}={written(entry)}" for key, entry in value.items()) + "}"
        if isinstance(value, str):
            return value
        return repr(value if change.key[-1] == "guess" else float(f"{value:.2g}"))

    plain = all(re.fullmatch(r"[\w-]+", part) for part in change.key)
    return f"{'.'.join(x if plain else json.dumps(x, ensure_ascii=False) for x in change.key)}={written(change.value)}"
