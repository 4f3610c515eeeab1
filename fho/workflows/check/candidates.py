"""What a few more samples would add, for each thing that could be measured."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from fho.nlp.condensing import Quadratic
from fho.nlp.shooting import integrate
from fho.process.balances import Process
from fho.process.expressions import parse
from fho.process.formulation import Formulation
from fho.process.invariants import sensors
from fho.process.sizes import without_errors
from fho.process.symbolic import Batch, column
from fho.process.tables import Measurement
from fho.workflows.check.information import Information, informations, state_slopes

SAMPLES = 10
RELATIVE_SD, FLOOR = 0.05, 0.01  # of a new assay: shares of its value, and of its largest value


@dataclass(frozen=True)
class Candidate:
    name: str
    new: bool  # the estimator has no samples of it yet
    samples: Information
    total: Information


def candidates(quadratic: Quadratic, declared: Formulation, size: np.ndarray) -> Iterator[Candidate]:
    """`declared` has the held-out measurements too. Each candidate adds `SAMPLES`, spread evenly over the run.

    With J their slopes in the unknowns, and W those in the drift that is still open, they add Jᵀ (σ² + W Wᵀ)⁻¹ J.
    """
    trajectory, known = quadratic.parts[0].trajectory, informations(quadratic, size)
    seen, horizon = trajectory.nlp.process.formulation, trajectory.nlp.horizon
    # One process reads them all, so it is compiled once. Its first channels are those of the samples at hand.
    held_out = [x for x in without_errors(declared).measurements.items() if x[0] not in seen.measurements]
    offers = [*seen.measurements.items(), *held_out, *_unmeasured(Process(declared))]
    process = Process(seen.model_copy(update={"measurements": dict(offers)}))
    point, arguments = process.symbolic()
    slopes = ca.jacobian(column(process.compared(point)), ca.vertcat(*arguments[1:3]))
    t = np.linspace(horizon.start, horizon.end, SAMPLES)
    at = t[:, None], integrate(trajectory, t), trajectory.start.constants, horizon.schedule.signals_at(t)[0]
    readings, outputs = Batch(arguments, [process.measured(point), slopes])(SAMPLES, *at)
    in_unknowns, in_drift = state_slopes(quadratic.parts[0], t)
    for channel, (name, measurement) in enumerate(offers):
        values, output, new = readings[:, channel], outputs[:, channel, None], channel >= len(seen.measurements)
        floor = measurement.sd or FLOOR * (1.0 if measurement.lognormal else np.abs(values).max())
        sd = np.hypot(floor, measurement.relative_sd * values)
        if (sd > 0).all() and np.isfinite(output).all() and (new or not measurement.correlation_time):
            seeing, blurring = ((output @ part)[:, 0] / sd[:, None] for part in (in_unknowns, in_drift))
            seeing *= size / quadratic.scale
            added = seeing.T @ np.linalg.solve(np.eye(SAMPLES) + blurring @ blurring.T, seeing)
            yield Candidate(name, new, *(Information(information.matrix + added) for information in known))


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
