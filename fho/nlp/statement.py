"""The NLP, stated in Pyomo.DAE.

The horizon is a chain of elements, each with a local time τ in [0, 1] and a mutable start and length. Every element
has the same form, so `Template` compiles a model with one and repeats it; `fho.build_model` builds them all.
"""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from fho.nlp.radau import DEGREE, NODES, WEIGHTS
from fho.process.balances import Process
from fho.process.correlations import correlated_pairs, correlation_matrix
from fho.process.dynamics import Point
from fho.process.expressions import SMOOTH, Algebra
from fho.process.quantities import Quantity

PYOMO: Algebra = {name: getattr(pyo, name) for name in SMOOTH} | {"abs": abs}

ELEMENT_DATA = ("start", "length", "level", "slope", "closing", "moved", "drift", "factor")
Settings = Mapping[str, np.ndarray]  # values for the mutable Params that are not ELEMENT_DATA, by name


def mutable(*sets: Any, doc: str) -> pyo.Param:
    return pyo.Param(*sets, mutable=True, initialize=0.0, within=pyo.Reals, doc=doc)


def _zero(m: pyo.ConcreteModel, body: Any) -> Any:
    """Pyomo refuses to compare two plain numbers, which is what known values can leave of a constraint."""
    return body + m.nothing if isinstance(body, int | float) else body


