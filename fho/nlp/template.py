"""A statement compiled once, whatever the mesh: one element, and the head that turns unknowns into a start."""

from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.core as pyo

from fho.nlp.blocks import Block
from fho.nlp.components import bounds_of, head_cost, sort_components
from fho.nlp.radau import DEGREE
from fho.nlp.statement import ELEMENT_DATA, Statement
from fho.nlp.translate import Translator
from fho.process.symbolic import Batch, column, nonzero_places


class Template:
    """An element's variables are z (the entering state, then the constants), the drift's steps w, and the state x at
    each collocation point. The derivative variables and the state at τ = 0 are substituted away. The head's variables
    are the unknowns, the species that start steady, and the initial state.

    The blocks are IPOPT's. The batches serve `Condensed`: they give slopes in scaled steps (z, 1, w, x), whose
    constant 1 makes affine maps and quadratics into matrices.
    """

    def __init__(self, statement: Statement) -> None:
        process = statement.process
        self.nx, self.nz = len(process.states), len(process.states) + len(process.constants)
        self.nw, self.na, self.ns = DEGREE * len(process.drifting), len(statement.unknowns), len(statement.steady)
        self.constants = np.array([statement.unknowns.index(name) for name in process.constants], dtype=int)
        self.entry = np.zeros((self.nz + 1, self.na + 1))  # from (unknowns, 1) to (z, 1), but for the state
        self.entry[self.nx :] = np.eye(self.na + 1)[[*self.constants, self.na]]
        self.carried = np.eye(self.nz + 1, self.nz + 1 + self.nw)[None]  # from (z, 1, w) to the same (z, 1)
        m = statement.build(1)
        components = sort_components(statement, m)
        self.unknown_bounds = np.array([bounds_of(x) for x in m.unknown.values()]).reshape(-1, 2).T
        self.path_bounds = np.array([bounds_of(m.x[0, name, 1]) for name in m.states]).T
        self.bounded = bool(np.isfinite(self.path_bounds).any())
        self.constrained = bool(components.head or components.element)
        params = [x for x in m.component_objects(pyo.Param) if x.mutable and x.name not in ELEMENT_DATA]
        self._defaults = {x.name: np.array([pyo.value(entry) for entry in x.values()], dtype=float) for x in params}
        settings = [entry for param in params for entry in param.values()]
        self._element(m, process.constants, components.element, settings)
        self._head(m, components.head, components.cost, settings)
        point, arguments = process.symbolic()
        self.compared = Batch(arguments, [process.compared(point)])
        self.switches = Batch(arguments, [switches]) if (switches := process.switches(point)) else None

    def _element(
        self, m: pyo.ConcreteModel, constants: tuple[str, ...], further: list[Any], settings: list[Any]
    ) -> None:
        walk, other = Translator(), Translator()
        stated = [entry for name in ELEMENT_DATA for entry in m.component(name).values()]
        inside = [(name, tau) for tau in m.points for name in m.states]
        members = [*(m.unknown[name] for name in constants), *m.walk.values(), *(m.x[0, x, tau] for x, tau in inside)]
        data, v = walk.symbols("data", stated), walk.symbols("v", [*m.initial.values(), *members])
        for name in m.states:
            walk.eliminate(m.x[0, name, 0], m.continuity[0, name])
        for name, tau in inside:
            walk.eliminate(m.dx[0, name, tau], m.dx_disc_eq[0, name, tau])
        defects = column(walk(m.balance[0, name, tau].body) for name, tau in inside)
        self._opening = column(walk(m.x[0, name, 0]) for name in m.states)

        # To `walk`, the initial state stands for whatever enters the element. A further constraint means the real one.
        shared = [*stated, *members, *(m.x[0, name, 0] for name in m.states), *(m.dx[0, x, tau] for x, tau in inside)]
        other.bind(shared, map(walk, shared))
        packed, (rows, names, equality) = other.symbols("settings", settings), _rows(further, other)
        self._reads_settings = ca.depends_on(rows, packed)
        data = ca.vertcat(data, packed) if self._reads_settings else data
        self.idle = np.ones(data.numel())  # the factors that turn an element's data into those of one that does nothing
        self.idle[: len(stated)] = [x.parent_component().name in ("start", "level", "closing") for x in stated]

        # A residual reads every node, but a reading only one. So derivatives are taken in two stages, of the residuals
        # in `read` and of the readings in v, which needs far fewer operations.
        readings, read = column(map(walk, m.reading.values())), walk.symbols("read", m.reading.values())
        outer, both = column(map(walk, [*m.residual.values(), *m.walk.values()])), ca.vertcat(read, v)
        weights, size = ca.SX.sym("weights", outer.numel()), read.numel()
        usage, bent = ca.jacobian(outer, both), ca.hessian(ca.dot(weights, outer), both)[0]
        stages = [outer, usage, ca.substitute(bent, weights, outer)]
        residuals, usage, bent = ca.substitute(stages, [read], [_finite(readings)])
        inner = ca.vertcat(_finite(ca.jacobian(ca.cse(readings), v)), ca.SX.eye(v.numel()))
        pulls = usage.T @ residuals

        # The balances and the readings share their rates, so one Hessian serves both. It couples no two nodes.
        constraints = ca.cse(ca.vertcat(defects, rows))
        duals, prices = ca.SX.sym("duals", constraints.numel()), ca.SX.sym("prices", size)
        nodal = ca.hessian(ca.cse(ca.dot(ca.vertcat(prices, duals), ca.vertcat(readings, constraints))), v)[0]
        if not ca.is_linear(readings, v):  # the curvature of one that has no value is left out
            upper = ca.triu(nodal)
            nodal = ca.triu2symm(ca.SX(upper.sparsity(), ca.if_else(ca.fabs(upper.nz[:]) < np.inf, upper.nz[:], 0)))

        def hessian(weight: ca.SX | float, squares: ca.SX | None = None) -> ca.SX:
            middle = weight * (bent + (usage.T @ usage if squares is None else squares))
            return inner.T @ (middle @ inner) + ca.substitute(nodal, prices, ca.densify(weight * pulls[:size, 0]))

        self._residuals, self._slopes, self._duals = residuals, usage @ inner, duals
        self._curvature = partial(hessian, 1.0, ca.SX(*bent.shape))
        cost, gradient = ca.sumsqr(residuals) / 2, inner.T @ pulls
        self.element = Block(v, data, cost, gradient, constraints, duals, hessian, defects.numel(), names, equality)

    def _condensing(self, exact: bool) -> Batch:
        v, nx, nz, free = self.element.variables, self.nx, self.nz, self.nz + self.nw
        scale, corrected = ca.SX.sym("scale", nz), ca.SX.sym("corrected")
        state_scale, inner = ca.repmat(scale[:nx, 0], DEGREE, 1), DEGREE * nx
        columns, rows = ca.diag(ca.vertcat(scale, ca.SX.ones(self.nw), state_scale)), ca.diag(1 / state_scale)
        jacobian = rows @ self.element.jacobian[:inner, :] @ columns
        opening = _with_column((rows[:nx, :nx] @ ca.jacobian(self._opening, v) @ columns)[:, :free], nz)
        sources = -_with_column(jacobian[:, :free], nz, corrected * rows @ self.element.constraints[:inner])
        residuals = _with_column(self._slopes @ columns, nz, self._residuals)
        results = [jacobian[:, free:].nonzeros(), ca.vertcat(opening, sources), residuals]
        arguments = [v, self.element.data, scale, corrected]
        if exact:
            curvature = ca.triu2symm(ca.triu(columns @ self._curvature() @ columns))
            results.append(_with_column(_with_column(curvature, nz).T, nz))
        return Batch([*arguments, self._duals] if exact else arguments, results)

    @cached_property
    def pattern(self) -> np.ndarray:
        return nonzero_places(self.element.jacobian[: DEGREE * self.nx, self.nz + self.nw :])

    @cached_property
    def first_order(self) -> Batch:
        """The defects' Jacobian in x, as the non-zeros that `pattern` places. Then that of the state at τ = 0 in
        (z, 1, w), above minus that of the defects. Then that of the residuals."""
        return self._condensing(exact=False)

    @cached_property
    def second_order(self) -> Batch:
        """The same, and what the Lagrangian's Hessian has beyond Gauss–Newton's."""
        return self._condensing(exact=True)

    def _head(self, m: pyo.ConcreteModel, further: list[Any], objective: Any, settings: list[Any]) -> None:
        walk = Translator()
        data, x = walk.symbols("data", settings), ca.SX.sym("x", self.nx)
        free = walk.symbols("free", [*m.unknown.values(), *m.rest.values()])
        initial = ca.densify(column(map(walk, m.initial.values())))
        unrest, (rows, names, equality) = (
            column(walk(x.body - x.upper) for x in m.at_rest.values()),
            _rows(further, walk),
        )
        cost, v, constraints = head_cost(m, objective, walk), ca.vertcat(free, x), ca.vertcat(x - initial, unrest, rows)
        duals, (curvature, gradient) = ca.SX.sym("duals", constraints.numel()), ca.hessian(cost, v)
        bent, size = ca.hessian(ca.dot(duals, constraints), v)[0], free.numel()
        self.head = Block(
            v,
            data,
            cost,
            gradient,
            constraints,
            duals,
            lambda w: w * curvature + bent,
            self.nx + self.ns,
            names,
            equality,
        )
        self.start = Batch([free, data], [initial.elements(), [cost], ca.jacobian(initial, free)])
        self.unrest = Batch([free, data], [unrest.elements(), ca.jacobian(unrest, free)])
        self.head_slopes = Batch([free, data, duals], [gradient[:size, 0], curvature[:size, :size], bent[:size, :size]])

    def pack(self, settings: Mapping[str, np.ndarray]) -> np.ndarray:
        """The head's data. A Param that has no setting keeps the value that the statement gave it."""
        return np.concatenate([np.ravel(settings.get(name, value)) for name, value in self._defaults.items()])

    def pack_elements(self, data: Mapping[str, np.ndarray], packed: np.ndarray) -> np.ndarray:
        """The elements' data, a row each."""
        count = len(data["start"])
        columns = [data[name].reshape(count, -1) for name in ELEMENT_DATA]
        return np.concatenate([*columns, np.tile(packed, (count, 1))] if self._reads_settings else columns, axis=1)


