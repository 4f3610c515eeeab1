"""Every expression of a formulation, under the key that the user wrote it at."""

from fho.process.balances import Process
from fho.process.expressions import Expression
from fho.process.names import rate_of


def formulas(process: Process) -> dict[str, Expression]:
    """Each comes after the definitions and rates that it reads, so the first at fault is the cause."""
    f = process.formulation
    rates = {rate_of(name): (f"reactions.{name}.rate", reaction.rate) for name, reaction in f.reactions.items()}
    found: dict[str, Expression | None] = {}
    for name in process.derived:
        if name in f.definitions:
            found[f"definitions.{name}"] = f.definitions[name]
        elif name in rates:
            key, found[key] = rates[name]
        else:
            found |= {
                f"reactions.{key}.stoichiometry.{name}": r.stoichiometry.get(name) for key, r in f.reactions.items()
            }
    for name, reaction in f.reactions.items():
        found |= {f"reactions.{name}.stoichiometry.{key}": part for key, part in reaction.stoichiometry.items()}
    for name, feed in f.feeds.items():
        found[f"feeds.{name}.flow"] = feed.flow
        found |= {f"feeds.{name}.composition.{key}": part for key, part in feed.composition.items()}
    found |= {"reactor.outflow": f.reactor.outflow, "reactor.dilution": f.reactor.dilution}
    found |= {f"reactor.inlet.{name}": part for name, part in f.reactor.inlet.items()}
    found |= {f"exchange.{name}": part for name, part in f.exchange.items()}
    found |= {f"measurements.{name}.expression": m.expression for name, m in f.measurements.items()}
    return {key: expression for key, expression in found.items() if expression is not None}
