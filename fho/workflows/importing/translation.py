"""A problem as the tables of a formulation, one set for each run, with the samples of each."""

import math
import random
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from fho.errors import InputError
from fho.process.names import LIMITS
from fho.workflows.importing.course import Course, Phase
from fho.workflows.importing.lowering import Lowering
from fho.workflows.importing.model import Observation, Problem, Reaction, Unknown, at, unused
from fho.workflows.importing.roles import Roles, with_amounts
from fho.workflows.importing.terms import TIME, Term, cancelled, divide, multiply, names, shown, substitute, text
from fho.workflows.output import distinct_names

RUN_COLUMN, TIME_COLUMN = "run", "t"
PROBES, PROBED_RUNS = 4, 3  # random states at which a species that is used up must stop falling, in so many runs
Tables = dict[str, Any]
Sample = tuple[str, float, dict[str, float]]  # its run, its time, and its cells by column


class Translated(NamedTuple):
    runs: dict[str, Tables]
    samples: list[Sample]


def translate(problem: Problem, notes: list[str]) -> Translated:
    translation = _Translation(with_amounts(problem, notes), notes)
    return Translated(translation.runs, translation.samples)


def with_guesses(problem: Problem) -> Problem:
    """For a bare model: each parameter that its equations read is unknown, unless it decides a time."""
    trial = _Translation(with_amounts(problem, []), [])
    unknowns = {
        name: Unknown(variable.start)
        for name, variable in problem.model.variables.items()
        if variable.kind == "parameter" and isinstance(variable.start, float) and name in trial.constants
        if name in trial.read - trial.spent
    }
    return replace(problem, unknowns=unknowns)


