"""A local solve. From the inside out, its loops are the solver's, reweighting, refinement, and stray samples."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fho.errors import SolveError
from fho.nlp import constraints
from fho.nlp.condensing import Quadratic
from fho.nlp.covariance import Posterior
from fho.nlp.descent import Descent, descend, with_duals, with_flat_held
from fho.nlp.ipopt import DRIFTING_STEP, NEAR, STEP, WARM, run_ipopt
from fho.nlp.iterate import Iterate
from fho.nlp.newton import run_newton
from fho.nlp.outcome import Effort, Outcome
from fho.nlp.outliers import without_strays
from fho.nlp.refinement import refine
from fho.nlp.reweighting import with_settled_weights
from fho.nlp.shooting import CHECKING, shoot
from fho.nlp.solution import Solution, UnfinishedError

MAX_DESCENTS = 3  # each makes the solver a better start
NEGLIGIBLE = 0.02  # a gain in cost: that of moving by a fifth of an sd
NEAR_ENOUGH = 0.002  # in sds: how far from the minimum an on-line step may stop
NO_MINIMUM = "the cost keeps falling along a valley, and IPOPT finds no end to it"


def clearly_worse(cost: float, than: float) -> bool:
    """By more than a rough mesh can account for, and by two sds."""
    return cost > 1.02 * than + 2


def solve(iterate: Iterate, effort: Effort, descent: Descent | None = None) -> Solution:
    """The minimum near an iterate, which may be where a `descent` ended. Raises SolveError if none is reached."""
    return without_strays(_local(iterate, effort, descent), partial(_local, effort=effort, descent=None))


def run_solver(iterate: Iterate, effort: Effort) -> Outcome:
    """The formulation's solver, on a fixed mesh with fixed weights. An iterate that has duals starts it warm."""
    effort.require_time()
    newton = iterate.trajectories[0].nlp.process.formulation.estimator.solver == "newton"
    if newton and (outcome := run_newton(iterate, effort)):
        return outcome
    if iterate.warm and iterate.stepping:
        return run_ipopt(iterate, effort, DRIFTING_STEP if iterate.trajectories[0].walk.size else STEP)
    return run_ipopt(iterate, effort, WARM if iterate.warm else NEAR)


def _on_the_mesh(iterate: Iterate, effort: Effort) -> Outcome:
    """The solver stops an on-line step early. The quadratic, which the sds need anyway, says whether it must go on."""
    solver = partial(with_settled_weights, partial(run_solver, effort=effort))
    outcome = solver(iterate)
    if not iterate.stepping or outcome.failure or outcome.quadratic:
        return outcome
    with suppress(np.linalg.LinAlgError):
        quadratic = Quadratic(outcome.iterate, active=True)
        if quadratic.distance(*outcome.iterate.room) < NEAR_ENOUGH:
            return outcome._replace(quadratic=quadratic)
    outcome = solver(replace(outcome.iterate, stepping=False))
    return outcome._replace(iterate=replace(outcome.iterate, stepping=True))


def _local(iterate: Iterate, effort: Effort, descent: Descent | None) -> Solution:
    """Where the solver fails, or ends above a descent, a further descent brings it nearer."""
    solver = partial(_on_the_mesh, effort=effort)
    tightness = min(1.0, descent.coarseness) if descent else 1.0
    for attempt in range(MAX_DESCENTS + 1):
        held = attempt == 1 and descent is not None and descent.rests and constraints.feasible(iterate)
        try:
            solution = refine(solver, with_duals(with_flat_held(iterate)) if held else iterate, effort, tightness)
            if held:
                solution = replace(solution, iterate=replace(solution.iterate, unknowns=iterate.unknowns))
            if not (descent and clearly_worse(solution.cost, descent.cost) and _comparable(descent.iterate)):
                return solution
            cause = NO_MINIMUM
        except SolveError as error:
            cause = str(error)
        if attempt == MAX_DESCENTS or effort.overdue or (attempt and descent and not descent.steps):
            break
        try:
            descent = descend(iterate, effort, tightness)
        except SolveError as error:
            cause = cause if descent else str(error)
            break
        iterate = descent.iterate
    return _at_rest(descent, effort.overdue or cause)


def _comparable(iterate: Iterate) -> bool:
    """A descent sees no constraints, and keeps its first sds."""
    formulations = (trajectory.nlp.process.formulation for trajectory in iterate.trajectories)
    return constraints.feasible(iterate) and not any(
        m.relative_sd for f in formulations for m in f.measurements.values()
    )


def _at_rest(descent: Descent | None, cause: str) -> Solution:
    """Where a substrate runs out with a Ks near 0, the corner is too sharp for any polynomial, and IPOPT gives up.

    The descent's trajectory is the integrator's, so its end will do if no step promises a gain worth having.
    """
    if descent and (broken := constraints.named(descent.iterate, active=False)):
        raise SolveError(f"{cause}, and the best fit breaks {', '.join(broken)}, which may be impossible to meet")
    if descent:
        with suppress(np.linalg.LinAlgError):
            iterate, quadratic = descent.iterate, Quadratic(descent.iterate, feasible=True)
            shots = [shoot(trajectory, CHECKING * descent.coarseness) for trajectory in iterate.trajectories]
            best = Solution(iterate, descent.cost, Posterior(iterate, quadratic), shots, cause)
            if clearly_worse(best.exact_cost, descent.cost):  # it has fitted the integrator's errors
                raise SolveError(cause)
            gain = quadratic.gain(quadratic.step(*iterate.room)) + quadratic.drift_gain
            if gain > NEGLIGIBLE or not constraints.feasible(iterate):
                raise UnfinishedError(cause, best)
            return best
    raise SolveError(cause)
