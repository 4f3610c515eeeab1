"""Integration across events and input steps, by LSODA on compiled right-hand sides."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint

from fho.errors import InputError, SolveError
from fho.process.dynamics import Dynamics
from fho.process.schedule import Schedule
from fho.process.symbolic import Batch, Buffered, column, symbols

FORCING_TERMS = 4
ROUND_OFF = 1e-14  # of its typical size: a state that stays below this may not have moved at all
PULSE_STEPS = 400  # at least so many steps over a run whose balances bend with t


@dataclass(frozen=True)
class Forcing:
    """What drift adds to dx/dt: between edges, a polynomial in the fraction of the interval that has passed."""

    edges: np.ndarray
    coefficients: np.ndarray  # (interval, drifting state, rising power)

    def interval(self, t: np.ndarray) -> np.ndarray:
        return np.clip(self.edges.searchsorted(t, "right") - 1, 0, len(self.coefficients) - 1)


class Integrator:
    def __init__(self, dynamics: Dynamics) -> None:
        point, (t, x, constants, u) = dynamics.symbolic()
        volumes, moved = symbols("volumes", len(dynamics.events))
        self.jump = Batch([t, x, constants, u, volumes], [dynamics.jump(point, moved)])
        self._volume = dynamics.volume

        # Time counts from the start of each smooth piece, so a late, short piece keeps its digits.
        elapsed, start, offset, span = ca.SX.sym("clock", 4).elements()
        level, slope = ca.SX.sym("level", u.numel()), ca.SX.sym("slope", u.numel())
        forcing = ca.SX.sym("forcing", FORCING_TERMS, len(dynamics.drifting))
        change = column(dynamics.derivatives(point))
        # A step that has grown long on a quiet stretch would jump over a pulse that is written in t.
        self._longest = 1 / PULSE_STEPS if ca.depends_on(ca.jacobian(change, t), t) else 0.0
        change = ca.substitute(change, ca.vertcat(t, u), ca.vertcat(start + elapsed, level + slope * elapsed))
        for k, i in enumerate(dynamics.drifting):
            change[i] += ca.polyval(forcing[::-1, k], (offset + elapsed) / span)
        arguments = [elapsed, x, constants, ca.vertcat(start, level, slope, offset, span, ca.vec(forcing))]
        self._change = ca.Function("change", arguments, [ca.densify(change)], {"cse": True})
        self._derivative = Buffered(self._change)
        self._jacobian: Buffered | None = None
        self._forced = 2 + forcing.numel()

    def run(
        self,
        state: np.ndarray,
        constants: np.ndarray,
        schedule: Schedule,
        start: float,
        times: np.ndarray,
        scale: np.ndarray,
        tolerance: float = 1e-9,
        forcing: Forcing | None = None,
    ) -> np.ndarray:
        """The state at each of the sorted `times`, before any event there, from `state` before any event at `start`.

        `scale` is each state's typical size. Raises SolveError where the solution does not exist.
        """
        states = np.empty((len(times), len(state)))
        done = times.searchsorted(start, "right")
        states[:done] = state
        if done == len(times):
            return states
        breaks = schedule.breaks_within(start, times[-1])
        if forcing is not None:
            breaks = np.union1d(breaks, forcing.edges[(forcing.edges > start) & (forcing.edges < times[-1])])
        edges = np.concatenate([[start], breaks, times[-1:]])
        pieces, levels = self._pieces(edges[:-1], schedule, forcing)
        volumes = schedule.volumes_at(edges[:-1])
        events = list(map(any, volumes.tolist()))
        ends = times.searchsorted(edges[1:], "right").tolist()
        self._derivative.arguments[2][:] = constants
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            for k, end in enumerate(ends):
                if events[k]:
                    state = self._event(edges[k], state, constants, levels[k], volumes[k])
                self._derivative.arguments[3][:] = pieces[k]
                elapsed = np.concatenate([edges[k : k + 1], times[done:end], edges[k + 1 : k + 2]]) - edges[k]
                path = self._smooth(state, elapsed, scale, tolerance, self._longest * times[-1])
                if path is None:
                    raise SolveError(f"the balances cannot be integrated from t = {edges[k]:g} to {edges[k + 1]:g}")
                if self._volume is not None and path[-1, self._volume] <= 0:
                    raise SolveError(f"reactor.outflow empties the reactor before t = {edges[k + 1]:g}")
                states[done:end], state, done = path[1:-1], path[-1], end
        return states

    def _pieces(self, starts: np.ndarray, schedule: Schedule, forcing: Forcing | None) -> tuple[np.ndarray, np.ndarray]:
        levels, slopes = schedule.signals_at(starts)
        forced = np.zeros((len(starts), self._forced))
        forced[:, 1] = 1.0
        if forcing is not None:
            k = forcing.interval(starts)
            forced[:, 0], forced[:, 1] = starts - forcing.edges[k], forcing.edges[k + 1] - forcing.edges[k]
            forced[:, 2:] = forcing.coefficients[k].reshape(len(k), -1)
        return np.concatenate([starts[:, None], levels, slopes, forced], axis=1), levels

    def _event(
        self, t: float, state: np.ndarray, constants: np.ndarray, signals: np.ndarray, volumes: np.ndarray
    ) -> np.ndarray:
        after = self.jump(1, t, state, constants, signals, volumes)[0][0]
        if self._volume is not None and after[self._volume] <= 0:
            raise InputError(
                f"reactor.withdrawn or overflow: the withdrawal at t = {t:g} empties the reactor, which holds "
                f"{state[self._volume]:g}. Give every volume in the unit of reactor.volume."
            )
        return after

    def _smooth(
        self, state: np.ndarray, elapsed: np.ndarray, scale: np.ndarray, tolerance: float, longest: float
    ) -> np.ndarray | None:
        clock, x = self._derivative.arguments[:2]
        run, change = self._derivative.run, self._derivative.results[0]

        def derivative(y: np.ndarray, t: float) -> np.ndarray:
            clock[0] = t
            x[...] = y
            run()
            return change

        try:
            path = odeint(
                derivative, state, elapsed, Dfun=self._slopes, col_deriv=True, rtol=tolerance,
                atol=1e-3 * tolerance * scale, tcrit=elapsed[-1:], hmax=longest, mxstep=20_000,
            )  # fmt: skip
        except ODEintWarning:
            return None
        if not np.isfinite(path[-1]).all():
            return None
        # A stiff step leaves round-off in a species that nothing makes. Taken for its size, that would set a tolerance
        # which no step can meet.
        if not state.all():
            absent = (state == 0) & (np.abs(path).max(axis=0) < ROUND_OFF * scale)
            while path[:, absent].any():
                made = np.any([derivative(y, t) != 0 for y, t in zip(path * ~absent, elapsed, strict=True)], axis=0)
                if not (made & absent).any():
                    path[:, absent] = 0.0
                absent &= ~made
        return path

    def _slopes(self, y: np.ndarray, t: float) -> np.ndarray:
        """The transposed Jacobian. Only a stiff system asks for it, so it is compiled on first use."""
        if self._jacobian is None:
            arguments = self._change.sx_in()
            jacobian = ca.densify(ca.jacobian(self._change(*arguments), arguments[1]))
            self._jacobian = Buffered(ca.Function("jacobian", arguments, [jacobian]))
        for target, value in zip(self._jacobian.arguments, (t, y, *self._derivative.arguments[2:]), strict=True):
            target[:] = value
        self._jacobian.run()
        return self._jacobian.results[0].reshape(len(y), -1)


@lru_cache(maxsize=64)
def integrator_of(dynamics: Dynamics) -> Integrator:
    return Integrator(dynamics)


def sizes(states: np.ndarray, fallback: np.ndarray | float = 1.0) -> np.ndarray:
    """The largest magnitude in each column, or the fallback where a column is all zero."""
    largest = np.abs(states).reshape(-1, states.shape[-1]).max(axis=0)
    return np.where(largest > 0, largest, fallback)
