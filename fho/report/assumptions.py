"""What a result rests on and did not estimate: the known numbers, the feeds' recipes, and the formulation itself."""

from collections.abc import Mapping
from typing import Any

import tomlkit

from fho.process.formulation import Formulation
from fho.report.units import labelled, unknown_label


def fixed(formulation: Formulation) -> list[tuple[str, str, str]]:
    """The name, value and unit of each known parameter and initial value."""
    f, rows = formulation, []
    for name in (*f.parameters, *f.species, *(["V"] if f.reactor.volume else [])):
        if not (quantity := f.quantities[name]).estimated:
            value = getattr(quantity.value, "text", None) or f"{quantity.nominal:.10g}"
            rows.append((labelled(f, name, unknown_label(f, name)), value, quantity.unit))
    return rows


def feeds(formulation: Formulation) -> list[tuple[str, str, str]]:
    """The name of each feed, how it is given, and what it holds."""
    f, rows = formulation, []
    for name, feed in f.feeds.items():
        how = f"flow {feed.flow.text}" if feed.flow is not None else f"boluses in column {feed.bolus}"
        how += f" from {feed.start:g} {f.time_unit}" if feed.start else ""
        how += f" until {feed.end:g} {f.time_unit}" if feed.end is not None else ""
        rows.append((name, how, _contents(f, feed.composition)))
    if f.reactor.dilution is not None:
        rows.append(("inlet", f"dilution rate {f.reactor.dilution.text}", _contents(f, f.reactor.inlet)))
    return rows


def _contents(f: Formulation, composition: Mapping[str, Any]) -> str:
    parts = (f"{name} = {amount.text} {f.species[name].unit}".strip() for name, amount in composition.items())
    return ", ".join(parts) or "none of the species"


def as_toml(content: Mapping[str, Any]) -> str:
    """A table for each part of a formulation, with a line for each of its entries."""

    def item(value: Any, depth: int) -> Any:
        if not isinstance(value, dict):
            return value
        table = tomlkit.table(is_super_table=False) if depth == 1 else tomlkit.inline_table()
        for key, inner in value.items():
            if inner is not None:
                table.add(key, item(inner, depth + 1))
        return table

    ordered = sorted(content.items(), key=lambda entry: isinstance(entry[1], dict))
    document = tomlkit.document()
    for key, value in ordered:
        if value is not None:
            document.add(key, item(value, 1))
    return document.as_string()
