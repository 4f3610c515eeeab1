"""What the samples and the priors say of the unknowns, to first order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fho.nlp.condensing import Quadratic
from fho.nlp.covariance import split_information
from fho.nlp.iterate import Iterate


@dataclass(frozen=True)
class Information:
    """Σ sᵀs/σ² over the sensitivities s of the samples, with any drift eliminated. Each unknown counts in its size."""

    matrix: np.ndarray

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        root, unseen = split_information(self.matrix)
        return root, np.linalg.qr(unseen)[0]

    @property
    def covariance(self) -> np.ndarray:
        """It holds for the combinations that are orthogonal to `unseen`."""
        return self._split[0] @ self._split[0].T

    @property
    def unseen(self) -> np.ndarray:
        """Orthonormal columns: the directions that change nothing."""
        return self._split[1]

    @property
    def sds(self) -> np.ndarray:
        return np.where(np.linalg.norm(self.unseen, axis=1) > 1e-4, np.inf, np.sqrt(self.covariance.diagonal()))


def informations(iterate: Iterate, size: np.ndarray) -> tuple[Information, Information]:
    """That of the samples alone, and that with the priors. Raises LinAlgError where a slope is not finite."""
    quadratic, factors = Quadratic(iterate, feasible=True), np.outer(size / iterate.scale, size / iterate.scale)
    return Information(quadratic.parts[0].body[:-1, :-1] * factors), Information(quadratic.hessian * factors)


def sizes_of(iterate: Iterate) -> np.ndarray:
    """What each unknown's sd is judged against: its value, or more where it is a small start of something larger."""
    trajectory = iterate.trajectories[0]
    process, size = trajectory.nlp.process, iterate.scale.copy()
    direct = {measurement.expression.tree for measurement in process.formulation.measurements.values()}
    for i, name in enumerate(iterate.unknowns.names):
        if name in process.states and (name in direct or name in process.formulation.parameters):
            share = 1.0 if name in process.formulation.parameters else 0.1
            size[i] = max(size[i], share * trajectory.scale[process.states.index(name)])
    return size
