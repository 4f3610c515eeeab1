"""A problem as a whole Pyomo model, with its present values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo

from fho.nlp.assembly import path_bounds
from fho.nlp.problem import Problem
from fho.nlp.radau import SLOPES
from fho.nlp.statement import ELEMENT_DATA


def to_pyomo(problem: Problem) -> pyo.ConcreteModel:
    """The variables are in the formulation's units, and the suffix `scaling_factor` holds their scales."""
    trajectory = problem.trajectories[0]
    count, polynomials = len(trajectory.walk), trajectory.polynomials
    m, used = trajectory.statement.build(count), 0
    for name in ELEMENT_DATA:
        width = len(m.component(name)) // count
        _fill(m.component(name).values(), trajectory.data[:, used : used + width])
        used += width
    for name, values in trajectory.settings.items():
        _fill(m.component(name).values(), values)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for variable, value, scale, quantity in zip(
        m.unknown.values(), problem.values, problem.scale, problem.quantities, strict=True
    ):
        variable.bounds, variable.value = (quantity.min, quantity.max), float(value)
        variable.fixed = quantity.min == quantity.max
        m.scaling_factor[variable] = 1 / float(scale)
    _fill(m.walk.values(), trajectory.walk)
    slopes, (lower, upper) = SLOPES @ polynomials, path_bounds(trajectory)
    for e in m.elements:
        for i, name in enumerate(m.states):
            _fill((m.x[e, name, tau] for tau in m.tau), polynomials[e, :, i])
            _fill((m.dx[e, name, tau] for tau in m.points), slopes[e, :, i])
            m.dx[e, name, 0].fix(0.0)  # Radau collocation has no equation there
            scaled = [m.x[e, name, 0], m.continuity[e, name]]
            for tau in m.points:
                scaled += [part[e, name, tau] for part in (m.x, m.dx, m.dx_disc_eq, m.balance)]
                if e:
                    m.x[e, name, tau].bounds = float(lower[i]), float(upper[i])
            m.scaling_factor.update((component, 1 / float(trajectory.scale[i])) for component in scaled)
    if trajectory.outlying:
        m.samples.expr += trajectory.outlying
    return m


def _fill(components: Iterable[Any], values: np.ndarray) -> None:
    for component, value in zip(components, np.ravel(values).tolist(), strict=True):
        component.value = value
