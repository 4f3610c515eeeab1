"""The full horizon over several runs at once.

    min Σ over runs of [ ½ Σ ((y − h(ξ))/σ)² + the priors of the run's own unknowns ] + the shared priors, once.

A run's own unknowns are its initial state and its `per_run` parameters. The runs meet only in the shared ones, so the
work is linear in their number.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fho.errors import SolveError
from fho.horizon.fitting import horizon_of
from fho.horizon.full_horizon import require_noise, require_weights
from fho.nlp.problem import Problem
from fho.nlp.search import near_guesses, plausible_cost, search
from fho.nlp.solve import Effort, Solution
from fho.nlp.starts import observer_start
from fho.nlp.statement import Statement
from fho.nlp.trajectory import Trajectory
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.quantities import Quantity
from fho.runs.evidence import Evidence


def joint_problem(runs: Sequence[Evidence], ends: Sequence[float], shared: Mapping[str, Quantity]) -> Problem:
    """The `shared` unknowns come first, in their order. Each must be estimated in at least one run."""
    trajectories, places = [], []
    index, counted = {name: i for i, name in enumerate(shared)}, set()
    used = len(shared)
    for evidence, end in zip(runs, ends, strict=True):
        process = Process(evidence.formulation)
        process.require_kinetics("calibrate")
        require_noise(evidence.formulation, "calibrate")
        require_weights(evidence.samples, evidence.formulation)
        statement = Statement(process)
        statement.quantities |= {name: shared[name] for name in statement.unknowns if name in shared}
        settings = statement.settings()
        settings["precision"] *= [name not in counted for name in statement.unknowns]
        counted |= shared.keys() & statement.unknowns
        own = {name: used + k for k, name in enumerate(x for x in statement.unknowns if x not in shared)}
        used += len(own)
        places.append(np.array([(index | own)[name] for name in statement.unknowns], dtype=int))
        trajectories.append(
            Trajectory(statement, settings, horizon_of(process, evidence.samples, evidence.schedule, end))
        )
    return Problem(trajectories, places)


def fit_jointly(problem: Problem, runs: Sequence[Evidence], effort: Effort, progress: Progress) -> Solution:
    """From the observer's starts; if that fits poorly, from each run's own fit too. Raises SolveError on failure."""
    observed = [observer_start(evidence) for evidence in runs]
    starts, solution = [_pooled(problem, observed), problem.guess], None
    progress(0.2)
    try:
        solution = search(problem, starts, effort, widely=False)
        if solution.cost <= plausible_cost(problem):
            return near_guesses(solution, effort)
    except SolveError:
        pass
    alone = []
    for k, (trajectory, start) in enumerate(zip(problem.trajectories, observed, strict=True)):
        alone.append(_fit_alone(trajectory, start, effort))
        progress(0.3 + 0.5 * (k + 1) / len(runs))
    starts = [_pooled(problem, alone), *([] if solution else starts)]
    return near_guesses(search(problem, starts, effort, solution), effort)


def _fit_alone(trajectory: Trajectory, start: dict[str, float], effort: Effort) -> dict[str, float]:
    problem = Problem([Trajectory(trajectory.statement, trajectory.statement.settings(), trajectory.horizon)])
    try:
        solution = search(problem, [problem.named(start), problem.guess], effort)
    except SolveError:
        return start
    return dict(zip(problem.names, solution.problem.values.tolist(), strict=True))


def _pooled(problem: Problem, opinions: Sequence[Mapping[str, float]]) -> np.ndarray:
    """Each unknown at the median of what its runs say of it, or else at its guess."""
    said: list[list[float]] = [[] for _ in problem.names]
    for own, opinion in zip(problem.places, opinions, strict=True):
        for i in own.tolist():
            said[i] += [opinion[problem.names[i]]] if problem.names[i] in opinion else []
    values = [np.median(votes) if votes else guess for votes, guess in zip(said, problem.guess, strict=True)]
    return np.clip(values, problem.lower, problem.upper)
