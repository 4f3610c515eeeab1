"""A minimum that has been checked, with its covariance."""

from dataclasses import dataclass
from functools import cached_property

from fho.errors import SolveError
from fho.nlp.covariance import Posterior
from fho.nlp.iterate import Iterate
from fho.nlp.shooting import Shot, exact_cost


@dataclass(frozen=True)
class Solution:
    iterate: Iterate
    cost: float  # on the integrator's trajectory
    posterior: Posterior
    shots: list[Shot]
    doubt: str = ""  # why IPOPT did not confirm it, where it is only the end of a descent

    @cached_property
    def run_costs(self) -> list[float]:
        """Each run's part of `exact_cost`, without the priors."""
        return [exact_cost(trajectory) for trajectory in self.iterate.trajectories]

    @property
    def exact_cost(self) -> float:
        """The cost that is reported. It has none of the mesh's error, and not Laplace's term."""
        cost = self.iterate.start_cost + sum(self.run_costs)
        for trajectory in self.iterate.trajectories:
            if tilt := trajectory.nlp.tilt:
                cost -= tilt["tilt"] @ (trajectory.start.free[trajectory.nlp.statement.tilted_places] - tilt["pivot"])
        return float(cost)


class UnfinishedError(SolveError):
    """No minimum was reached. `best` is the best fit on the way."""

    def __init__(self, cause: str, best: Solution) -> None:
        super().__init__(cause)
        self.best = best
