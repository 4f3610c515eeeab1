"""A PEtab problem, version 1 or 2, as a `Problem`."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fho.errors import InputError, suggest
from fho.workflows.importing.model import Experiment, Observation, Problem, Unknown, Variable, at, label_of, unused
from fho.workflows.importing.petab_math import formula, sizes
from fho.workflows.importing.petab_parameters import stated
from fho.workflows.importing.petab_tables import Row, read_tables
from fho.workflows.importing.sbml import read_sbml
from fho.workflows.importing.terms import TIME, Term, call, multiply, names, substitute
from fho.workflows.output import distinct_names

MAX_EXPERIMENTS = 1000
Changes = dict[str, Term]


class _Observable(NamedTuple):
    expression: Term
    sd: Term
    relative_sd: Term
    sds_add: bool
    lognormal: bool
    placeholders: dict[str, list[str]]  # by the column of the measurements that fills them


def read_petab(path: Path, fixed: bool, notes: list[str]) -> Problem:
    return _Reader(path, fixed, notes).problem()


class _Reader:
    def __init__(self, path: Path, fixed: bool, notes: list[str]) -> None:
        self.path, self.tables, self.notes = path, read_tables(path), notes
        self.model = read_sbml(self.tables.model, notes)
        self.variables, self.rules = dict(self.model.variables), dict(self.model.rules)
        self.unknowns: dict[str, Unknown] = {}
        pairs = ((row.text("petabEntityId"), row.text("modelEntityId")) for row in self.tables.rows["mapping"])
        self.aliases = {alias: name for alias, name in pairs if name}
        self.parameters = self.tables.by_id("parameter")
        for name, row in self.parameters.items():
            with at(row.place):
                self._parameter(self.aliases.get(name, name), row, fixed)
        self.conditions = self._conditions()
        self.observables = self.tables.by_id("observable")
        self._observable, self._cell = cache(self._read_observable), cache(self._read_cell)

    def problem(self) -> Problem:
        grouped: dict[tuple[str, str], list[Observation]] = {}
        periods = self._periods()
        for row in self.tables.rows["measurement"]:
            with at(row.place):
                grouped.setdefault(self._experiment_of(row, periods), []).append(self._observation(row))
        if not grouped:
            raise InputError(f"{self.path}: it has no measurements. Import its SBML file instead.")
        if len(grouped) > MAX_EXPERIMENTS:
            raise InputError(f"{self.path}: its {len(grouped)} experiments are over the limit of {MAX_EXPERIMENTS}.")
        counts, found = Counter(name for _, name in grouped), list[tuple[str, Experiment]]()
        for (before, name), observations in grouped.items():
            run = f"{name}_after_{before}" if before and counts[name] > 1 else name or "run"
            with at(f"{self.path}, {'condition' if self.tables.version == 1 else 'experiment'} {run}"):
                experiment = self._pair(before, name) if self.tables.version == 1 else _course(periods.get(name, {}))
                found += _with_observations(run, experiment, observations, self.notes)
        experiments = dict(zip(distinct_names(name for name, _ in found), (x for _, x in found), strict=True))
        labels = {name: label_of(name, row.text("observableName")) for name, row in self.observables.items()}
        return Problem(
            replace(self.model, variables=self.variables, rules=self.rules), self.unknowns, experiments, labels
        )

    def _parameter(self, name: str, row: Row, fixed: bool) -> None:
        variable = self.variables.get(name, Variable("parameter", None))
        if name in self.rules or name in self.model.reactions:
            raise InputError(f"the model has a rule or a reaction called {name}, so this table cannot set it.")
        variable = replace(variable, label=variable.label or label_of(name, row.text("parameterName")))
        value, logarithmic = stated(row, self.tables.version, fixed, self.notes)
        if not isinstance(value, Unknown):
            self.variables[name] = replace(variable, start=value)
            return
        changing = name in self.model.rates or any(name in event.assignments for event in self.model.events.values())
        own = name
        if logarithmic or changing or variable.kind == "species":
            own = unused(f"log_{name}" if logarithmic else f"{name}_0", {*self.variables, *self.parameters})
            self.variables[name] = replace(variable, start=call("exp", own) if logarithmic else own)
            variable = Variable("parameter", None)
        self.variables[own], self.unknowns[own] = replace(variable, start=value.guess), value

    def _named(self, term: Term, allowed: frozenset[str] = frozenset()) -> Term:
        """With the model's names, which all must exist."""

        def meaning(name: str) -> str:
            name = name if name in allowed else self.aliases.get(name, name)
            if name in allowed or name in self.variables:
                return name
            if name in self.model.reactions:
                self.rules[name] = self.model.reactions[name].law
                return name
            if name in ("time", "t"):
                return TIME
            raise InputError(f'"{name}" is in neither the model nor the parameters. {suggest(name, self.variables)}')

        return substitute(term, meaning)

    def _read_cell(self, cell: str) -> Term:
        return self._named(formula(cell))

    def _conditions(self) -> dict[str, Changes]:
        conditions: dict[str, Changes] = {}
        first = self.tables.version == 1
        rows = self.tables.by_id("condition").values() if first else self.tables.rows["condition"]
        cells = []
        for row in rows:
            with at(row.place):
                changes = conditions.setdefault(row.required("conditionId"), {})
                columns = [x for x in row.cells if x not in ("conditionId", "conditionName") and row.text(x)]
                pairs = [(x, x) for x in columns] if first else [(row.required("targetId"), "targetValue")]
            for target, column in pairs:
                target = self.aliases.get(target, target)
                self.variables.setdefault(target, Variable("parameter", None))
                cells.append((row, changes, target, column))
        read = {x for row in self.tables.rows["observable"] for x in self._reads(row)} | self.model.variables.keys()
        read |= {x for row in self.tables.rows["measurement"] for cell in row.cells.values() for x in cell.split(";")}
        for row, changes, target, column in cells:
            with at(row.place):
                if target in self.rules or target in self.parameters or target in changes:
                    raise InputError(f"{target} is also set by a rule, the parameter table or another row. Keep one.")
                if target not in read:
                    raise InputError(f'"{target}" is in neither the model nor an observable. {suggest(target, read)}')
                changes[target] = self._read_cell(row.required(column))
        return conditions

    @staticmethod
    def _reads(observable: Row) -> frozenset[str]:
        with at(observable.place):
            return frozenset().union(
                *(names(formula(observable.required(f"{x}Formula"))) for x in ("observable", "noise"))
            )

    def _condition(self, name: str) -> Changes:
        if name not in self.conditions:
            raise InputError(f'there is no condition "{name}". {suggest(name, self.conditions)}')
        return self.conditions[name]

    def _periods(self) -> dict[str, dict[float, Changes]]:
        """Of version 2: for each experiment, the changes at each time."""
        periods: dict[str, dict[float, Changes]] = {}
        for row in self.tables.rows["experiment"]:
            with at(row.place):
                if (t := row.number("time")) == math.inf:
                    raise InputError("a period cannot start at the time inf.")
                changes = periods.setdefault(row.required("experimentId"), {}).setdefault(t, {})
                added = self._condition(row.text("conditionId")) if row.text("conditionId") else {}
                for target in sorted(added.keys() & changes.keys()):
                    raise InputError(f"two conditions set {target} at the time {t:g}. Keep one.")
                changes |= added
        return periods

    def _experiment_of(self, row: Row, periods: dict[str, dict[float, Changes]]) -> tuple[str, str]:
        if self.tables.version == 1:
            pair = row.text("preequilibrationConditionId"), row.required("simulationConditionId")
            for name in filter(None, pair):
                self._condition(name)
            return pair
        if (name := row.text("experimentId")) and name not in periods:
            raise InputError(f'there is no experiment "{name}". {suggest(name, periods)}')
        return "", name

    def _pair(self, before: str, name: str) -> Experiment:
        return Experiment(0.0, self.conditions[name], self.conditions[before] if before else None, afresh=True)

    def _read_observable(self, name: str) -> _Observable:
        if name not in self.observables:
            raise InputError(f'there is no observable "{name}". {suggest(name, self.observables)}')
        row = self.observables[name]
        read, placeholders = self._reads(row), {}
        for kind in ("observable", "noise"):
            numbered = [f"{kind}Parameter{k}_{name}" for k in range(1, 100)]
            count = max((k for k, x in enumerate(numbered, start=1) if x in read), default=0)
            listed = numbered[:count] if self.tables.version == 1 else row.listed(f"{kind}Placeholders")
            placeholders[f"{kind}Parameters"] = listed
        with at(f"observable {name} ({row.place})"):
            scale, _, distribution = (row.text("noiseDistribution") or "normal").rpartition("-")
            scale = scale or row.text("observableTransformation") or "lin"
            if distribution != "normal" or scale not in ("lin", "log", "log10"):
                kind = distribution if distribution != "normal" else scale
                raise InputError(
                    f'"{kind}" noise cannot be carried over. Make it normal, on a lin, log or log10 scale.'
                )
            varying = {x for x, v in self.variables.items() if v.kind == "species"} | {*self.rules, *self.model.rates}
            varying |= {alias for alias, x in self.aliases.items() if x in varying}
            own = None if name in self.variables else name
            sd, relative_sd, sds_add = sizes(row.text("noiseFormula"), row.text("observableFormula"), own, varying)
            if scale != "lin" and relative_sd != 0:
                raise InputError("noise that grows with the observable cannot be carried over on a logarithmic scale.")
            free = frozenset(x for listed in placeholders.values() for x in listed)
            sd = multiply(sd, math.log(10) if scale == "log10" else 1.0)
            expression, sd, relative_sd = (
                self._named(x, free) for x in (formula(row.text("observableFormula")), sd, relative_sd)
            )
        return _Observable(expression, sd, relative_sd, sds_add, scale != "lin", placeholders)

    def _observation(self, row: Row) -> Observation:
        observable, filled = self._observable(name := row.required("observableId")), dict[str, Term]()
        for column, placeholders in observable.placeholders.items():
            if len(cells := row.listed(column)) != len(placeholders):
                raise InputError(f"{column} has {len(cells)} entries, and {name} takes {len(placeholders)}.")
            filled |= zip(placeholders, map(self._cell, cells), strict=True)
        value = row.number("measurement")
        if not math.isfinite(value) or (observable.lognormal and value <= 0):
            raise InputError(f"the measurement {value:g} has no likelihood. Correct it, or remove the row.")
        expression, sd, relative_sd = (substitute(term, filled) for term in observable[:3])
        if isinstance(sd, float) and relative_sd == 0 and not 0 < sd < math.inf:
            raise InputError(f"its noise comes to {sd:g}, and must be above 0.")
        t = row.number("time")
        return Observation(name, t, value, expression, sd, relative_sd, observable.sds_add, observable.lognormal)


