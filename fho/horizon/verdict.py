"""What a solution says of its unknowns, and every reason not to take it at its word."""

from collections.abc import Sequence

import numpy as np

from fho.nlp.profile import understated
from fho.nlp.search import chi_square_limit
from fho.nlp.solve import Solution
from fho.nlp.trajectory import Trajectory

MISFIT_CHANCE = 1e-3

Estimates = dict[str, tuple[float, float | None]]  # value and sd, by name


def failure(cause: str, instead: str) -> str:
    return (
        f"The solve failed: {cause}. The numbers are {instead}, not estimates. Try guesses nearer the truth, an sd or "
        "min and max for each, or fewer unknowns, and run `fho check` on the formulation and the run."
    )


def label(trajectory: Trajectory, name: str) -> str:
    return name if name in trajectory.process.formulation.parameters else f"the initial {name}"


def of_run(solution: Solution, run: int = 0) -> tuple[Estimates, np.ndarray, list[str]]:
    """The `unknowns` that one run's formulation declares, with every warning on that run."""
    problem, trajectory = solution.problem, solution.problem.trajectories[run]
    places = [i for i in problem.places[run].tolist() if problem.names[i] in trajectory.process.formulation.quantities]
    estimates, correlation, warnings = unknowns(solution, places, run)
    if not solution.confirmed:
        warnings.append(
            "IPOPT could not confirm this minimum, which was found by Gauss–Newton steps on the integrated trajectory. "
            "A rate that switches very sharply does that: give a saturation constant a min above 0, or a known value."
        )
    return estimates, correlation, [*warnings, *misfit(trajectory), *negative_species(trajectory)]


def unknowns(solution: Solution, places: Sequence[int], run: int = 0) -> tuple[Estimates, np.ndarray, list[str]]:
    """Some unknowns with their sds, their correlations, and a warning for each that the data do not fix."""
    problem, posterior, trajectory = solution.problem, solution.posterior, solution.problem.trajectories[run]
    sds, on_bound, correlation = posterior.sds, problem.on_bound, posterior.correlation
    estimates, warnings, blind = {}, [], []
    loose = [
        i for i in range(len(sds)) if not problem.quantities[i].sd and (on_bound[i] or sds[i] > problem.scale[i] / 2)
    ]
    for i in places:
        name, value, sd, prior = problem.names[i], float(problem.values[i]), float(sds[i]), problem.quantities[i].sd
        estimates[name] = value, None if np.isinf(sd) or on_bound[i] else sd
        what = label(trajectory, name)
        what = what if what == name else what[0].upper() + what[1:]
        if np.isinf(sd):
            blind.append(label(trajectory, name))
        if on_bound[i]:
            side = "min" if value - problem.lower[i] < problem.upper[i] - value else "max"
            warnings.append(
                f"{what} sits on its bound, {side} = {getattr(problem.quantities[i], side):g}, so it has no sd. "
                "Widen the bound, or give it as a known value."
            )
        elif prior and sd > 0.95 * prior:
            warnings.append(f"{what} is hardly informed by the data: its value and sd are those of its prior.")
        elif not prior and max(abs(value), _seen_size(trajectory, name)) < sd < np.inf:
            warnings.append(
                f"{what} is poorly determined by the data: {value:.3g} ± {sd:.3g}. Give it an sd or a known value, "
                "or measure more; `fho check` says what would help."
            )
        elif (
            i not in loose and (tied := [k for k in loose if abs(correlation[i, k]) > 0.9]) and understated(solution, i)
        ):
            estimates[name] = value, None
            warnings.append(
                f"{what} has no sd, because it trades off against {problem.names[tied[0]]}: values far from "
                f"{value:.3g} fit about as well. Give one of them an sd or a known value, or measure more."
            )
    if blind:
        warnings.insert(
            0,
            f"The data cannot determine {', '.join(blind)}: other values fit as well. Give one a known value or an sd, "
            "or measure more; `fho check` says what would help.",
        )
    return estimates, correlation[np.ix_(places, places)], warnings


def _seen_size(trajectory: Trajectory, name: str) -> float:
    """A measured species that starts near zero is well known even if its sd is above its value."""
    measurements = trajectory.process.formulation.measurements.values()
    if name in trajectory.process.species and any(m.expression.names == {name} for m in measurements):
        return 0.1 * float(trajectory.scale[trajectory.process.states.index(name)])
    return 0.0


def misfit(trajectory: Trajectory) -> list[str]:
    """A warning where the residuals, of all measurements or of one, are too large for the stated noise."""
    samples, residuals = trajectory.horizon.samples, trajectory.residuals()
    if trajectory.robust:  # outliers have a warning of their own
        residuals = np.clip(residuals, -3, 3)
    names, poor = trajectory.process.measurements, {}
    for channel, name in enumerate(names):
        own = samples.channel == channel
        chi_square, count = float(residuals[own] @ residuals[own]), samples[own].independent
        if chi_square > chi_square_limit(count, MISFIT_CHANCE / len(names)):
            poor[name] = np.sqrt(chi_square / count)
    total = float(residuals @ residuals)
    if not poor and total > chi_square_limit(samples.independent, MISFIT_CHANCE):
        poor["all measurements"] = np.sqrt(total / samples.independent)
    if not poor:
        return []
    ratios = ", ".join(f"{ratio:.1f} times the sd for {name}" for name, ratio in poor.items())
    return [
        f"The model does not fit within the stated noise: the residuals are {ratios}. The error bars are therefore "
        "too narrow. Check the kinetics and the sds, or let a doubtful parameter drift."
    ]


def negative_species(trajectory: Trajectory) -> list[str]:
    process, lowest = trajectory.process, trajectory.nodes.min(axis=(0, 1))
    return [
        f"{name} falls to {lowest[i]:.3g}, below zero. Let the rates that consume it vanish with it."
        for i, name in enumerate(process.species)
        if process.quantities[name].min >= 0 and lowest[i] < -0.02 * trajectory.scale[i]
    ]
