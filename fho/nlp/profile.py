"""Profile-likelihood intervals: how far one unknown can go, the others refitted, before the cost rises by ½ z²."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fho.errors import SolveError
from fho.nlp.constraints import feasible
from fho.nlp.descent import descend
from fho.nlp.outcome import Effort, time_limit
from fho.nlp.solution import Solution
from fho.nlp.solve import solve

MAX_STEPS = 25  # on each side; they grow by half as much again as doubling
PROBES = ((4, 2), (-4, 2), (12, 3), (-12, 3))  # how many sds away a refit is made, and as how many it may count
FARTHEST = 1e4  # times the unknown's size: an interval that reaches this far is open


@dataclass(frozen=True)
class Profile:
    """An end is the unknown's bound if the cost stays low up to it, and None if it is open or was not reached."""

    lower: float | None
    upper: float | None
    rises: dict[float, float]  # of the cost above its minimum, by value, in order
    complete: bool  # no end was lost to a failed solve


def profile(solution: Solution, index: int, z: float) -> Profile:
    sides = [_Side(solution, index, z, direction) for direction in (-1, 1)]
    ends: list[float | None] = []
    complete = True
    for side in sides:
        try:
            ends.append(side.end())
        except SolveError:
            ends.append(None)
            complete = False
    rises = {value: fit.cost - solution.cost for side in sides for value, fit in side.fits.items()}
    return Profile(ends[0], ends[1], dict(sorted(rises.items())), complete)


def understated(solution: Solution, index: int) -> bool:
    """Whether the fit stays good far outside an unknown's error bar, as it does along a curved valley."""
    iterate, posterior = solution.iterate, solution.posterior
    along = posterior.covariance[index] * posterior.scale / np.sqrt(posterior.covariance[index, index])
    for sds, z in PROBES:
        values = iterate.values + sds * along
        if iterate.unknowns.lower[index] < values[index] < iterate.unknowns.upper[index]:
            with suppress(SolveError), (effort := Effort()).within(time_limit(iterate) / len(PROBES)):
                refit = descend(iterate.placed(values).pinned(index, values[index]), effort, coarseness=3.0)
                if refit.cost < solution.cost + z**2 / 2 and feasible(refit.iterate):
                    return True
    return False


class _Side:
    def __init__(self, best: Solution, index: int, z: float, direction: int) -> None:
        self.best, self.index, self.z, self.direction = best, index, z, direction
        self.centre = float(best.iterate.values[index])
        self.fits = {self.centre: best}

    def excess(self, value: float) -> float:
        """√(2 × the rise) − z, which is nearly linear in the value."""
        if value not in self.fits:
            nearer = (known for known in self.fits if abs(known - self.centre) < abs(value - self.centre))
            iterate, effort = self.fits[min(nearer, key=lambda known: abs(known - value))].iterate, Effort()
            with effort.within(time_limit(iterate)):
                descent = descend(iterate.pinned(self.index, value), effort, 1.0)
                self.fits[value] = solve(descent.iterate, effort, descent)
        return float(np.sqrt(2 * max(self.fits[value].cost - self.best.cost, 0.0))) - self.z

    def end(self) -> float | None:
        iterate, i = self.best.iterate, self.index
        bound, size = (
            float((iterate.unknowns.lower if self.direction < 0 else iterate.unknowns.upper)[i]),
            float(iterate.scale[i]),
        )
        inside, step = self.centre, min(0.4 * self.z * float(self.best.posterior.sds[i]), 0.3 * size)
        for _ in range(MAX_STEPS):
            if inside == bound or abs(inside - bound) < 1e-4 * abs(self.centre - bound) < np.inf:
                return bound
            if abs(inside - self.centre) > FARTHEST * size:
                return None
            # A rate law is often singular at a bound of 0, so a bound is neared and never touched.
            step = min(step, 0.9 * abs(bound - inside))
            value = inside + self.direction * step
            try:
                excess = self.excess(value)
            except SolveError:
                step /= 3
                continue
            if excess > 0:
                return float(brentq(self.excess, inside, value, xtol=1e-3 * abs(value - self.centre)))
            inside, step = value, step * (1.0 if excess > -0.7 * self.z and len(self.fits) < 5 else 2.5)
        raise SolveError("the profile does not end")