def _rows(constraints: list[Any], walk: Translator) -> tuple[ca.SX, list[str], list[bool]]:
    """Each side of each constraint as a row that must be at most 0, with its name and whether it must be just 0."""
    rows, names, equality = [], [], []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression()
        family, index = constraint.parent_component().name, constraint.index()
        stated = {"restriction": index, "path_constraint": index and np.atleast_1d(index)[-2:][0]}
        for sign, bound in ((1, upper), (-1, None if constraint.equality else lower)):
            if bound is not None:
                rows.append(sign * (walk(body) - walk(bound)))
                names.append(f"constraints.{stated[family]}" if family in stated else family)
                equality.append(constraint.equality)
    return column(rows), names, equality


def _finite(matrix: ca.SX) -> ca.SX:
    """With the largest float for what has no value, as 0/0 at t = 0 has none.

    Where no sample uses it, its weight of 0 then removes it. Where one does, the cost overflows.
    """
    largest = float(np.finfo(float).max)
    return ca.SX(matrix.sparsity(), ca.fmin(ca.fmax(matrix.nz[:], -largest), largest))


def _with_column(matrix: ca.SX, place: int, entries: ca.SX | None = None) -> ca.SX:
    left, right = ca.horzsplit(matrix, [0, place, matrix.shape[1]])
    return ca.horzcat(left, ca.SX(matrix.shape[0], 1) if entries is None else entries, right)


@lru_cache(maxsize=64)
def template_of(statement: Statement) -> Template:
    return Template(statement)
