"""The runs' tables as one formulation with `[runs.NAME]` overlays, and the text of its files."""

import csv
import io
import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomlkit

from fho.workflows.importing.translation import RUN_COLUMN, TIME_COLUMN, Sample, Tables

WIDTH = 120
_ORDER = ("species", "parameters", "definitions", "reactions", "exchange", "inputs", "events", "steady", "noise")
_SECTIONS = ("reactions", "inputs", "events", "measurements", "steady")  # each entry has a table of its own
_NEUTRAL = {"sd": 0.0, "relative_sd": 0.0, "sds_add": False, "sd_column": "", "noise": "", "label": ""}
_REMARKS = {
    "exchange": "Rate rules, and the dilution in a compartment that grows.",
    "steady": "Before t = 0 the species set out `from` these values, settle `under` these, and `then` are changed.",
    "noise": "Sizes that the measurements' sds are made of.",
    "estimator": 'As in PEtab, sizes are estimated with the parameters. "marginal" allows for what the fit uses up.',
}


def combined(runs: Mapping[str, Tables]) -> Tables:
    """What most runs have, with what each has otherwise under `runs`. An overlay can add an entry, but remove none."""
    every, base = list(runs.values()), dict[str, Any]()
    for table in (*_ORDER, "measurements"):
        among = [x for x in every if not x["steady"]] or every if table == "species" else every
        entries = _usual([x[table] for x in among])
        if table == "events":
            entries = {name: x for name, x in entries.items() if all(run[table].get(name) == x for run in every)}
        elif table == "steady":
            shared = {
                key: {name: x for name, x in part.items() if all(name in run[table].get(key, ()) for run in every)}
                for key, part in entries.items()
            }
            entries = {key: part for key, part in shared.items() if part}
        base[table] = entries
    overlays = {name: overlay for name, tables in runs.items() if (overlay := _difference(tables, base))}
    base["measurements"] = {
        name: {key: value for key, value in entry.items() if key not in _NEUTRAL or value != _NEUTRAL[key]}
        for name, entry in base["measurements"].items()
    }
    return {table: entries for table, entries in (base | {"runs": overlays}).items() if entries}


def _usual(values: Sequence[Any]) -> Any:
    if isinstance(values[0], dict):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: _usual([value[key] for value in values if key in value]) for key in keys}
    commonest = Counter(map(repr, values)).most_common(1)[0][0]
    return next(value for value in values if repr(value) == commonest)


def _difference(own: Tables, base: Tables) -> Tables:
    found: Tables = {}
    for key, value in own.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            found |= {key: inner} if (inner := _difference(value, base[key])) else {}
        elif value != base.get(key):
            found[key] = value
    return found


def comment(paragraphs: Sequence[str]) -> list[str]:
    printable = ("".join(c if c.isprintable() else " " for c in paragraph) for paragraph in paragraphs)
    return [f"# {line}".rstrip() for paragraph in printable for line in textwrap.wrap(paragraph, WIDTH - 2) or [""]]


def toml_lines(content: Tables) -> Iterator[str]:
    yield from (f"{key} = {_value(value)}" for key, value in content.items() if not isinstance(value, dict))
    for table, entries in ((key, value) for key, value in content.items() if isinstance(value, dict)):
        yield ""
        yield from comment([_REMARKS[table]] if table in _REMARKS else [])
        if table not in (*_SECTIONS, "runs"):
            yield f"[{table}]"
            yield from (f"{_key(name)} = {_value(_bare(entry))}" for name, entry in entries.items())
            continue
        for k, (name, entry) in enumerate(entries.items()):
            yield from [""] * bool(k)
            yield f"[{table}.{_key(name)}]"
            pairs = _dotted(entry) if table == "runs" else ((_key(key), value) for key, value in entry.items())
            yield from (f"{key} = {_value(value)}" for key, value in pairs)


def _bare(entry: Any) -> Any:
    return entry["value"] if isinstance(entry, dict) and entry.keys() == {"value"} else entry


def _dotted(table: Tables) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{_key(key)}.{inner}", leaf) for inner, leaf in _dotted(value))
        else:
            yield _key(key), value


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(inner)}' for key, inner in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return _number(value)
    return tomlkit.item(
        "".join(c if c.isprintable() else " " for c in value) if isinstance(value, str) else value
    ).as_string()


def _number(value: float) -> str:
    return repr(value + 0.0).removesuffix(".0")


def csv_text(samples: Sequence[Sample]) -> str:
    """A row for each run and time, and further ones for replicates."""
    rows: dict[tuple[str, float], list[dict[str, float]]] = {}
    filled = Counter[tuple[str, float, str]]()
    for run, t, cells in samples:
        same, key = rows.setdefault((run, t), []), (run, t, next(iter(cells)))
        same += [{}] * (filled[key] == len(same))
        same[filled[key]] |= cells
        filled[key] += 1
    columns = list(dict.fromkeys(column for _, _, cells in samples for column in cells))
    order = {run: k for k, run in enumerate(dict.fromkeys(run for run, _ in rows))}
    writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
    writer.writerow([RUN_COLUMN, TIME_COLUMN, *columns])
    for run, t in sorted(rows, key=lambda key: (order[key[0]], key[1])):
        writer.writerows([run, _number(t), *(_number(x[c]) if c in x else "" for c in columns)] for x in rows[run, t])
    return buffer.getvalue()
