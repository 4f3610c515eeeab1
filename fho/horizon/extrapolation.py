"""The hybrid observer's continuous y(t), from discrete samples: its paper's equation 24."""

import numpy as np

from fho.nlp import mesh
from fho.observers.asymptotic import Asymptotic
from fho.process.balances import Process
from fho.process.integration import integrator_of
from fho.process.schedule import Signal
from fho.runs.evidence import Evidence

MAX_KNOTS = 48  # per component: each is an element edge
MAX_REACH = 1.5  # how many of its own lengths the line through two samples is carried on


def measured_signals(observer: Asymptotic, blended: Process, evidence: Evidence, end: float) -> list[Signal]:
    """Each measured component carries on along its last two samples.

    The paper's samples are regular and few. Here a much longer gap is bridged by interpolation instead, as are the
    integral of a gas and a sensor so fast that only some of its samples are knots.
    """
    history, partition = observer.history, observer.partition
    times = np.array([state.t for state in history])
    events = np.flatnonzero(evidence.schedule.volumes_at(times).any(axis=1))
    places = [blended.states.index(name) for name in partition.measured]
    after = {}
    for k in events:
        state, at = history[k], times[k : k + 1]
        sensors = np.zeros(len(blended.sensor_states))
        whole = np.concatenate([state.belief.state, sensors, state.measured[len(places) - len(partition.gases) :]])
        signals = np.concatenate([evidence.schedule.signals_at(at)[0][0], state.measured])
        arguments = whole, np.append(state.belief.constants, 1.0), signals, evidence.schedule.volumes_at(at)
        after[k] = integrator_of(blended).jump(1, state.t, *arguments)[0][0, places]
    signals_out = []
    for i, sensor in enumerate(partition.sensors):
        sampled = times.searchsorted(np.unique(evidence.samples.t[evidence.samples.channel == sensor.channel]))
        stride = mesh.thin(len(sampled), MAX_KNOTS // (2 if sensor.component in partition.gases else 1))
        knots = np.unique(np.concatenate([[0], sampled[::stride], sampled[-1:], events]))
        reached = np.array([history[k].measured[i] for k in knots])
        left = np.array([after[k][i] if k in after else value for k, value in zip(knots, reached, strict=True)])
        gaps = np.diff(np.append(times[knots], end))
        slopes = np.append((reached[1:] - left[:-1]) / gaps[:-1], 0.0)
        if stride == 1 and sensor.component not in partition.gases:
            carried = gaps <= MAX_REACH * np.append(gaps[1:2].sum() or np.inf, gaps[:-1])
            slopes = np.where(carried, np.append(0.0, slopes[:-1]), slopes)
        signals_out.append(Signal(times[knots], left, slopes))
    return signals_out
