"""A solve from several starts, for when there is no good one or the fit is worse than the noise allows."""

from bisect import insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from operator import attrgetter, itemgetter

import numpy as np
from scipy.linalg import qr

from fho.errors import SolveError
from fho.nlp.covariance import Posterior
from fho.nlp.descent import CAREFUL, Descent, confirmed, descend, with_duals
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.outcome import Effort
from fho.nlp.outliers import strays
from fho.nlp.plausibility import plausible, plausible_cost
from fho.nlp.problem import Transcription, Unknowns, Weighting
from fho.nlp.refinement import settled
from fho.nlp.shooting import REPORTING, exact_residuals, shoot
from fho.nlp.solution import Solution, UnfinishedError
from fho.nlp.solve import clearly_worse, solve
from fho.nlp.starts import NEARBY, STRETCHES, from_the_samples, half_recalled, rough_cost, scattered
from fho.runs.samples import noise_at

MAX_DESCENTS = 16
SCATTERS = ((16, 3), (64, 6))  # how many starts are drawn, and how many of the best are followed
PATIENCE = 2  # descents back to a known minimum that end the search; one to another, poorer minimum counts half
PER_DESCENT = 5  # so many unknowns without a prior add one descent to that patience: they make room for more minima
SAME_COST = 0.02  # ends this near in cost are one minimum, however far apart they lie along a flat valley
VERY_POOR = 10  # times the plausible cost: the patience is then doubled
FINALISTS = 3  # minima that are tried in turn if the solver fails
NEAR_GUESS = 0.5  # in scales: so near its guess, an undetermined unknown is left alone


def search(
    unknowns: Unknowns,
    runs: Sequence[Transcription],
    starts: Sequence[np.ndarray],
    effort: Effort,
    incumbent: Solution | None = None,
    progress: Callable[[float], None] = lambda _: None,
    widely: bool = True,
) -> Solution:
    """The best minimum. The search ends at a plausible one, or once starts keep failing to better the best.

    The given starts are tried best first, then those made from the samples, then the best of scattered ones.
    """
    found = [Descent(incumbent.iterate, incumbent.cost, 0)] if incumbent else []
    failures: list[SolveError] = []
    further = sum(quantity.estimated and not quantity.sd for quantity in unknowns.quantities) // PER_DESCENT
    if not unknowns.names and not any(run.template.nw or run.template.constrained or run.robust for run in runs):
        return incumbent or _simulated(Iterate.at(unknowns, runs, unknowns.guess))

    def ranked(points: Sequence[np.ndarray]) -> list[Iterate]:
        costs = []
        for point in {point.tobytes(): point for point in points}.values():
            try:
                effort.require_time()
                costs.append((rough_cost(iterate := Iterate.at(unknowns, runs, point)), iterate))
            except SolveError as error:
                failures.append(error)
        return [iterate for _, iterate in sorted(costs, key=itemgetter(0))]

    def candidates() -> Iterator[Iterate]:
        yield from ranked(starts)
        if unknowns.names:
            yield from ranked(half_recalled(found[0].iterate) if found else [])
            for shares in STRETCHES:
                with suppress(SolveError):
                    yield from ranked(from_the_samples(Iterate.at(unknowns, runs, starts[-1]), effort, *shares))
            yield from ranked(scattered(unknowns, list(starts), 4 * further, NEARBY))[: 2 * further] if further else ()
            for drawn, followed in SCATTERS:
                yield from ranked(scattered(unknowns, list(starts), drawn))[:followed]

    fruitless = 0.0
    for attempt, start in enumerate(islice(candidates(), MAX_DESCENTS + 2 * further)):
        before = found[0].cost if found else np.inf
        try:
            descent = descend(start, effort, known=[minimum.iterate.values for minimum in found])
            descent = confirmed(descent, effort) if descent.cost < 0.99 * before else descent
        except SolveError as error:
            failures.append(error)
            continue
        progress((attempt + 1) / (MAX_DESCENTS + 2 * further))
        if np.isfinite(descent.cost):
            cost = descent.cost - sum(strays(trajectory)[1] for trajectory in descent.iterate.trajectories)
            insort(found, descent._replace(cost=cost), key=attrgetter("cost"))
        best = found[0]
        known = np.isinf(descent.cost) or abs(descent.cost - before) < SAME_COST
        fruitless = 0 if best.cost < 0.99 * before - 0.1 else fruitless + (1 if known else 0.5)
        patience = PATIENCE * (1 if best.cost < VERY_POOR * plausible_cost(best.iterate) else 2) + further
        # So many unknowns can follow the noise in several ways, and the first plausible one need not be the best.
        accepted = fruitless >= further - 1 and plausible(best.iterate, best.cost)
        if not widely or fruitless >= patience or effort.overdue or accepted:
            break
    try:
        return _finished(found, failures, incumbent, effort)
    except SolveError as error:
        # Where errors grow fast, a rough descent fits the integrator's own. So the starts get a careful one too.
        careful = []
        for start in ranked(starts):
            with suppress(SolveError):
                careful.append(descend(start, effort, CAREFUL))
        careful.sort(key=attrgetter("cost"))
        if not careful or (isinstance(error, UnfinishedError) and error.best.cost < careful[0].cost):
            raise
        return solve(careful[0].iterate, effort, careful[0])


