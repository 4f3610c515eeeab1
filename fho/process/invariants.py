"""Reaction invariants: what the unmeasured species must do, given the measured ones and the stoichiometry alone."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import qr

from fho.errors import InputError
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import Expression
from fho.process.names import rate_of
from fho.process.symbolic import CASADI, Batch, column, symbols

LISTED = 6  # names in a message


@dataclass(frozen=True)
class Sensor:
    """A measurement that is affine in one species or gas: reading = offset + gain · component."""

    measurement: str
    channel: int  # its place among the formulation's measurements
    component: str
    expression: Expression

    def calibration(self, process: Process, point: Point) -> tuple[Any, Any]:
        """Offset and gain. They may follow the time, the volume, the inputs and the parameters."""
        if point.algebra is CASADI:  # a difference would lose a gain of 1e-9 beside an offset of 1
            x = ca.SX.sym("x")
            reading = ca.SX(process.balances(point, {self.component: x}).value(self.expression))
            return ca.substitute(reading, x, 0), ca.jacobian(reading, x)
        offset, one = (process.balances(point, {self.component: x}).value(self.expression) for x in (0.0, 1.0))
        return offset, one - offset


@lru_cache(maxsize=64)
def sensors(process: Process) -> tuple[Sensor, ...]:
    f = process.formulation
    point, _ = process.symbolic()
    _, rates = symbols("gas", len(f.reactor.gases))
    at = process.balances(point, dict(zip(f.reactor.gases, rates, strict=True)))
    found = []
    for channel, (name, measurement) in enumerate(f.measurements.items()):
        reading = ca.SX(at.value(measurement.expression))
        read = [c for c in (*f.species, *f.reactor.gases) if ca.depends_on(reading, at.values[c])]
        if len(read) == 1 and not ca.depends_on(ca.jacobian(reading, at.values[read[0]]), at.values[read[0]]):
            found.append(Sensor(name, channel, read[0], measurement.expression))
    return tuple(found)


def stoichiometry(process: Process, components: tuple[str, ...], values: dict[str, float] | None = None) -> np.ndarray:
    """The rows of K for these species and gases, at the parameters' guesses or at `values`."""
    state, constants = (
        np.array([(values or {}).get(name, process.quantities[name].nominal) for name in names])
        for names in (process.states, process.constants)
    )
    every = [*process.species, *process.formulation.reactor.gases]
    return _coefficients(process)(1, 0.0, state, constants, 0.0)[0][0, [every.index(name) for name in components]]


@lru_cache(maxsize=64)
def _coefficients(process: Process) -> Batch:
    point, arguments = process.symbolic()
    at, f = process.balances(point), process.formulation
    every, reactions = (*f.species, *f.reactor.gases), f.reactions.values()
    entries = column(at.value(reaction.stoichiometry.get(name)) for reaction in reactions for name in every)
    return Batch(arguments, [ca.reshape(entries, len(every), len(reactions))])


def rank(matrix: np.ndarray) -> int:
    """The rank, whatever the units of the rows and columns."""
    return int(np.linalg.matrix_rank(equilibrated(matrix)[0], tol=1e-9)) if matrix.size else 0


def equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """matrix / (rows × columns) with entries near 1, and those factors: least squares on the logarithms."""
    (n, m), (i, j) = matrix.shape, np.nonzero(matrix)
    incidence = np.hstack([np.eye(n)[i], np.eye(m)[j]])
    factors = np.exp(np.linalg.lstsq(incidence.T @ incidence, np.log(np.abs(matrix[i, j])) @ incidence, 1e-10)[0])
    return matrix / np.outer(factors[:n], factors[n:]), factors[:n], factors[n:]


