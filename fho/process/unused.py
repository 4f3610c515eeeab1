"""Names that are declared and never used, as a misspelt overlay leaves them."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from fho.process.expressions import NAME

_DECLARING = ("species", "parameters", "definitions", "inputs")
_ALIKE = 0.75  # a letter more or less in three, but not k for Km
_PROSE = ("name", "unit", "label", "column", "where", "data", "runs")  # a name in these is no use of it


def unused_names(content: Mapping[str, Any], written: Mapping[str, Any], strict: bool = False) -> list[str]:
    """A warning for each unused name that an overlay added and that is much like one in use; if `strict`, for any.

    The file itself may well keep a spare parameter, unless it is another one in a different case.
    """
    declared = {name: table for table in _DECLARING for name in content.get(table, {})}
    parts = [list(part.values()) if key in _DECLARING else {key: part} for key, part in content.items()]
    used, warnings = set(_words(parts)), []
    others = {name.casefold(): name for name in declared if name in used}
    for name, table in declared.items():
        added = name not in written.get(table, {})
        if name in used or not (added or table == "parameters"):
            continue
        near = get_close_matches(name.casefold(), others, 1, _ALIKE if added and table != "definitions" else 1.0)
        if near or (strict and added and table != "definitions"):
            hint = f'Did you mean "{others[near[0]]}"?' if near else "Check its spelling."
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
