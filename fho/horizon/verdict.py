"""What a solution says of its unknowns, and every reason not to take it at its word."""

from collections.abc import Callable, Sequence

import numpy as np

from fho.nlp import constraints
from fho.nlp.iterate import Trajectory
from fho.nlp.plausibility import chi_square_limit, patterns
from fho.nlp.profile import understated
from fho.nlp.solution import Solution

MISFIT_CHANCE = 1e-3  # how often a right model is told that it does not fit
PATTERN = 3.5  # in sds: successive residuals of a right model are this alike once in several thousand runs
BEYOND = 0.02  # of a species' scale: further past a bound than this is no overshoot of the integrator
UNINFORMED = 0.95  # of the prior's sd
TIED = 0.9  # a correlation with a loose unknown that makes an sd worth probing
ADVICE = "`fho check` on this run names the changes that help most."

Estimates = dict[str, tuple[float, float | None]]  # value and sd, by name
Probed = Callable[[int], bool]  # `understated` with a memory, where several runs ask about one unknown


def failure(cause: str, instead: str) -> str:
    return (
        f"The solve failed: {cause}. The numbers are {instead}, not estimates. Try guesses nearer the truth, an sd or "
        "min and max for each, or fewer unknowns, and run `fho check` on the formulation and the run."
    )


def label(trajectory: Trajectory, name: str) -> str:
    return name if name in trajectory.nlp.process.formulation.parameters else f"the initial {name}"


def of_run(
    solution: Solution, run: int = 0, failure: str = "", probed: Probed | None = None
) -> tuple[Estimates, np.ndarray, list[str]]:
    """The `unknowns` that one run's formulation declares, with every warning on that run."""
    iterate, trajectory = solution.iterate, solution.iterate.trajectories[run]
    declared = trajectory.nlp.process.formulation.quantities
    places = [i for i in iterate.unknowns.places[run].tolist() if iterate.unknowns.names[i] in declared]
    estimates, correlation, warnings = unknowns(solution, places, run, probed)
    if failure:
        warnings.insert(0, unfinished(failure))
    elif solution.doubt:
        warnings.append(
            f"IPOPT could not confirm this minimum ({solution.doubt}), which was found by Gauss–Newton steps on the "
            "integrated trajectory. A rate that switches very sharply does that: give a saturation constant a min "
            "above 0, or a known value."
        )
    warnings += [
        f"{name} is active: the samples alone would break it. The error bars take it as exact."
        for name in constraints.named(iterate, active=True)
    ]
    return estimates, correlation, [*warnings, *misfit(trajectory), *beyond_bounds(trajectory)]


def unfinished(cause: str) -> str:
    return (
        f"The solve did not finish: {cause}. The numbers are the best fit that was found, which is no minimum, so do "
        "not trust their error bars. Start again from them, or give the unknowns an sd or min and max."
    )


