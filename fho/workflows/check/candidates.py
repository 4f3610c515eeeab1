"""What a few more samples would add, for each thing that could be measured."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fho.nlp.iterate import Iterate
from fho.nlp.problem import Weighting
from fho.nlp.shooting import integrate
from fho.nlp.statement import Statement
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY, parse
from fho.process.formulation import Formulation
from fho.process.invariants import sensors
from fho.process.sizes import without_errors
from fho.process.tables import Measurement
from fho.runs.samples import Samples
from fho.workflows.check.information import Information, informations

SAMPLES = 10
RELATIVE_SD, FLOOR = 0.05, 0.01  # of a new assay: shares of its value, and of its largest value


@dataclass(frozen=True)
class Candidate:
    name: str
    new: bool  # the estimator has no samples of it yet
    samples: Information
    total: Information


def candidates(iterate: Iterate, declared: Formulation, size: np.ndarray) -> Iterator[Candidate]:
    """`declared` has the held-out measurements too. Each candidate adds `SAMPLES`, spread evenly over the run."""
    trajectory = iterate.trajectories[0]
    seen, horizon = trajectory.nlp.process.formulation, trajectory.nlp.horizon
    # One process reads them all, so it is compiled once. Its first channels are those of the samples at hand.
    held_out = [x for x in without_errors(declared).measurements.items() if x[0] not in seen.measurements]
    offers = [*seen.measurements.items(), *held_out]
    offers += _unmeasured(Process(declared))
    process = Process(seen.model_copy(update={"measurements": dict(offers)}))
    statement, t = Statement(process), np.linspace(horizon.start, horizon.end, SAMPLES)
    states, signals = integrate(trajectory, t), horizon.schedule.signals_at(t)[0]
    with np.errstate(all="ignore"):
        readings = process.measured(Point(NUMPY, t, list(states.T), list(trajectory.start.constants), list(signals.T)))
    for channel, (name, measurement) in enumerate(offers):
        values, new = readings[channel] + 0 * t, channel >= len(seen.measurements)
        floor = measurement.sd or FLOOR * (1.0 if measurement.lognormal else np.abs(values).max())
        sd = np.hypot(floor, measurement.relative_sd * values)
        if not (sd > 0).all() or (measurement.correlation_time and not new):
            continue
        samples = horizon.samples.followed_by(Samples.of(t, np.full(SAMPLES, channel), values, sd))
        order = np.argsort(samples.t, kind="stable")
        samples, weighting = samples[order], Weighting(np.append(trajectory.nlp.weighting.sd, sd)[order])
        nlp = replace(
            trajectory.nlp, statement=statement, horizon=replace(horizon, samples=samples), weighting=weighting
        )
        wider = iterate.having([replace(trajectory, nlp=nlp)])
        try:
            yield Candidate(name, new, *informations(wider, size))
        except np.linalg.LinAlgError:
            continue


def _unmeasured(process: Process) -> list[tuple[str, Measurement]]:
    """An assay for each species and gas, and for an uncertain volume, that no calibrated sensor reads."""
    f = process.formulation
    uncertain = {name for name in f.parameters if name not in process.known}
    read: set[str] = set()
    for sensor in sensors(process):
        calibration = replace(sensor.expression, names=sensor.expression.names - {sensor.component})
        read |= set() if process.needs(calibration) & uncertain else {sensor.component}
    read |= {m.expression.tree for m in f.measurements.values() if isinstance(m.expression.tree, str)}
    names = [*f.species, *f.reactor.gases, *(["V"] if f.reactor.volume and f.reactor.volume.estimated else [])]
    return [
        (f"{name} directly" if name in f.measurements else name, _assay(name)) for name in names if name not in read
    ]


def _assay(name: str) -> Measurement:
    return Measurement.model_construct(column=name, expression=parse(name), relative_sd=RELATIVE_SD)
