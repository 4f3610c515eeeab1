"""A statement compiled once, whatever the mesh: one element, and the head that turns unknowns into a start."""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
import pyomo.core as pyo

from fho.nlp.ipopt import Block
from fho.nlp.radau import DEGREE
from fho.nlp.statement import ELEMENT_DATA, Settings, Statement
from fho.nlp.translate import Translator
from fho.process.symbolic import Batch, column


class Template:
    """Variables are scaled; their scales follow the Params in each function's data.

    An element's variables are z (the entering state, then the constants), the drift's steps, and the state at each
    collocation point. The derivative variables and the state at τ = 0 are substituted away.
    """

    def __init__(self, statement: Statement) -> None:
        process = statement.process
        self.nx, self.nz = len(process.states), len(process.states) + len(process.constants)
        self.nw, self.na = DEGREE * len(process.drifting), len(statement.unknowns)
        self.constants = np.array([statement.unknowns.index(name) for name in process.constants], dtype=int)
        model = statement.build(1)
        self._element(model, process.constants)
        self._head(model)
        point, arguments = process.symbolic()
        self.measured = Batch(arguments, [process.measured(point)])

    def _element(self, m: pyo.ConcreteModel, constants: tuple[str, ...]) -> None:
        walk = Translator()
        data = walk.symbols("data", (entry for name in ELEMENT_DATA for entry in m.component(name).values()))
        inside = [(name, tau) for tau in m.points for name in m.states]
        members = [*m.initial.values(), *(m.unknown[name] for name in constants), *m.walk.values()]
        members += [m.x[0, name, tau] for name, tau in inside]
        v, scale = ca.SX.sym("v", len(members)), ca.SX.sym("scale", self.nz)
        state_scale = ca.repmat(scale[: self.nx, 0], DEGREE, 1)
        walk.bind(members, (v * ca.vertcat(scale, ca.SX.ones(self.nw), state_scale)).elements())
        for name in m.states:
            walk.eliminate(m.x[0, name, 0], m.continuity[0, name])
        for name, tau in inside:
            walk.eliminate(m.dx[0, name, tau], m.dx_disc_eq[0, name, tau])
        defects = column(walk(m.balance[0, name, tau].body) for name, tau in inside) / state_scale
        self._residuals = column(map(walk, [*m.residual.values(), *m.walk.values()]))
        self._opening = column(walk(m.x[0, name, 0]) for name in m.states) / scale[: self.nx, 0]
        self.element = Block(v, ca.vertcat(data, scale), ca.SX(walk(m.samples) + walk(m.wandering)), defects)

    def _head(self, m: pyo.ConcreteModel) -> None:
        walk = Translator()
        self._settings = [param.name for param in m.component_objects(pyo.Param) if param.name not in ELEMENT_DATA]
        data = walk.symbols("data", (entry for name in self._settings for entry in m.component(name).values()))
        v, scale = ca.SX.sym("v", self.na + self.nx), ca.SX.sym("scale", self.na + self.nx)
        walk.bind(m.unknown.values(), (v * scale).elements()[: self.na])
        initial = column(map(walk, m.initial.values())) / scale[self.na :, 0]
        self.head = Block(v, ca.vertcat(data, scale), ca.SX(walk(m.start_cost)), v[self.na :, 0] - initial)
        self.start = Batch([v[: self.na, 0], self.head.data], [initial.elements(), [self.head.cost]])

    def pack(self, settings: Settings) -> np.ndarray:
        return np.concatenate([np.ravel(settings[name]) for name in self._settings])

    @cached_property
    def gauss_newton(self) -> Batch:
        """An element's defects and residuals, each with its Jacobian, and the Jacobian of its state at τ = 0."""
        block, residuals = self.element, self._residuals
        slopes = ca.jacobian(residuals, block.variables), ca.jacobian(self._opening, block.variables[: self.nz, 0])
        results = [block.constraints.elements(), block.jacobian, residuals.elements(), *slopes]
        return Batch([block.variables, block.data], results)


@lru_cache(maxsize=64)
def template_of(statement: Statement) -> Template:
    return Template(statement)
