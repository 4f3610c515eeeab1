"""The NLP, stated in Pyomo.DAE.

The horizon is a chain of elements, each with a local time τ in [0, 1] and a mutable start and length. Every element
has the same form, so the fast path compiles a model with one and repeats it; `fho.build_model` builds them all.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from fho.nlp.radau import DEGREE, NODES, WEIGHTS
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import Algebra
from fho.process.quantities import Quantity

PYOMO: Algebra = {"exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt, "tanh": pyo.tanh, "abs": abs}

ELEMENT_DATA = ("start", "length", "level", "slope", "closing", "moved", "drift", "factor")
Settings = Mapping[str, np.ndarray]  # values for the mutable Params that are not ELEMENT_DATA, by name


def mutable(*sets: Any, doc: str) -> pyo.Param:
    return pyo.Param(*sets, mutable=True, initialize=0.0, within=pyo.Reals, doc=doc)


class Statement:
    """The least-squares fit of a process to its samples and priors.

    A method changes it by overriding `initial_state` and `start_costs`, whose Params get values from `settings`.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.quantities: dict[str, Quantity] = {name: process.quantities[name] for name in process.unknowns}
        f = process.formulation
        read = process.needs(*(measurement.expression for measurement in f.measurements.values()))
        # A sample at the very end of an element sees the inputs that begin there, and so needs a reading of its own.
        self.readings = (
            DEGREE + 1 + bool(read & f.inputs.keys() or len(process.signals) > len(f.inputs) + len(process.flows))
        )

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self.quantities)

    def initial_state(self, m: pyo.ConcreteModel) -> list[Any]:
        return [m.unknown[name] if name in self.quantities else m.known[name] for name in self.process.states]

    def start_costs(self, m: pyo.ConcreteModel) -> dict[str, Any]:
        """The terms of the cost that depend on the unknowns alone, by name."""
        return {"prior": sum((m.precision[name] * (m.unknown[name] - m.guess[name])) ** 2 for name in m.unknowns) / 2}

    def settings(self) -> dict[str, np.ndarray]:
        return {
            "known": self.process.nominal(self.process.states),
            "guess": np.array([quantity.nominal for quantity in self.quantities.values()]),
            "precision": np.array([1 / quantity.sd if quantity.sd else 0.0 for quantity in self.quantities.values()]),
        }

    def build(self, elements: int) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel(name=self.process.formulation.name or "fho")
        self._declare(m, elements)
        Collocation_Discretization_Transformation().apply_to(m, wrt=m.tau, nfe=1, ncp=DEGREE, scheme="LAGRANGE-RADAU")
        m.points = pyo.Set(initialize=list(m.tau)[1:])
        m.walk = pyo.Var(m.elements, m.drifting, m.points, initialize=0.0, doc="the drift's steps, in sds")
        m.initial = pyo.Expression(m.states, initialize=dict(zip(m.states, self.initial_state(m), strict=True)))
        self._dynamics(m)
        self._residuals(m)
        m.samples = pyo.Expression(expr=sum(residual**2 for residual in m.residual.values()) / 2)
        m.wandering = pyo.Expression(expr=sum(step**2 for step in m.walk.values()) / 2)
        terms = self.start_costs(m)
        for name, term in terms.items():
            m.add_component(name, pyo.Expression(expr=term))
        m.start_cost = pyo.Expression(expr=sum(m.component(name) for name in terms))
        m.cost = pyo.Objective(expr=m.samples + m.wandering + m.start_cost)
        return m

    def _declare(self, m: pyo.ConcreteModel, elements: int) -> None:
        process = self.process
        sets = {
            "elements": range(elements),
            "states": process.states,
            "unknowns": self.unknowns,
            "signals": process.signals,
            "events": process.events,
            "drifting": [process.states[i] for i in process.drifting],
            "measurements": process.measurements,
            "readings": range(self.readings),
            "rows": range(self.readings + 1),
        }
        for name, members in sets.items():
            m.add_component(name, pyo.Set(initialize=list(members), dimen=1))
        m.tau = ContinuousSet(bounds=(0, 1))
        m.start = mutable(m.elements, doc="when each element begins")
        m.length = mutable(m.elements, doc="how long it lasts")
        m.level = mutable(m.elements, m.signals, doc="each signal at its start")
        m.slope = mutable(m.elements, m.signals, doc="each signal's slope over it")
        m.closing = mutable(m.elements, m.signals, doc="each signal from its end on")
        m.moved = mutable(m.elements, m.events, doc="the volumes of the event at its start")
        m.drift = mutable(m.elements, m.drifting, doc="the sd of each random walk over it")
        m.factor = mutable(m.elements, m.measurements, m.rows, m.rows, doc="its weighted samples, reduced by QR")
        m.known = mutable(m.states, doc="the initial state, where it is known")
        m.guess = mutable(m.unknowns, doc="the centre of each prior")
        m.precision = mutable(m.unknowns, doc="1/sd of each prior, or 0")
        m.unknown = pyo.Var(m.unknowns, initialize=0.0)
        m.x = pyo.Var(m.elements, m.states, m.tau, initialize=0.0)
        m.dx = DerivativeVar(m.x, wrt=m.tau, initialize=0.0)

    def _point(self, m: pyo.ConcreteModel, e: int, node: int, state: list[Any] | None = None) -> Point:
        elapsed, tau = float(NODES[node]) * m.length[e], m.tau.at(node + 1)
        return Point(
            PYOMO,
            m.start[e] + elapsed,
            state or [m.x[e, name, tau] for name in m.states],
            [m.unknown[name] for name in self.process.constants],
            [m.level[e, name] + m.slope[e, name] * elapsed for name in m.signals],
        )

    def _dynamics(self, m: pyo.ConcreteModel) -> None:
        m.continuity = pyo.Constraint(m.elements, m.states)
        m.balance = pyo.Constraint(m.elements, m.states, m.points)
        for e in m.elements:
            entering = [m.x[e - 1, name, 1] if e else m.initial[name] for name in m.states]
            after = self.process.jump(self._point(m, e, 0, entering), [m.moved[e, event] for event in m.events])
            for name, value in zip(m.states, after, strict=True):
                m.continuity[e, name] = m.x[e, name, 0] - value == 0
            for node, tau in enumerate(m.points, start=1):
                for name, change in zip(m.states, self.process.derivatives(self._point(m, e, node)), strict=True):
                    step = m.length[e] * change
                    if name in m.drifting:
                        step = step + m.drift[e, name] * m.walk[e, name, tau] / float(np.sqrt(WEIGHTS[node - 1]))
                    m.balance[e, name, tau] = m.dx[e, name, tau] - step == 0

    def _residuals(self, m: pyo.ConcreteModel) -> None:
        """A measurement is a polynomial through its readings at the nodes, so its samples are linear in those."""
        m.reading = pyo.Expression(m.elements, m.measurements, m.readings)
        m.residual = pyo.Expression(m.elements, m.measurements, m.rows)
        trust = self.process.trust([m.unknown[name] for name in self.process.constants])
        for e in m.elements:
            points = [self._point(m, e, node) for node in range(DEGREE + 1)]
            points.append(points[-1]._replace(signals=[m.closing[e, name] for name in m.signals]))
            for k in m.readings:
                for name, value in zip(m.measurements, self.process.measured(points[k]), strict=True):
                    m.reading[e, name, k] = value
            for name in m.measurements:
                for row in m.rows:
                    model = sum(m.factor[e, name, row, k] * m.reading[e, name, k] for k in m.readings)
                    m.residual[e, name, row] = trust * (model - m.factor[e, name, row, self.readings])

    def __hash__(self) -> int:
        return hash(self.process)

    def __eq__(self, other: object) -> bool:
        """Equal statements differ only in the values of their Params."""
        return type(other) is type(self) and (self.process, self.unknowns) == (other.process, other.unknowns)
