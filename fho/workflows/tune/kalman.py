"""An extended Kalman filter as one CasADi function, which gives the slopes of a score in every size that is tuned.

It stands in for the on-line estimator during the search, and no reported figure comes from it. A step of length h is
the L-stable two-stage method SDIRK2, since a substrate that runs out makes the balances stiff. With γ = 1 − 1/√2,

    X₁ = x + γ h f(X₁),    X₂ = x + (1 − γ)/γ (X₁ − x) + γ h f(X₂),    Wᵢ = I − γ h A(Xᵢ)
    P ← Φ P Φᵀ + h G Q Gᵀ,    Φ = W₂⁻¹ (I + (1 − γ)/γ (W₁⁻¹ − I)),    G = W₂⁻¹ W₁⁻¹

where G carries the drift through about half a step. The correction is that of `ekf`.
"""

import math

import casadi as ca
import numpy as np

from fho.observers.ekf import EXACT
from fho.process.balances import Process
from fho.process.symbolic import column
from fho.runs.robust import HUBER
from fho.workflows.tune.score import surprise

GAMMA = 1 - 1 / math.sqrt(2)
NEWTON_STEPS = 3  # the first overshoots where a substrate runs out, and two bring it back
SHORT_OF_BOUND = 0.1  # the share of its way to a bound that a correction leaves, as in `ekf`
NEWTON_SHORT = 0.01  # the same for a Newton step
TINY = 1e-150  # keeps 0/0 away from a measurement that has neither noise nor doubt


def filter_step(process: Process, seen: int) -> ca.Function:
    """(belief, a column of `Steps.table`, drifts, times) → (belief, held-out means and variances, surprises).

    The belief is the states and constants, then the lower triangle of their covariance. The first `seen` measurements
    correct it, and the others are held out. `times` are those of the sensors' states. A surprise is minus the score of
    a seen sample, before it is used.
    """
    point, (t, x, constants, u) = process.symbolic()
    nx, z = x.numel(), ca.vertcat(x, constants)
    n, drifts, times = z.numel(), ca.SX.sym("drifts", nx), ca.SX.sym("times", len(process.sensor_states))
    change = column(process.derivatives(point))
    for k, (name, (sensor, key)) in enumerate(process.sensor_states.items()):
        measurement = process.formulation.measurements[sensor]
        stated = measurement.bias.time if key == "bias" and measurement.bias else measurement.lag
        change[process.states.index(name)] *= stated / times[k]
    volumes = ca.SX.sym("volumes", len(process.events))
    change = ca.vertcat(change, ca.SX(n - nx, 1))
    jumped = ca.vertcat(column(process.jump(point, volumes.elements())), constants)
    readings = column(process.compared(point))
    balances = _with_slopes(change, z, [t, z, u, times])
    event = _with_slopes(jumped, z, [t, z, u, volumes])
    measured = _with_slopes(readings, z, [t, z, u])
    quantities = [process.quantities[name] for name in (*process.states, *process.constants)]
    bounds = [(q.min, q.max) for q in quantities]

    mean, triangle = ca.SX.sym("mean", n), ca.SX.sym("covariance", ca.Sparsity.lower(n))
    sizes = [1, 1, volumes.numel(), u.numel(), u.numel(), seen, seen, seen]
    table = ca.SX.sym("table", sum(sizes))
    end, h, moved, mean_signals, signals, *samples = ca.vertsplit(table, np.cumsum([0, *sizes]).tolist())

    start, transition = event(end - h, mean, mean_signals, moved)
    first, inverse = _stage(balances, end - (1 - GAMMA) * h, start, start, h, mean_signals, times, bounds)
    carried = start + (1 - GAMMA) / GAMMA * (first - start)
    state, second = _stage(balances, end, carried, first, h, mean_signals, times, bounds)
    eye = ca.SX.eye(n)
    transition = second @ (eye + (1 - GAMMA) / GAMMA * (inverse - eye)) @ transition
    drifting = list(process.drifting)
    noise = second @ inverse[:, drifting] @ ca.diag(drifts[drifting]) if drifting else ca.SX(n, 0)
    covariance = _symmetric(transition @ ca.tril2symm(triangle) @ transition.T + h * (noise @ noise.T))

    predicted, slopes = measured(end, state, signals)
    corrected, surprises = state, []
    for k, measurement in enumerate(list(process.formulation.measurements.values())[:seen]):
        value, count, spread = (part[k] for part in samples)
        c, level = ca.if_else(count > 0, slopes[k, :], 0), ca.if_else(count > 0, predicted[k], 0)
        reach = covariance @ c.T
        doubt, innovation = ca.fmax(c @ reach, 0), value - level - c @ (corrected - state)
        scatter = measurement.sd**2 + spread**2 + measurement.relative_sd**2 * (level**2 + doubt)
        scatter = ca.if_else(scatter > 0, scatter, (EXACT * value) ** 2)
        variance = doubt + scatter / ca.fmax(count, 1e-12) + TINY
        surprises.append(ca.if_else(count > 0, surprise(innovation, variance, ca.log), 0))
        if process.formulation.estimator.loss == "huber":
            variance *= ca.sqrt(ca.fmax(1, innovation**2 / variance / HUBER**2))
        corrected = corrected + reach * (innovation / variance)
        covariance = _symmetric(covariance - (reach / variance) @ reach.T)
    corrected = _inside(state, corrected, bounds, SHORT_OF_BOUND)

    predicted, slopes = (part[seen:, :] for part in measured(end, corrected, signals))
    held_out = ca.vertcat(predicted, ca.sum2((slopes @ covariance) * slopes))
    before, after = (
        ca.vertcat(m, p.nz[:]) for m, p in ((mean, triangle), (corrected, ca.tril(ca.densify(covariance))))
    )
    results = [ca.densify(after), ca.densify(held_out), ca.densify(column(surprises))]
    return ca.Function("step", [before, table, drifts, times], results, {"cse": True})