def _simulated(iterate: Iterate) -> Solution:
    """With nothing to choose there is no NLP, and the integrator's trajectory is the solution."""
    iterate = settled(iterate)[0].each(_weighted_by_integrator)
    shots = [shoot(trajectory) for trajectory in iterate.trajectories]
    return Solution(iterate, iterate.start_cost + sum(shot.cost for shot in shots), Posterior(iterate), shots)


def _weighted_by_integrator(trajectory: Trajectory) -> Trajectory:
    """A `relative_sd` of the mesh's readings would carry the mesh's error into the likelihood."""
    nlp, formulation, samples = trajectory.nlp, trajectory.nlp.process.formulation, trajectory.nlp.horizon.samples
    if not (len(samples) and any(measurement.relative_sd for measurement in formulation.measurements.values())):
        return trajectory
    fitted = nlp.targets + exact_residuals(trajectory, REPORTING) * nlp.weighting.sd
    weighting = Weighting(noise_at(formulation, samples, fitted) * samples.widening)
    return replace(trajectory, nlp=replace(nlp, weighting=weighting))


def _finished(
    found: Sequence[Descent], earlier: list[SolveError], incumbent: Solution | None, effort: Effort
) -> Solution:
    """To fail is better than to pass off a poor minimum as the answer. A failure keeps the best fit."""
    failures = []
    for descent in found[:FINALISTS]:
        if clearly_worse(descent.cost, found[0].cost):
            break
        if incumbent and descent.iterate is incumbent.iterate:
            return incumbent
        try:
            with suppress(SolveError):
                coarseness = min(1.0, descent.coarseness)
                descent = Descent(*settled(descent.iterate, coarseness), 1, coarseness)
            solution = solve(with_duals(descent.iterate), effort, descent)
        except SolveError as error:
            failures.append(error)
            continue
        # A descent sees no constraints, so its cost may have been too hopeful.
        return incumbent if incumbent and incumbent.cost < solution.cost else solution
    raise [*failures, *earlier][0]


def near_guesses(solution: Solution, effort: Effort) -> Solution:
    """Where many values fit equally well, a solve can end far out among them. Take ones at the guesses instead."""
    directions, iterate, unknowns = solution.posterior.undetermined, solution.iterate, solution.iterate.unknowns
    if not directions.size:
        return solution
    pinned = qr(directions.T, pivoting=True)[2][: directions.shape[1]]
    apart = np.abs(iterate.values - unknowns.guess) / np.minimum(iterate.scale, unknowns.typical)
    if apart[pinned].max() < NEAR_GUESS:
        return solution
    try:
        values = np.where(np.isinf(solution.posterior.sds), unknowns.guess, iterate.values)
        descent = descend(iterate.pinned(pinned, unknowns.guess[pinned]).restarted(values), effort)
        found = solve(descent.iterate, effort, descent)
    except SolveError:
        return solution
    as_good = found.cost < 1.001 * solution.cost + 0.01
    return replace(found, iterate=replace(found.iterate, unknowns=unknowns)) if as_good else solution
