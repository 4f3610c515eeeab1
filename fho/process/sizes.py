"""The sizes of a formulation's errors by their dotted keys, such as `measurements.X.sd` or `parameters.mu.drift`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fho.process.formulation import Formulation
from fho.process.names import sensor_states
from fho.process.noise import open_sizes, sized


def quantity_key(formulation: Formulation, name: str) -> str:
    if name in formulation.parameters:
        return f"parameters.{name}"
    return f"species.{name}" if name in formulation.species else "reactor.volume"


def _sizes(f: Formulation) -> Iterator[tuple[str, float]]:
    for name, measurement in f.measurements.items():
        yield f"measurements.{name}.sd", measurement.sd
        yield f"measurements.{name}.relative_sd", measurement.relative_sd
    for name, quantity in f.quantities.items():
        yield f"{quantity_key(f, name)}.drift", quantity.drift


def automatic(formulation: Formulation) -> list[str]:
    """The keys of those that are `"auto"`, or a guess in `[noise]`."""
    named = [f"noise.{name}.value" for name in open_sizes(formulation.measurements, formulation.noise)]
    return [key for key, size in _sizes(formulation) if math.isnan(size)] + named


def split_key(key: str) -> tuple[str, str, str]:
    """The table, the entry and the field. A measurement's name may hold dots."""
    table, _, rest = key.partition(".")
    name, _, field = rest.rpartition(".")
    return table, name, field


def with_sizes(formulation: Formulation, sizes: Mapping[str, Any]) -> Formulation:
    """With these values under their keys, unchecked. Keys of entries that it lacks are passed over."""
    tables: dict[str, Any] = {}
    for key, size in sizes.items():
        table, name, field = split_key(key)
        if table == "reactor":
            reactor = formulation.reactor
            tables[table] = reactor.model_copy(update={name: getattr(reactor, name).model_copy(update={field: size})})
        elif name in (entries := tables.setdefault(table, dict(getattr(formulation, table)))):
            entries[name] = entries[name].model_copy(update={field: size})
    if "noise" in tables:
        tables["measurements"] = sized(tables.get("measurements", formulation.measurements), tables["noise"])
    return formulation.model_copy(update=tables) if tables else formulation


def as_overlay(sizes: Mapping[str, Any]) -> dict[str, Any]:
    overlay: dict[str, Any] = {}
    for key, size in sizes.items():
        table, name, field = split_key(key)
        overlay.setdefault(table, {}).setdefault(name, {})[field] = size
    return overlay


def without_errors(formulation: Formulation) -> Formulation:
    """As a method sees it that has no states for sensors and estimates no sizes. An "auto" counts as 0."""
    sensors = {
        f"measurements.{x}.{key}": None if key == "bias" else 0.0 for x, key in sensor_states(formulation).values()
    }
    return with_sizes(formulation, sensors | dict.fromkeys(automatic(formulation), 0.0))
