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
    """An element's variables are z (the entering state, then the constants), the drift's steps w, and the state x at
    each collocation point. The derivative variables and the state at τ = 0 are substituted away.

    The blocks are IPOPT's. Their variables are scaled, and the scales follow the Params in their data. The batches
    serve `Condensed`. They take unscaled values, and give slopes in scaled steps (z, 1, w, x), whose constant 1 makes
    affine maps and quadratics into matrices.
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
        scales = ca.vertcat(scale, ca.SX.ones(self.nw), state_scale)
        walk.bind(members, (v * scales).elements())
        for name in m.states:
            walk.eliminate(m.x[0, name, 0], m.continuity[0, name])
        for name, tau in inside:
            walk.eliminate(m.dx[0, name, tau], m.dx_disc_eq[0, name, tau])
        defects = column(walk(m.balance[0, name, tau].body) for name, tau in inside) / state_scale
        opening = column(walk(m.x[0, name, 0]) for name in m.states) / scale[: self.nx, 0]

        # A residual reads every node, but a reading only one. Taken in two stages, the slopes need far fewer sweeps.
        readings = column(map(walk, m.reading.values()))
        read = walk.symbols("read", m.reading.values())
        outer = column(map(walk, [*m.residual.values(), *m.walk.values()]))
        chained = ca.jacobian(outer, v) + ca.jacobian(outer, read) @ ca.jacobian(readings, v)
        cost = ca.SX(walk(m.samples) + walk(m.wandering))
        residuals, slopes, cost = ca.substitute([outer, chained, cost], [read], [readings])

        # The Hessian is slopesᵀ slopes, plus a curvature that couples no two nodes.
        weights, multipliers = ca.SX.sym("weights", residuals.numel()), ca.SX.sym("multipliers", defects.numel())
        bent = ca.hessian(ca.dot(weights, residuals) + ca.dot(multipliers, defects), v)[0]

        def curvature(weight: ca.SX | float, duals: ca.SX) -> ca.SX:
            return ca.substitute([bent], [weights, multipliers], [weight * residuals, duals])[0]

        def hessian(weight: ca.SX, duals: ca.SX) -> ca.SX:
            return weight * (slopes.T @ slopes) + curvature(weight, duals)

        self.element = Block(v, ca.vertcat(data, scale), cost, defects, hessian)
        nz, free, jacobian = self.nz, self.nz + self.nw, self.element.jacobian
        corrected, bordered = ca.SX.sym("corrected"), _with_column(curvature(1.0, multipliers * state_scale), nz)
        results = [
            jacobian[:, free:],
            -_with_column(jacobian[:, :free], nz, corrected * defects),
            _with_column(slopes, nz, residuals),
            _with_column(ca.jacobian(opening, v)[:, :free], nz),
            _with_column(bordered.T, nz),
        ]
        raw = ca.SX.sym("raw", v.numel())
        self._slopes = ca.substitute(results, [v], [raw / scales])
        values = ca.vertsplit(raw, [0, self.nx, nz, free, v.numel()])
        self._arguments = [*values, data, scale, corrected, multipliers]

    @cached_property
    def first_order(self) -> Batch:
        """The defects' Jacobian in x, minus that in (z, 1, w), and those of the residuals and of the state at τ = 0."""
        return Batch(self._arguments[:-1], self._slopes[:-1])

    @cached_property
    def second_order(self) -> Batch:
        """The same, and what the Lagrangian's Hessian has beyond Gauss–Newton's."""
        return Batch(self._arguments, self._slopes)

    def _head(self, m: pyo.ConcreteModel) -> None:
        walk = Translator()
        self._settings = [param.name for param in m.component_objects(pyo.Param) if param.name not in ELEMENT_DATA]
        data = walk.symbols("data", (entry for name in self._settings for entry in m.component(name).values()))
        raw = walk.symbols("raw", m.unknown.values())
        initial, cost = column(map(walk, m.initial.values())), ca.SX(walk(m.start_cost))
        self.start = Batch([raw, data], [initial.elements(), [cost]])

        u, x = ca.SX.sym("u", self.na), ca.SX.sym("x", self.nx)
        u_scale, x_scale = ca.SX.sym("u_scale", self.na), ca.SX.sym("x_scale", self.nx)
        initial, cost = ca.substitute([initial / x_scale, cost], [raw], [u * u_scale])
        v = ca.vertcat(u, x)

        def hessian(weight: ca.SX | float, duals: ca.SX) -> ca.SX:
            return ca.hessian(weight * cost - ca.dot(duals, initial), v)[0]

        self.head = Block(v, ca.vertcat(data, u_scale, x_scale), cost, x - initial, hessian)
        kept = ca.SX.eye(self.na + 1)[[*self.constants.tolist(), self.na], :]
        entry = ca.vertcat(_with_column(ca.jacobian(initial, u), self.na), kept)
        multipliers, gradient = ca.SX.sym("multipliers", self.nx), self.head.gradient[: self.na, 0]
        forms = [
            ca.blockcat(hessian(1.0, duals)[: self.na, : self.na], gradient, gradient.T, 0)
            for duals in (ca.SX.zeros(self.nx), multipliers * x_scale)
        ]
        # From (unknowns, 1) to the first (z, 1), and the start cost's quadratic without and with the multipliers.
        results = ca.substitute([entry, *forms], [u], [raw / u_scale])
        self.head_slopes = Batch([raw, data, u_scale, x_scale, multipliers], results)

    def pack(self, settings: Settings) -> np.ndarray:
        return np.concatenate([np.ravel(settings[name]) for name in self._settings])


def _with_column(matrix: ca.SX, place: int, entries: ca.SX | None = None) -> ca.SX:
    left, right = ca.horzsplit(matrix, [0, place, matrix.shape[1]])
    return ca.horzcat(left, ca.SX(matrix.shape[0], 1) if entries is None else entries, right)


@lru_cache(maxsize=64)
def template_of(statement: Statement) -> Template:
    return Template(statement)
