"""The ODE integrator's view of a trajectory: its states, its cost, and how well the mesh can follow it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fho.errors import SolveError
from fho.nlp import mesh
from fho.nlp.iterate import Check, Trajectory
from fho.nlp.radau import DEGREE, NODES, POINTS, POINTS_TO_POWERS, WEIGHTS, basis
from fho.process.integration import Forcing, integrator_of, sizes
from fho.runs.robust import STRAY_COST, huber_loss

STATE_TOLERANCE = 2e-4  # of an element's polynomial, relative to the state there
SPENT = 0.03  # of a state's peak so far: below this it is used up, and its error is no longer relative
UNBORN = 1e-5  # the same share of its size at the start, for a state that has not yet risen
DRIFT_TOLERANCE = 1e-3  # the error that a drifting state may have besides, as a share of its walk over the horizon
SAMPLE_TOLERANCE = 0.002  # of a measurement's polynomial, in sds of its samples
SWITCH_TOLERANCE = 0.003  # the states fit a mesh that steps over a sharp switch, but their slopes in its time do not
DIGITS = 1e-6  # relative to a reading: no mesh is asked for more, however small the sd
UNMOVED = 0.03 / STATE_TOLERANCE  # an element that has moved by under 3 % still has the error that was found in it
CHECKING, REPORTING = 1e-7, 1e-9  # the integrator's tolerances
UNDEFINED = "a measurement's expression has no finite value on the trajectory"

# The integrator is read at the nodes, and where a polynomial through them errs most.
_PROBES = (NODES[1:-1] + NODES[2:])[:2] / 2
_TAUS = np.sort(np.concatenate([NODES, _PROBES]))
_AT_NODES = _TAUS.searchsorted(NODES)
_AT_TAUS = basis(_TAUS)
_MISFIT = np.eye(len(_TAUS))[_TAUS.searchsorted(_PROBES)] - basis(_PROBES) @ np.eye(len(_TAUS))[_AT_NODES]


@dataclass(frozen=True)
class Shot:
    """The integrator's solution on a mesh."""

    allowed: np.ndarray  # (element, state): the error that counts as 1
    errors: np.ndarray  # of each element's polynomials through that solution
    cost: float
    path: np.ndarray  # (element, τ, state)

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.path[:, _AT_NODES[1:]]


