"""What the readers of SBML and PEtab hand on: a model, and the experiments that were done on it."""

import math
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from fho.errors import InputError
from fho.workflows.importing.terms import Term


@dataclass(frozen=True)
class Variable:
    kind: Literal["species", "compartment", "parameter", "stoichiometry"]
    start: Term | None  # None where the model gives it no value
    label: str = ""
    unit: str = ""
    volume: str | None = None  # the compartment of a species that stands for a concentration


@dataclass(frozen=True)
class Reaction:
    changes: dict[str, Term]  # the amount of each species that one unit of it makes
    law: Term  # in amount per time
    label: str = ""


@dataclass(frozen=True)
class Event:
    trigger: Term
    assignments: dict[str, Term]
    armed: bool  # it fires at the start if its trigger is true there
    from_trigger_time: bool  # its values are those before any other event of that time
    priority: Term | None


@dataclass(frozen=True)
class Model:
    name: str
    description: str
    time_unit: str | None
    variables: dict[str, Variable]
    rules: dict[str, Term]  # assignment rules, and the law of each reaction that mathematics reads by its id
    rates: dict[str, Term]  # rate rules
    reactions: dict[str, Reaction]
    events: dict[str, Event]


@dataclass(frozen=True)
class Unknown:
    guess: float
    min: float = -math.inf
    max: float = math.inf
    sd: float | None = None


@dataclass(frozen=True)
class Observation:
    observable: str
    t: float
    value: float
    expression: Term
    sd: Term
    relative_sd: Term
    sds_add: bool
    lognormal: bool


@dataclass(frozen=True)
class Experiment:
    start: float = 0.0  # the model's time at t = 0
    changes: dict[str, Term] = field(default_factory=dict)  # at the start
    settling: dict[str, Term] | None = None  # those under which it first comes to a steady state
    afresh: bool = False  # constants do not keep their values of the settling, as in PEtab 1
    later: dict[float, dict[str, Term]] = field(default_factory=dict)  # changes by the model's time
    observations: tuple[Observation, ...] = ()


@dataclass(frozen=True)
class Problem:
    model: Model
    unknowns: dict[str, Unknown]
    experiments: dict[str, Experiment]
    labels: dict[str, str] = field(default_factory=dict)  # of the observables


@contextmanager
def at(place: str) -> Iterator[None]:
    """Puts the place before the message of a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place}: its mathematics is nested too deep, or depends on itself.") from None


def label_of(name: str, label: str) -> str:
    """Nothing where it only spells the name another way, as "k_{on}" does k_on, or "v_0" v1_v_0."""
    plain = re.sub(r"[{}\s]", "", label.replace(",", "_"))
    return "" if f"_{name}".endswith(f"_{plain}") and (plain == name or " " not in label) else " ".join(label.split())


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
