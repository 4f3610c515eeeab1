"""Checks across the tables of a formulation: every name is declared once, and none depends on itself."""

from collections.abc import Iterable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter

from fho.errors import InputError, suggest
from fho.process.correlations import correlation_matrix
from fho.process.events import check_events
from fho.process.expressions import NAME, Expression
from fho.process.tables import Tables

LIMITS = {
    "species": 100,
    "reactions": 200,
    "parameters": 500,
    "definitions": 1000,
    "feeds": 100,
    "inputs": 100,
    "measurements": 200,
    "constraints": 200,
    "events": 100,
    "noise": 200,
}


def rate_of(reaction: str) -> str:
    """The key of a reaction's rate among the named values. No expression can spell it."""
    return f"rate of {reaction}"


def sensor_states(tables: Tables) -> dict[str, tuple[str, str]]:
    """The states that `lag` and `bias` add, each with its measurement and that key."""
    kinds = {"lag": "lagged", "bias": "bias"}
    return {f"{x}_{kinds[key]}": (x, key) for x, m in tables.measurements.items() for key in kinds if getattr(m, key)}


def check_sizes(content: Mapping[str, object]) -> None:
    for table, limit in LIMITS.items():
        if isinstance(entries := content.get(table), dict) and len(entries) > limit:
            raise InputError(f"{table}: {len(entries)} entries are over the limit of {limit}. Reduce the model.")


def check_names(tables: Tables) -> None:
    declared = _declared(tables)
    for place, expression in _expressions(tables):
        for name in sorted(expression.names - declared.keys()):
            hint = "Give reactor.volume to have V." if name == "V" else suggest(name, declared)
            raise InputError(f'{place}: unknown name "{name}". {hint}')
    for place, table, takes_gases in _by_species(tables):
        valid = [*tables.species, *(tables.reactor.gases if takes_gases else ())]
        for name in table:
            if name not in valid:
                raise InputError(f'{place}: "{name}" is not a species. {suggest(name, valid)}')
    for name in tables.feeds:
        if tables.reactor.volume is None or tables.reactor.dilution is not None:
            raise InputError(f"feeds.{name}: a feed needs reactor.volume, and excludes reactor.dilution.")
    if isinstance(tables.simulation.every, dict):
        for name in tables.simulation.every.keys() - tables.measurements.keys():
            raise InputError(f'simulation.every: "{name}" is no measurement. {suggest(name, tables.measurements)}')
    events = [name for name in (tables.reactor.withdrawn, *(feed.bolus for feed in tables.feeds.values())) if name]
    events += [tables.reactor.overflow] if isinstance(tables.reactor.overflow, str) else []
    for name in tables.simulation.events.keys() - events:
        raise InputError(f'simulation.events: "{name}" is no withdrawal or bolus column. {suggest(name, events)}')
    _check_columns(tables)
    _check_starts(tables, derived(tables))
    _check_steady(tables, derived(tables))
    check_events(tables.events)
    correlation_matrix(tables, list(declared))


def derived(tables: Tables) -> dict[str, frozenset[str]]:
    """Definitions, rates and gases in an order that they can be evaluated in, each with the names it reads."""
    reads = {name: expression.names for name, expression in tables.definitions.items()}
    reads |= {rate_of(name): r.rate.names if r.rate else frozenset() for name, r in tables.reactions.items()}
    for gas in tables.reactor.gases:
        making = {name: r.stoichiometry[gas] for name, r in tables.reactions.items() if gas in r.stoichiometry}
        reads[gas] = frozenset(map(rate_of, making)).union(*(coefficient.names for coefficient in making.values()))
    try:
        order = TopologicalSorter({name: sorted(names) for name, names in reads.items()}).static_order()
        return {name: reads[name] for name in order if name in reads}
    except CycleError as error:
        circle = " → ".join(reversed(error.args[1]))
        raise InputError(f"definitions: circular definition {circle}. Write one without the others.") from None


def needs(order: Mapping[str, frozenset[str]], names: Iterable[str]) -> set[str]:
    """These names, and all that they read through the `derived` ones."""
    found = set(names)
    for name in reversed(list(order)):
        if name in found:
            found |= order[name]
    return found


def _check_starts(tables: Tables, order: Mapping[str, frozenset[str]]) -> None:
    unsettled = {*tables.inputs, *(name for name, x in tables.species.items() if x.formula or x.steady)}
    for name, species in tables.species.items():
        for other in sorted(needs(order, species.formula.names) & unsettled) if species.formula else ():
            raise InputError(
                f"species.{name}: its initial value reads {other}, which is no number at the start. "
                "Write it in parameters."
            )


