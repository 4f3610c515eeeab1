"""Which of a problem's quantities move, and so are species of the formulation, and which are constants."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from fho.errors import InputError
from fho.workflows.importing.model import Problem, Variable, unused
from fho.workflows.importing.terms import TIME, Term, add, divide, multiply, names, negative, subtract


def closure(terms: Iterable[Term], meaning: Callable[[str], Term | None]) -> set[str]:
    """The names in these terms, and in what those stand for."""
    found, pending = set[str](), [name for term in terms for name in names(term)]
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += () if (term := meaning(name)) is None else names(term)
    return found


def require_no_circle(kind: str, terms: Mapping[str, Term]) -> None:
    try:
        TopologicalSorter({name: names(term) for name, term in terms.items()}).prepare()
    except CycleError as error:
        circle = " → ".join(error.args[1])
        raise InputError(
            f"{kind} {circle} form a circle. That is an algebraic rule, which cannot be carried over."
        ) from None


class Roles:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        model, experiments = self.model, problem.experiments.values()
        require_no_circle("the assignment rules for", model.rules)
        self.moving = {name for reaction in model.reactions.values() for name in reaction.changes} | {*model.rates}
        self.moving |= {name for event in model.events.values() for name in event.assignments}
        self.moving |= {name for name in self.model.variables if self.model.variables[name].volume in self.moving}
        self.moving |= {name for x in experiments for changes in x.later.values() for name in changes}
        self.moving -= model.rules.keys()
        shifts = [change for x in experiments if x.settling is not None for change in x.changes.items()]
        while more := {name for name, term in shifts if name not in self.moving and self.varies(term)}:
            self.moving |= more
        free = {name: variable for name, variable in model.variables.items() if name not in model.rules}
        self.states = [name for name, variable in free.items() if variable.kind == "species"]
        self.states += [name for name, variable in free.items() if variable.kind != "species" and name in self.moving]
        self.steadfast = [name for name in free if name not in self.moving]  # constants, and species that never change

    def reads(self, term: Term) -> set[str]:
        return closure([term], self.model.rules.get)

    def varies(self, term: Term) -> bool:
        return any(name == TIME or name in self.moving for name in self.reads(term))

    def dilution(self, name: str) -> Term:
        """How a concentration changes because its compartment grows."""
        volume = self.model.variables[name].volume or ""
        return negative(divide(multiply(name, self.model.rates.get(volume, 0.0)), volume))

    def derivative(self, name: str) -> Term:
        if name in self.model.rules:
            raise InputError(f"rateOf({name}) cannot be carried over, as {name} has an assignment rule.")
        if name in self.model.rates or name not in self.moving:
            return self.model.rates.get(name, 0.0)
        made = add(*(multiply(x.changes[name], x.law) for x in self.model.reactions.values() if name in x.changes))
        return subtract(divide(made, self.model.variables[name].volume or 1.0), negative(self.dilution(name)))


def with_amounts(problem: Problem, notes: list[str]) -> Problem:
    """Where a rule moves a compartment's size, its species are balanced as amounts, which need no derivative of it."""
    roles, model = Roles(problem), problem.model
    variables, rules, amounts = dict(model.variables), dict(model.rules), dict[str, tuple[str, str]]()
    for name, variable in model.variables.items():
        volume = variable.volume or ""
        if volume in model.rules and roles.varies(volume) and name not in model.rules and name not in model.rates:
            amounts[name] = (amount := unused(f"{name}_amount", {*variables, *model.reactions})), volume
            variables[amount] = Variable(
                "species", None if variable.start is None else multiply(variable.start, volume)
            )
            rules[name] = divide(amount, volume)
            notes.append(f"A rule changes the size of {volume}, so its species are balanced as amounts, NAME_amount.")
    if not amounts:
        return problem

    def scaled(values: Mapping[str, Term]) -> dict[str, Term]:
        return dict(
            (amounts[x][0], multiply(term, amounts[x][1])) if x in amounts else (x, term) for x, term in values.items()
        )

    reactions = {
        name: replace(x, changes={amounts.get(species, [species])[0]: change for species, change in x.changes.items()})
        for name, x in model.reactions.items()
    }
    events = {name: replace(x, assignments=scaled(x.assignments)) for name, x in model.events.items()}
    experiments = {
        name: replace(
            x,
            changes=scaled(x.changes),
            settling=None if x.settling is None else scaled(x.settling),
            later={t: scaled(changes) for t, changes in x.later.items()},
        )
        for name, x in problem.experiments.items()
    }
    model = replace(model, variables=variables, rules=rules, reactions=reactions, events=events)
    return replace(problem, model=model, experiments=experiments)
