"""Names that are declared and never used, as a misspelt overlay leaves them."""

from collections.abc import Iterator, Mapping
from typing import Any

from fho.errors import suggest
from fho.process.expressions import NAME

_DECLARING = ("species", "parameters", "definitions", "inputs")
_PROSE = ("name", "unit", "label", "column", "where", "data", "runs")  # a name in these is no use of it


def unused_names(content: Mapping[str, Any], written: Mapping[str, Any]) -> list[str]:
    """A warning for each unused name that an overlay added, or that is another one in a different case.

    The file itself may well keep a spare parameter, and a definition is a result in its own right.
    """
    declared = {name: table for table in _DECLARING for name in content.get(table, {})}
    parts = [list(part.values()) if key in _DECLARING else {key: part} for key, part in content.items()]
    used, warnings = set(_words(parts)), []
    for name in (name for name in declared if name not in used):
        table, others = declared[name], [other for other in declared if other != name]
        twin = any(other.casefold() == name.casefold() and other in used for other in others)
        added = name not in written.get(table, {})
        if (added and table != "definitions") or (twin and (added or table == "parameters")):
            hint = suggest(name, others)
            hint = hint if hint.startswith("Did you") else "Check its spelling."
            warnings.append(f'{table}.{name}: nothing uses "{name}", so it changes nothing. {hint}')
    return warnings


def _words(content: Any) -> Iterator[str]:
    if isinstance(content, str):
        yield from NAME.findall(content)
    elif isinstance(content, list):
        for part in content:
            yield from _words(part)
    elif isinstance(content, dict):
        for key, part in content.items():
            yield key
            yield from () if key in _PROSE else _words(part)
