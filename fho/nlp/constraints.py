"""The constraints and path bounds at an iterate: how far they are broken, and what the active ones fix."""

from typing import NamedTuple

import numpy as np

from fho.nlp.blocks import Block
from fho.nlp.iterate import Iterate, Trajectory
from fho.nlp.radau import DEGREE, basis

SLACK = 1e-7  # that an inequality is given, in its scale: one that holds with equality throughout needs an interior
TOLERANCE = 1e-4  # how far one may be broken between the nodes, in its scale: below the error of the polynomials
ACTIVE = 1e-3  # the scaled dual from which one counts as active: IPOPT leaves those of the others far smaller
RIGID = 1e6  # an active constraint's curvature, relative to the cost's: it fixes its sum to a thousandth of any sd
_DENSE = basis(np.linspace(0, 1, 33))


class Linearised(NamedTuple):
    """A block's further constraints, by repetition and row. Each is in units of its `scale`."""

    names: list[str]
    scale: np.ndarray  # how far its terms move it
    excess: np.ndarray
    slopes: np.ndarray  # in the scaled variables
    duals: np.ndarray
    active: np.ndarray


def _linearise(block: Block, values: np.ndarray, data: np.ndarray, scale: np.ndarray, duals: np.ndarray) -> Linearised:
    excess, slopes = block.linearised(len(values), values, data)
    slopes = np.nan_to_num(slopes * scale, posinf=0.0, neginf=0.0)
    size = np.abs(slopes).sum(axis=2)
    size = np.where(size > 0, size, 1.0)
    duals, excess = duals[:, block.defining :] * size, np.where(block.equality, np.abs(excess), excess) / size
    return Linearised(
        block.names,
        size,
        excess,
        slopes / size[:, :, None],
        duals,
        (duals > ACTIVE) | np.array(block.equality, dtype=bool),
    )


def linearised(iterate: Iterate, trajectory: Trajectory, own: np.ndarray) -> tuple[Linearised, Linearised]:
    """Those of the head, and those of the elements."""
    nlp, template, start, duals = trajectory.nlp, trajectory.nlp.template, trajectory.start, trajectory.duals
    head_scale = np.concatenate([iterate.scale[own], np.ones(template.ns), trajectory.scale])
    scale = np.concatenate([iterate.z_scale(trajectory, own), np.ones(template.nw), np.tile(trajectory.scale, DEGREE)])
    head = _linearise(template.head, np.r_[start.free, start.state][None], nlp.packed, head_scale, duals.head[None])
    return head, _linearise(template.element, trajectory.variables, nlp.rows, scale, duals.rows)


def named(iterate: Iterate, active: bool) -> list[str]:
    """The constraints that are active, or else those that are broken."""
    parts = (part for t, own in iterate if t.nlp.template.constrained for part in linearised(iterate, t, own))
    rows = ((part.names, part.active if active else part.excess > TOLERANCE) for part in parts)
    return list(
        dict.fromkeys(
            name for names, which in rows for name, so in zip(names, np.ravel(which.any(axis=0)), strict=True) if so
        )
    )


def violates_bounds(trajectory: Trajectory) -> bool:
    lower, upper = trajectory.nlp.template.path_bounds
    return trajectory.nlp.template.bounded and bool(((trajectory.nodes < lower) | (trajectory.nodes > upper)).any())


def feasible(iterate: Iterate) -> bool:
    return not any(map(violates_bounds, iterate.trajectories)) and not named(iterate, active=False)


def overshoot(iterate: Iterate, trajectory: Trajectory, own: np.ndarray) -> np.ndarray:
    """By element: how far `[constraints]` are broken between the nodes, in tolerances."""
    rows, worst = linearised(iterate, trajectory, own)[1], np.zeros(len(trajectory.walk))
    for name in {name for name in rows.names if name.startswith("constraints.")}:
        at_nodes = (rows.excess * rows.scale)[:, np.array(rows.names) == name]
        worst = np.maximum(worst, (at_nodes @ _DENSE.T).max(axis=1) / rows.scale[:, np.array(rows.names) == name].max())
    return worst / TOLERANCE


def active_forms(iterate: Iterate, trajectory: Trajectory, own: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """What is active, as terms of the cost: the head's in (unknowns, 1), and each element's in (z, 1, w, x).

    Each adds its dual's slope, so that the solution is stationary. A constraint also fixes what it reads. A bound on a
    random walk only cuts its distribution off: what is left falls off like exp(−dual · x), and has the sd 1/dual.
    """
    template, count = trajectory.nlp.template, len(trajectory.walk)
    pressing = trajectory.duals.bounds * np.tile(trajectory.scale, DEGREE) if template.bounded else np.zeros(1)
    if not template.constrained and np.abs(pressing).max() < ACTIVE:
        return None
    nz, size, rigid = template.nz, template.element.variables.numel() + 1, RIGID * iterate.curvature
    head, elements = np.zeros((1, len(own) + 1, len(own) + 1)), np.zeros((count, size, size))
    states = np.arange(size - DEGREE * template.nx, size)
    elements[:, states, states] = pressing**2
    elements[:, states, nz] = elements[:, nz, states] = pressing
    if template.constrained:
        first, rows = linearised(iterate, trajectory, own)
        free = trajectory.start.slopes * iterate.scale[own]
        free[: len(own)] = np.eye(len(own))
        for form, part, slopes, one in (
            (head, first, first.slopes[..., : len(free)] @ free, len(own)),
            (elements, rows, rows.slopes, nz),
        ):
            slopes = np.insert(slopes * part.active[:, :, None], one, 0.0, axis=2)
            pull = np.vecdot(slopes.mT, part.duals[:, None])
            form += rigid * slopes.mT @ slopes
            form[:, one] += pull
            form[:, :, one] += pull
    return head[0], elements