def _course(periods: dict[float, Changes]) -> Experiment:
    times = sorted(t for t in periods if math.isfinite(t))
    start, later = times[0] if times else 0.0, {t: periods[t] for t in times[1:] if periods[t]}
    return Experiment(start, periods.get(start, {}), periods.get(-math.inf), later=later)


def _with_observations(
    name: str, experiment: Experiment, observations: list[Observation], notes: list[str]
) -> list[tuple[str, Experiment]]:
    """Samples at the time inf make a run of their own, which starts steady and has them at t = 0."""
    if (first := min(x.t for x in observations)) < experiment.start:
        raise InputError(f"it has a measurement at the time {first:g}, before its start at {experiment.start:g}.")
    passing = tuple(x for x in observations if x.t < math.inf)
    runs = [(name, replace(experiment, observations=passing))] if passing else []
    if resting := tuple(replace(x, t=0.0) for x in observations if x.t == math.inf):
        if experiment.later or (experiment.settling is not None and experiment.changes):
            raise InputError("a measurement at the time inf after an earlier period cannot be carried over.")
        changes = experiment.changes if experiment.settling is None else experiment.settling
        runs.append((f"{name}_steady" if passing else name, Experiment(settling=changes, observations=resting)))
        notes.append(f"The run {runs[-1][0]} starts steady, and has the measurements of the time inf at t = 0.")
    return runs