def unknowns(
    solution: Solution, places: Sequence[int], run: int = 0, probed: Probed | None = None
) -> tuple[Estimates, np.ndarray, list[str]]:
    """Some unknowns with their sds, their correlations, and a warning for each that the data do not fix."""
    problem, posterior = solution.iterate.unknowns, solution.posterior
    iterate, trajectory = solution.iterate, solution.iterate.trajectories[run]
    sds, on_bound, correlation = posterior.sds, iterate.on_bound, posterior.correlation
    estimates, warnings, blind = {}, [], []
    loose = [
        i for i in range(len(sds)) if not problem.quantities[i].sd and (on_bound[i] or sds[i] > iterate.scale[i] / 2)
    ]
    for i in places:
        name, value, sd, prior = problem.names[i], float(iterate.values[i]), float(sds[i]), problem.quantities[i].sd
        estimates[name] = value, None if np.isinf(sd) or on_bound[i] else sd
        what = label(trajectory, name)
        what = what if what == name else what[0].upper() + what[1:]
        if np.isinf(sd):
            blind.append(label(trajectory, name))
        if on_bound[i]:
            nearer_min = value - problem.lower[i] < problem.upper[i] - value
            side, bound = ("min", problem.lower[i]) if nearer_min else ("max", problem.upper[i])
            warnings.append(
                f"{what} sits on its bound, {side} = {bound:g}, so it has no sd. "
                "Widen the bound, or give it as a known value."
            )
        elif prior and sd > UNINFORMED * prior:
            warnings.append(f"{what} is hardly informed by the data: its value and sd are those of its prior.")
        elif not prior and max(abs(value), _seen_size(trajectory, name)) < sd < np.inf:
            warnings.append(
                f"{what} is poorly determined by the data: {value:.3g} ± {sd:.3g}. Give it an sd or a known value, "
                "or measure more; `fho check` says what would help."
            )
        elif (
            i not in loose
            and (tied := [k for k in loose if abs(correlation[i, k]) > TIED])
            and (probed(i) if probed else understated(solution, i))
        ):
            # A prior, or the spread of the paths that fit, keeps such a tail thin, and the sd of some use.
            withheld = not (prior or trajectory.nlp.process.drifting)
            estimates[name] = value, None if withheld else sd
            warnings.append(
                f"{what} {'has no sd' if withheld else 'may be further off than its sd says'}, because it trades off "
                f"against {label(trajectory, problem.names[tied[0]])}: values far from {value:.3g} fit about as well. "
                "Give one of them an sd or a known value, or measure more."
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
    measurements = trajectory.nlp.process.formulation.measurements.values()
    if name in trajectory.nlp.process.species and any(m.expression.names == {name} for m in measurements):
        return 0.1 * float(trajectory.scale[trajectory.nlp.process.states.index(name)])
    return 0.0


def misfit(trajectory: Trajectory) -> list[str]:
    """A warning where the residuals, of all measurements or of one, are too large for the stated noise."""
    samples, residuals = trajectory.nlp.horizon.samples, trajectory.residuals
    if trajectory.nlp.robust:  # outliers have a warning of their own
        residuals = np.clip(residuals, -3, 3)
    names, poor = trajectory.nlp.process.measurements, {}
    for channel, name in enumerate(names):
        own = samples.channel == channel
        chi_square, count = float(residuals[own] @ residuals[own]), samples[own].independent
        if chi_square > chi_square_limit(count, MISFIT_CHANCE / len(names)):
            poor[name] = np.sqrt(chi_square / count)
    total = float(residuals @ residuals)
    if not poor and total > chi_square_limit(samples.independent, MISFIT_CHANCE):
        poor["all measurements"] = np.sqrt(total / samples.independent)
    if poor:
        ratios = ", ".join(f"{ratio:.1f} times the sd for {name}" for name, ratio in poor.items())
        finding = f"within the stated noise: the residuals are {ratios}"
    elif (alike := patterns(trajectory) > PATTERN).any():
        finding = f"the samples of {', '.join(np.array(names)[alike])}: they keep to one side of it for long stretches"
    else:
        return []
    return [does_not_fit(finding)]


def does_not_fit(finding: str) -> str:
    return f"The model does not fit {finding}. The error bars are therefore too narrow. {ADVICE}"


def is_misfit(warning: str) -> bool:
    return warning.endswith(ADVICE)


def beyond_bounds(trajectory: Trajectory) -> list[str]:
    """Without drift, a species follows its balance, and its bounds can hold for its start alone."""
    process, warnings = trajectory.nlp.process, []
    lowest, highest, slack = (
        trajectory.nodes.min(axis=(0, 1)),
        trajectory.nodes.max(axis=(0, 1)),
        BEYOND * trajectory.scale,
    )
    for i, (name, species) in enumerate(process.formulation.species.items()):
        if species.min >= 0 and lowest[i] < -slack[i]:
            warnings.append(
                f"{name} falls to {lowest[i]:.3g}, below zero. Let the rates that consume it vanish with it."
            )
        if highest[i] > species.max + constraints.TOLERANCE * trajectory.scale[i]:
            warnings.append(
                f"{name} rises to {highest[i]:.3g}, above its max of {species.max:g}, which holds for its start alone. "
                f'To hold it at all times, add "{name} <= {species.max:g}" under [constraints].'
            )
    return warnings