def _with_slopes(value: ca.SX, z: ca.SX, arguments: list[ca.SX]) -> ca.Function:
    return ca.Function("with_slopes", arguments, [value, ca.jacobian(value, z)], {"cse": True})


def _stage(
    balances: ca.Function,
    t: ca.SX,
    base: ca.SX,
    guess: ca.SX,
    h: ca.SX,
    signals: ca.SX,
    times: ca.SX,
    bounds: list[tuple[float, float]],
) -> tuple[ca.SX, ca.SX]:
    """The root of X = base + γ h f(X), and W⁻¹ there."""
    for _ in range(NEWTON_STEPS):
        change, slopes = balances(t, guess, signals, times)
        matrix = ca.SX.eye(base.numel()) - GAMMA * h * slopes
        step = _solved(matrix, base + GAMMA * h * change - guess)
        guess = _inside(guess, guess + step, bounds, NEWTON_SHORT)
    return guess, _solved(matrix, ca.SX.eye(base.numel()))


def _solved(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """By elimination in the given order. `ca.solve` takes a QR, which costs more and depends on the units."""
    n, rows = matrix.size1(), ca.vertsplit(ca.horzcat(matrix, right))
    for k in range(n):
        rows[k] = rows[k] / rows[k][k]
        rows[k][: k + 1] = ca.SX(1, k + 1)
        for i in range(n):
            if i != k and rows[i].has_nz(0, k):
                rows[i] = rows[i] - rows[i][k] * rows[k]
                rows[i][k] = ca.SX(1, 1)
    return ca.vertcat(*rows)[:, n:]


def _inside(old: ca.SX, new: ca.SX, bounds: list[tuple[float, float]], share: float) -> ca.SX:
    """A move stops short of a bound, since a rate law may be blind on it."""
    entries = []
    for before, after, (lowest, highest) in zip(old.elements(), ca.densify(new).elements(), bounds, strict=True):
        after = ca.fmax(after, lowest + share * (before - lowest)) if lowest > -np.inf else after
        entries.append(ca.fmin(after, highest + share * (before - highest)) if highest < np.inf else after)
    return column(entries)


def _symmetric(matrix: ca.SX) -> ca.SX:
    return ca.tril2symm(ca.tril(matrix))
