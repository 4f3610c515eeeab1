"""The Gauss–Newton covariance of the unknowns, and of the state at any time."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dsyev

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.condensing import Condensed, Quadratic
from fho.nlp.iterate import Iterate
from fho.nlp.radau import DEGREE, HIGHEST_TERM, basis, unresolved_walk

RANK_TOLERANCE = 1e-11  # on the eigenvalues of the information matrix with a unit diagonal
INVOLVED = 1e-4  # an unknown's share in an undetermined direction that is more than round-off
FORGETFUL, FRESH = 6, 4  # an element of more time constants than the first gets a last piece of as many as the second
RESPONSE_TOLERANCE = 0.02  # of the highest term of a response to an error: the sds then err by about a thousandth
FADED = 0.1  # of a state's largest variance: below this, the error of its response is no longer relative


def split_information(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance along the directions that are seen, and the directions that are not, as columns."""
    norms = np.sqrt(np.abs(information.diagonal()) + 1)
    eigenvalues, vectors, _ = dsyev(information / norms / norms[:, None])
    directions, seen = vectors / norms[:, None], eigenvalues > RANK_TOLERANCE
    return directions[:, seen] / np.sqrt(eigenvalues[seen]), directions[:, ~seen]


class Posterior:
    """`undetermined` spans the directions that neither samples nor priors see; `covariance` covers the others.

    Both are in scaled unknowns. An unknown on a bound counts as free, which can only widen the others' intervals.
    Active constraints and path bounds count as `constraints.active_forms` says.
    """

    def __init__(self, iterate: Iterate, quadratic: Quadratic | None = None, excess: np.ndarray | None = None) -> None:
        """A `quadratic` at the solution saves making one. `excess` is precision in the cost that must not count."""
        try:
            self.quadratic = quadratic = quadratic.gauss_newton() if quadratic else Quadratic(iterate, active=True)
        except np.linalg.LinAlgError:
            raise SolveError("a rate or a measurement has no finite slope at the solution") from None
        # An active constraint's curvature is made from the cost's own, and must not add to that in turn.
        constrained = any(part.template.constrained for part in quadratic.parts)
        self.curvature = iterate.curvature if constrained else quadratic.curvature
        self.scale, size, uncertain = quadratic.scale, len(iterate.values), iterate.unknowns.uncertain
        information = quadratic.hessian[uncertain[:, None], uncertain]
        if excess is not None:
            information -= np.diag((excess * self.scale**2)[uncertain])
        seen, unseen = split_information(information)
        self.root, self.undetermined = np.zeros((size, seen.shape[1])), np.zeros((size, unseen.shape[1]))
        self.root[uncertain], self.undetermined[uncertain] = seen, unseen
        if self.undetermined.size:
            self.undetermined /= np.abs(self.undetermined).max(axis=0)
        self.spreads = [Spread(part, self.root[part.own], self.undetermined[part.own]) for part in quadratic.parts]

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def sds(self) -> np.ndarray:
        """In the unknowns' own units, and inf where one is undetermined."""
        blind = (np.abs(self.undetermined) > INVOLVED).any(axis=1)
        return np.where(blind, np.inf, np.sqrt(self.covariance.diagonal()) * self.scale)

    @property
    def correlation(self) -> np.ndarray:
        sds = self.sds / self.scale
        sds = np.where(np.isfinite(sds) & (sds > 0), sds, np.nan)
        return np.clip(self.covariance / sds / sds[:, None], -1, 1)


