"""Weights that follow the fit: `relative_sd` of the fitted value, and Huber's loss.

Each solve has fixed weights. Taken from the fit and not optimised with it, they leave the estimate without bias.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.outcome import Outcome
from fho.nlp.problem import Weighting
from fho.nlp.shooting import UNDEFINED
from fho.runs.robust import huber
from fho.runs.samples import noise_at

SETTLED = 1e-3  # a relative change of the weights that moves no estimate by a hundredth of its sd
MAX_ROUNDS = 100  # Huber's weights converge linearly, and slowly where most samples are past its corner


def reweighted(trajectory: Trajectory, levels: bool = True) -> Trajectory:
    """With the weights of its present fit. Without `levels` the sds stay, so that costs can be compared."""
    nlp, formulation, samples = trajectory.nlp, trajectory.nlp.process.formulation, trajectory.nlp.horizon.samples
    levels = levels and any(measurement.relative_sd for measurement in formulation.measurements.values())
    if not (levels or nlp.robust) or not len(samples):
        return trajectory
    if not np.isfinite(trajectory.fitted).all():
        raise SolveError(UNDEFINED)
    sd = noise_at(formulation, samples, trajectory.fitted) * samples.widening if levels else nlp.weighting.sd
    weighting, aside = Weighting(sd), nlp.weighting.aside
    if nlp.robust:
        weighting = Weighting(sd, *huber((trajectory.fitted - nlp.targets) / sd, samples.among(aside)), aside)
    return replace(trajectory, nlp=replace(nlp, weighting=weighting))


def with_settled_weights(solver: Callable[[Iterate], Outcome], iterate: Iterate) -> Outcome:
    """Solve and reweight in turn."""
    for _ in range(MAX_ROUNDS):
        outcome = solver(iterate)
        iterate = outcome.iterate if outcome.failure else outcome.iterate.each(reweighted)
        pairs = zip(iterate.trajectories, outcome.iterate.trajectories, strict=True)
        if all(new is old or np.abs(new.nlp.weights / old.nlp.weights - 1).max() < SETTLED for new, old in pairs):
            break
    return outcome
