"""How the samples would respond, to first order, to a step in any state or parameter at any time."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import expm

from fho.nlp.iterate import Trajectory
from fho.nlp.shooting import CHECKING, integrate
from fho.process.balances import Process
from fho.process.symbolic import Batch, column, symbols

NODES = 200  # evenly spaced, and as many again at samples: a guide to which fits to try needs no finer grid
STEPS = 40  # that stand for a random walk


@dataclass(frozen=True)
class Responses:
    """The samples of a measurement that are nearest to one node make one row. Rows count in their own sds."""

    names: tuple[str, ...]  # the states, then the other parameters
    times: np.ndarray  # of the nodes
    readings: np.ndarray  # (node, measurement) at the fit, on the scale on which the noise is normal
    node: np.ndarray
    channel: np.ndarray
    weights: np.ndarray  # 1/sd
    residuals: np.ndarray  # the samples less the fit
    to_start: np.ndarray  # (row, name): to a unit change at t = 0
    to_walk: np.ndarray  # (row, name, step): to each unit step of a random walk with a drift of 1


def responses(trajectory: Trajectory) -> Responses:
    nlp, samples, end = trajectory.nlp, trajectory.nlp.horizon.samples, trajectory.nlp.horizon.end
    sampled, schedule, count = np.unique(samples.t), nlp.horizon.schedule, len(nlp.process.measurements)
    events = schedule.event_times[(schedule.event_times >= 0) & (schedule.event_times < end)]
    times = np.unique(np.r_[np.linspace(0, end, NODES + 1), sampled[:: -(-len(sampled) // NODES)], events])
    nearest = ((times[:-1] + times[1:]) / 2).searchsorted(samples.t)
    rows, row = np.unique(nearest * count + samples.channel, return_inverse=True)
    (node, channel), weights = np.divmod(rows, count), np.sqrt(np.bincount(row, nlp.weights**2))
    residuals = np.bincount(row, nlp.weights**2 * (nlp.targets - trajectory.fitted)) / weights

    names, readings, outputs, transitions = _linearised(trajectory, times)
    size, step_times = len(names), (np.arange(STEPS) + 0.5) * end / STEPS
    entries = np.r_[0, times.searchsorted(step_times)]
    state, found = np.zeros((size, STEPS + 1, size)), np.zeros((len(rows), STEPS + 1, size))
    for k in range(len(times)):
        state[:, entries == k] = np.eye(size)[:, None]
        found[node == k] = np.tensordot(outputs[k, channel[node == k]], state, 1)
        state = np.tensordot(transitions[k], state, 1)
    found *= weights[:, None, None]
    to_walk = found[:, 1:].transpose(0, 2, 1) * np.sqrt(end / STEPS)
    return Responses(names, times, readings, node, channel, weights, residuals, found[:, 0], to_walk)


def _linearised(
    trajectory: Trajectory, times: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The names; and at each time the readings, their slopes, and the slopes of the state at the next time."""
    fitted, schedule = trajectory.nlp.process, trajectory.nlp.horizon.schedule
    f = fitted.formulation
    freed = {x: f.parameters[x].model_copy(update={"value": None, "guess": value}) for x, value in fitted.known.items()}
    process = Process(f.model_copy(update={"parameters": f.parameters | freed}))
    values = fitted.known | dict(zip(fitted.constants, trajectory.start.constants, strict=True))
    constants = np.array([values[name] for name in process.constants])
    point, arguments = process.symbolic()
    volumes, moved = symbols("volumes", len(process.events))
    z, readings = ca.vertcat(*arguments[1:3]), process.compared(point)
    change, after = process.derivatives(point) + [0.0] * len(constants), [*process.jump(point, moved), *point.constants]
    slopes = Batch([*arguments, volumes], [readings, *(ca.jacobian(column(x), z) for x in (readings, change, after))])

    lengths = np.diff(times, append=times[-1])
    both = np.column_stack([times, times + lengths / 2]).ravel()
    states, signals = integrate(trajectory, both, CHECKING), schedule.signals_at(both)[0]
    parts = slopes(len(both), both[:, None], states, constants, signals, schedule.volumes_at(both))
    levels, outputs, systems, jumps = (np.nan_to_num(part, copy=False, posinf=0.0, neginf=0.0) for part in parts)
    transitions = expm(systems[1::2] * lengths[:, None, None]) @ jumps[::2]
    return (*process.states, *process.constants), levels[::2], outputs[::2], transitions
