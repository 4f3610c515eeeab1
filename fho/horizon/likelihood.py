"""The likelihood of a run's samples at the estimates, with the drift and the sensors' biases integrated out."""

import math

import numpy as np

from fho.nlp.condensing import Condensed
from fho.nlp.problem import Transcription
from fho.nlp.solution import Solution
from fho.runs.robust import HUBER

NORMAL = math.log(2 * math.pi) / 2
HUBERS = math.log(math.sqrt(2 * math.pi) * math.erf(HUBER / math.sqrt(2)) + 2 / HUBER * math.exp(-(HUBER**2) / 2))


def normalisation(nlp: Transcription, kept: np.ndarray | slice = slice(None)) -> float:
    """What samples add to −log likelihood beside their cost. One that a `correlation_time` widens counts for less."""
    samples = nlp.horizon.samples
    logged = np.array([m.lognormal for m in nlp.process.formulation.measurements.values()], dtype=bool)[samples.channel]
    each = np.log(nlp.weighting.sd / samples.widening) + (HUBERS if nlp.robust else NORMAL) + logged * nlp.targets
    return float((each / samples.widening**2)[kept].sum())


def log_likelihood(solution: Solution, run: int = 0, before: float | None = None) -> float | None:
    """`before` is what a moving horizon has summed up, with the priors of all that is integrated out."""
    iterate = solution.iterate
    trajectory, own = iterate.trajectories[run], iterate.unknowns.places[run]
    nlp, total = trajectory.nlp, solution.run_costs[run] + (before or 0.0)
    if nlp.template.nw:
        quantities, process = nlp.statement.quantities, nlp.process
        hidden = [k for k, name in enumerate(quantities) if name in process.biases or name not in process.unknowns]
        try:
            part = Condensed(iterate, trajectory, own, exact=False, feasible=True, active=False)
        except np.linalg.LinAlgError:
            return None
        sds = np.array([quantity.doubt for quantity in quantities.values()])[hidden]
        hessian, relative = (part.head + part.body)[np.ix_(hidden, hidden)], sds / iterate.scale[own[hidden]]
        total += (part.log_det + np.linalg.slogdet(hessian * np.outer(relative, relative))[1]) / 2
        total += np.square(iterate.values[own[hidden]] / sds).sum() / 2 if before is None else 0.0
    return -float(total + normalisation(nlp))
