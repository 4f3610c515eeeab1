"""What an integrator or a collocation needs to know of a system."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca

from fho.process.expressions import Algebra
from fho.process.symbolic import CASADI, symbols


class Point(NamedTuple):
    """Where a system is evaluated, in NumPy, CasADi or Pyomo values."""

    algebra: Algebra
    t: Any
    state: Sequence[Any]
    constants: Sequence[Any]
    signals: Sequence[Any]


class Dynamics(ABC):
    """dx/dt = derivatives(t, x, constants, signals), with a jump at each event.

    Systems with equal `key` have the same equations, so what is compiled for one serves the other.
    """

    key: str
    states: tuple[str, ...]
    constants: tuple[str, ...]
    signals: tuple[str, ...]
    events: tuple[str, ...]  # the volumes that an event can move
    drifting: tuple[int, ...] = ()  # the states with a random walk
    volume: int | None = None  # the state that is the volume, which must stay above 0

    @abstractmethod
    def derivatives(self, point: Point) -> list[Any]: ...

    @abstractmethod
    def jump(self, point: Point, volumes: Sequence[Any]) -> list[Any]:
        """The state after an event. With all volumes zero, it is unchanged."""

    def symbolic(self) -> tuple[Point, list[ca.SX]]:
        """A symbolic point, and the vectors t, state, constants and signals that it is made of."""
        t = ca.SX.sym("t")
        x, state = symbols("x", len(self.states))
        p, constants = symbols("p", len(self.constants))
        u, signals = symbols("u", len(self.signals))
        return Point(CASADI, t, state, constants, signals), [t, x, p, u]

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dynamics) and type(self) is type(other) and self.key == other.key
