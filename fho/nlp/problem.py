"""The NLP as numbers: the unknowns, and a trajectory for each run that shares them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from fho.nlp.snapshot import twin_of
from fho.nlp.trajectory import Trajectory
from fho.process.quantities import Quantity


class Problem:
    """`places[k]` says where the unknowns of trajectory k's statement lie among `values`."""

    def __init__(self, trajectories: Sequence[Trajectory], places: Sequence[np.ndarray] | None = None) -> None:
        self.trajectories = list(trajectories)
        self.single = places is None  # one trajectory, with the unknowns in its own order
        self.places = list(places or [np.arange(trajectories[0].template.na)])
        found: dict[int, tuple[str, Quantity]] = {}
        for trajectory, own in self:
            found |= dict(zip(own.tolist(), trajectory.statement.quantities.items(), strict=True))
        self.names = [found[i][0] for i in range(len(found))]
        self.quantities = [found[i][1] for i in range(len(found))]
        self.guess = np.array([quantity.nominal for quantity in self.quantities])
        self.lower = np.array([quantity.min for quantity in self.quantities])
        self.upper = np.array([quantity.max for quantity in self.quantities])
        self.typical = np.array(
            [abs(q.nominal) or q.sd or self._size(name, q) for name, q in zip(self.names, self.quantities, strict=True)]
        )
        self.floor = self.typical * np.where(self.guess, 0.01, 1.0)  # below this, an unknown is scaled as if it were 0
        self.uncertain = np.flatnonzero([quantity.estimated for quantity in self.quantities])
        self.bound_multipliers = np.zeros(len(found))
        self.curvature = 1.0  # the largest second derivative of the cost in the scaled unknowns
        self.pressed = False  # a drifting parameter meets a bound on its way
        self.place(self.guess)

    def _size(self, name: str, quantity: Quantity) -> float:
        """For a guess of 0 with no sd: a little of the largest sample of it, or of its range, or else 1."""
        process, samples = self.trajectories[0].process, self.trajectories[0].horizon.samples
        direct = [k for k, m in enumerate(process.formulation.measurements.values()) if m.expression.tree == name]
        span = quantity.max - quantity.min
        seen = np.abs(samples.values[np.isin(samples.channel, direct)]).max(initial=0)
        return 0.01 * seen or (0.1 * span if 0 < span < np.inf else 1.0)

    def __iter__(self) -> Iterator[tuple[Trajectory, np.ndarray]]:
        return zip(self.trajectories, self.places, strict=True)

    def snapshot(self) -> Self:
        twin = twin_of(self)
        twin.trajectories = [twin_of(trajectory) for trajectory in self.trajectories]
        return twin

    def restore(self, snapshot: Self) -> None:
        self.__dict__.update(snapshot.snapshot().__dict__)

    def place(self, values: np.ndarray) -> None:
        """Set the unknowns, and with them each trajectory's initial state and constants."""
        self.values = np.minimum(np.maximum(values, self.lower), self.upper)
        self.scale = np.maximum(np.abs(self.values), self.floor)
        self.start_cost = 0.0
        for trajectory, own in self:
            values = self.values[own]
            initial, cost = trajectory.template.start(1, values, trajectory.packed)
            trajectory.initial, trajectory.constants = initial[0], values[trajectory.template.constants]
            self.start_cost += cost.item()

    def pin(self, places: np.ndarray | int, values: np.ndarray | float) -> None:
        """Hold some unknowns at these values. They still count as free in the covariance."""
        self.lower, self.upper = self.lower.copy(), self.upper.copy()
        self.lower[places] = self.upper[places] = values
        self.place(self.values)

    def named(self, values: Mapping[str, float]) -> np.ndarray:
        """The guesses, with these in their place."""
        chosen = [values.get(name, guess) for name, guess in zip(self.names, self.guess, strict=True)]
        return np.clip(chosen, self.lower, self.upper)

    @property
    def room(self) -> tuple[np.ndarray, np.ndarray]:
        """The scaled steps that reach the bounds."""
        return (self.lower - self.values) / self.scale, (self.upper - self.values) / self.scale

    @property
    def on_bound(self) -> np.ndarray:
        return np.minimum(self.values - self.lower, self.upper - self.values) < 1e-5 * self.scale

    def head(self, trajectory: Trajectory, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled variables and the data of a trajectory's head block."""
        scale = np.concatenate([self.scale[own], trajectory.scale])
        return np.concatenate([self.values[own], trajectory.initial]) / scale, np.concatenate(
            [trajectory.packed, scale]
        )

    def z_scale(self, trajectory: Trajectory, own: np.ndarray) -> np.ndarray:
        return np.concatenate([trajectory.scale, self.scale[own[trajectory.template.constants]]])

    def elements(self, trajectory: Trajectory, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled variables and the data of a trajectory's elements, a row each."""
        template, count, scale = trajectory.template, len(trajectory.walk), self.z_scale(trajectory, own)
        nx, nz = template.nx, template.nz
        inside = (trajectory.nodes / trajectory.scale).reshape(count, -1)
        variables = np.empty((count, nz + template.nw + inside.shape[1]))
        variables[0, :nx], variables[1:, :nx] = trajectory.initial / trajectory.scale, inside[:-1, -nx:]
        variables[:, nx:nz] = trajectory.constants / scale[nx:]
        variables[:, nz : nz + template.nw], variables[:, nz + template.nw :] = trajectory.walk, inside
        data = np.empty((count, trajectory.data.shape[1] + nz))
        data[:, :-nz], data[:, -nz:] = trajectory.data, scale
        return variables, data

    def restart(self, values: np.ndarray) -> None:
        self.place(values)
        self.pressed = False
        for trajectory in self.trajectories:
            trajectory.restart(trajectory.horizon)
