"""Which shared parameter the runs of a calibration disagree about most, by a score test."""

from collections.abc import Sequence

import numpy as np

from fho.horizon.verdict import MISFIT_CHANCE
from fho.nlp.covariance import split_information
from fho.nlp.plausibility import chi_square_limit
from fho.nlp.solution import Solution


def disagreement(solution: Solution, shared: Sequence[str]) -> list[str]:
    """A warning with the `per_run` that would help most, if any clearly would. The shared unknowns come first."""
    gains = {name: _gain(solution, k) - _gain(solution, None) for k, name in enumerate(shared)}
    further = len(solution.iterate.trajectories) - 1
    name = max(gains, key=gains.__getitem__, default="")
    if not name or 2 * gains[name] < chi_square_limit(further, MISFIT_CHANCE / len(shared)):
        return []
    return [
        f"The runs disagree most about {name}. A value for each would raise the log-likelihood by about "
        f"{gains[name]:,.0f}: --set parameters.{name}.per_run=true"
    ]


def _gain(solution: Solution, split: int | None) -> float:
    """The fall in cost that one Gauss–Newton step promises, where each run has its own copy of an unknown."""
    parts, size = solution.posterior.quadratic.parts, len(solution.iterate.values)
    form = np.zeros((size + len(parts) + 1,) * 2)
    for run, part in enumerate(parts):
        places = np.append(np.where(part.own == split, size + run, part.own), -1)
        form[places[:, None], places] += part.head + part.body
    on_bound = solution.iterate.on_bound
    free = np.flatnonzero(~np.append(on_bound, np.full(len(parts), split is None or on_bound[split])))
    return float(np.square(form[-1, free] @ split_information(form[np.ix_(free, free)])[0]).sum()) / 2
