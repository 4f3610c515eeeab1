"""The full horizon over several runs at once.

    min Σ over runs of [ ½ Σ ((y − h(ξ))/σ)² + the priors of the run's own unknowns ] + the shared priors, once.

A run's own unknowns are its initial state and its `per_run` parameters. The runs meet only in the shared ones, so the
work is linear in their number.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fho.errors import SolveError
from fho.horizon.fitting import horizon_of
from fho.horizon.full_horizon import require_noise, require_weights
from fho.horizon.laplace import with_drift_integrated
from fho.nlp.ipopt import check_options
from fho.nlp.observer_start import observer_start
from fho.nlp.outcome import Effort
from fho.nlp.plausibility import plausible, sizes_guessed
from fho.nlp.problem import Transcription, Unknowns
from fho.nlp.search import near_guesses, search
from fho.nlp.solution import Solution
from fho.nlp.statement import Statement
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.quantities import Quantity
from fho.runs.evidence import Evidence


class Joint(NamedTuple):
    unknowns: Unknowns
    runs: list[Transcription]


def joint_problem(runs: Sequence[Evidence], ends: Sequence[float], shared: Mapping[str, Quantity]) -> Joint:
    """The `shared` unknowns come first, in their order. Each must be estimated in at least one run."""
    parts, places = [], []
    index, used = {name: i for i, name in enumerate(shared)}, len(shared)
    counted: set[str] = set()
    check_options(runs[0].formulation.estimator.ipopt)
    for evidence, end in zip(runs, ends, strict=True):
        process = Process(evidence.formulation)
        process.require_kinetics("calibrate")
        require_noise(evidence.formulation, "calibrate")
        require_weights(evidence.samples, evidence.formulation)
        statement = Statement(process)
        statement.quantities |= {name: shared[name] for name in statement.unknowns if name in shared}
        horizon = horizon_of(process, evidence.samples, evidence.schedule, end)
        parts.append(Transcription.coarse(statement, statement.settings(without=counted), horizon))
        counted |= shared.keys() & statement.unknowns
        own = {name: used + k for k, name in enumerate(x for x in statement.unknowns if x not in shared)}
        used += len(own)
        places.append(np.array([(index | own)[name] for name in statement.unknowns], dtype=int))
    return Joint(Unknowns.of(parts, places), parts)


def fit_jointly(joint: Joint, runs: Sequence[Evidence], effort: Effort, progress: Progress) -> Solution:
    """From the observer's starts; if that fits poorly, from each run's own fit too. Raises SolveError on failure."""
    observed = [observer_start(evidence) for evidence in runs]
    starts, solution = [_pooled(joint.unknowns, observed), joint.unknowns.guess], None
    progress(0.2)
    if len(runs) == 1 or sizes_guessed(runs[0].formulation):  # then no run's own fit has anything to add
        return with_drift_integrated(near_guesses(search(*joint, starts, effort), effort), effort)
    with suppress(SolveError):
        solution = search(*joint, starts, effort, widely=False)
    if solution is None or not plausible(solution.iterate, solution.cost):
        alone = []
        for k, (run, start) in enumerate(zip(joint.runs, observed, strict=True)):
            alone.append(_fit_alone(run, start, effort))
            progress(0.3 + 0.5 * (k + 1) / len(runs))
        solution = search(*joint, [_pooled(joint.unknowns, alone), *starts[bool(solution) :]], effort, solution)
    return with_drift_integrated(near_guesses(solution, effort), effort)


def _fit_alone(run: Transcription, start: dict[str, float], effort: Effort) -> dict[str, float]:
    unknowns = Unknowns.of(runs := [replace(run, settings=run.statement.settings())])
    try:
        solution = search(unknowns, runs, [unknowns.named(start), unknowns.guess], effort)
    except SolveError:
        return start
    return dict(zip(unknowns.names, solution.iterate.values.tolist(), strict=True))


def _pooled(unknowns: Unknowns, opinions: Sequence[Mapping[str, float]]) -> np.ndarray:
    """Each unknown at the median of what its runs say of it, or else at its guess."""
    said: list[list[float]] = [[] for _ in unknowns.names]
    for own, opinion in zip(unknowns.places, opinions, strict=True):
        for i in own.tolist():
            said[i] += [opinion[unknowns.names[i]]] if unknowns.names[i] in opinion else []
    values = [np.median(votes) if votes else guess for votes, guess in zip(said, unknowns.guess, strict=True)]
    return np.clip(values, unknowns.lower, unknowns.upper)