class Partition:
    """The measured components ξ₁ and the unmeasured species ξ₂, with B such that K₂ = B K₁.

    Z = ξ₂ − B ξ₁ is then free of the kinetics; the papers' A₀ is −B. Where more is measured than rank K, the
    species share the work by their precision. A gas counts as a species that stays in the broth.
    """

    def __init__(self, process: Process, method: str) -> None:
        self.process = process
        f = process.formulation
        _require_constant_stoichiometry(process, method)
        best: dict[str, tuple[float, Sensor]] = {}
        for sensor in sensors(process):
            noise = _noise(process, sensor)
            if sensor.component not in best or noise < best[sensor.component][0]:
                best[sensor.component] = noise, sensor
        self.measured = tuple(name for name in (*f.species, *f.reactor.gases) if name in best)
        self.unmeasured = tuple(name for name in f.species if name not in best)
        self.gases = tuple(name for name in self.measured if name in f.reactor.gases)
        self.sensors = tuple(best[name][1] for name in self.measured)
        self._noise = np.array([best[name][0] for name in self.measured])
        self._require_rank(method)
        self.matrix = self._solve({})
        self.slopes = self._slopes()

    def _require_rank(self, method: str) -> None:
        f = self.process.formulation
        have = rank(stoichiometry(self.process, self.measured))
        need = rank(stoichiometry(self.process, (*self.measured, *self.unmeasured)))
        if have < need or not self.measured:
            others = [name for name in (*f.species, *f.reactor.gases) if name not in self.measured]
            useful = [name for name in others if rank(stoichiometry(self.process, (*self.measured, name))) > have]
            given = f"{' and '.join(self.measured)} give{'s' * (len(self.measured) == 1)} {have}"
            offered = useful or others
            listed = " or ".join(offered[:LISTED]) + " or the like" * (len(offered) > LISTED)
            raise InputError(
                f"{method} needs {max(need, 1)} independent measured species or gas{'es' * (need > 1)}, one per "
                f"reaction; {given if self.measured else 'there is none'}. Measure {listed}, "
                "or use full-horizon."
            )

    def _solve(self, values: dict[str, float]) -> np.ndarray:
        """B, as a weighted least-squares fit of the independent reactions' extents to the measured components."""
        known, wanted = (stoichiometry(self.process, names, values) for names in (self.measured, self.unmeasured))
        if not (count := rank(known)):
            return np.zeros((len(wanted), len(known)))
        balanced, rows, columns = equilibrated(known)
        independent = qr(balanced, pivoting=True)[2][:count]
        weights = np.ones(len(rows))
        # A gas's noise is that of a rate, and compares with no assay's; nor does a noise of zero.
        if len(known) > count and not self.gases and self._noise.all():
            weights = rows / self._noise
        # An exchange term integrates the reading's errors, times kLa. Such a species counts only where it must.
        exchanged = np.array([name in self.process.formulation.exchange for name in self.measured])
        if len(known) > count and not exchanged.all():
            weights[exchanged] = 1e-4 * weights[~exchanged].min()
        inverse = np.linalg.pinv(balanced[:, independent] * weights[:, None]) * weights / rows
        return (wanted / columns)[:, independent] @ inverse

    def _slopes(self) -> dict[str, np.ndarray]:
        """dB/dθ for each estimated or drifting parameter that B depends on."""
        f = self.process.formulation
        read = self.process.needs(*(c for reaction in f.reactions.values() for c in reaction.stoichiometry.values()))
        slopes = {}
        for name in sorted(read & f.parameters.keys() - self.process.known.keys()):
            value = f.parameters[name].nominal
            step = 1e-5 * (abs(value) or f.parameters[name].doubt or 1.0)
            change = (self._solve({name: value + step}) - self._solve({name: value - step})) / 2
            if (np.abs(change) > 1e-10 * np.abs(self.matrix).max(axis=1, keepdims=True, initial=0)).any():
                slopes[name] = change / step
        return slopes

    @property
    def warnings(self) -> list[str]:
        if not self.slopes:
            return []
        return [
            f"The reaction invariants depend on the estimated {', '.join(self.slopes)}, and were taken at the guess. "
            "An error in that guess passes into the unmeasured species."
        ]

    def equations(self) -> list[str]:
        """Each invariant, written out."""
        lines = []
        for name, row in zip(self.unmeasured, -self.matrix, strict=True):
            terms = [
                f" {'−' if factor < 0 else '+'} {abs(factor):.4g} {'∫' * (other in self.gases)}{other}"
                for other, factor in zip(self.measured, row, strict=True)
                if abs(factor) > 1e-12 * np.abs(row).max()
            ]
            lines.append(f"Z_{name} = {name}{''.join(terms)}")
        return lines


@lru_cache(maxsize=256)
def calibration_of(process: Process, sensor: Sensor) -> Batch:
    point, arguments = process.symbolic()
    return Batch(arguments, [list(sensor.calibration(process, point))])


def _noise(process: Process, sensor: Sensor) -> float:
    """The sd of one reading at the start, in the units of its component."""
    start = process.nominal(process.states), process.nominal(process.constants)
    offset, gain = calibration_of(process, sensor)(1, 0.0, *start, 1.0)[0][0].tolist()
    measurement = process.formulation.measurements[sensor.measurement]
    level = process.quantities[sensor.component].nominal if sensor.component in process.species else 0.0
    noise = np.hypot(measurement.sd, measurement.relative_sd * (offset + gain * level))
    return float(noise / abs(gain)) if gain and np.isfinite(gain) else 0.0


def _require_constant_stoichiometry(process: Process, method: str) -> None:
    f = process.formulation
    for name, reaction in f.reactions.items():
        varying = process.needs(*reaction.stoichiometry.values()) - f.parameters.keys() - f.definitions.keys()
        if varying:
            raise InputError(
                f"{method} needs constant stoichiometry, but that of reactions.{name} follows "
                f"{', '.join(sorted(varying))}. Use full-horizon."
            )
    transport = [f.reactor.dilution, f.reactor.outflow, *f.reactor.inlet.values(), *f.exchange.values()]
    transport += [part for feed in f.feeds.values() for part in (feed.flow, *feed.composition.values())]
    if process.needs(*transport) & set(map(rate_of, f.reactions)):
        raise InputError(f"{method} needs flows and exchange terms that read no gas rate. Use full-horizon.")
