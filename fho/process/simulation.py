"""The true trajectory of a process, and noisy samples of it."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fho.errors import InputError
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.formulation import Formulation
from fho.process.integration import FORCING_TERMS, Forcing, integrator_of, sizes
from fho.process.schedule import Readings, Schedule
from fho.process.sizes import automatic, with_sizes
from fho.process.uncertainty import Columns, outputs_of

MAX_ROWS = 2_000_000


@dataclass(frozen=True)
class Experiment:
    truth: Columns  # t and every output, at 0 and at each sample time
    samples: dict[str, Readings]  # by measurement
    sds: dict[str, np.ndarray]  # of their noise


def grid(start: float, until: float, every: float, place: str) -> np.ndarray:
    """The multiples of `every` from start to until, rounded so that grids meet where they should."""
    if not isinstance(every, Real) or not 0 < every < np.inf:
        raise InputError(f"{place} must be a number above 0, not {every!r}.")
    if (until - start) / every > MAX_ROWS:
        raise InputError(f"{place} = {every:g} gives over {MAX_ROWS} rows. Use a longer step.")
    multiples = np.arange(np.ceil(start / every - 1e-9), np.floor(until / every + 1e-9) + 1) * every
    return np.round(multiples, 12 - int(np.ceil(np.log10(max(until, every))))) + 0.0


def sample_times(formulation: Formulation) -> dict[str, np.ndarray]:
    """Each measurement's times in a simulation. They start at 0."""
    until, every = formulation.simulation.until, formulation.simulation.every
    if until is None:
        raise InputError(f"{formulation.origin}: simulation.until is missing. Add [simulation] with until and every.")
    steps = every if isinstance(every, dict) else dict.fromkeys(formulation.measurements, every or until / 20)
    for name in formulation.measurements.keys() - steps.keys():
        raise InputError(f"{formulation.origin}: simulation.every has no entry for {name}. Add one.")
    return {name: grid(0.0, until, steps[name], "simulation.every") for name in formulation.measurements}


def run_experiment(
    plant: Formulation, schedule: Schedule, sampled: dict[str, np.ndarray], random: np.random.Generator
) -> Experiment:
    """Simulate from the values and guesses. Whatever has a `drift` takes a random walk."""
    plant = with_sizes(plant, {f"noise.{name}.value": noise.size for name, noise in plant.noise.items()})
    for key in automatic(plant):
        raise InputError(f'{key}: a simulation cannot draw from "auto". Give the true size as plant.{key}.')
    process = Process(plant)
    process.require_kinetics("a simulation", ", or give it under [plant]")
    until = plant.simulation.until or 0.0
    times = np.unique(np.concatenate([[0.0], *(sampled.values() or [np.linspace(0, until, 21)])]))
    state, constants = process.nominal(process.states), process.nominal(process.constants)
    state = process.start(state, constants, schedule.signals_at(times[:1])[0][0])
    for name in process.biases:
        state[process.states.index(name)] = random.normal(0.0, process.quantities[name].doubt)
    forcing = _random_walk(process, times, random)
    integrator = integrator_of(process)
    scale = sizes(state)
    rough = integrator.run(state, constants, schedule, 0.0, times, scale, 1e-7, forcing)
    states = integrator.run(
        state, constants, schedule, 0.0, times, np.minimum(scale, sizes(rough)) * process.floors, 1e-10, forcing
    )
    signals = schedule.signals_at(times)[0]
    truth = {"t": times, **outputs_of(process).columns(times, states, constants, signals)}
    with np.errstate(all="ignore"):
        exact = process.measured(Point(NUMPY, times, list(states.T), list(constants), list(signals.T)))
    samples, sds = {}, {}
    for (name, measurement), readings in zip(plant.measurements.items(), exact, strict=True):
        t = sampled[name]
        clean = np.broadcast_to(readings, times.shape)[times.searchsorted(t)]
        sds[name] = (np.add if measurement.sds_add else np.hypot)(measurement.sd, measurement.relative_sd * abs(clean))
        noise = sds[name] * _unit_noise(t, measurement.correlation_time, random)
        samples[name] = t, clean * np.exp(noise) if measurement.lognormal else clean + noise
    return Experiment(truth, samples, sds)


def _random_walk(process: Process, times: np.ndarray, random: np.random.Generator) -> Forcing | None:
    if not process.drifting or times[-1] == 0:
        return None
    edges = np.union1d(times, np.linspace(0, times[-1], 401))
    coefficients = np.zeros((len(edges) - 1, len(process.drifting), FORCING_TERMS))
    coefficients[:, :, 0] = (
        random.normal(size=coefficients.shape[:2]) * process.drift / np.sqrt(np.diff(edges))[:, None]
    )
    return Forcing(edges, coefficients)


def _unit_noise(t: np.ndarray, correlation_time: float, random: np.random.Generator) -> np.ndarray:
    """Noise of sd 1, with the autocorrelation for which the mean of many samples has the variance that is assumed."""
    noise = random.normal(size=len(t))
    if correlation_time:
        widening = np.maximum(1.0, correlation_time / np.diff(t))
        for k, memory in enumerate((widening - 1) / (widening + 1), start=1):
            noise[k] = memory * noise[k - 1] + np.sqrt(1 - memory**2) * noise[k]
    return noise
