"""The mass balances dξ/dt = K φ(ξ) − D ξ + u, written once for NumPy, CasADi and Pyomo values."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from fho.errors import InputError, SolveError
from fho.process.dynamics import Dynamics, Point
from fho.process.expressions import NUMPY, Expression
from fho.process.formulation import Formulation
from fho.process.names import derived, needs, rate_of, sensor_states
from fho.process.quantities import Quantity
from fho.process.schedule import make_schedule
from fho.process.steady import shifted, steady_state, unrest
from fho.process.symbolic import column

UNKNOWN_START = 1000.0  # the prior of a lagging sensor's start, in sds of its noise: its first reading decides


class Process(Dynamics):
    """A formulation's equations.

    The state is the species, the volume, the drifting parameters, and last the sensors' lags and biases. The constants
    are the other estimated parameters; known ones are part of the equations. The signals are the inputs and an on/off
    switch for each flow.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = f = formulation
        self.sensor_states = sensor_states(f)
        self.biases = tuple(name for name, (_, key) in self.sensor_states.items() if key == "bias")
        self.steady = tuple(name for name, species in f.species.items() if species.steady)
        self.formulas = {name: species.formula for name, species in f.species.items() if species.formula}
        self.species = tuple(f.species)
        self.amounts = tuple(name for name, amount in f.species.items() if amount.min >= 0)
        self.flows = tuple(name for name, feed in f.feeds.items() if feed.flow is not None)
        self.boluses = tuple(name for name, feed in f.feeds.items() if feed.bolus is not None)
        self.states = tuple(name for name, q in f.quantities.items() if name not in f.parameters or q.drift)
        self.states += tuple(self.sensor_states)
        self.constants = tuple(name for name, q in f.parameters.items() if q.estimated and not q.drift)
        self.known = {name: q.nominal for name, q in f.parameters.items() if not q.estimated and not q.drift}
        self.signals = (*f.inputs, *(f"{name} is on" for name in self.flows))
        self.events = (*(["withdrawn"] if f.reactor.withdrawn else []), *(f"bolus of {name}" for name in self.boluses))
        self.events += ("overflow",) * isinstance(f.reactor.overflow, str)
        self.events += tuple(f"event {name}" for name in f.events)
        self._stated = stated = f.quantities | {name: self._sensor_state(name) for name in self.sensor_states}
        self.drifting = tuple(i for i, name in enumerate(self.states) if stated[name].drift)
        self.drift = np.array([stated[self.states[i]].drift for i in self.drifting])
        self.path_bounds = {name: (q.min, q.max) for name, q in stated.items() if q.drift}
        self.volume = self.states.index("V") if f.reactor.volume else None
        self.measurements = tuple(f.measurements)
        self.derived = derived(f)
        self.key = repr(
            [
                [self.species, self.states, self.constants, self.known, self.signals, self.events, self.drifting],
                [self.amounts, f.definitions, f.reactions, f.exchange, f.reactor.model_copy(update={"volume": None})],
                [(feed.flow, feed.composition) for feed in f.feeds.values()],
                {name: (m.expression, m.noise, m.lag, m.bias and m.bias.time) for name, m in f.measurements.items()},
                [self.steady, self.formulas, self.path_bounds, f.constraints, list(f.correlations)],
                [f.steady, [event.set for event in f.events.values()]],
            ]
        )

    def _sensor_state(self, name: str) -> Quantity:
        measurement, key = self.sensor_states[name]
        if key == "bias" and (bias := self.formulation.measurements[measurement].bias):
            return Quantity(guess=0.0, sd=bias.sd, drift=bias.sd * math.sqrt(2 / bias.time))
        return Quantity(guess=0.0)

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Every state and parameter. A start that follows from others has the number that their guesses give."""
        quantities = dict(self._stated)
        lagged = {name: measurement for name, (measurement, key) in self.sensor_states.items() if key == "lag"}
        if not (self.formulas or self.steady or lagged):
            return quantities
        state, constants = (np.array([quantities[x].nominal for x in names]) for names in (self.states, self.constants))
        signals = make_schedule(self.formulation, {}).signals_at(np.zeros(1))[0][0]
        state = np.nan_to_num(state, nan=1.0)
        with suppress(SolveError):  # whoever needs this start meets that error again, with the run's own inputs
            state = self.start(state, constants, signals)
        for name, value in zip(self.states, np.nan_to_num(state, posinf=0.0, neginf=0.0).tolist(), strict=True):
            if name in lagged:
                noise = self.formulation.measurements[lagged[name]].sd
                wide = UNKNOWN_START * (abs(value) / 100 + noise) or UNKNOWN_START
                quantities[name] = quantities[name].model_copy(update={"guess": value, "sd": wide})
            elif name in self.formulas or name in self.steady:
                quantities[name] = quantities[name].model_copy(update={"value": value})
        return quantities

    def start(self, state: np.ndarray, constants: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """The state at t = 0 with its formulas and steady species worked out, and each sensor caught up."""
        with np.errstate(all="ignore"):
            state = steady_state(self, state, constants, signals)
            state = np.array(self.started(Point(NUMPY, 0.0, list(state), list(constants), list(signals))), dtype=float)
            at = self.balances(Point(NUMPY, 0.0, list(state), list(constants), list(signals)))
            for name, (measurement, key) in self.sensor_states.items():
                if key == "lag":
                    state[self.states.index(name)] = at.value(self.formulation.measurements[measurement].expression)
        return state

    def started(self, point: Point) -> list[Any]:
        """The state at t = 0, from a point whose steady species are at rest."""
        return shifted(self, point._replace(state=self.with_formulas(point)))

    def with_formulas(self, point: Point) -> list[Any]:
        """The point's state, with each initial value that is a formula in its place."""
        if not self.formulas:
            return list(point.state)
        at = self.balances(point)
        return [at.value(self.formulas[name]) if name in self.formulas else at.values[name] for name in self.states]

    def unrest(self, point: Point) -> list[Any]:
        """For each species that starts steady, what is 0 at rest. The point is the one before `started`."""
        return unrest(self, point) if self.steady else []

    def switches(self, point: Point) -> list[Any]:
        """Each step, tanh and logistic of the balances that an unknown can move, as a value from −1 to 1."""
        noted: list[Any] = []

        def note(argument: Any) -> Any:
            noted.append(argument)
            return argument

        self.derivatives(point._replace(algebra={**point.algebra, "switch": note}))
        moving = column([*point.state, *point.constants])
        return [ca.tanh(argument) for argument in noted if ca.depends_on(ca.SX(argument), moving)]

    def excess(self, point: Point) -> list[Any]:
        """For each constraint, the side that must be smaller less the other."""
        at = self.balances(point)
        return [at.value(smaller) - at.value(larger) for smaller, larger in self.formulation.constraints.values()]

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The estimated part of the initial state, then the constants."""
        return (*(name for name in self.states if self.quantities[name].estimated), *self.constants)

    def nominal(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self.quantities[name].nominal for name in names], dtype=float)

    def needs(self, *expressions: Expression | None) -> set[str]:
        """Every name that these read, directly or through definitions, gases and rates."""
        return needs(self.derived, (name for expression in expressions if expression for name in expression.names))

    @cached_property
    def floors(self) -> np.ndarray:
        """For each state, a factor on the error that is allowed near zero. A logarithm sees every decade of it."""
        f = self.formulation
        read = [measurement.expression for measurement in f.measurements.values()]
        read += [f.definitions[name] for name in self.needs(*read) & f.definitions.keys()]
        logged = self.needs(*(expression for expression in read if "log(" in expression.text.replace(" ", "")))
        logged |= self.needs(*(m.expression for m in f.measurements.values() if m.lognormal))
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
        return [at.reading(name) for name in self.measurements]

    def compared(self, point: Point) -> list[Any]:
        """The readings on the scale on which their noise is normal."""
        pairs = zip(self.measured(point), self.formulation.measurements.values(), strict=True)
        return [point.algebra["log"](reading) if measurement.lognormal else reading for reading, measurement in pairs]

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
        if expression is None:
            return 0.0
        return expression.evaluate(self.values, self.algebra, self.process.amounts, self.formulation.definitions)

    def reading(self, name: str) -> Any:
        """What a measurement shows, but for its noise."""
        measurement = self.formulation.measurements[name]
        shown = self.values[f"{name}_lagged"] if measurement.lag else self.value(measurement.expression)
        if not measurement.bias:
            return shown
        bias = self.values[f"{name}_bias"]
        return shown * self.algebra["exp"](bias) if measurement.lognormal else shown + bias

    def production(self, name: str) -> Any:
        """The row of K φ for a species or gas. For a sensor's state, how it relaxes."""
        if name in self.process.sensor_states:
            measurement, key = self.process.sensor_states[name]
            sensor = self.formulation.measurements[measurement]
            if key == "bias" and sensor.bias:
                return -self.values[name] / sensor.bias.time
            return (self.value(sensor.expression) - self.values[name]) / sensor.lag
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
        """The derivative of a state without its reactions: −D ξ + u, the net flow for V, and otherwise 0."""
        if name in self.formulation.parameters or name in self.process.sensor_states:
            return 0.0
        if name == "V" and self.formulation.reactor.volume:
            return sum(self.flows.values()) - self.value(self.formulation.reactor.outflow)
        return self.supply(name) - self.dilution * value

    def derivatives(self) -> list[Any]:
        return [self.production(name) + self.transport(name, self.values[name]) for name in self.process.states]

    def after(self, name: str, value: Any, volumes: Sequence[Any]) -> Any:
        """A state after all that is done at one time. An entry of `[events]` adds the change that it makes alone."""
        events = self.formulation.events.values()
        moved = len(volumes) - len(events)
        value = self._mixed(name, value, volumes[:moved])
        for event, happens in zip(events, volumes[moved:], strict=True):
            if name in event.set:
                value = value + happens * (self.value(event.set[name]) - self.values[name])
        return value

    def _mixed(self, name: str, value: Any, volumes: Sequence[Any]) -> Any:
        """A state after the withdrawal, then the boluses and then the overflow."""
        f = self.formulation
        if name in f.parameters or name in self.process.sensor_states or not len(volumes):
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