def _drift_per_step(edges: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """What a unit step adds to dx/dt, by element after the first, drifting state and point."""
    return drift[:, None] / np.sqrt(np.diff(edges)[1:, None, None] * WEIGHTS)


def forcing_of(trajectory: Trajectory) -> Forcing | None:
    edges, walk = trajectory.nlp.edges, trajectory.walk
    if not walk.size or len(edges) < 3:
        return None
    values = walk[1:].reshape(len(walk) - 1, -1, DEGREE) * _drift_per_step(edges, trajectory.nlp.process.drift)
    return Forcing(edges[1:], values @ POINTS_TO_POWERS.T)


def walk_on(edges: np.ndarray, trajectory: Trajectory) -> np.ndarray:
    """The steps that give a trajectory's drift on other edges, and none past its end."""
    drift, walk = trajectory.nlp.process.drift, np.zeros((len(edges) - 1, trajectory.walk.shape[1]))
    if (forcing := forcing_of(trajectory)) and len(walk) > 1:
        times = mesh.times_at(edges, POINTS)[1:].ravel()
        old = np.clip(forcing.edges.searchsorted(times) - 1, 0, len(forcing.coefficients) - 1)
        tau = (times - forcing.edges[old]) / np.diff(forcing.edges)[old]
        powers = np.vander(np.minimum(tau, 1.0), DEGREE, increasing=True) * (tau <= 1)[:, None]
        values = (forcing.coefficients[old] @ powers[:, :, None]).reshape(-1, DEGREE, len(drift))
        walk[1:] = (values.transpose(0, 2, 1) / _drift_per_step(edges, drift)).reshape(len(walk) - 1, -1)
    return walk


def integrate(
    trajectory: Trajectory, times: np.ndarray, tolerance: float = REPORTING, since: tuple[int, np.ndarray] | None = None
) -> np.ndarray:
    """The states at the sorted times, from the start, or `since` an element and the state that enters it."""
    nlp, start = trajectory.nlp, trajectory.start
    element, state = since or (0, start.state)
    course = nlp.horizon.schedule, nlp.edges[element], times, trajectory.first_size * nlp.process.floors
    return integrator_of(nlp.process).run(state, start.constants, *course, tolerance, forcing_of(trajectory))


def recheck(trajectory: Trajectory, tolerance: float) -> tuple[Shot, Check]:
    """`shoot` for a solved trajectory. It integrates from the first element that is new or has moved since `check`."""
    edges, now, last = trajectory.nlp.edges, _AT_TAUS @ trajectory.polynomials, trajectory.check
    if last is None:
        shot = shoot(trajectory, tolerance)
        return shot, Check(edges, now, shot.path, shot.allowed)
    count = min(len(now) - 1, len(last.collocated))
    moves, limit = now[:count] - last.collocated[:count], UNMOVED * last.allowed[:count, None]
    kept = (np.abs(moves) <= limit).all(axis=(1, 2)) & (edges[1 : count + 1] == last.edges[1 : count + 1])
    count = int(np.logical_and.accumulate(kept).sum())
    shot = shoot(trajectory, tolerance, last.integrated[:count] + moves[:count])
    pairs = (last.collocated, now), (last.integrated, shot.path)
    collocated, integrated = (np.concatenate([old[:count], new[count:]]) for old, new in pairs)
    return shot, Check(edges, collocated, integrated, shot.allowed)


def shoot(trajectory: Trajectory, tolerance: float = CHECKING, known: np.ndarray | None = None) -> Shot:
    """Integrate from the present unknowns and drift, and see how well the mesh can follow.

    `known` is the path through the first elements, where that needs no integration.
    """
    nlp, done = trajectory.nlp, 0 if known is None else len(known)
    times, path = (
        mesh.times_at(nlp.edges[done:], _TAUS[1:]),
        np.empty((len(nlp.edges) - 1, len(_TAUS), nlp.template.nx)),
    )
    path[:done] = known
    state = path[done - 1, -1] if done else trajectory.start.state
    path[done:, 1:] = integrate(trajectory, times.ravel(), tolerance, (done, state)).reshape(*times.shape, -1)
    path[:, 0] = trajectory.opening(np.concatenate([trajectory.start.state[None], path[:-1, -1]]))
    local = np.abs(path).max(axis=1)
    so_far = np.maximum.accumulate(local)
    first = np.where(trajectory.start.size > 0, trajectory.first_size, sizes(so_far[-1], trajectory.scale))
    allowed = STATE_TOLERANCE * (local + nlp.process.floors * (SPENT * so_far + UNBORN * first)) + 1e-300
    if drifting := list(nlp.process.drifting):  # a used-up state that drifts is no better known for being near zero
        allowed[:, drifting] += DRIFT_TOLERANCE * nlp.process.drift * np.sqrt(nlp.horizon.end - nlp.horizon.start)
    errors = (np.abs(_MISFIT @ path).max(axis=1) / allowed).max(axis=1)
    if nlp.template.switches:
        turns = np.nan_to_num(trajectory.readings(path, _TAUS, nlp.template.switches)[..., : len(_TAUS)])
        errors = np.maximum(errors, np.abs(turns @ _MISFIT.T).max(axis=(1, 2)) / SWITCH_TOLERANCE)

    sharpness = nlp.sampling.mean(nlp.weights)
    readings = np.where(sharpness[:, :, None] > 0, trajectory.readings(path, _TAUS), 0.0)
    if not (defined := np.isfinite(readings).all(axis=(1, 2))).all():
        # So long as the samples themselves have values, a finer mesh parts them from where there are none.
        return Shot(allowed, np.where(defined, errors, np.inf), exact_cost(trajectory, tolerance), path)
    at_nodes = np.concatenate([readings[..., _AT_NODES], readings[..., len(_TAUS) :]], axis=2)
    factor = nlp.element_data["factor"]
    residuals = (factor[..., :-1] @ at_nodes[..., None])[..., 0] - factor[..., -1]
    cost = float(np.vdot(residuals, residuals)) / 2 + nlp.weighting.offset
    if not np.isfinite(cost):
        raise SolveError(UNDEFINED)
    misfit = np.abs(readings[..., : len(_TAUS)] @ _MISFIT.T).max(axis=2, initial=0) * sharpness
    misfit /= np.maximum(SAMPLE_TOLERANCE, DIGITS * sharpness * np.abs(at_nodes).max(axis=2))
    cost = nlp.process.trust(trajectory.start.constants) ** 2 * cost + trajectory.wandering
    return Shot(allowed, np.maximum(errors, misfit.max(axis=1, initial=0)), cost, path)


def adopt(trajectory: Trajectory, shot: Shot) -> Trajectory:
    """On the integrator's states."""
    process, horizon, scale = trajectory.nlp.process, trajectory.nlp.horizon, sizes(shot.nodes, trajectory.scale)
    if drifting := list(process.drifting):
        scale[drifting] = np.maximum(scale[drifting], process.drift * np.sqrt(horizon.end - horizon.start))
    return replace(trajectory, nodes=shot.nodes, errors=shot.errors, scale=scale)


def exact_residuals(trajectory: Trajectory, tolerance: float, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
    """In sds, with each sample read off the integrator at its own time, and not off a polynomial."""
    nlp, samples = trajectory.nlp, trajectory.nlp.horizon.samples[kept]
    times, place = np.unique(np.append(samples.t, nlp.horizon.end), return_inverse=True)
    states, signals = integrate(trajectory, times, tolerance), nlp.horizon.schedule.signals_at(times)[0]
    readings = nlp.template.compared(len(times), times[:, None], states, trajectory.start.constants, signals)[0]
    residuals = (readings[place[:-1], samples.channel] - nlp.targets[kept]) / nlp.weighting.sd[kept]
    if not np.isfinite(residuals).all():
        raise SolveError(UNDEFINED)
    return residuals


def exact_cost(trajectory: Trajectory, tolerance: float = REPORTING) -> float:
    """That of the samples and the drift, with none of the mesh's error."""
    nlp, residuals = trajectory.nlp, exact_residuals(trajectory, tolerance)
    aside = nlp.horizon.samples.among(nlp.weighting.aside)
    losses = np.where(aside, STRAY_COST, huber_loss(residuals)) if nlp.robust else residuals**2 / 2
    return trajectory.wandering + nlp.process.trust(trajectory.start.constants) ** 2 * float(losses.sum())
