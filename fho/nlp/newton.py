"""Newton's method on the optimality conditions, condensed. It knows the unknowns' bounds, and no other inequality."""

from dataclasses import replace

import numpy as np

from fho.errors import SolveError
from fho.nlp.condensing import Quadratic
from fho.nlp.constraints import violates_bounds
from fho.nlp.iterate import Iterate
from fho.nlp.outcome import Effort, Outcome

MAX_STEPS = 8  # it converges quadratically or not at all
CONVERGED = 3e-5  # the largest scaled move of the last step: the next would be its square
NEARLY = 5e-3  # the same for an on-line step, after which `solve.py` sees whether that was near enough


def run_newton(iterate: Iterate, effort: Effort) -> Outcome | None:
    """None where the problem is IPOPT's: it has constraints or a steady start, or the steps do not shrink."""
    if any(t.nlp.template.constrained or t.nlp.template.ns for t in iterate.trajectories):
        return None
    longest = 1.0
    try:
        for count in range(MAX_STEPS):
            quadratic, step = _step(iterate, longest)
            moves, trajectories = zip(*(part.followed(step) for part in quadratic.parts), strict=True)
            size = max(np.abs(step).max(initial=0), *moves)
            if not size < longest * (2 if count == 1 else 1):  # the first step also has the duals to find
                return None
            effort.total += 1
            (lower, upper), scale, longest = iterate.room, iterate.scale, size
            iterate = iterate.having(trajectories).placed(iterate.values + step * scale)
            if size < (NEARLY if iterate.stepping else CONVERGED):
                duals = -(quadratic.gradient + quadratic.hessian @ step) * ((step <= lower) | (step >= upper)) / scale
                inside = not any(map(violates_bounds, iterate.trajectories))
                solved = replace(iterate, bound_duals=duals, warm=True)
                return Outcome(solved, "", quadratic if size < CONVERGED else None) if inside else None
    except (np.linalg.LinAlgError, SolveError):
        pass
    return None


def _step(iterate: Iterate, longest: float) -> tuple[Quadratic, np.ndarray]:
    """Newton's step, or Gauss–Newton's where that has no minimum or leads further than the last."""
    try:
        quadratic = Quadratic(iterate, exact=True)
        if np.abs(step := quadratic.step(*iterate.room)).max(initial=0) <= longest:
            return quadratic, step
    except np.linalg.LinAlgError:
        pass
    quadratic = Quadratic(iterate)
    return quadratic, quadratic.step(*iterate.room)
