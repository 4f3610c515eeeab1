"""What the samples and the priors say of the unknowns, to first order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fho.nlp import mesh
from fho.nlp.condensing import Condensed, Quadratic
from fho.nlp.covariance import Spread, split_information
from fho.nlp.iterate import Iterate
from fho.nlp.radau import basis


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


def informations(quadratic: Quadratic, size: np.ndarray) -> tuple[Information, Information]:
    """That of the samples alone, and that with the priors."""
    factors = np.outer(size / quadratic.scale, size / quadratic.scale)
    return Information(quadratic.parts[0].body[:-1, :-1] * factors), Information(quadratic.hessian * factors)


def state_slopes(part: Condensed, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the states and constants at the sorted times, as (time, state or constant, column).

    The first is in the scaled unknowns. The second is in standard normals that stand for what the samples leave open
    of the drift, once the unknowns are given.
    """
    (count, size, width), nx = part.transition.shape, part.template.nx
    element, tau = mesh.locate(part.trajectory.nlp.edges, times)
    nodes = Spread(part, *np.zeros((2, len(part.own), 0))).nodes[element]
    slopes = np.tile(np.eye(size - 1, width), (len(times), 1, 1))
    slopes[:, :nx] = np.einsum("tn,tnxy->txy", basis(tau), nodes)
    slopes *= part.z_scale[:, None]
    in_drift = np.zeros((len(times), size - 1, count * (width - size)))
    entering = np.zeros((size, 0))
    for e in range(count if width > size else 0):
        fresh = np.pad(np.linalg.inv(np.linalg.cholesky(part.stiffness[e])).T, ((size, 0), (0, 0)))
        root = np.hstack([part.feedback[e] @ entering, fresh])
        in_drift[element == e, :, : root.shape[1]] = slopes[element == e] @ root
        entering = part.transition[e] @ root
    return slopes @ part.reach[element, :, :-1], in_drift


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
