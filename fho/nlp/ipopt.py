"""IPOPT, from the casadi wheel: from an iterate's primals and duals to the minimum on its mesh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from fho.errors import InputError, SolveError
from fho.nlp.blocks import Block, assemble
from fho.nlp.constraints import SLACK, linearised
from fho.nlp.iterate import Duals, Iterate, Trajectory
from fho.nlp.outcome import Effort, Outcome
from fho.nlp.radau import DEGREE
from fho.nlp.template import Template
from fho.process.symbolic import Buffered, capacity

QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_COMMON = {
    "tol": 1e-4,  # on the cost's slope in scaled variables: it leaves about that share of an sd
    "constr_viol_tol": 1e-7,  # far below the error of the mesh
    "compl_inf_tol": 1e-6,  # what the barrier may add to the cost at a bound
    "acceptable_tol": 1e-2,
    "acceptable_constr_viol_tol": 1e-6,
    "nlp_scaling_method": "none",  # every variable and row is scaled here
    "bound_relax_factor": 0.0,  # a rate law may have no value beyond a bound
    "warm_start_init_point": "yes",
    "option_file_name": "",
    "mumps_pivot_order": 6,  # the ordering that copes with dense rows, as those of the constants are
    "mumps_mem_percent": 100,  # IPOPT raises it where that is too little
    "mumps_permuting_scaling": 0,  # MUMPS's matching can take minutes on a chain of elements, and no limit stops it
}
MANY_STATES = 50  # beyond this, nested dissection saves far more in the factorisation than it costs
GROWTH = 4  # an on-line mesh gains an element every few steps, and a new solver costs more than some spare ones
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")


class Approach(NamedTuple):
    barrier: float  # the first μ
    iterations: int  # after so many, a descent is the better way on
    options: tuple[tuple[str, Any], ...] = ()


WARM = Approach(1e-8, 50)  # from the primals and duals of a neighbouring problem
# An on-line step stops an iteration sooner and trusts its linear solves. `solve.py` sees whether that was near enough.
# A slope is worth more sds in the drift, which is scaled by its sd, than in an unknown, which is scaled by its size.
_HASTY = (("constr_viol_tol", 4e-5), ("mumps_scaling", 0), ("fast_step_computation", "yes"))
STEP, DRIFTING_STEP = (WARM._replace(options=(("tol", tol), *_HASTY)) for tol in (0.7, 0.02))
NEAR = Approach(1e-3, 200)  # from where a descent has ended
FAR = Approach(1e-1, 100)  # from a start that breaks the balances

Layout = tuple[tuple[Template, tuple[int, ...], int], ...]  # each run's template, unknowns and number of elements


class _Part(NamedTuple):
    """Some variables or some constraints of the NLP. Variables have a value, and constraints have their data."""

    values: np.ndarray
    scale: np.ndarray
    duals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def run_ipopt(iterate: Iterate, effort: Effort, approach: Approach) -> Outcome:
    """A solver serves meshes of about its size: the elements that are left over have no length and no samples."""
    estimator, unknowns = iterate.trajectories[0].nlp.process.formulation.estimator, iterate.unknowns
    step = GROWTH if iterate.stepping else 1
    layout = tuple((t.nlp.template, tuple(own.tolist()), capacity(len(t.walk), step)) for t, own in iterate)
    # A solver keeps its log open, and only a new one appends to what the others wrote.
    make = _solver.__wrapped__ if "output_file" in estimator.ipopt else _solver
    solver = make(layout, len(iterate.values), approach, estimator.time_limit, tuple(estimator.ipopt.items()))
    variables = [_Part(iterate.values, iterate.scale, iterate.bound_duals, unknowns.lower, unknowns.upper)]
    constraints: list[_Part] = []
    for (trajectory, own), (_, _, size) in zip(iterate, layout, strict=True):
        parts = _parts(iterate, trajectory, own, size)
        variables, constraints = variables + parts[:2], constraints + parts[2:]
    x, g = (
        _Part(*(np.concatenate(field, axis=None) for field in zip(*p, strict=True))) for p in (variables, constraints)
    )
    inputs = {
        "x0": x.values / x.scale,
        "lbx": x.lower / x.scale,
        "ubx": x.upper / x.scale,
        "lbg": g.lower,
        "ubg": g.upper,
    }
    inputs |= {"lam_x0": x.duals * x.scale, "lam_g0": g.duals * g.scale}
    found, stats = solver(inputs | {"p": np.concatenate([g.values, x.scale, 1 / g.scale])})
    effort.total, effort.ipopt = (count + stats.get("iter_count", 0) for count in (effort.total, effort.ipopt))
    failure = "" if stats["return_status"] in _CONVERGED else f"IPOPT stopped with {stats['return_status']}"
    results = found["x"] * x.scale, found["lam_x"] / x.scale, found["lam_g"] / g.scale
    try:
        return Outcome(_taken_back(iterate, layout, *results), failure)
    except SolveError as error:
        return Outcome(iterate, failure or str(error))


def _parts(iterate: Iterate, trajectory: Trajectory, own: np.ndarray, size: int) -> list[_Part]:
    """The variables of a run's head and of its elements, then their constraints."""
    nlp, template, start, duals = trajectory.nlp, trajectory.nlp.template, trajectory.start, trajectory.duals
    nw, count, first = template.nw, len(trajectory.walk), trajectory.first_size
    head_scale, rest_scale, limit_scale = first, np.empty(0), np.empty((count, 0))
    if template.ns:
        rest_scale = trajectory.scale[[nlp.process.states.index(name) for name in nlp.statement.steady]]
        slopes = template.unrest(1, start.free, nlp.packed)[1][0, :, template.na :]
        head_scale = np.concatenate([head_scale, np.abs(slopes) @ rest_scale])
    if template.constrained:
        head, elements = linearised(iterate, trajectory, own)
        head_scale, limit_scale = np.concatenate([head_scale, head.scale[0]]), elements.scale
    opening = np.concatenate([start.free[template.na :], start.state])
    unbounded = np.full(len(opening), np.inf)

    # A state is scaled by the largest that it has been so far, so that an inoculum keeps its digits.
    so_far = np.maximum(np.maximum.accumulate(np.abs(trajectory.nodes).max(axis=1)), first)
    inside, scale = _Part(*np.zeros((5, size, nw + DEGREE * template.nx))), np.ones((size, duals.rows.shape[1]))
    values, sizes = (x[:, nw:].reshape(size, DEGREE, -1) for x in (inside.values, inside.scale))
    values[:count], values[count:] = trajectory.nodes, trajectory.nodes[-1, -1]
    sizes[:count], sizes[count:], inside.scale[:, :nw] = so_far[:, None], so_far[-1], 1.0
    inside.values[:count, :nw], inside.duals[:count, nw:] = trajectory.walk, duals.bounds
    inside.lower[:], inside.upper[:] = -np.inf, np.inf
    if template.bounded:  # a run may be known to start on a bound, which would leave IPOPT no interior
        used = slice(int(not nlp.horizon.start), count)
        inside.lower[used, nw:], inside.upper[used, nw:] = np.tile(template.path_bounds, DEGREE)

    data = np.concatenate([nlp.rows, (nlp.rows[-1:] * template.idle).repeat(size - count, axis=0)])
    balances, row_duals = template.element.defining, np.zeros(scale.shape)
    scale[:, :balances], scale[:count, balances:], row_duals[:count] = inside.scale[:, nw:], limit_scale, duals.rows
    return [
        _Part(opening, np.concatenate([rest_scale, first]), np.zeros(len(opening)), -unbounded, unbounded),
        inside,
        _Part(nlp.packed, head_scale, duals.head, *_limits(template.head, 1, 1)),
        _Part(data, scale, row_duals, *_limits(template.element, count, size)),
    ]