class _Translation:
    def __init__(self, problem: Problem, notes: list[str]) -> None:
        self.problem, self.model, self.notes, self.roles = problem, problem.model, notes, Roles(problem)
        self.constants = [name for name in self.roles.steadfast if self.model.variables[name].kind != "species"]
        self.courses = {}
        for run, experiment in problem.experiments.items():
            with at(f"run {run}") if len(problem.experiments) > 1 else nullcontext():
                self.courses[run] = Course(self.roles, experiment, notes)
        self.spelling = self._spelling()
        self.switches: dict[Term, str] = {}
        self.read: set[str] = set()  # the names that some expression has
        self.spent: set[str] = set()
        self.samples: list[Sample] = []
        self.defined = {x for c in self.courses.values() for x, term in c.values.items() if not isinstance(term, float)}
        self.noise_only = self._noise_only()
        self.signed, self.columns = self._signed(), self._columns()
        self.runs = {}
        for run, course in self.courses.items():
            with at(f"run {run}") if len(self.courses) > 1 else nullcontext():
                self.runs[run] = self._tables(run, course)
        self._drop_spent()

    def _spelling(self) -> dict[str, str]:
        """Each name in the formulation. Results have columns NAME_sd and REACTION_specific, which must stay free."""
        model = self.model
        ids = [*model.variables, *model.reactions]
        reserved = {"t", "steady", "auto", *(f"{name}_sd" for name in ids)}
        reserved |= {f"{name}_specific{end}" for name in model.reactions for end in ("", "_sd")}
        spelling, taken = {TIME: "t"}, {*ids, *reserved}
        for name in ids:
            spelling[name] = unused(name, taken) if name in reserved else name
            taken.add(spelling[name])
            if name in reserved:
                self.notes.append(f"{name} is called {spelling[name]}, as a formulation has another use for its name.")
        self.reaction_names = {name: spelling[name] for name in model.reactions}
        return spelling | {name: unused(f"{name}_flux", taken) for name in model.reactions}

    def _noise_only(self) -> set[str]:
        """The constants and rules that nothing but the noise reads."""
        model, noisy, others = self.model, set[str](), set[str]()
        for course in self.courses.values():
            observations = course.experiment.observations
            noisy |= course.running.reads(*{term for x in observations for term in (x.sd, x.relative_sd)})
        terms: list[Term] = [*self.roles.states, *model.rates.values(), *(x for x in model.rules if x not in noisy)]
        terms += [term for x in model.reactions.values() for term in (x.law, *x.changes.values())]
        terms += [variable.volume or 0.0 for variable in model.variables.values()]
        terms += [x for x in self.constants if x not in noisy]
        for course in self.courses.values() if noisy else ():
            opening, jumps = course.history
            own = [*opening.values(), *(term for jump in jumps for term in jump.changes.values())]
            own += [*map(course.initial, self.roles.states), *{x.expression for x in course.experiment.observations}]
            others |= course.running.reads(*terms, *own) | course.settling.reads(*terms, *own)
        return noisy - others - {TIME}

    def _signed(self) -> set[str]:
        """The states that can be negative. Any other that overshoots zero is read as used up."""
        variables, chance = self.model.variables, random.Random(0)
        signed = {name for name in self.roles.states if variables[name].kind not in ("species", "compartment")}
        guesses: dict[str, Term] = {name: unknown.guess for name, unknown in self.problem.unknowns.items()}
        for k, course in enumerate(self.courses.values()):
            opening, jumps = course.history
            for name in self.roles.states:
                starts = [course.initial(name), course.initially(opening.get(name, 0.0))]
                values = [substitute(course.running.folded(term), guesses) for term in starts]
                moves = [self.roles.derivative(name), *(x.changes[name] for x in jumps if name in x.changes)]
                for move in (course.running.folded(x) for x in moves) if k < PROBED_RUNS else ():
                    for _ in range(PROBES):
                        point = {x: 10 ** chance.uniform(-3, 3) for x in sorted(names(move))} | guesses | {name: 0.0}
                        point |= {x: chance.uniform(-10, 10) for x in sorted(names(move) & signed - {name})}
                        values.append(substitute(move, point))
                if any(isinstance(value, float) and value < 0 for value in values):
                    signed.add(name)
        return signed

    def _tables(self, run: str, course: Course) -> Tables:
        self.course, self.lowering, model = course, Lowering(course, self.switches), self.model
        tables: Tables = {key: {} for key in ("species", "parameters", "definitions", "reactions", "exchange")}
        for name in (x for x in self.constants if x not in self.noise_only and self._has_value(x)):
            if name in self.defined:
                tables["definitions"][self.spelling[name]] = self._written(f"value of {name}", course.values[name])
            else:
                tables["parameters"][self.spelling[name]] = self._described(name, self._quantity(name))
        for name in (x for x in model.rules if x not in self.noise_only):
            place = f"assignment rule for {name}"
            tables["definitions"][self.spelling[name]] = self._written(place, model.rules[name])
        for name, reaction in model.reactions.items():
            tables["reactions"] |= (
                {self.reaction_names[name]: self._reaction(name, reaction)} if reaction.changes else {}
            )
        for name in self.roles.states:
            if (change := model.rates.get(name, self.roles.dilution(name))) != 0:
                tables["exchange"][self.spelling[name]] = self._written(f"rate rule for {name}", change)
        tables |= self._measurements(run) | {"events": self._events()} | self._start()
        if start := course.experiment.start:
            self.notes.append(f"The run {run} starts at the model's time {start:g}, and its t counts from there.")
        labels = {name: f"1 while {shown(condition)}" for condition, name in self.switches.items()}
        tables["inputs"] = {self._spelled(x): entry | {"label": labels[x]} for x, entry in self.lowering.inputs.items()}
        self.spent |= self.lowering.spent | course.timing
        return tables

    def _has_value(self, name: str) -> bool:
        value = self.course.values.get(name)
        return value is not None and (not isinstance(value, float) or math.isfinite(value))

    def _spelled(self, name: str) -> str:
        if name not in self.spelling:  # a switch
            self.spelling[name] = unused(name.strip("<>").replace(" ", "_"), {*self.spelling.values()})
        return self.spelling[name]

    def _written(self, place: str, term: Term, settling: bool = False) -> float | str:
        with at(place):
            term = self.lowering(term, settling)
            for name in sorted(names(term).intersection(self.constants)):
                if not self._has_value(name):
                    raise InputError(f"it reads {name}, which has no finite value. Give it one.")
            self.read |= names(term)
            written = text(term, self._spelled)
        return term if isinstance(term, float) else written

    def _quantity(self, name: str) -> Tables:
        if (unknown := self.problem.unknowns.get(name)) is None:
            return {"value": self.course.values[name]}
        return {key: value for key, value in vars(unknown).items() if value is not None and math.isfinite(value)}

    def _described(self, name: str, entry: Tables) -> Tables:
        variable = self.model.variables[name]
        return entry | {key: value for key in ("unit", "label") if (value := getattr(variable, key))}

    def _reaction(self, name: str, reaction: Reaction) -> Tables:
        """With its rate per volume of one compartment, if all its species are concentrations."""
        volumes, law = [self.model.variables[species].volume for species in reaction.changes], reaction.law
        home = None if None in volumes else next((x for x in volumes if x and cancelled(law, x)), volumes[0])
        if home:
            law = divide(law, home) if (rest := cancelled(law, home)) is None else rest
        stoichiometry = {}
        for (species, change), volume in zip(reaction.changes.items(), volumes, strict=True):
            change = change if volume == home else divide(multiply(change, home or 1.0), volume or 1.0)
            stoichiometry[self.spelling[species]] = self._written(f"reaction {name}", change)
        label = {"label": reaction.label} if reaction.label else {}
        return label | {"stoichiometry": stoichiometry, "rate": self._written(f"reaction {name}", law)}

    def _changes(self, place: str, changes: dict[str, Term], settling: bool = False) -> Tables:
        return {self._spelled(x): self._written(f"{place} of {x}", term, settling) for x, term in changes.items()}

    def _events(self) -> Tables:
        events: Tables = {}
        for jump in self.course.history[1]:
            entry, name = {"set": self._changes(f"event {jump.name}, new value", jump.changes)}, jump.name
            entry |= {"before_samples": True} if jump.before_samples else {}  # type: ignore[dict-item]
            while name in events and events[name] != {"at": events[name]["at"], **entry}:
                name += "_"
            events.setdefault(name, {"at": [], **entry})["at"].append(jump.t - self.course.experiment.start)
        return events

    def _start(self) -> Tables:
        course, states, steady = self.course, self.roles.states, {}
        opening = course.history[0]
        if course.settles:
            course.require_autonomous()
            origin = self._changes("initial value", {name: course.initial(name) for name in states}, settling=True)
            then, values = self._changes("new value", opening), dict.fromkeys(self.spelling.values(), "steady")
            under = self._changes("value", {x: y for x, y in course.under.items() if x not in self.noise_only}, True)
            steady = {"from": origin, "under": under | self._changes("value", self.lowering.under), "then": then}
        else:
            values = self._changes(
                "initial value", {name: course.initially(opening.get(name, name)) for name in states}
            )
        species = {}
        for name in states:
            entry = {"value": values[self.spelling[name]], **({"min": -math.inf} if name in self.signed else {})}
            species[self.spelling[name]] = self._described(name, entry)
        if not species:
            self.notes.append(
                "Nothing in the model changes by a balance. A formulation needs a species, so it has one at 0."
            )
            return {"species": {unused("nothing", {*self.spelling.values()}): {"value": 0.0}}, "steady": {}}
        return {"species": species, "steady": {key: table for key, table in steady.items() if table}}

    def _size(self, term: Term, phase: Phase) -> Term:
        """In numbers, and in the names that `[noise]` will have."""

        def meaning(name: str) -> Term:
            value, stated = phase.meaning(name), getattr(self.model.variables.get(name), "start", None)
            if name in self.noise_only and name in self.problem.unknowns:
                return name
            if value is None:
                cause = "is estimated for the model too" if name in self.problem.unknowns else "is no constant"
                raise InputError(
                    f"its noise reads {shown(name)}, which {cause}. That cannot be carried over. Write the noise in "
                    "its own parameters and the observable, or import with --fixed if it reads an estimate."
                )
            own = name in self.noise_only and isinstance(value, float) and value == stated and 0 <= value < math.inf
            return name if own and name not in self.defined else substitute(value, meaning)

        return substitute(term, meaning)

    def _columns(self) -> dict[str, dict[Observation, tuple[Observation, str, str]]]:
        """For each run, every kind of sample: with its sizes worked out, its column, and that of its sd if it has one.

        An observable is several measurements where its parameters differ between the samples of one run.
        """
        kinds: dict[str, dict[Observation, Observation]] = {}
        numbers: dict[str, set[Term]] = {}
        for run, course in self.courses.items():
            kinds[run] = {}
            for kind in dict.fromkeys(map(_kind, course.experiment.observations)):
                with at(f"observable {kind.observable}"):
                    sd, relative_sd = (self._size(term, course.running) for term in (kind.sd, kind.relative_sd))
                kinds[run][kind] = replace(kind, sd=sd, relative_sd=relative_sd)
                numbers.setdefault(kind.observable, set()).update([sd] if isinstance(sd, float) else [])
        slots: dict[str, dict[Observation, tuple[str, bool, int]]] = {run: {} for run in kinds}
        for run, sized in kinds.items():
            variants, counts = dict[Observation, tuple[str, bool, int]](), Counter[tuple[str, bool]]()
            for kind, x in sized.items():
                listed = isinstance(x.sd, float) and not x.sds_add and len(numbers[x.observable]) > 1 and x.sd > 0
                if (variant := replace(x, sd=0.0) if listed else x) not in variants:
                    counts[x.observable, listed] += 1
                    variants[variant] = x.observable, listed, counts[x.observable, listed]
                slots[run][kind] = variants[variant]
        every = list(dict.fromkeys(slot for own in slots.values() for slot in own.values()))
        if len(every) > LIMITS["measurements"]:
            raise InputError(
                f"its observables, with the parameters that differ between their samples, make {len(every)} "
                f"measurements, which is over the limit of {LIMITS['measurements']}. Reduce the problem."
            )
        columns = distinct_names((slot[0] for slot in every), [RUN_COLUMN, TIME_COLUMN])
        sds = distinct_names((f"{column}_sd" for column in columns), columns)
        named = {slot: (column, sd * slot[1]) for slot, column, sd in zip(every, columns, sds, strict=True)}
        return {run: {kind: (x, *named[slots[run][kind]]) for kind, x in kinds[run].items()} for run in kinds}

    def _measurements(self, run: str) -> Tables:
        measurements, noise, experiment = {}, Tables(), self.course.experiment
        for x, column, sd_column in self.columns[run].values():
            if column in measurements:
                continue
            entry: Tables = {"expression": self._written(f"observable {x.observable}", x.expression)}
            for key, term in (("sd", 0.0 if sd_column else x.sd), ("relative_sd", x.relative_sd)):
                with at(f"observable {x.observable}, noise"):
                    entry[key] = term if isinstance(term, float) else text(term, self._spelled)
                    noise |= {self.spelling[name]: self._noise(name) for name in sorted(names(term))}
            entry |= {"sds_add": x.sds_add, "sd_column": sd_column, "noise": "lognormal" * x.lognormal}
            measurements[column] = entry | {"label": self.problem.labels.get(x.observable, "")}
            if names(x.relative_sd) & self.problem.unknowns.keys() or (x.relative_sd != 0 and self.problem.unknowns):
                self.notes.append(
                    "Noise that grows with an observable is weighted by the fit, and not optimised with it. The "
                    "likelihood is PEtab's, but the estimates can lie a little off its peak."
                )
        for observation in experiment.observations:
            x, column, sd_column = self.columns[run][_kind(observation)]
            cells: dict[str, Any] = {column: observation.value, **({sd_column: x.sd} if sd_column else {})}
            self.samples.append((run, observation.t - experiment.start, cells))
        return {"measurements": measurements, "noise": noise}

    def _noise(self, name: str) -> Tables:
        if "sd" in (entry := self._quantity(name)):
            raise InputError(f"the prior of {name} cannot be carried over. Remove it, or import with --fixed.")
        if entry.get("guess", 1) <= 0:
            raise InputError(
                f"{name} is estimated from {entry['guess']:g}, and only sizes above 0 can be carried over."
            )
        return {key: value for key, value in entry.items() if key != "min" or value > 0}

    def _drop_spent(self) -> None:
        """A parameter that only gave a time would seem to do something, and do nothing."""
        spent = [name for name in self.constants if name in self.spent and name not in self.problem.unknowns]
        for tables in self.runs.values():
            for name in (self.spelling[x] for x in spent if x not in self.read):
                tables["parameters"].pop(name, None)
                tables["definitions"].pop(name, None)
                tables["steady"].get("under", {}).pop(name, None)
        if spent:
            self.notes.append(
                f"What depends on {', '.join(spent)} through a condition or a rounding has been worked out. To move a "
                "switch or an event, change its times in [inputs] or [events]."
            )


def _kind(observation: Observation) -> Observation:
    return replace(observation, t=0.0, value=0.0)
