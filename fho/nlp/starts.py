"""Starts for a descent beside the guesses: from the samples themselves, from a poor minimum, and scattered."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fho.nlp import mesh
from fho.nlp.descent import descend
from fho.nlp.ipopt import FAR, run_ipopt
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.outcome import Effort
from fho.nlp.problem import Transcription, Unknowns
from fho.nlp.radau import POINTS
from fho.nlp.refinement import remeshed
from fho.nlp.shooting import exact_residuals
from fho.process.integration import sizes
from fho.process.invariants import calibration_of, sensors

DATA_ELEMENTS = 48  # at most, for a start on the data: each holds a turn of the curve
TRUSTED = 6.0  # how many times off it lets a guess be: set free, IPOPT closes defects by switching reactions off
STRETCHES = ((1 / 3, (2 / 3,)), (1.0, ()), (0.0, (1 / 8, 1 / 4, 1 / 2)))  # the shares for `from_the_samples`, in turn
SWITCHED_OFF = 1 / 5  # of its guess: an unknown that has shrunk below this may have switched its reaction off
NEARBY, WIDELY = (3.0,), (10.0, 10.0, 100.0, 100.0)  # how many times off scattered starts may be, each in turn
PRIOR_REACH = 2.5  # how many sds of a prior the scattered starts span
RANKING_SAMPLES, RANKING_TOLERANCE = 64, 1e-4  # of each measurement, and of the integrator: enough to rank starts


def from_the_samples(iterate: Iterate, effort: Effort, on_data: float, growing: Sequence[float]) -> list[np.ndarray]:
    """Where fits end that avoid the false minimum of a trajectory that is out of phase with its samples.

    First, on the share `on_data` of each run, the measured species start on their samples and IPOPT closes the
    balances' defects. Then descents see the `growing` shares: a short stretch has no room for a wrong phase.
    """

    def beginning(share: float, values: np.ndarray) -> Iterate:
        parts = [(t.nlp.statement, t.nlp.settings, t.nlp.horizon.first(share)) for t in iterate.trajectories]
        return Iterate.at(iterate.unknowns, [Transcription.coarse(*part) for part in parts], values)

    values = iterate.values
    if on_data:
        start, unknowns = beginning(on_data, values), iterate.unknowns
        trajectories = [_on_samples(trajectory) for trajectory in start.trajectories]
        if not any(trajectories):
            return []
        near = np.where(values != 0, np.sort([values / TRUSTED, values * TRUSTED], axis=0), [[-np.inf], [np.inf]])
        unknowns = replace(
            unknowns, lower=np.maximum(unknowns.lower, near[0]), upper=np.minimum(unknowns.upper, near[1])
        )
        start = start.having(new or old for new, old in zip(trajectories, start.trajectories, strict=True))
        values = run_ipopt(replace(start, unknowns=unknowns), effort, FAR).iterate.values
    for share in growing:
        values = descend(beginning(share, values), effort).iterate.values
    return [values]


def _on_samples(trajectory: Trajectory) -> Trajectory | None:
    nlp, process, samples = trajectory.nlp, trajectory.nlp.process, trajectory.nlp.horizon.samples
    tracks = {}
    for sensor in sensors(process):
        t, values = samples.merged(sensor.channel)[:2]
        if sensor.component in process.species and len(t) > 2:
            point = (
                t[:, None],
                trajectory.start.state,
                trajectory.start.constants,
                nlp.horizon.schedule.signals_at(t)[0],
            )
            offset, gain = calibration_of(process, sensor)(len(t), *point)[0].T
            if gain.all():
                tracks[process.states.index(sensor.component)] = t, (values - offset) / gain
    if not tracks:
        return None
    times = np.unique(np.concatenate([t for t, _ in tracks.values()]))
    edges = mesh.from_points(np.concatenate([nlp.edges, times[:: mesh.thin(len(times), DATA_ELEMENTS)]]))
    moved = remeshed(trajectory, edges)
    nodes = moved.nodes.copy()
    for i, (t, values) in tracks.items():
        nodes[:, :, i] = np.maximum(
            np.interp(mesh.times_at(edges, POINTS), t, values), process.quantities[process.states[i]].min
        )
    return replace(moved, nodes=nodes, scale=sizes(nodes, moved.scale))


def half_recalled(minimum: Iterate) -> list[np.ndarray]:
    """A poor minimum often switches a reaction off. So try it with what has shrunk far put back at the guess."""
    shrunk = np.abs(minimum.values) < SWITCHED_OFF * np.abs(minimum.unknowns.guess)
    return [np.where(shrunk, minimum.unknowns.guess, minimum.values)] if shrunk.any() else []


def scattered(
    unknowns: Unknowns, centres: list[np.ndarray], count: int, factors: Sequence[float] = WIDELY
) -> list[np.ndarray]:
    """A seeded Latin hypercube: within reach of a prior, and otherwise up to one of the `factors` either way."""
    from scipy.stats.qmc import LatinHypercube  # slow to import, and a good fit never needs it

    sds = np.array([(quantity.sd or np.inf) if quantity.estimated else 0.0 for quantity in unknowns.quantities])
    points = []
    for k, row in enumerate(2 * LatinHypercube(len(sds), seed=count).random(count) - 1):
        centre = centres[k % len(centres)]
        reach = np.minimum(PRIOR_REACH * sds / unknowns.typical, np.log(factors[k % len(factors)]))
        point = np.where(centre != 0, centre * np.exp(row * reach), np.sinh(row * reach) * unknowns.typical)
        points.append(np.clip(point, unknowns.lower, unknowns.upper))
    return points


def rough_cost(iterate: Iterate) -> float:
    """The cost from a loose integration to some of the samples. Raises SolveError where there is none."""
    cost = iterate.start_cost
    for trajectory in iterate.trajectories:
        channel = trajectory.nlp.horizon.samples.channel
        strides = np.array([mesh.thin(int(count), RANKING_SAMPLES) for count in np.bincount(channel)], dtype=int)[
            channel
        ]
        kept = np.random.default_rng(0).random(len(strides)) * strides < 1
        with np.errstate(over="ignore"):
            squares = strides[kept] @ exact_residuals(trajectory, RANKING_TOLERANCE, kept) ** 2
        cost += trajectory.nlp.process.trust(trajectory.start.constants) ** 2 * float(squares) / 2
    return cost
