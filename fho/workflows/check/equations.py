"""A formulation's balances, written out."""

from collections.abc import Iterable, Iterator

from fho.process.expressions import Expression
from fho.process.formulation import Formulation
from fho.process.sources import Feed


def balances(f: Formulation) -> tuple[str, ...]:
    """The differential equations, then what their terms stand for, then the jumps."""
    flows = {f"flow({name})": feed for name, feed in f.feeds.items() if feed.flow is not None}
    taken = {*f.quantities, *f.definitions, *f.inputs, *f.reactions, *f.reactor.gases}
    dilution = f.reactor.dilution
    symbol = _factor(dilution) if dilution and isinstance(dilution.tree, str) else "D" if "D" not in taken else "(D)"
    lines = []
    for name in f.species:
        terms = list(_production(f, name))
        terms += [f"-{symbol}·{name}"] if flows or dilution else []
        terms += [_times(f.reactor.inlet[name], symbol)] if name in f.reactor.inlet else []
        terms += [
            _times(feed.composition[name], f"{flow}/V") for flow, feed in flows.items() if name in feed.composition
        ]
        terms += [_factor(f.exchange[name])] if name in f.exchange else []
        lines.append(f"{_change(name)} = {_sum(terms)}{_noise(f, name)}")
    if f.reactor.volume:
        outflow = [f"-({f.reactor.outflow.text})"] if f.reactor.outflow else []
        lines.append(f"dV/dt = {_sum([*flows, *outflow])}{_noise(f, 'V')}")
    lines += [f"{_change(name)} = 0{_noise(f, name)}" for name, parameter in f.parameters.items() if parameter.drift]
    lines += [f"{gas} = {_sum(_production(f, gas))}" for gas in f.reactor.gases]
    lines += [f"{name} = {r.rate.text}" if r.rate else f"{name}: no rate is given" for name, r in f.reactions.items()]
    lines += [f"{name} = {expression.text}" for name, expression in f.definitions.items()]
    if flows:
        lines.append(f"{symbol} = {_sum(flows) if len(flows) == 1 else f'({_sum(flows)})'}/V")
    elif dilution and symbol != dilution.tree:
        lines.append(f"{symbol} = {dilution.text}")
    lines += [f"{flow} = {feed.flow.text}{_period(feed)}" for flow, feed in flows.items() if feed.flow]
    return (*lines, *_jumps(f))


def _change(name: str) -> str:
    return f"d{name}/dt" if len(name) == 1 else f"d({name})/dt"


def _production(f: Formulation, component: str) -> Iterator[str]:
    return (_times(r.stoichiometry[component], name) for name, r in f.reactions.items() if component in r.stoichiometry)


def _factor(expression: Expression) -> str:
    """The text, bracketed unless it is one name or number with at most a sign."""
    match expression.tree:
        case float() | str() | ("sum", ("+", 0.0), ("-", float() | str())) if "(" not in expression.text:
            return expression.text.replace(" ", "")
    return f"({expression.text})"


def _times(coefficient: Expression, term: str) -> str:
    factor = _factor(coefficient)
    return factor.partition("1")[0] + term if factor.removesuffix(".0") in ("1", "-1") else f"{factor}·{term}"


def _sum(terms: Iterable[str]) -> str:
    text = "".join(f" − {term[1:]}" if term.startswith("-") else f" + {term}" for term in terms)
    return ("−" + text[3:] if text.startswith(" −") else text[3:]) or "0"


def _noise(f: Formulation, name: str) -> str:
    drift = f.quantities[name].drift
    return f", with a drift of {drift:g} per √{f.time_unit}" if drift else ""


def _period(feed: Feed) -> str:
    return (f", from t = {feed.start:g}" if feed.start else "") + (
        "" if feed.end is None else f", until t = {feed.end:g}"
    )


def _jumps(f: Formulation) -> Iterator[str]:
    def each(column: str, scale: float) -> str:
        return f'At each volume v in "{column}"' + (f" (× {scale:g})" if scale != 1 else "")

    if f.reactor.withdrawn:
        yield f"{each(f.reactor.withdrawn, f.reactor.withdrawn_scale)}: V → V − v"
    for feed in f.feeds.values():
        if feed.bolus:
            fed = [f"{name} → (V·{name} + {_times(c, 'v')})/(V + v)" for name, c in feed.composition.items()]
            rest = ["the other species are diluted" if fed else "all species are diluted"]
            parts = ["V → V + v", *fed, *(rest if len(fed) < len(f.species) else [])]
            fixed = f'At each entry in "{feed.bolus}", with v = {(feed.bolus_volume or 0) * feed.bolus_scale:g}'
            yield f"{fixed if feed.bolus_volume else each(feed.bolus, feed.bolus_scale)}: {', '.join(parts)}"
    if isinstance(f.reactor.overflow, str):
        yield f"{each(f.reactor.overflow, f.reactor.withdrawn_scale)}, after the boluses: V → V − v"
    elif f.reactor.overflow:
        yield "After the boluses, as much overflows as they added."
