"""The warm start of an on-line step: the last solution, carried on to a later horizon."""

from dataclasses import replace

import numpy as np

from fho.nlp import mesh
from fho.nlp.iterate import Iterate
from fho.nlp.problem import Horizon, Unknowns, Weighting
from fho.nlp.radau import DEGREE, POINTS
from fho.nlp.refinement import remeshed
from fho.nlp.reweighting import reweighted
from fho.nlp.shooting import integrate
from fho.nlp.statement import Settings, Statement

STRETCHED = 0.7  # the error, in tolerances, up to which the last element grows rather than a new one begins
WASTE = 0.1  # the share of needless edges at which they are dropped: a moving corner leaves them behind
PREDICTING = 1e-5  # the integrator's tolerance for a start


def extended(iterate: Iterate, horizon: Horizon, settings: Settings, values: np.ndarray) -> Iterate:
    """What is solved stays, primals and duals, and the new part is predicted by integration."""
    old = iterate.trajectories[0]
    edges, last = old.nlp.edges, old.nlp.horizon
    if len(edges) > 2 and horizon.end > last.end:
        growth = (horizon.end - edges[-2]) / (last.end - edges[-2])
        if old.errors[-1] * min(growth, 100) ** (DEGREE + 1) < STRETCHED:
            edges = edges[:-1]
    if len(needless := mesh.needless(old.nlp.edges, old.errors, horizon.fixed)) > WASTE * len(edges):
        edges = np.setdiff1d(edges, needless)
    edges = mesh.from_points(
        np.concatenate([edges[edges > horizon.start], horizon.fixed, [horizon.start, horizon.end]])
    )
    moved, formulation = remeshed(old, edges), old.nlp.process.formulation
    weighting = replace(Weighting.first(formulation, horizon.samples), aside=old.nlp.weighting.aside)
    tilt = old.nlp.tilt and {**old.nlp.tilt, "pivot": values[old.nlp.statement.tilted_places]}
    nlp = replace(moved.nlp, settings=settings, horizon=horizon, weighting=weighting, tilt=tilt)
    iterate = iterate.having([replace(moved, nlp=nlp)])
    if values is not iterate.values or settings is not old.nlp.settings or tilt or nlp.statement.steady:
        iterate = iterate.placed(values)

    trajectory = iterate.trajectories[0]
    ends = old.nlp.edges[1:].searchsorted(edges[1:]).clip(max=len(old.walk) - 1)
    kept = (old.nlp.edges[ends] == edges[:-1]) & (old.nlp.edges[ends + 1] == edges[1:])
    nodes, scale = trajectory.nodes, trajectory.scale
    nodes[0], kept[0] = trajectory.start.state, True
    if not kept.all():
        since = (first := int(kept.argmin())), nodes[first - 1, -1]
        path = integrate(trajectory, mesh.times_at(edges, POINTS)[first:].ravel(), PREDICTING, since)
        nodes[first:], scale = path.reshape(-1, *nodes.shape[1:]), np.maximum(scale, np.abs(path[-1]))
    return replace(iterate, trajectories=(reweighted(replace(trajectory, nodes=nodes, scale=scale)),), stepping=True)


def restated(iterate: Iterate, statement: Statement, settings: Settings, values: np.ndarray) -> Iterate:
    """The same states and drift under a statement with another head, which is to be `extended` before it is solved."""
    old = iterate.trajectories[0]
    runs = [replace(old.nlp, statement=statement, settings=settings, tilt={})]
    fresh = Iterate.at(Unknowns.of(runs), runs, values)
    new, nx = fresh.trajectories[0], len(old.scale)
    duals = old.duals._replace(head=np.concatenate([old.duals.head[:nx], new.duals.head[nx:]]))
    trajectory = replace(old, nlp=new.nlp, start=new.start, duals=duals)
    return replace(fresh, trajectories=(trajectory,), curvature=iterate.curvature, warm=True)