class Spread:
    """The covariance along one trajectory, held per element for its y = (z, 1, w)."""

    def __init__(self, part: Condensed, root: np.ndarray, undetermined: np.ndarray) -> None:
        self.part, self.edges = part, part.trajectory.nlp.edges
        template = part.template
        reach, (count, width) = part.reach[:, :, :-1], part.reach.shape[:2]
        factors = reach @ root
        self.covariance, self.undetermined = factors @ factors.mT, reach @ undetermined
        if template.nw:
            self.covariance += self._from_drift()
        self.nodes = part.nodes.reshape(count, DEGREE + 1, template.nx, width)  # y → the state at each node

    def _from_drift(self) -> np.ndarray:
        """What stays uncertain once the unknowns are given."""
        part, size = self.part, self.part.transition.shape[1]
        covariance = np.zeros(part.cost.shape)
        covariance[:, size:, size:] = np.linalg.inv(part.stiffness)
        entering = np.zeros((size, size))
        for own, feedback, transition in zip(covariance, part.feedback, part.transition, strict=True):
            own += feedback @ entering @ feedback.T
            entering = transition @ own @ transition.T
        return covariance

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance and the undetermined directions of (state, constants) at each time, in their own units."""
        process, scale = self.part.trajectory.nlp.process, self.part.z_scale
        nx, nz = len(process.states), len(scale)
        element, tau = mesh.locate(self.edges, times)
        slopes = np.empty((len(times), nz, self.nodes.shape[-1]))
        slopes[:, :nx] = (basis(tau)[:, None] @ self.nodes.reshape(*self.nodes.shape[:2], -1)[element]).reshape(
            len(times), nx, -1
        )
        slopes[:, nx:] = np.eye(self.nodes.shape[-1])[nx:nz]
        slopes *= scale[:, None]
        covariance = slopes @ self.covariance[element] @ slopes.mT
        if process.drifting:
            walked = np.minimum(unresolved_walk(tau)[:, None], 0.5 / np.maximum(self.part.decay[element], 1e-9))
            walked *= np.diff(self.edges)[element, None] * process.drift**2
            covariance[:, process.drifting, process.drifting] += np.where(
                tau[:, None] < 1, walked, self._unseen[element]
            )
        return covariance, slopes @ self.undetermined[element]

    def at_end(self) -> tuple[np.ndarray, np.ndarray]:
        slopes, drifting = (
            self.part.transition[-1, :-1] * self.part.z_scale[:, None],
            self.part.trajectory.nlp.process.drifting,
        )
        covariance = slopes @ self.covariance[-1] @ slopes.T
        if drifting:
            covariance[drifting, drifting] += self._unseen[-1]
        return covariance, slopes @ self.undetermined[-1]

    @cached_property
    def _unseen(self) -> np.ndarray:
        """A fast state holds only the last of its drift, which a long element cannot show: that variance at its end."""
        part, process = self.part, self.part.trajectory.nlp.process
        decay, drifting = np.maximum(part.decay, FORGETFUL), list(process.drifting)
        shown = (
            np.square(part.transition[:, drifting, part.template.nz + 1 :]).sum(axis=2) * part.z_scale[drifting] ** 2
        )
        held = np.diff(self.edges)[:, None] * process.drift**2 / 2 / decay
        return np.maximum(held - shown, 0.0) * (decay > FORGETFUL)

    def fresh_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Samples see that last drift only in a short element. The edges that are missing for it, and such elements."""
        ends = self.edges[1:]
        if not self.part.template.nw:
            return np.empty(0), np.zeros(len(ends), dtype=bool)
        decay, sampled = self.part.decay.max(axis=1), np.isin(ends, self.part.trajectory.nlp.horizon.fixed)
        wide = np.flatnonzero((decay > FORGETFUL) & sampled)
        return ends[wide] - FRESH / decay[wide] * np.diff(self.edges)[wide], sampled & (decay > FRESH / 2)

    def errors(self) -> np.ndarray:
        """How poorly each element resolves the response to an error in what enters it. Above 1 is too poor.

        A trajectory at rest fits any mesh, but its sds need the modes that it does not show. A drifting state that
        forgets itself between samples is exempt: each element ends on its stationary spread, however long it is.
        """
        nz, (count, _, nx, width), nlp = len(self.part.z_scale), self.nodes.shape, self.part.trajectory.nlp
        highest = (HIGHEST_TERM @ self.nodes.reshape(count, DEGREE + 1, -1)).reshape(count, nx, width)
        rough, whole = (
            np.abs(np.vecdot(x @ self.covariance[:, :nz, :nz], x))
            for x in (highest[..., :nz], self.part.nodes[..., :nz])
        )
        size = whole.reshape(count, -1, nx).max(axis=1)
        if drifting := list(nlp.process.drifting):
            between = (nlp.horizon.end - nlp.horizon.start) / (len(nlp.horizon.fixed) + 1)
            rough[:, drifting] *= self.part.decay * between <= FORGETFUL * nlp.operations["length"]
        return np.sqrt((rough / (size + (FADED * size.max(axis=0) + 1e-20))).max(axis=1)) / RESPONSE_TOLERANCE
