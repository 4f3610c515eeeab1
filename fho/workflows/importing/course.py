"""One experiment, still in the model's terms: its constants, its start, and what is done to it at which times."""

import math
from collections.abc import Callable, Container, Mapping
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

from fho.errors import InputError
from fho.workflows.importing.model import Event, Experiment, at
from fho.workflows.importing.roles import Roles, closure, require_no_circle
from fho.workflows.importing.switches import timeline
from fho.workflows.importing.terms import (
    CONDITIONS,
    TIME,
    Call,
    Term,
    call,
    divide,
    multiply,
    names,
    shown,
    substitute,
    walk,
)

LARGE = 200  # nodes of a rule from which, if it is no number, only the names that it reads are kept
Changes = dict[str, Term]


class Jump(NamedTuple):
    name: str
    t: float
    before_samples: bool
    changes: Changes  # each reads the state before


class Phase:
    """Works out whatever is known while the constants have certain values."""

    def __init__(self, roles: Roles, values: Mapping[str, Term]) -> None:
        self.roles, self.values, self._named = roles, values, cache(self._meaning)

    def meaning(self, name: str) -> Term | None:
        if name in self.roles.problem.unknowns:
            return None
        return self.roles.model.rules.get(name, self.values.get(name))

    def reads(self, *terms: Term) -> set[str]:
        return closure(terms, self.meaning)

    def folded(self, term: Term) -> Term:
        """In the time, the unknowns and what moves."""
        return substitute(term, self._named)

    def _meaning(self, name: str) -> Term:
        if (term := self.meaning(name)) is None:
            return name
        term = self.folded(term)
        if isinstance(term, Call) and term.size > LARGE and term.names != {TIME}:
            return call("a large rule", *sorted(term.names))
        return term


