"""A start for the unknowns from the asymptotic observer, which needs no kinetics."""

from functools import lru_cache

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from fho.errors import InputError, SolveError
from fho.nlp import mesh
from fho.observers.asymptotic import Asymptotic, Observed
from fho.process.balances import Process
from fho.process.symbolic import Batch
from fho.runs.evidence import Evidence
from fho.runs.samples import Samples

OBSERVED_POINTS = 24  # enough for the turns of a run, and few enough for the noise in a rate to be small
LONG_GAP = 1 / 6  # of the run: a gap that the observer crosses in several steps
RATE_ERROR = 0.2  # of an observed rate, as a share of its typical size
WEAK_PULL = 0.1  # towards a guess with no prior, in its logarithm: it only settles what the rates leave open


def observer_start(evidence: Evidence) -> dict[str, float]:
    """Values for the unknowns, by name. Empty where the asymptotic observer does not apply.

    The observer's states are the first trajectory. Their changes, less the transport, are the mean reaction rates
    between samples, and the parameters are fitted so that the rate laws give those rates on that trajectory.
    """
    try:
        observer = Asymptotic(evidence.formulation, with_sd=False)
        coarse = _on_one_grid(evidence, [sensor.channel for sensor in observer.partition.sensors])
        observer.state_at(coarse, coarse.samples.t[-1], look_ahead=True)
    except (InputError, SolveError):
        return {}
    process, first = observer.process, observer.history[0].belief
    start = dict(zip(process.states, first.state.tolist(), strict=True))
    return start | _fit_kinetics(observer, observer.history, coarse)


def _on_one_grid(evidence: Evidence, channels: list[int]) -> Evidence:
    """The measurements at a few common times, each smoothed over its share of the samples."""
    tracks = [evidence.tracks[channel] for channel in channels]
    sparsest = min((track[0] for track in tracks), key=len)
    if len(sparsest) < 3:
        raise SolveError("too few samples")
    stride = mesh.thin(len(sparsest), OBSERVED_POINTS)
    times = np.union1d([0.0, sparsest[-1]], sparsest[::stride])
    gaps = np.flatnonzero(np.diff(times) > LONG_GAP * times[-1])
    times = np.unique(np.concatenate([times, *(np.linspace(times[k], times[k + 1], 5) for k in gaps)]))
    columns = []
    for t, values, variances, _ in tracks:
        block = np.arange(len(t)) // mesh.thin(len(t), 4 * OBSERVED_POINTS)
        mean_t, mean = (np.bincount(block, x) / np.bincount(block) for x in (t, values))
        columns.append([np.interp(times, mean_t, mean), np.sqrt(np.interp(times, t, variances))])
    values, noise = np.transpose(columns, (1, 2, 0)).reshape(2, -1)
    samples = Samples.of(np.repeat(times, len(channels)), np.tile(channels, len(times)), values, noise)
    return Evidence(evidence.formulation, samples, evidence.operations, evidence.schedule)


@lru_cache(maxsize=64)
def _rates(process: Process, components: tuple[str, ...]) -> Batch:
    """K φ for these components, and D."""
    point, arguments = process.symbolic()
    at = process.balances(point)
    return Batch(arguments, [[ca.SX(at.production(name)) for name in components], [ca.SX(at.dilution)]])


def _fit_kinetics(observer: Asymptotic, history: list[Observed], evidence: Evidence) -> dict[str, float]:
    process, parameters = observer.process, observer.formulation.parameters
    names = [name for name in process.unknowns if name in parameters]
    t = np.array([state.t for state in history])
    smooth = ~evidence.schedule.volumes_at(t[:-1]).any(axis=1)
    states, reacted = np.array([s.belief.state for s in history]), np.array([s.reacted for s in history])
    if not names or not np.isfinite(states).all():
        return {}
    middle, lengths, count = (t[:-1] + t[1:]) / 2, np.diff(t)[:, None], len(t) - 1
    z = np.hstack([(states[:-1] + states[1:]) / 2, np.tile(process.nominal(process.constants), (count, 1))])
    species, nx = len(process.species), len(process.states)
    z[:, :species] = np.maximum(z[:, :species], 1e-3 * np.abs(z[:, :species]).max(axis=0))
    signals, rates = evidence.schedule.signals_at(middle)[0], _rates(process, observer.partition.measured)
    columns = [(*process.states, *process.constants).index(name) for name in names]

    def model(values: np.ndarray) -> list[np.ndarray]:
        z[:, columns] = values
        return rates(count, middle[:, None], z[:, :nx], z[:, nx:], signals)

    guess = process.nominal(names)
    dilution = model(guess)[1]
    entering = reacted[:-1].copy()
    if not smooth.all() and process.boluses:  # a bolus dilutes what has reacted like everything else
        volume = states[:, process.states.index("V")]
        added = evidence.schedule.volumes_at(t[:-1]) @ [name.startswith("bolus") for name in process.events]
        entering *= (1 - added / volume[1:])[:, None]
    observed = (reacted[1:] - entering) / lengths + dilution * (reacted[1:] + entering) / 2
    spans = np.minimum(lengths, 3 * np.median(lengths))
    weights = spans / np.maximum(RATE_ERROR * np.sqrt(np.mean((observed * spans) ** 2, axis=0)), 1e-300)
    quantities = [parameters[name] for name in names]
    pull = np.array([min(abs(q.nominal) / q.sd, 1e3) if q.sd and q.nominal else WEAK_PULL for q in quantities])

    def values(logarithms: np.ndarray) -> np.ndarray:
        free = np.where(guess != 0, guess * np.exp(np.clip(logarithms, -12, 12)), logarithms)
        return np.clip(free, [q.min for q in quantities], [q.max for q in quantities])

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        misfit = np.nan_to_num((model(values(logarithms))[0] - observed) * weights, nan=1e6, posinf=1e6, neginf=-1e6)
        return np.concatenate([np.arcsinh(misfit).ravel(), pull * logarithms])

    with np.errstate(all="ignore"):
        fit = least_squares(
            residuals, np.zeros(len(names)), method="lm", ftol=1e-3, x_scale=1.0, max_nfev=60 * len(names)
        )
    return dict(zip(names, values(fit.x).tolist(), strict=True))