@lru_cache(maxsize=256)
def _limits(block: Block, count: int, size: int) -> np.ndarray:
    """The lower and upper limits of a block's constraints, for `size` repetitions of which `count` are in use."""
    limits = np.zeros((2, size, block.duals.numel()))
    limits[:, :count, block.defining :] = np.where(block.equality, 0.0, [[[-np.inf]], [[SLACK]]])
    limits[:, count:, block.defining :] = [[[-np.inf]], [[np.inf]]]
    return limits


def _taken_back(iterate: Iterate, layout: Layout, x: np.ndarray, bounds: np.ndarray, duals: np.ndarray) -> Iterate:
    used = count = len(iterate.values)
    trajectories = []
    for old, (template, _, size) in zip(iterate.trajectories, layout, strict=True):
        (elements, nw), heads, used = old.walk.shape, len(old.duals.head), used + template.ns + template.nx
        end = used + size * (nw + DEGREE * template.nx)
        inside, pressing = (part[used:end].reshape(size, -1)[:elements] for part in (x, bounds))
        rows = duals[heads : heads + old.duals.rows.size].reshape(old.duals.rows.shape)
        new = Duals(duals[:heads], rows, pressing[:, nw:])
        trajectories.append(replace(old, walk=inside[:, :nw], nodes=inside[:, nw:].reshape(old.nodes.shape), duals=new))
        used, duals = end, duals[heads + size * old.duals.rows.shape[1] :]
    return replace(iterate, trajectories=tuple(trajectories), bound_duals=bounds[:count], warm=True).placed(x[:count])


