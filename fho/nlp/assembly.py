"""Hands a problem to IPOPT, and takes its answer back."""

from functools import lru_cache

import numpy as np

from fho.nlp.ipopt import Block, Ipopt
from fho.nlp.problem import Problem
from fho.nlp.radau import DEGREE
from fho.nlp.template import Template
from fho.nlp.trajectory import Trajectory
from fho.process.symbolic import capacity


@lru_cache(maxsize=48)
def _solver(layout: tuple[tuple[Template, tuple[int, ...], int], ...], unknowns: int, barrier: float) -> Ipopt:
    """The variables are the unknowns, then for each run its initial state and each element's drift and states."""
    groups: list[tuple[Block, np.ndarray]] = []
    used = unknowns
    for template, own, count in layout:
        nx, width = template.nx, template.nw + DEGREE * template.nx
        places = np.array(own, dtype=int)
        initial = used + np.arange(nx)
        inside = used + nx + np.arange(count * width).reshape(count, width)
        entering = np.vstack([initial, inside[:-1, -nx:]])
        constants = np.tile(places[template.constants], (count, 1))
        groups += [(template.head, np.concatenate([places, initial])[None])]
        groups += [(template.element, np.hstack([entering, constants, inside]))]
        used += nx + count * width
    return Ipopt(groups, barrier)


def path_bounds(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """A drifting parameter keeps within its bounds at all times. A species' bounds hold for its start alone."""
    process = trajectory.process
    lower, upper = np.full(len(process.states), -np.inf), np.full(len(process.states), np.inf)
    for i in process.drifting:
        if quantity := process.formulation.parameters.get(process.states[i]):
            lower[i], upper[i] = quantity.min, quantity.max
    return lower, upper


def run_ipopt(problem: Problem, warm: bool) -> tuple[bool, str, int]:
    """Solve from the present primals and duals. Returns success, IPOPT's status and its iteration count.

    A solver serves meshes of about its size: the elements that are left over have no length and no samples.
    """
    layout = tuple((t.template, tuple(own.tolist()), capacity(len(t.walk))) for t, own in problem)
    solver = _solver(layout, len(problem.values), 1e-8 if warm else 1e-3)
    weight = 1 / max(1.0, problem.curvature / 1e3)
    x, data, multipliers = [problem.values / problem.scale], [], []
    for (trajectory, own), (template, _, size) in zip(problem, layout, strict=True):
        head, head_data = problem.head(trajectory, own)
        variables, rows = problem.elements(trajectory, own)
        inside, spare = variables[:, template.nz :], size - len(rows)
        duals = trajectory.multipliers * (trajectory.scale * weight)
        x += [head[template.na :], inside.ravel()]
        data += [head_data, rows.ravel()]
        multipliers += [trajectory.head_multipliers * trajectory.scale * weight, duals.ravel()]
        if spare:
            idle = rows[-1].copy()
            idle[0], idle[1] = trajectory.horizon.end, 0.0
            idle[2 + 3 * len(trajectory.process.signals) : -template.nz] = 0.0
            x += [np.zeros(template.nw), *[inside[-1, -template.nx :]] * DEGREE] * spare
            data += [idle] * spare
            multipliers += [np.zeros(spare * DEGREE * template.nx)]
    inputs, count = solver.inputs, len(problem.values)
    np.concatenate(x, out=inputs["x0"])
    np.concatenate([*data, [weight]], out=inputs["p"])
    np.concatenate(multipliers, out=inputs["lam_g0"])
    inputs["lam_x0"][:count] = problem.bound_multipliers * problem.scale * weight
    inputs["lbx"][:], inputs["ubx"][:] = -np.inf, np.inf
    inputs["lbx"][:count], inputs["ubx"][:count] = problem.lower / problem.scale, problem.upper / problem.scale
    for trajectory, (_, lower), (_, upper) in zip(
        problem.trajectories, _by_run(inputs["lbx"], layout, count), _by_run(inputs["ubx"], layout, count), strict=True
    ):
        if nw := trajectory.template.nw:
            used = slice(1, len(trajectory.walk))
            lower[used, nw:], upper[used, nw:] = (
                np.tile(bound / trajectory.scale, DEGREE) for bound in path_bounds(trajectory)
            )
    success, status, iterations = solver.solve()
    if success and iterations:
        _take_back(problem, solver.outputs, layout, weight)
    return success, status, iterations


def _by_run(
    x: np.ndarray, layout: tuple[tuple[Template, tuple[int, ...], int], ...], used: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Views of each run's initial state and of its elements' variables."""
    views = []
    for template, _, count in layout:
        end = used + template.nx + count * (template.nw + DEGREE * template.nx)
        views.append((x[used : used + template.nx], x[used + template.nx : end].reshape(count, -1)))
        used = end
    return views


def _take_back(
    problem: Problem,
    outputs: dict[str, np.ndarray],
    layout: tuple[tuple[Template, tuple[int, ...], int], ...],
    weight: float,
) -> None:
    count, duals = len(problem.values), outputs["lam_g"] / weight
    problem.bound_multipliers = outputs["lam_x"][:count] / weight / problem.scale
    problem.place(outputs["x"][:count] * problem.scale)
    for trajectory, (_, inside) in zip(problem.trajectories, _by_run(outputs["x"], layout, count), strict=True):
        nx, nw, shape = trajectory.template.nx, trajectory.template.nw, trajectory.nodes.shape
        trajectory.walk = inside[: shape[0], :nw].copy()
        trajectory.nodes = inside[: shape[0], nw:].reshape(shape) * trajectory.scale
        trajectory.head_multipliers = duals[:nx] / trajectory.scale
        trajectory.multipliers = duals[nx : nx + trajectory.nodes.size].reshape(shape) / trajectory.scale
        duals = duals[nx + len(inside) * DEGREE * nx :]