class Course:
    def __init__(self, roles: Roles, experiment: Experiment, notes: list[str]) -> None:
        self.roles, self.model, self.experiment, self.notes = roles, roles.model, experiment, notes
        self.settles = experiment.settling is not None
        first = experiment.changes if experiment.settling is None else experiment.settling
        stated = {name: first.get(name, x.start) for name, x in self.model.variables.items()}
        self._starts = {
            name: term for name, term in stated.items() if term is not None and name not in self.model.rules
        }
        require_no_circle("the initial values of", self._starts | self.model.rules)
        self._initial, self._earlier = cache(self._initial_meaning), cache(self._earlier_meaning)
        self._states = frozenset(roles.states)
        self._changed = {*first, *experiment.changes} & {*roles.steadfast} if self.settles else set()
        opening = {name: self.initial(name) for name in roles.steadfast if name in self._starts}
        self.earlier = {name: self.before(term) for name, term in opening.items()} if self.settles else {}
        self.values = self._shifted(opening) if self.settles else opening  # of what is steadfast, from t = 0 on
        self.running, self.settling = Phase(roles, self.values), Phase(roles, self.earlier)
        self.timing: set[str] = set()  # the names that decide when events fire

    def initial(self, name: str) -> Term:
        """At the very start, or where it sets out to settle. It reads only constants."""
        if name not in self._starts:
            raise InputError(f"the {self.model.variables[name].kind} {name} has no initial value. Give it one.")
        with at(f"initial value of {name}"):
            return self.initially(self._starts[name])

    def initially(self, term: Term) -> Term:
        return substitute(self.without_rates(term), self._initial)

    def _initial_meaning(self, name: str) -> Term:
        if name == TIME:
            return 0.0 if self.settles else self.experiment.start
        if name in self.model.rules:
            rule = self.model.rules[name]
            lasting = not self.settles and not any(x == TIME or x in self._states for x in self.roles.reads(rule))
            return name if lasting else self.initially(rule)
        return self.initial(name) if name in self._states else name

    def without_rates(self, term: Term) -> Term:
        """With each rateOf written out."""
        if not isinstance(term, Call):
            return term
        if term.op == "rateOf":
            return self.without_rates(self.roles.derivative(str(term.args[0])))
        return call(term.op, *map(self.without_rates, term.args))

    def before(self, term: Term) -> Term:
        """With the constants that change at t = 0 at their values before it."""
        return substitute(term, self._earlier)

    def _earlier_meaning(self, name: str) -> Term:
        meaning = self.model.rules | {x: self._starts[x] for x in self._starts if x not in self.roles.moving}
        if name not in meaning or not closure([name], meaning.get) & self._changed:
            return name
        return self.before(self.model.rules[name] if name in self.model.rules else self.initial(name))

    def _shifted(self, opening: Changes) -> Changes:
        values = dict(self.earlier)
        for name in self.roles.steadfast if self.experiment.afresh else ():
            stated = self.model.variables[name].start
            if name not in self._states and stated is None:
                values.pop(name, None)
            elif name not in self._states and stated is not None and not self.roles.reads(stated) & self._states:
                values[name] = self.initially(stated)
        changes = self.experiment.changes.items()
        return values | {name: self.before(term) for name, term in changes if name not in self.roles.moving}

    @cached_property
    def under(self) -> Changes:
        """The constants that are otherwise while it settles."""
        return {x: term for x, term in self.earlier.items() if x not in self._states and self.values.get(x) != term}

    def require_autonomous(self) -> None:
        for name in self.roles.states:
            if TIME in names(self._timeless(self.settling.folded(self.without_rates(self.roles.derivative(name))))):
                raise InputError(
                    f"the balance of {name} changes with the time during pre-equilibration, so that has no steady "
                    "state to carry over. Switch the term off in the condition."
                )

    def _timeless(self, term: Term) -> Term:
        if not isinstance(term, Call) or TIME not in term.names:
            return term
        if term.op in CONDITIONS and term.names == {TIME} and len(turns := timeline(term, 0.0)) == 1:
            return float(turns[0].after)
        return call(term.op, *map(self._timeless, term.args))

    @cached_property
    def history(self) -> tuple[Changes, list[Jump]]:
        """What changes at t = 0, from the initial or the steady state; and the jumps after that."""
        experiment, firing = self.experiment, dict[tuple[float, bool], list[str]]()
        for name, event in self.model.events.items():
            with at(f"event {name}"):
                for moment in self._moments(event):
                    firing.setdefault(moment, []).append(name)
        opening = {x: self.before(term) for x, term in experiment.changes.items() if x in self._states}
        opening = self._fired(opening if self.settles else {}, firing.pop((experiment.start, True), []))
        numbers, jumps = {t: k for k, t in enumerate(experiment.later, start=2)}, []
        for t, early in sorted({*firing, *((t, True) for t in experiment.later)}):
            events, changes = firing.get((t, early), []), experiment.later.get(t, {}) if early else {}
            name = "_and_".join([*([f"period_{numbers[t]}"] if changes else []), *events])
            changes = {x: self._at(term, t) for x, term in self._fired(changes, events).items()}
            jumps += [Jump(name, t, early, changes)] if changes else []
        if self.settles and firing:
            self.notes.append("The model's events fire after t = 0, and not during pre-equilibration.")
        return {x: self._at(term, experiment.start) for x, term in opening.items()}, jumps

    def _moments(self, event: Event) -> list[tuple[float, bool]]:
        """When it fires, and whether that is at the time itself and not just after it."""
        trigger = self.running.folded(event.trigger)
        for name in sorted(names(trigger) - {TIME}, key=lambda x: x not in self.roles.moving):
            cause, way_out = "the state", "Replace it by an event at a known time, or by a smooth switch in the rates."
            if name in self.roles.problem.unknowns:
                cause, way_out = "the estimated parameter", "Make that known, or import with --fixed."
            raise InputError(
                f'an event that is triggered by {cause} {name} ("{shown(event.trigger)}") cannot be carried '
                f"over. {way_out}"
            )
        self.timing |= self.running.reads(event.trigger, event.priority or 0.0)
        moments, was = [], not event.armed
        for turn in timeline(trigger, self.experiment.start):
            moments += [(turn.t, True)] if turn.then and not was else []
            moments += [(turn.t, False)] if turn.after and not turn.then else []
            was = turn.after
        return moments

    def _expanded(self, term: Term, inner: Container[str]) -> Term:
        """With the rules written out that read any of these names."""

        def meaning(name: str) -> Term:
            hides = name in self.model.rules and any(x in inner for x in self.roles.reads(name))
            return self._expanded(self.model.rules[name], inner) if hides else name

        return substitute(self.without_rates(term), meaning)

    def _at(self, term: Term, t: float) -> Term:
        """A switch in the time has no one value at a jump, so it is worked out there."""
        expanded = self._expanded(term, {TIME})
        switched = any(x.op in CONDITIONS and TIME in x.names for x in walk(expanded))
        return substitute(expanded, {TIME: t}) if switched else term

    def _fired(self, changes: Changes, firing: list[str]) -> Changes:
        """These changes and then the events of one time, as one jump."""
        triggered = changes
        for name in self._ordered(firing):
            event = self.model.events[name]
            seen: Callable[[Term, Changes], Term] = lambda x, now: substitute(self._expanded(x, now), now)  # noqa: E731
            values = {
                x: seen(term, triggered if event.from_trigger_time else changes)
                for x, term in event.assignments.items()
            }
            for species in self.roles.states:
                if (volume := self.model.variables[species].volume or "") not in event.assignments:
                    continue
                if species in event.assignments:
                    self.notes.append(
                        f"The event {name} sets {volume} and {species}: that is the concentration after it."
                    )
                else:
                    amount = multiply(changes.get(species, species), changes.get(volume, volume))
                    values[species] = divide(amount, values[volume])
            changes = changes | values
        return changes

    def _ordered(self, firing: list[str]) -> list[str]:
        events = self.model.events
        ranks = {x: self.running.folded(math.nan if (p := events[x].priority) is None else p) for x in firing}
        rank = {name: x if isinstance(x, float) else math.nan for name, x in ranks.items()}

        def disturbs(a: Event, b: Event) -> bool:
            read = set() if b.from_trigger_time else closure(b.assignments.values(), self.model.rules.get)
            return bool(a.assignments.keys() & {*b.assignments, *read})

        for a, b in combinations(firing, 2):
            if (disturbs(events[a], events[b]) or disturbs(events[b], events[a])) and not abs(rank[a] - rank[b]) > 0:
                raise InputError(
                    f"the events {a} and {b} fire together, and their order matters. Give them different, known "
                    "priorities."
                )
        return sorted(firing, key=lambda name: math.inf if math.isnan(rank[name]) else -rank[name])
