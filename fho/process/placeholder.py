"""`{run}`, which stands for the name of each of several runs in one file."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from fho.process.overlays import plain

RUN = "{run}"
# By table: whether it holds named entries, and the keys that say where to look in the files.
_PLACES = {
    "data": (False, ("sheet", "block", "where", "time")),
    "reactor": (False, ("withdrawn", "overflow")),
    "measurements": (True, ("column", "sd_column", "block", "where")),
    "inputs": (True, ("column", "block", "where")),
    "feeds": (True, ("bolus",)),
}


def _places(content: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for name, (named, keys) in _PLACES.items():
        if isinstance(table := content.get(name), dict):
            for entry in table.values() if named else [table]:
                yield from ((entry, key) for key in keys if isinstance(entry, dict) and key in entry)


def says_where_to_look(content: Mapping[str, Any]) -> bool:
    return any(_places(content))


def columns_named(content: Mapping[str, Any]) -> list[str]:
    return [entry[key] for entry, key in _places(content) if key == "column" and isinstance(entry[key], str)]


def has_placeholder(content: Mapping[str, Any]) -> bool:
    return any(RUN in str(entry[key]) for entry, key in _places(content))


def fill_in(content: Mapping[str, Any], run: str) -> dict[str, Any]:
    """A copy for one run, which no longer speaks of the others."""

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: filled(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [filled(inner) for inner in value]
        return value.replace(RUN, run) if isinstance(value, str) else value

    own = plain({key: value for key, value in content.items() if key != "runs"})
    if isinstance(own.get("data"), dict):
        own["data"].pop("runs", None)
    for entry, key in _places(own):
        entry[key] = filled(entry[key])
    return own


def stands_for(template: str, text: str, wildcards: bool = False) -> str | None:
    """What `{run}` must be for the template to spell the text, in any case. A file's name may hold a `*`."""
    found = _pattern(template, wildcards).fullmatch(text)
    return found[1] if found else None


@lru_cache(maxsize=1024)
def _pattern(template: str, wildcards: bool) -> re.Pattern[str]:
    first, *others = (re.escape(x).replace(r"\*", ".*" if wildcards else r"\*") for x in template.split(RUN))
    return re.compile(first + r"(\S(?:.*?\S)??)" + r"(?:\1)".join(others), re.IGNORECASE)