class Statement:
    """The least-squares fit of a process to its samples and priors.

    A method changes it by overriding `initial_state` and `start_costs`, whose Params get values from `settings`.
    Whatever else it adds in `build` is solved too, or refused by name: see `components.py`.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self.quantities: dict[str, Quantity] = {name: process.quantities[name] for name in process.unknowns}
        f = process.formulation
        self.steady = process.steady
        self.correlated = sorted({name for pair in correlated_pairs(f) for name in pair})
        # The constants that drift is integrated out for. See `horizon/laplace.py`. A sensor's bias only adds to its
        # readings, so its Hessian is the same for all constants.
        drifts = len(process.drifting) > len(process.biases)
        self.tilted = [name for name in process.constants if drifts and name in f.parameters]
        self.tilted_places = [self.unknowns.index(name) for name in self.tilted]
        read = process.needs(*(measurement.expression for measurement in f.measurements.values()))
        # A sample at the very end of an element sees the inputs that begin there, and so needs a reading of its own.
        self.readings = (
            DEGREE + 1 + bool(read & f.inputs.keys() or len(process.signals) > len(f.inputs) + len(process.flows))
        )

    @property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(self.quantities)

    def initial_state(self, m: pyo.ConcreteModel) -> list[Any]:
        given = {**m.known, **m.unknown, **m.rest}
        constants = [m.unknown[name] for name in self.process.constants]
        start = Point(PYOMO, 0.0, [given[name] for name in self.process.states], constants, list(m.at_zero.values()))
        for name, change in zip(self.steady, self.process.unrest(start) if self.steady else (), strict=True):
            m.at_rest[name] = _zero(m, change) == 0
        return self.process.started(start)

    def start_costs(self, m: pyo.ConcreteModel) -> dict[str, Any]:
        """The terms of the cost that depend on the unknowns alone, by name."""
        z = {name: m.precision[name] * (m.unknown[name] - m.guess[name]) for name in m.unknowns}
        coupled = sum(m.coupling[i, j] * z[i] * z[j] for i in self.correlated for j in self.correlated)
        return {"prior": (sum(error**2 for error in z.values()) + coupled) / 2}

    def settings(self, without: Collection[str] = ()) -> dict[str, np.ndarray]:
        """The priors of the unknowns named in `without` are counted elsewhere."""
        sds = [0.0 if name in without else quantity.sd for name, quantity in self.quantities.items()]
        counted = [k for k, name in enumerate(self.correlated) if name not in without]
        coupling, among = np.zeros((len(self.correlated),) * 2), np.ix_(counted, counted)
        coupling[among] = np.linalg.inv(correlation_matrix(self.process.formulation, self.correlated)[among])
        coupling[counted, counted] -= 1
        return {
            "known": self.process.nominal(self.process.states),
            "guess": np.array([quantity.nominal for quantity in self.quantities.values()]),
            "precision": np.array([1 / sd if sd else 0.0 for sd in sds]),
            "coupling": coupling,
        }

    def build(self, elements: int) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel(name=self.process.formulation.name or "fho")
        self._declare(m, elements)
        Collocation_Discretization_Transformation().apply_to(m, wrt=m.tau, nfe=1, ncp=DEGREE, scheme="LAGRANGE-RADAU")
        m.points = pyo.Set(initialize=list(m.tau)[1:])
        m.walk = pyo.Var(m.elements, m.drifting, m.points, initialize=0.0, doc="the drift's steps, in sds")
        m.at_rest = pyo.Constraint(m.steady)
        m.initial = pyo.Expression(m.states, initialize=dict(zip(m.states, self.initial_state(m), strict=True)))
        self._dynamics(m)
        self._constraints(m)
        self._residuals(m)
        m.samples = pyo.Expression(expr=sum(residual**2 for residual in m.residual.values()) / 2)
        m.wandering = pyo.Expression(expr=sum(step**2 for step in m.walk.values()) / 2)
        terms = self.start_costs(m)
        if self.tilted:
            terms["laplace"] = sum(m.tilt[name] * (m.unknown[name] - m.pivot[name]) for name in self.tilted)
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
            "steady": self.steady,
            "signals": process.signals,
            "events": process.events,
            "drifting": [process.states[i] for i in process.drifting],
            "measurements": process.measurements,
            "constraints": process.formulation.constraints,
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
        m.nothing = mutable(doc="0")
        m.known = mutable(m.states, doc="the initial state, where it is known")
        m.guess = mutable(m.unknowns, doc="the centre of each prior")
        m.precision = mutable(m.unknowns, doc="1/sd of each prior, or 0")
        m.coupling = mutable(self.correlated, self.correlated, doc="the inverse of the priors' correlations, less 1")
        m.at_zero = mutable(m.signals, doc="each signal at t = 0")
        m.tilt = mutable(self.tilted, doc="the slope of ½ log det of the drift's Hessian")
        m.pivot = mutable(self.tilted, doc="where that slope was taken")
        m.rest = pyo.Var(m.steady, initialize=1.0, doc="the species that start steady")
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

    def _constraints(self, m: pyo.ConcreteModel) -> None:
        process, constraints = self.process, self.process.formulation.constraints
        for e, (name, bounds), tau in product(m.elements, process.path_bounds.items(), m.points):
            m.x[e, name, tau].bounds = bounds
        varying = {"t", *process.states, *process.signals}
        timeless = [name for name, sides in constraints.items() if not process.needs(*sides) & varying]
        m.restriction = pyo.Constraint(timeless, doc="on the constants alone")
        m.path_constraint = pyo.Constraint(m.elements, m.constraints, m.tau)
        for e, (node, tau) in product(m.elements if constraints else (), enumerate(m.tau)):
            for name, excess in zip(constraints, process.excess(self._point(m, e, node)), strict=True):
                if name not in timeless:
                    m.path_constraint[e, name, tau] = _zero(m, excess) <= 0
                elif e == node == 0:
                    m.restriction[name] = _zero(m, excess) <= 0

    def _residuals(self, m: pyo.ConcreteModel) -> None:
        """A measurement is a polynomial through its readings at the nodes, so its samples are linear in those."""
        m.reading = pyo.Expression(m.elements, m.measurements, m.readings)
        m.residual = pyo.Expression(m.elements, m.measurements, m.rows)
        trust = self.process.trust([m.unknown[name] for name in self.process.constants])
        for e in m.elements:
            points = [self._point(m, e, node) for node in range(DEGREE + 1)]
            points.append(points[-1]._replace(signals=[m.closing[e, name] for name in m.signals]))
            for k in m.readings:
                for name, value in zip(m.measurements, self.process.compared(points[k]), strict=True):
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
