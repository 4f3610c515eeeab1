"""calibrated.toml: the formulation with what a calibration has learnt as its guesses and priors."""

import textwrap
import tomllib
from collections.abc import Mapping, MutableMapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from fho.horizon.verdict import is_misfit
from fho.process.correlations import pair_of
from fho.process.formulation import Formulation
from fho.process.sizes import as_overlay, automatic

Entry = Mapping[str, Any]  # of summary.json: value and sd
NARROWEST = 1e-9  # the least eigenvalue that a matrix of correlations is written with


def calibrated(formulation: Formulation, summary: Mapping[str, Any], correlation: pd.DataFrame | None) -> Formulation:
    """A parameter without an sd, being on a bound or undetermined, keeps the prior that it had, or none."""
    shared, runs = summary["parameters"], [run["parameters"] for run in summary["runs"].values()]
    learnt = {name: {"guess": entry["value"], "sd": entry["sd"]} for name, entry in shared.items()}
    for name, parameter in formulation.parameters.items():
        if parameter.per_run and parameter.estimated and (entries := [run[name] for run in runs if name in run]):
            learnt[name] = _next_run(entries)
    for name, entry in learnt.items():
        quantity, sd = formulation.parameters[name], entry.pop("sd")
        digits = 6 + (max(int(np.log10(abs(entry["guess"]) / sd)), 0) if sd and entry["guess"] else 0)
        entry["guess"] = min(max(float(f"{entry['guess']:.{digits}g}"), quantity.min), quantity.max)
        entry |= {"sd": float(f"{sd:.6g}")} if sd else {}
    stated_sizes = [*automatic(formulation), *(f"noise.{name}.value" for name in formulation.noise)]
    sizes = {key: float(f"{size:.4g}") for key, size in summary["errors"].items() if key in stated_sizes}
    content = formulation.overlaid({"parameters": learnt}, as_overlay(sizes)).content
    stated = content.pop("correlations", {})
    kept = {name for name, quantity in formulation.quantities.items() if quantity.estimated} - learnt.keys()
    pairs = {key: value for key, value in stated.items() if kept.issuperset(pair_of(key))}
    if correlation is not None:
        determined = [name for name, entry in shared.items() if entry["sd"]]
        pairs |= correlation_table(correlation.loc[determined, determined])
    return Formulation.load(content | ({"correlations": pairs} if pairs else {}))


def correlation_table(correlation: pd.DataFrame) -> dict[str, float]:
    """Rounded as far as leaves the narrowest combination its width, since that is what a correlation is there for."""
    names, matrix = list(correlation.index), correlation.to_numpy()
    if len(names) < 2:
        return {}
    narrowest = max(float(np.linalg.eigvalsh(matrix)[0]), NARROWEST)
    matrix = (matrix * (1 - NARROWEST)).round(int(np.ceil(np.log10(len(names) / narrowest))) + 2)
    return {
        f"{names[i]}, {names[j]}": float(matrix[i, j]) for i, j in combinations(range(len(names)), 2) if matrix[i, j]
    }


def misfits(summary: Mapping[str, Any]) -> list[str]:
    return [f"WARNING: {warning}" for warning in summary["warnings"] if is_misfit(warning)]


def _next_run(entries: Sequence[Entry]) -> dict[str, float | None]:
    """The mean over the runs that determine it, with the sd of a further run about it. One run gives no sd."""
    entries = [entry for entry in entries if entry["sd"] is not None] or entries
    values, sds = [entry["value"] for entry in entries], [entry["sd"] for entry in entries]
    if len(values) < 2 or None in sds:
        return {"guess": float(np.mean(values)), "sd": None}
    # The scatter includes each fit's own error, and a few runs may scatter less than that by chance.
    variance = max(float(np.var(values, ddof=1)), float(np.mean(np.square(sds))))
    return {"guess": float(np.mean(values)), "sd": float(np.sqrt(variance * (1 + 1 / len(values))))}


def toml_text(content: dict[str, Any], original: str, header: Sequence[str] = ()) -> str:
    """`content` as TOML, in the layout and with the comments of the file at `original` if there is one.

    The paragraphs of `header` come first, as comments.
    """
    printable = ("".join(c if c.isprintable() else " " for c in paragraph) for paragraph in header)
    lines = [f"# {line}\n" for paragraph in printable for line in textwrap.wrap(paragraph, 118)]
    return "".join([*lines, "\n" * bool(lines), _laid_out(content, original)])


def _laid_out(content: dict[str, Any], original: str) -> str:
    try:
        document = tomlkit.parse(Path(original).read_text(encoding="utf-8-sig"))
        _match(document, content)
        if tomllib.loads(text := tomlkit.dumps(document)) == content:
            return text
    except (OSError, ValueError, TOMLKitError):
        pass
    return tomlkit.dumps(content)


def _match(table: MutableMapping[str, Any], content: Mapping[str, Any], nested: bool = False) -> None:
    """A table that is new below the top is written inline, as a header would cut a run of dotted keys in two."""
    for key in table.keys() - content.keys():
        del table[key]
    for key, value in content.items():
        if isinstance(value, dict) and isinstance(old := table.get(key), MutableMapping):
            if isinstance(old, InlineTable) and old.keys() != value.keys():
                table[key] = tomlkit.value(_inline(value))
            else:
                _match(old, value, nested=True)
        elif table.get(key) != value:
            inline = isinstance(value, dict) and (nested or key in table)
            table[key] = tomlkit.value(_inline(value)) if inline else value


def _inline(value: Any) -> str:
    if not isinstance(value, dict):
        return tomlkit.item(value).as_string()
    return f"{{ {', '.join(f'{tomlkit.key(key).as_string()} = {_inline(x)}' for key, x in value.items())} }}"
