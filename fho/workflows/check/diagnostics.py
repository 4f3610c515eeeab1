"""The diagnostics of idaes-pse, in the formulation's names. Only those that need no solver binary are used."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept

from fho.nlp.export import to_pyomo
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.problem import Weighting
from fho.report.units import unknown_label

RESIDUAL_TOLERANCE = 1e-4  # of a balance, relative to the size of its state
# Of all elements together. They have one form, so more would show nothing new, and each state of one takes 5 ms.
MOST_STATES, FEWEST_ELEMENTS = 300, 3


def model_report(iterate: Iterate, solved: bool) -> tuple[str, ...]:
    """The size and structure of the model of `fho.build_model`; at a solution, its residuals and bounds too."""
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util import model_statistics as statistics

    trajectory = iterate.trajectories[0]
    process, count = trajectory.nlp.process, len(trajectory.walk)
    shown = min(count, max(FEWEST_ELEMENTS, MOST_STATES // len(process.states)))
    m = to_pyomo(iterate.having([_beginning(trajectory, shown)]) if shown < count else iterate)
    steps = f" and {len(m.walk):,} steps of drift" if len(m.walk) else ""
    elements = f"the first {shown} of " * (shown < count) + f"{count:,} element{'s' * (count != 1)}"
    lines = [
        f"{statistics.number_activated_equalities(m):,} equations on {elements}. Degrees of freedom: "
        f"{statistics.degrees_of_freedom(m):,}, for {len(m.unknown)} unknown{'s' * (len(m.unknown) != 1)}{steps}."
    ]
    read = process.needs(*(measurement.expression for measurement in process.formulation.measurements.values()))
    idle = statistics.variables_not_in_activated_constraints_set(m)
    lines += [
        f"{name} appears in no balance and in no measurement."
        for name, variable in m.unknown.items()
        if variable in idle and name not in read
    ]
    if solved:
        near = statistics.variables_near_bounds_set(m, abs_tol=1e-4, rel_tol=0)
        for name, variable in m.unknown.items():
            if variable in near:
                quantity, label = process.quantities[name], unknown_label(process.formulation, name)
                side = "min" if variable.value - quantity.min < quantity.max - variable.value else "max"
                lines.append(f"{label} is at its bound, {side} = {getattr(quantity, side):g}.")
        violated = _states(statistics.large_residuals_set(m, RESIDUAL_TOLERANCE))
        lines.append(f"The balances of {violated} do not hold." if violated else "Every balance holds at the fit.")
    m.unknown.fix()
    m.walk.fix()
    try:
        with LoggingIntercept(module="pyomo"):
            free, _, _, surplus = DiagnosticsToolbox(m).get_dulmage_mendelsohn_partition()
    except (ArithmeticError, ValueError):
        return *lines, "The structure was not examined, as a balance has no value here."
    for blocks, fault in ((free, "Too few equations for"), (surplus, "Too many equations for")):
        lines += [f"{fault} {_states(block)}." for block in blocks]
    if not free and not surplus:
        lines.append("Given the unknowns, there is one equation for each variable.")
    return tuple(lines)


def _beginning(trajectory: Trajectory, count: int) -> Trajectory:
    nlp, end = trajectory.nlp, float(trajectory.nlp.edges[count])
    samples = nlp.horizon.samples.between(-np.inf, end)
    horizon, weighting = replace(nlp.horizon, end=end, samples=samples), Weighting(nlp.weighting.sd[: len(samples)])
    nlp = replace(nlp, horizon=horizon, edges=nlp.edges[: count + 1], weighting=weighting)
    return replace(trajectory, nlp=nlp, nodes=trajectory.nodes[:count], walk=trajectory.walk[:count])


def _states(components: Iterable[Any]) -> str:
    """Variables and constraints are all indexed by element, then state."""
    return ", ".join(sorted({component.index()[1] for component in components}))
