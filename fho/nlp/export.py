"""An iterate as a whole Pyomo model, with its present values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo

from fho.nlp.iterate import Iterate
from fho.nlp.radau import NODES, SLOPES


def to_pyomo(iterate: Iterate) -> pyo.ConcreteModel:
    """The variables are in the formulation's units, and the suffix `scaling_factor` holds their scales."""
    trajectory, unknowns = iterate.trajectories[0], iterate.unknowns
    nlp, polynomials = trajectory.nlp, trajectory.polynomials
    m = nlp.statement.build(len(trajectory.walk))
    for name, values in {**nlp.element_data, **nlp.head_data, "walk": trajectory.walk}.items():
        _fill(m.component(name).values(), values)
    _fill([*m.unknown.values(), *m.rest.values()], trajectory.start.free)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for variable, *numbers in zip(m.unknown.values(), unknowns.lower, unknowns.upper, iterate.scale, strict=True):
        lower, upper, scale = map(float, numbers)
        variable.bounds, variable.fixed, m.scaling_factor[variable] = (lower, upper), lower == upper, 1 / scale
    slopes = SLOPES @ polynomials
    for e in m.elements:
        for i, name in enumerate(m.states):
            _fill((m.x[e, name, tau] for tau in m.tau), polynomials[e, :, i])
            _fill((m.dx[e, name, tau] for tau in m.points), slopes[e, :, i])
            m.dx[e, name, 0].fix(0.0)  # Radau collocation has no equation there
            scaled = [m.x[e, name, 0], m.continuity[e, name]]
            for tau in m.points:
                scaled += [part[e, name, tau] for part in (m.x, m.dx, m.dx_disc_eq, m.balance)]
                if not e:  # a run may be known to start on a bound
                    m.x[e, name, tau].bounds = None, None
            m.scaling_factor.update((component, 1 / float(trajectory.scale[i])) for component in scaled)
    undefined = ~np.isfinite(trajectory.readings(polynomials, NODES))
    for reading, unused in zip(m.reading.values(), undefined.ravel(), strict=True):
        if unused:
            reading.expr = 0.0
    if nlp.weighting.offset:
        m.samples.expr += nlp.process.trust(trajectory.start.constants) ** 2 * nlp.weighting.offset
    return m


def _fill(components: Iterable[Any], values: np.ndarray) -> None:
    for component, value in zip(components, np.ravel(values).tolist(), strict=True):
        component.value = value
