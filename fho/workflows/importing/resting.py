"""Whether each pre-equilibration has the single steady state that `"steady"` stands for, and what to write if not."""

from contextlib import suppress

import numpy as np

from fho.errors import InputError, SolveError
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.schedule import make_schedule
from fho.process.steady import origin_of, steady_state, waited
from fho.workflows.importing.layout import combined
from fho.workflows.importing.model import at
from fho.workflows.importing.translation import Tables
from fho.workflows.loading import load_formulation

DIGITS = 10  # of a state at rest: the integrator is sure of no more


def at_rest(runs: dict[str, Tables], notes: list[str]) -> dict[str, Tables]:
    """Where there is no single one and nothing is estimated, a run starts from the numbers that waiting leads to."""
    found, single = dict(runs), set[str]()
    for run, tables in runs.items():
        if not (steady := tables["steady"]):
            continue
        settling = {key: tables[key] for key in ("reactions", "exchange")} | {"from": steady.get("from")}
        settling |= tables["parameters"] | tables["definitions"] | tables["inputs"] | steady.get("under", {})
        if (key := repr(settling)) in single:  # many runs share one, and a check takes as long as their translation
            continue
        with at(f"run {run}, pre-equilibration"):
            if (starts := _starts(Process(load_formulation(combined({run: tables}))))) is None:
                single.add(key)
                continue
        species = {name: entry | {"value": starts[name]} for name, entry in tables["species"].items()}
        found[run] = tables | {"species": species, "steady": {}}
        notes.append(
            f"The pre-equilibration of {run} has no single steady state, so the run starts from the numbers that it "
            "comes to rest at, and a product that piles up unread from its initial value. They do not follow a change "
            "of the parameters."
        )
    return found


def _starts(process: Process) -> dict[str, float] | None:
    """None where the steady state is a single one."""
    f, constants = process.formulation, process.nominal(process.constants)
    signals = make_schedule(f, {}).signals_at(np.zeros(1))[0][0]
    with suppress(SolveError), np.errstate(all="ignore"):
        steady_state(process, process.nominal(process.states), constants, signals)
        return None
    state, moving = waited(process, constants, signals)
    changes = [*f.steady.then.values(), *(x for event in f.events.values() for x in event.set.values())]
    changes += [x for reaction in f.reactions.values() for x in (reaction.rate, *reaction.stoichiometry.values()) if x]
    read = process.needs(*changes, *f.exchange.values(), *(x.expression for x in f.measurements.values()))
    if restless := [name for name in moving if name in read]:
        raise InputError(
            f"there is no steady state to carry over, as these species never come to rest: {', '.join(restless)}. "
            "Give them an outflow, or make them boundary species."
        )
    if process.unknowns:
        raise InputError(
            "it has no single steady state, as where a product piles up or two reactions share out a substrate. That "
            "cannot be carried over while parameters are estimated. Import with --fixed."
        )
    for name, origin in zip(process.steady, origin_of(process, constants), strict=True):
        if name in moving:
            state[process.states.index(name)] = origin
    started = process.started(Point(NUMPY, 0.0, list(state), list(constants), list(signals)))
    values = (max(x, f.species[name].min) for name, x in zip(process.states, started, strict=True))
    return {name: float(f"{x:.{DIGITS}g}") for name, x in zip(process.states, values, strict=True)}
