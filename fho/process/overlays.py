"""Reading TOML, and merging overlays over it."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fho.errors import InputError

MAX_BYTES = 5_000_000
_REPLACES = {"value": ("guess",), "guess": ("value",), "column": ("times", "values"), "times": ("column",)}
_NAMED_ENTRIES = {"species", "parameters", "definitions", "stoichiometry", "composition", "inlet", "exchange"}
_NAMED_ENTRIES |= {"where", "runs"}
# Strings and comments, which stay as they are, or else a space that a word processor or a web page has put in.
_ODD_SPACE = re.compile(
    r"""("{3}(?:\\.|[^\\])*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)|([\u200b\ufeff])|[^\S \t\n]""",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_BYTES // 10**6} MB for a formulation. Is it the right file?")
    try:
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return _parse(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deep to be a formulation.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None


def _parse(text: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = _ODD_SPACE.sub(lambda found: found[1] or ("" if found[2] else " "), text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{error}{_lookalike(text, str(error))}") from None


def _lookalike(text: str, fault: str) -> str:
    """A curly quote or a typeset minus is hard to see, so it is named if the fault lies at one."""
    place = re.search(r"line (\d+), column (\d+)", fault)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if found.isascii():
        return ""
    name = unicodedata.name(found, "a special character").lower()
    return f". The character there is {found} ({name}). Retype it in a plain text editor"


def plain(content: Any) -> Any:
    """A deep copy in the types that TOML has."""
    if isinstance(content, Mapping):
        return {str(key): _limit(value) if key in ("min", "max") else plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple | np.ndarray):
        return [plain(value) for value in content]
    return content.item() if isinstance(content, np.generic) else content


def _limit(content: Any) -> Any:
    """JSON has no infinity, so summary.json holds it as text."""
    return float(content) if isinstance(content, str) and content in ("inf", "-inf") else plain(content)


def merge(base: Mapping[str, Any], overlay: Mapping[str, Any], table: str = "") -> dict[str, Any]:
    """Merge key by key. A number replaces a table; value and guess replace each other, as do column and times."""
    replaced = {other for key in overlay for other in _REPLACES.get(key, ())} if table not in _NAMED_ENTRIES else set()
    merged = {key: value for key, value in base.items() if key not in replaced}
    for key, value in overlay.items():
        quantity = table in ("species", "parameters") or (table, key) == ("reactor", "volume")
        if quantity and isinstance(value, dict) and isinstance(merged.get(key), int | float | str):
            merged[key] = {"value": merged[key]}  # so that Y.drift=0.01 adds to Y = 0.5
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value, key) if both_tables else value
    return merged


def parse_setting(setting: str) -> dict[str, Any]:
    """The overlay of one `KEY=VALUE`, whose value is TOML or else a string."""
    key, equals, text = setting.partition("=")
    try:
        value = _parse(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
    try:
        overlay = tomllib.loads(f"{key} = 0")
    except ValueError:
        overlay = {}
        for part in reversed(key.split(".")):  # TOML wants quotes around a key such as μ; the shell makes that awkward
            overlay = {part.strip(): overlay or 0}
    if not equals or not key.strip() or not overlay:
        raise InputError(f'--set "{setting}": write it as KEY=VALUE, such as species.X.guess=2.')
    table = overlay
    while isinstance(inner := next(iter(table.values())), dict):
        table = inner
    table[next(iter(table))] = value
    return overlay