class _Solver:
    def __init__(self, nlp: Mapping[str, Any], derivatives: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        own = {"calc_lam_p": False, "no_nlp_grad": True} | {f"ipopt.{name}": value for name, value in options.items()}
        function = ca.nlpsol("fho", "ipopt", dict(nlp), QUIET | dict(derivatives) | own)
        self._call = Buffered(function)
        self._inputs = dict(zip(function.name_in(), self._call.arguments, strict=True))
        self._outputs = dict(zip(function.name_out(), self._call.results, strict=True))

    def __call__(self, inputs: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        for name, value in inputs.items():
            self._inputs[name][:] = value
        try:
            self._call.run()
        except SystemError as error:  # how a Ctrl-C comes out of a buffer call
            raise error.__cause__ or error from None
        return self._outputs, self._call.buffer.stats()


@lru_cache(maxsize=48)
def _solver(layout: Layout, unknowns: int, approach: Approach, seconds: float, chosen: tuple[Any, ...]) -> _Solver:
    """The variables are the unknowns, then for each run its head's others and each element's drift and states."""
    groups: list[tuple[Block, np.ndarray]] = []
    used = unknowns
    for template, own, count in layout:
        nx, width, places = template.nx, template.nw + DEGREE * template.nx, np.array(own, dtype=int)
        head = used + np.arange(template.ns + nx)
        inside = head[-1] + 1 + np.arange(count * width).reshape(count, width)
        entering, constants = (
            np.vstack([head[-nx:], inside[:-1, -nx:]]),
            np.tile(places[template.constants], (count, 1)),
        )
        groups += [(template.head, np.concatenate([places, head])[None])]
        groups += [(template.element, np.hstack([entering, constants, inside]))]
        used = inside[-1, -1] + 1
    options = _COMMON | {f"warm_start_{name}": min(approach.barrier / 100, 1e-2) for name in _PUSHES}
    # No sound solve comes near this time, but a singular one can take minutes.
    options |= {"max_wall_time": min(seconds, 20 + used / 200), "max_iter": approach.iterations}
    if max(template.nx for template, _, _ in layout) > MANY_STATES:
        options["mumps_pivot_order"] = 5
    options |= {"mu_init": approach.barrier} | ({"file_append": "yes"} if "output_file" in dict(chosen) else {})
    often = approach in (STEP, DRIFTING_STEP)
    return _Solver(*assemble(groups, often), options | dict(approach.options) | dict(chosen))


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what IPOPT would, by trying each option on a small problem. That also begins a new log."""
    x, start = ca.SX.sym("x"), {"x0": np.ones(1), "lbx": -np.ones(1), "ubx": np.ones(1)}
    for name, value in options.items():
        try:
            solver = _Solver({"x": x, "f": x**2}, {}, {name: value})
            refused = name != "print_level" and solver(start)[1]["return_status"] == "Invalid_Option"
        except RuntimeError:
            refused = True
        if refused:
            raise InputError(
                f"estimator.ipopt.{name}: IPOPT has no such option, or cannot take {value!r} for it. "
                "See the list of options in its manual."
            )
