"""The sizes that are "auto", by marginal likelihood.

About a solution the process is linear, so the unknowns and the drift integrate out in closed form. With H the Hessian
in both, and σ the samples' sds,

    −log p(samples | sizes) = the least cost + ½ log det H + Σ log σ.

For a regression that gives the usual s² with n − p degrees of freedom. It is minimised, the NLP is solved again with
the new sizes, and so on until they stay put. With `sizes = "joint"` the unknowns are maximised over and not integrated
out, which gives s² with n.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri, stdtrit

from fho.errors import SolveError
from fho.horizon.joint import fit_jointly, joint_problem
from fho.horizon.laplace import VAGUE, with_drift_integrated
from fho.nlp.condensing import Quadratic
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.outcome import Effort
from fho.nlp.search import search
from fho.nlp.solution import Solution
from fho.nlp.solve import solve
from fho.observers.estimator import Progress
from fho.process.balances import Process
from fho.process.quantities import Quantity
from fho.process.sizes import automatic, split_key, with_sizes
from fho.runs.evidence import Evidence
from fho.runs.robust import HUBER
from fho.runs.samples import noise_at, resized

NOISE, WANDER = 0.1, 0.3  # the cautious sizes: shares of the largest reading, and of a quantity over the whole run
FLOOR = 1e-3  # of the readings' own spread, or of the quantity: no instrument is better, and the fit would chase it
CEILING = 1e3  # times the cautious size
INTERVAL = 1.92  # the rise in −log likelihood at the ends of a 95 % interval
DOUBLING = math.log(2) - 3 / 8  # the rise from doubling an sd, for each of its degrees of freedom
FEW = 4.5  # degrees of freedom, below which a 95 % interval would hold under 89 %. Student's t then widens the sd
FEW_TURNS = 6.0  # the same for a drift: too small a one also smooths the path's turns away, so its band fails sooner
HELD = "It is held at a floor of {:.3g}, to keep the error bars honest."
SETTLED, MAX_ROUNDS = 0.01, 12  # the relative change of every size that ends the rounds
SHORTEST = 0.1  # the trust region that ends them too: no error bar hangs on a tenth of a size
INLIERS = math.erf(HUBER / math.sqrt(2))  # what Huber's weights leave of the mean square of normal residuals


class Range(NamedTuple):
    floor: float
    cautious: float
    ceiling: float = math.inf


class Learnt(NamedTuple):
    sizes: dict[str, float]
    warnings: list[str]
    solution: Solution | None = None


def with_errors(evidence: Evidence, sizes: Mapping[str, float]) -> Evidence:
    own = {key: sizes[key] for key in automatic(evidence.formulation)}
    formulation = with_sizes(evidence.formulation, own)
    return (
        replace(evidence, formulation=formulation, samples=resized(formulation, evidence.samples)) if own else evidence
    )


def ranges(runs: Sequence[Evidence]) -> dict[str, Range]:
    keys = dict.fromkeys(key for run in runs for key in automatic(run.formulation))
    return {key: _range(key, [run for run in runs if key in automatic(run.formulation)]) for key in keys}


def _range(key: str, runs: Sequence[Evidence]) -> Range:
    (_, name, field), f = split_key(key), runs[0].formulation

    def readings(chosen: Callable[[str], bool]) -> np.ndarray:
        masks = (
            np.array([*map(chosen, run.formulation.measurements)], dtype=bool)[run.samples.channel] for run in runs
        )
        return np.concatenate([run.samples.values[mask] for run, mask in zip(runs, masks, strict=True)])

    if key.startswith("noise."):
        noise = f.noise[name]
        return Range(noise.min or FLOOR * noise.size, noise.size, noise.max)
    if field == "drift":
        quantity = Process(f).quantities["V" if key == "reactor.volume.drift" else name]
        seen = readings(lambda x: x in f.measurements and f.measurements[x].expression.tree == name)
        size = max(abs(quantity.nominal), quantity.sd or 0.0, np.abs(seen).max(initial=0)) or 1.0
        size /= math.sqrt(max(run.samples.t.max(initial=0) for run in runs) or 1.0)
        return Range(FLOOR * size, WANDER * size)
    if field == "relative_sd" or f.measurements[name].lognormal:
        return Range(FLOOR, NOISE)
    seen = readings(name.__eq__)
    largest = float(np.abs(seen).max(initial=0)) or 1.0
    spread = (float(seen.std()) if len(seen) else 0.0) or largest
    # Over decades of growth the spread is that of the last readings, and a sensor that reads the first is far finer.
    usual = float(np.median(np.abs(seen))) if len(seen) else largest
    return Range(FLOOR * min(spread, max(usual, spread / 10)), NOISE * largest)


def learn_sizes(
    runs: Sequence[Evidence],
    ends: Sequence[float],
    shared: Mapping[str, Quantity],
    effort: Effort,
    progress: Progress = lambda _: None,
    near: Mapping[str, float] | None = None,
) -> Learnt:
    """The sizes that all the runs share, and the solution with them. Raises SolveError if there is no first one.

    With `near`, the unknowns start from those values, and no others are searched.
    """
    spans = ranges(runs)
    keys, (floor, cautious, ceiling) = list(spans), np.log(np.array(list(spans.values())).reshape(-1, 3)).T
    ceiling = np.where(np.isfinite(ceiling), ceiling, cautious + math.log(CEILING))
    x, owners = cautious, [automatic(run.formulation) for run in runs]

    def sizes(logarithms: np.ndarray) -> dict[str, float]:
        return dict(zip(keys, np.exp(logarithms).tolist(), strict=True))

    def sized(iterate: Iterate, logarithms: np.ndarray) -> Iterate:
        own = ({key: size for key, size in sizes(logarithms).items() if key in names} for names in owners)
        return iterate.having(map(_resized, iterate.trajectories, own))

    first = [with_errors(run, sizes(x)) for run in runs]
    joint, warnings = joint_problem(first, ends, shared), []
    if near is None:
        solution = fit_jointly(joint, first, effort, progress)
    else:
        solution = with_drift_integrated(search(*joint, [joint.unknowns.named(near)], effort, widely=False), effort)
    radius = math.inf
    for attempt in range(MAX_ROUNDS if keys else 0):

        def objective(logarithms: np.ndarray, about: Iterate = solution.iterate) -> float:
            return _marginal(sized(about, logarithms))

        try:
            best = _minimum(objective, x, floor, ceiling, scan=not attempt)
            best, doubts = _judged(objective, best, keys, floor, cautious)
            best = np.clip(best, x - radius, x + radius)
            moved, change = solution, np.abs(best - x).max()
            if change:
                moved = with_drift_integrated(solve(sized(solution.iterate, best), effort), effort)
            worse = _marginal(moved.iterate) > max(objective(x), objective(best)) + INTERVAL
        except (SolveError, np.linalg.LinAlgError) as error:
            warnings.append(f'The "auto" sizes had not settled when a solve failed: {error}. Give them as numbers.')
            break
        if worse:  # the process is not linear that far, and the solve has gone over to a less likely optimum
            radius = change / 4
        else:
            x, solution, warnings = best, moved, doubts
        if change < SETTLED or radius < SHORTEST:
            break
    return Learnt(sizes(x), warnings, solution)


def _resized(trajectory: Trajectory, sizes: Mapping[str, float]) -> Trajectory:
    """The same states and fit, under other sizes."""
    old, statement = trajectory.nlp, copy(trajectory.nlp.statement)
    statement.process = process = Process(with_sizes(old.process.formulation, sizes))
    samples = resized(process.formulation, old.horizon.samples)
    weighting = replace(old.weighting, sd=noise_at(process.formulation, samples, trajectory.fitted) * samples.widening)
    nlp = replace(old, statement=statement, horizon=replace(old.horizon, samples=samples), weighting=weighting)
    steps = np.repeat(old.process.drift / process.drift, trajectory.nodes.shape[1])
    return replace(trajectory, nlp=nlp, walk=trajectory.walk * steps)


def _marginal(iterate: Iterate) -> float:
    quadratic, free = Quadratic(iterate, feasible=True), ~iterate.on_bound
    root = np.linalg.cholesky(
        quadratic.hessian[free][:, free] * (1 + 1e-11 * np.eye(free.sum())) + VAGUE * np.eye(free.sum())
    )
    total = quadratic.least + sum(part.log_det for part in quadratic.parts) / 2
    # Jointly, the next solve moves the unknowns. The gain that the quadratic promises along a flat valley is not real.
    if iterate.trajectories[0].nlp.process.formulation.estimator.sizes == "marginal":
        total += np.log(root.diagonal()).sum() - np.square(np.linalg.solve(root, quadratic.gradient[free])).sum() / 2
    for trajectory in iterate.trajectories:
        nlp, samples = trajectory.nlp, trajectory.nlp.horizon.samples
        counts = ~samples.among(nlp.weighting.aside) / samples.widening**2 * (INLIERS if nlp.robust else 1.0)
        total += counts @ np.log(nlp.weighting.sd)
    return float(total)


def _with(x: np.ndarray, k: int, value: float) -> np.ndarray:
    return np.where(np.arange(len(x)) == k, value, x)


def _minimum(
    objective: Callable[[np.ndarray], float], x: np.ndarray, lower: np.ndarray, upper: np.ndarray, scan: bool
) -> np.ndarray:
    """The likelihood is level where a size is far too small. So one is first tried at each power of e, then refined."""
    for k in np.flatnonzero(scan | (x < lower + 1)).tolist():
        x = min((_with(x, k, value) for value in [x[k], *np.arange(lower[k], upper[k] - 3)]), key=objective)
    near = np.column_stack([np.maximum(lower, x - 3), np.minimum(upper, x + 3)])
    return minimize(
        objective,
        x,
        method="L-BFGS-B",
        bounds=near,
        options={"eps": 1e-4, "ftol": 0, "gtol": 0.01, "maxiter": 30, "maxls": 5},
    ).x


def _judged(
    objective: Callable[[np.ndarray], float], x: np.ndarray, keys: list[str], floor: np.ndarray, cautious: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """With each size that the data do not fix held at a floor, and a warning for it."""
    warnings = []
    for k, key in enumerate(keys):
        best = objective(x)
        if (at_floor := objective(_with(x, k, floor[k])) - best) > INTERVAL:
            size, at_double = math.exp(x[k]), objective(_with(x, k, x[k] + math.log(2))) - best
            rough = f"{key} is only roughly known: {size:.3g} fits best, and twice that about as well."
            if (wider := _widened(key, x[k], at_double, cautious[k])) > x[k]:
                x = _with(x, k, wider)
                warnings.append(f"{rough} {HELD.format(math.exp(wider))}")
            elif at_double < INTERVAL:
                warnings.append(f"{rough} The error bars take it as exact, so they are somewhat too narrow.")
        elif x[k] < cautious[k] and objective(_with(x, k, cautious[k])) < best + INTERVAL:
            x = _with(x, k, cautious[k])
            warnings.append(
                f"The data cannot fix {key}, so it is held at a cautious floor of {math.exp(x[k]):.3g}. Give it as a "
                "number, or calibrate on more runs."
            )
        elif at_floor < SETTLED:
            x = _with(x, k, floor[k])
            cause = (
                "Set it to 0" if key.endswith("drift") else "A smooth sensor still errs: give its accuracy as a number"
            )
            warnings.append(
                f"The data drive {key} to zero, so it is held at its floor of {math.exp(x[k]):.3g}. {cause}."
            )
        else:
            warnings.append(f"{key} is poorly determined: {math.exp(x[k]):.3g} fits best, and 0 about as well.")
            if key.endswith("drift"):
                x = _with(x, k, _widened(key, x[k], objective(_with(x, k, x[k] + math.log(2))) - best, cautious[k]))
                warnings[-1] += f" {HELD.format(math.exp(x[k]))}"
    return x, warnings


def _widened(key: str, best: float, at_double: float, cautious: float) -> float:
    """The logarithm of a size, raised by Student's t where it rests on few degrees of freedom."""
    freedom, drift = at_double / DOUBLING, key.endswith("drift")
    if freedom >= (FEW_TURNS if drift else FEW):
        return best
    widening = math.log(stdtrit(max(freedom, 1.0), 0.975) / ndtri(0.975))
    return min(best + widening, max(cautious, best + math.log(2) * drift))
