"""The tuned numbers in plain words: for the report, and as comments in tuned.toml."""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from fho.process.formulation import Formulation
from fho.report.units import column_units, measurement_units
from fho.workflows.tune.choices import Key, lookup
from fho.workflows.tune.past import Content

MARK = "Tuned:"
MEANINGS = {
    "drift": "drift lets it wander",
    "lag": "the sensor's time constant",
    "bias.sd": "the size of the sensor's slow error",
    "bias.time": "how long that error lasts",
    "sd": "sd makes the guess a prior",
    "value": "the size that the runs show",
    "optional": "the next batch may lack it",
    "method": "the method that scored best",
}


def lessons(tuned: Formulation, numbers: Mapping[Key, float], duration: float, widened: float) -> list[str]:
    """The sensors first, then the parameters, then the species."""
    entries = dict.fromkeys(key[:2] for key in numbers)
    order = ["noise", "measurements", "parameters", "species", "reactor"]
    found: list[str] = []
    for place in sorted(entries, key=lambda place: order.index(place[0])):
        own = {key[2:]: number for key, number in numbers.items() if key[:2] == place}
        if place[0] == "noise":
            found.append(f"The noise {place[1]} is about {_amount(own['value',], '')}.")
        elif place[0] == "measurements":
            found += _of_sensor(tuned, place[1], own)
        else:
            found.append(_of(tuned, place, own, duration))
    if widened > 1:
        found.append(f"These errors were made {widened:g} times wider, as the runs that were left out called for.")
    return found


def _amount(number: float, unit: str, digits: int = 2) -> str:
    return f"{float(f'{number:.{digits}g}'):g} {unit}".strip()


def _of_sensor(f: Formulation, name: str, own: Mapping[Key, float]) -> Iterator[str]:
    measurement = f.measurements[name]
    unit = "in its logarithm" if measurement.lognormal else measurement_units(f)[name]
    if ("lag",) in own:
        yield f"{name} lags by {_amount(measurement.lag, f.time_unit)}."
    if ("bias", "sd") in own and (bias := measurement.bias):
        yield f"{name} is off by about {_amount(bias.sd, unit)}, for about {_amount(bias.time, f.time_unit)} at a time."
    if ("sd",) in own:
        yield f"{name} scatters by {_amount(measurement.sd, unit)}."
    if ("relative_sd",) in own:
        yield f"{name} scatters by {_amount(100 * measurement.relative_sd, '%')} of its value."


def _of(f: Formulation, place: Key, own: Mapping[Key, float], duration: float) -> str:
    name = "V" if place[0] == "reactor" else place[1]
    quantity, unit, parts = f.quantities[name], column_units(f)[name], []
    if ("guess",) in own and quantity.sd:
        verb = "is about" if name in f.parameters and not quantity.drift else "starts at"
        digits = max(math.ceil(math.log10(abs(quantity.nominal) / quantity.sd + 1)), 1) + 1
        parts.append(f"{verb} {_amount(quantity.nominal, '', digits)} ± {_amount(quantity.sd, unit)}")
    if ("drift",) in own:
        verb = "wanders" if name in f.parameters else "strays from its balance"
        spread = _amount(quantity.drift * math.sqrt(duration), unit)
        parts.append(f"{verb} by about {spread} in {_amount(duration, f.time_unit)}")
    return f"{name} {', and '.join(parts)}."


def with_comments(text: str, given: Content, changed: list[Key]) -> str:
    """`text` with a comment on the line of each changed key, after the user's own."""
    document, content = tomlkit.parse(text), tomllib.loads(text)
    notes: dict[int, tuple[Any, list[str]]] = {}
    for key in changed:
        old, word = lookup(given, key), ".".join(key[2:]) or key[-1]
        spelt_out = key[-1] == "value" and lookup(given, key[:-1]) == lookup(content, key)
        if old != lookup(content, key) and not spelt_out:
            note = MEANINGS.get(word, f"{word} is new") if old is None else f"{word} was {old}"
            notes.setdefault(id(line := _line(document, key)), (line, []))[1].append(note)
    for line, own in notes.values():
        kept = re.sub(rf"[ .]*{MARK}.*", "", line.trivia.comment).rstrip(" .")
        line.trivia.comment = f"{kept + '.' if kept.strip('#') else '#'} {MARK} {'; '.join(dict.fromkeys(own))}"
        line.trivia.comment_ws = line.trivia.comment_ws or "  "
    return commented if tomllib.loads(commented := tomlkit.dumps(document)) == content else text


def _line(document: Any, key: Key) -> Any:
    """The item whose line holds this key."""
    for part in key:
        table, document = document, document[part]
        if isinstance(document, bool):  # tomlkit hands these out bare
            table[part] = document = tomlkit.item(document)
        if isinstance(document, InlineTable) or not isinstance(document, MutableMapping):
            break
    return document
