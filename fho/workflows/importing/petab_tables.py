"""The files of a PEtab problem, version 1 or 2, as rows that know their place."""

import csv
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jsonschema import ValidationError
from petab.v1.yaml import validate_yaml_syntax

from fho.errors import InputError
from fho.workflows.importing.files import read_text
from fho.workflows.importing.model import at

MAX_ROWS = 100_000  # of one table: the largest published problems have a quarter of that
MAX_YAML, MAX_ALIASES = 100_000, 20  # it only lists files


@dataclass(frozen=True)
class Row:
    place: str
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        """Empty where the cell is, or says NaN."""
        cell = self.cells.get(column, "")
        return "" if cell.lower() == "nan" else cell

    def required(self, column: str) -> str:
        if not self.text(column):
            raise InputError(f"{column} is missing. Fill it in.")
        return self.text(column)

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self.text(column):
            return default
        cell = self.required(column)
        try:
            if not math.isnan(number := float(cell)):
                return number
        except ValueError:
            pass
        raise InputError(f'cannot read {column} "{cell[:80]}" as a number. Correct it.')

    def listed(self, column: str) -> list[str]:
        return [part.strip() for part in self.text(column).split(";")] if self.text(column) else []


@dataclass(frozen=True)
class Tables:
    version: int
    model: Path
    rows: dict[str, list[Row]]  # by the kind of table

    def by_id(self, kind: str) -> dict[str, Row]:
        found: dict[str, Row] = {}
        for row in self.rows[kind]:
            with at(row.place):
                if (name := row.required(f"{kind}Id")) in found:
                    raise InputError(f'the {kind} "{name}" is there twice. Keep one.')
            found[name] = row
        return found


def read_tables(path: Path) -> Tables:
    text = read_text(path)
    with at(str(path)):
        index = _index(text)
        if index.get("extensions"):
            raise InputError(f"the extension {', '.join(map(str, index['extensions']))} cannot be carried over.")
        if (version := int(str(index["format_version"])[0])) == 1:
            models = [name for problem in index["problems"] for name in problem["sbml_files"]]
            index = {"parameter_files": index["parameter_file"], **index["problems"][0]} if models else {}
        else:
            for name, model in index["model_files"].items():
                if model["language"] != "sbml":
                    raise InputError(f"the model {name} is in {model['language']}. Export it as SBML.")
            models = [model["location"] for model in index["model_files"].values()]
        if len(models) != 1:
            raise InputError(f"a problem with {len(models)} models cannot be carried over. Give it one.")
        kinds = "parameter", "observable", "condition", "experiment", "measurement", "mapping"
        listed = {kind: index.get(f"{kind}_files") or [] for kind in kinds}
        paths = {kind: [_beside(path, x) for x in ([y] if isinstance(y, str) else y)] for kind, y in listed.items()}
        model = _beside(path, models[0])
    return Tables(version, model, {kind: [row for x in paths[kind] for row in _rows(x)] for kind in kinds})


def _index(text: str) -> dict[str, Any]:
    other = "Give an SBML file, or a PEtab problem's YAML."
    try:
        if len(text) > MAX_YAML or sum(isinstance(x, yaml.AliasToken) for x in yaml.scan(text)) > MAX_ALIASES:
            raise InputError(f"it is too large to be the index of a PEtab problem. {other}")
        if not isinstance(index := yaml.safe_load(text), dict) or "format_version" not in index:
            raise InputError(f"it is neither XML nor YAML with a format_version. {other}")
        if str(index["format_version"]).split(".")[0] not in ("1", "2"):
            raise InputError(f"format_version {str(index['format_version'])[:20]} is not PEtab 1 or 2.")
        validate_yaml_syntax(index)
    except yaml.YAMLError as error:
        raise InputError(f"it is not valid YAML: {' '.join(str(error).split())[:200]}. {other}") from None
    except ValidationError as error:
        raise InputError(f"it is no valid PEtab problem: at {error.json_path}, {error.message[:200]}.") from None
    return index


def _beside(index: Path, name: str) -> Path:
    if "://" in name:
        raise InputError(f"{name[:200]} is an address, and nothing is fetched. Put the file beside the YAML.")
    return index.parent / name


def _rows(path: Path) -> list[Row]:
    reader, rows = csv.reader(io.StringIO(read_text(path), newline=None), delimiter="\t"), list[Row]()
    try:
        header = [name.strip() for name in next(reader, [])]
        for name in (x for k, x in enumerate(header) if x and x in header[:k]):
            raise InputError(f'{path}: the column "{name}" is there twice. Keep one.')
        for line in reader:
            cells, place = [cell.strip() for cell in line], f"{path}, row {reader.line_num}"
            if any(cells[len(header) :]):
                raise InputError(f"{place}: it has more cells than the header. Check its tabs.")
            if len(rows) == MAX_ROWS:
                raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows for a PEtab table.")
            rows += [Row(place, dict(zip(header, cells, strict=False)))] if any(cells) else []
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: cannot read it as a table ({error}).") from None
    return rows