def _check_steady(tables: Tables, order: Mapping[str, frozenset[str]]) -> None:
    steady, settling = tables.steady, [name for name, species in tables.species.items() if species.steady]
    for key, table in (("from", steady.origin), ("then", steady.then)):
        for name in sorted(table.keys() - settling):
            raise InputError(f'steady.{key}: "{name}" is no species whose value is "steady". {suggest(name, settling)}')
    conditions = [*tables.parameters, *tables.inputs, *tables.definitions]
    for name in sorted(steady.under.keys() - conditions):
        raise InputError(f'steady.under: "{name}" is no parameter, input or definition. {suggest(name, conditions)}')
    if steady.under and not settling:
        raise InputError('steady.under: no species has the value "steady", so nothing settles. Give them that value.')
    moving = {*tables.species, *tables.inputs, *(name for name, q in tables.parameters.items() if q.drift)}
    moving |= {"V"} if tables.reactor.volume else set()
    for name, origin in steady.origin.items():
        for other in sorted(needs(order, origin.names) & moving):
            raise InputError(f"steady.from.{name}: it reads {other}, which is no constant. Write it in parameters.")


def _declared(tables: Tables) -> dict[str, str]:
    declared = {"t": "time"} | ({"V": "the volume"} if tables.reactor.volume else {})
    groups: dict[str, Iterable[str]] = {
        "species": tables.species,
        "parameters": tables.parameters,
        "definitions": tables.definitions,
        "inputs": tables.inputs,
        "reactor.gases": tables.reactor.gases,
    }
    for table, names in groups.items():
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(f'{table}: "{name}" cannot be a name. Use letters, digits and _, a letter first.')
            if name in declared:
                raise InputError(f'{table}.{name}: "{name}" already stands for {declared[name]}. Rename one.')
            declared[name] = f"{table}.{name}"
    return declared


def _by_species(tables: Tables) -> Iterator[tuple[str, Mapping[str, Expression], bool]]:
    for name, reaction in tables.reactions.items():
        yield f"reactions.{name}.stoichiometry", reaction.stoichiometry, True
    for name, feed in tables.feeds.items():
        yield f"feeds.{name}.composition", feed.composition, False
    yield "reactor.inlet", tables.reactor.inlet, False
    yield "exchange", tables.exchange, False
    for name, event in tables.events.items():
        yield f"events.{name}.set", event.set, False
    yield "steady.from", tables.steady.origin, False
    yield "steady.then", tables.steady.then, False


def _expressions(tables: Tables) -> Iterator[tuple[str, Expression]]:
    found = {"reactor.outflow": tables.reactor.outflow, "reactor.dilution": tables.reactor.dilution}
    found |= {f"definitions.{name}": expression for name, expression in tables.definitions.items()}
    found |= {f"reactions.{name}.rate": reaction.rate for name, reaction in tables.reactions.items()}
    found |= {f"reactions.{name}.regressor": reaction.regressor for name, reaction in tables.reactions.items()}
    found |= {f"feeds.{name}.flow": feed.flow for name, feed in tables.feeds.items()}
    found |= {f"measurements.{name}.expression": m.expression for name, m in tables.measurements.items()}
    found |= {f"species.{name}": species.formula for name, species in tables.species.items()}
    found |= {f"steady.under.{name}": expression for name, expression in tables.steady.under.items()}
    found |= {f"{place}.{name}": table[name] for place, table, _ in _by_species(tables) for name in table}
    yield from ((place, expression) for place, expression in found.items() if expression is not None)
    yield from ((f"constraints.{name}", side) for name, sides in tables.constraints.items() for side in sides)


def _check_columns(tables: Tables) -> None:
    """Each result has a column of its own in states.csv."""
    varying = [name for name, parameter in tables.parameters.items() if parameter.estimated or parameter.drift]
    columns = ["t", *(["V"] if tables.reactor.volume else []), *tables.species, *tables.definitions, *varying]
    for name, (measurement, key) in sensor_states(tables).items():
        if name in _declared(tables):
            raise InputError(f'measurements.{measurement}.{key}: its state is called "{name}". Rename the other.')
        columns.append(name)
    for name, reaction in tables.reactions.items():
        same_as_definition = name in tables.definitions and reaction.rate is not None and reaction.rate.tree == name
        columns += [f"{name}_specific"] if same_as_definition else [name, f"{name}_specific"]
    seen = set()
    for column in [*columns, *(f"{name}_sd" for name in columns[1:])]:
        if column in seen:
            raise InputError(f'two results would share the column "{column}". Rename a reaction or a definition.')
        seen.add(column)
