"""The mass balances dξ/dt = K φ(ξ) − D ξ + u, written once for NumPy, CasADi and Pyomo values."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fho.errors import InputError
from fho.process.dynamics import Dynamics, Point
from fho.process.expressions import Expression
from fho.process.formulation import Formulation
from fho.process.names import derived, rate_of


class Process(Dynamics):
    """A formulation's equations.

    The state is the species, the volume and the drifting parameters. The constants are the other estimated
    parameters; known ones are part of the equations. The signals are the inputs and an on/off switch for each flow.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = f = formulation
        self.quantities = f.quantities
        self.species = tuple(f.species)
        self.amounts = tuple(name for name, amount in f.species.items() if amount.min >= 0)
        self.flows = tuple(name for name, feed in f.feeds.items() if feed.flow is not None)
        self.boluses = tuple(name for name, feed in f.feeds.items() if feed.bolus is not None)
        self.states = tuple(name for name, q in self.quantities.items() if name not in f.parameters or q.drift)
        self.constants = tuple(name for name, q in f.parameters.items() if q.estimated and not q.drift)
        self.known = {name: q.nominal for name, q in f.parameters.items() if not q.estimated and not q.drift}
        self.signals = (*f.inputs, *(f"{name} is on" for name in self.flows))
        self.events = (*(["withdrawn"] if f.reactor.withdrawn else []), *(f"bolus of {name}" for name in self.boluses))
        self.events += ("overflow",) * isinstance(f.reactor.overflow, str)
        self.drifting = tuple(i for i, name in enumerate(self.states) if self.quantities[name].drift)
        self.drift = np.array([self.quantities[self.states[i]].drift for i in self.drifting])
        self.volume = self.states.index("V") if f.reactor.volume else None
        self.measurements = tuple(f.measurements)
        self.derived = derived(f)
        self.key = repr(
            [
                [self.species, self.states, self.constants, self.known, self.signals, self.events, self.drifting],
                [self.amounts, f.definitions, f.reactions, f.exchange, f.reactor.model_copy(update={"volume": None})],
                [(feed.flow, feed.composition) for feed in f.feeds.values()],
                {name: measurement.expression for name, measurement in f.measurements.items()},
            ]
        )

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The estimated part of the initial state, then the constants."""
        return (*(name for name in self.states if self.quantities[name].estimated), *self.constants)

    def nominal(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self.quantities[name].nominal for name in names], dtype=float)

    def needs(self, *expressions: Expression | None) -> set[str]:
        """Every name that these read, directly or through definitions, gases and rates."""
        names = {name for expression in expressions if expression for name in expression.names}
        for name in reversed(self.derived):
            if name in names:
                names |= self.derived[name]
        return names

    @cached_property
    def floors(self) -> np.ndarray:
        """For each state, a factor on the error that is allowed near zero. A logarithm sees every decade of it."""
        f = self.formulation
        read = [measurement.expression for measurement in f.measurements.values()]
        read += [f.definitions[name] for name in self.needs(*read) & f.definitions.keys()]
        logged = self.needs(*(expression for expression in read if "log(" in expression.text.replace(" ", "")))
        return np.array([1e-20 if name in logged else 1.0 for name in self.states])

    @cached_property
    def without_rate(self) -> list[str]:
        return [name for name, reaction in self.formulation.reactions.items() if reaction.rate is None]

    def require_kinetics(self, user: str, way_out: str = "") -> None:
        if self.without_rate:
            place = f"reactions.{self.without_rate[0]}.rate"
            raise InputError(f"{user} needs a rate for every reaction, and {place} is missing. Add it{way_out}.")

    def balances(self, point: Point, given: Mapping[str, Any] | None = None) -> "Balances":
        return Balances(self, point, given or {})

    def derivatives(self, point: Point) -> list[Any]:
        return self.balances(point).derivatives()

    def jump(self, point: Point, volumes: Sequence[Any]) -> list[Any]:
        if not self.events:
            return list(point.state)
        at = self.balances(point)
        return [at.after(name, value, volumes) for name, value in zip(self.states, point.state, strict=True)]

    def measured(self, point: Point) -> list[Any]:
        """What each measurement would read."""
        at = self.balances(point)
        return [at.value(measurement.expression) for measurement in self.formulation.measurements.values()]

    def outputs(self, point: Point) -> dict[str, Any]:
        """The columns of states.csv."""
        return self.balances(point).outputs()

    def trust(self, constants: Sequence[Any] | np.ndarray) -> Any:
        """The factor on every residual of a sample."""
        return 1.0


class Balances:
    """Every term of the balances at one point.

    `given` overrides named values: a gas, or under `rate_of(reaction)` a rate. A rate that is neither given nor
    declared is absent, and so is whatever reads it.
    """

    def __init__(self, process: Process, point: Point, given: Mapping[str, Any]) -> None:
        self.process, self.algebra = process, point.algebra
        self.formulation = f = process.formulation
        self.values: dict[str, Any] = {"t": point.t, **process.known}
        self.values.update(zip(process.states, point.state, strict=True))
        self.values.update(zip(process.constants, point.constants, strict=True))
        self.values.update(zip(process.signals, point.signals, strict=True))
        self.values.update(given)
        formulas = {rate_of(name): reaction.rate for name, reaction in f.reactions.items()} | f.definitions
        for name, reads in process.derived.items():
            if name in given or not reads <= self.values.keys():
                continue
            if name in f.reactor.gases:
                self.values[name] = self.production(name)
            elif formula := formulas[name]:
                self.values[name] = self.value(formula)

    def has(self, expression: Expression) -> bool:
        return expression.names <= self.values.keys()

    def value(self, expression: Expression | None) -> Any:
        return 0.0 if expression is None else expression.evaluate(self.values, self.algebra, self.process.amounts)

    def production(self, name: str) -> Any:
        """The row of K φ for a species or gas."""
        return sum(
            self.value(reaction.stoichiometry[name]) * self.values[rate_of(label)]
            for label, reaction in self.formulation.reactions.items()
            if name in reaction.stoichiometry
        )

    @cached_property
    def flows(self) -> dict[str, Any]:
        feeds = self.formulation.feeds
        return {name: self.value(feeds[name].flow) * self.values[f"{name} is on"] for name in self.process.flows}

    @cached_property
    def dilution(self) -> Any:
        """D."""
        if self.flows:
            return sum(self.flows.values()) / self.values["V"]
        return self.value(self.formulation.reactor.dilution)

    def supply(self, name: str) -> Any:
        """The row of u for a species: feeds, inlet and exchange."""
        f = self.formulation
        total = self.value(f.exchange.get(name))
        if name in f.reactor.inlet:
            total = total + self.dilution * self.value(f.reactor.inlet[name])
        for feed, flow in self.flows.items():
            if name in f.feeds[feed].composition:
                total = total + flow * self.value(f.feeds[feed].composition[name]) / self.values["V"]
        return total

    def transport(self, name: str, value: Any) -> Any:
        """The derivative of a state without its reactions: −D ξ + u, the net flow for V, and 0 for a parameter."""
        if name in self.formulation.parameters:
            return 0.0
        if name == "V" and self.formulation.reactor.volume:
            return sum(self.flows.values()) - self.value(self.formulation.reactor.outflow)
        return self.supply(name) - self.dilution * value

    def derivatives(self) -> list[Any]:
        return [self.production(name) + self.transport(name, self.values[name]) for name in self.process.states]

    def after(self, name: str, value: Any, volumes: Sequence[Any]) -> Any:
        """A state after the withdrawal, then the boluses and then the overflow of one event."""
        f = self.formulation
        if name in f.parameters or not self.process.events:
            return value
        withdrawn, *added = volumes if f.reactor.withdrawn else [0.0, *volumes]
        spilt = added.pop() if isinstance(f.reactor.overflow, str) else sum(added) if f.reactor.overflow else 0.0
        volume = self.values["V"] - withdrawn + sum(added)
        if name == "V":
            return volume - spilt
        compositions = [self.value(f.feeds[feed].composition.get(name)) for feed in self.process.boluses]
        return value + sum(part * (fed - value) for part, fed in zip(added, compositions, strict=True)) / volume

    def outputs(self) -> dict[str, Any]:
        f = self.formulation
        names = [*(name for name in self.process.states if name not in f.reactor.gases), *f.definitions]
        columns = {name: self.values[name] for name in names if name in self.values}
        for name, reaction in f.reactions.items():
            if rate_of(name) in self.values and self.has(reaction.regressor):
                columns[name] = self.values[rate_of(name)]
                columns[f"{name}_specific"] = columns[name] / self.value(reaction.regressor)
        return columns
