"""The live page: a fixed shell, and the JSON that its script fills it from."""

import json
import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from fho.report.estimate import unknowns
from fho.report.figures import Figure, Trace
from fho.report.findings import Findings
from fho.report.page import fill, number
from fho.report.panels import Panels, legend, sections
from fho.report.units import column_units, labelled, measurement_units, with_name

FORECAST, FORECAST_BAND = "#7a4bb3", "rgba(122,75,179,0.13)"
TILE_DIGITS = 5  # at most, counted from the first digit of the most that a quantity has been


@cache
def page() -> str:
    return fill("live.html", title="fho monitor")


def view(findings: Findings | None, forecast: pd.DataFrame | None) -> str:
    """Plots and tables as strict JSON. All text in it is plain, except in the figures, where it is escaped."""
    if findings is None:
        return "null"
    found = sections(findings)
    if forecast is not None:
        ahead = Panels(replace(findings, states=forecast, samples=findings.samples.iloc[:0]))
        expected = {panel["title"]: panel["figure"] for panel in ahead.states()}
        for panel in found[0]["panels"][: len(expected)]:
            _extend(panel["figure"], expected[panel["title"]])
    confidence = f"{100 * findings.formulation.estimator.confidence:g} %"
    words = {"band": f"{confidence} band", "held out": "held-out sample", "waiting": "waiting for samples"}
    kinds = legend(found) + ["forecast"] * (forecast is not None)
    content = {
        "title": findings.formulation.name,
        "now": _now(findings),
        "key": [(kind.replace(" ", "-"), words.get(kind, kind)) for kind in kinds],
        "sections": found,
        "unknowns": [_unknown(row) for row in unknowns(findings)],
        "sensors": _sensors(findings),
    }
    return json.dumps(content, allow_nan=False, separators=(",", ":"))


def _extend(figure: Figure, ahead: Figure) -> None:
    """Add the forecast. Its band may grow without bound, and must not flatten what has been."""
    *bands, line = ahead["data"]
    layout = figure["layout"]
    shown = np.r_[layout["yaxis"].get("range") or _values(figure["data"]), _values([line])]
    if len(shown) and (span := np.ptp(shown)):
        shown = np.r_[shown, np.clip(_values(bands), shown.min() - span / 2, shown.max() + span / 2)]
        layout["yaxis"]["range"] = [shown.min() - 0.05 * span, shown.max() + 0.05 * span]
    figure["data"] += [band | {"name": "forecast band", "fillcolor": FORECAST_BAND} for band in bands]
    figure["data"].append(line | {"name": "forecast", "line": {"color": FORECAST, "width": 2, "dash": "dot"}})
    layout |= {key: ahead["layout"][key] for key in ("xaxis", "xaxis2", "annotations") if key in ahead["layout"]}


def _values(traces: list[Trace]) -> np.ndarray:
    return np.array([y for trace in traces for y in trace["y"] if y is not None], dtype=float)


def _now(findings: Findings) -> list[tuple[str, str, str]]:
    """The name, value and remark of each state in the latest row."""
    row, units = findings.states.iloc[-1], column_units(findings.formulation)

    def tile(name: str) -> tuple[str, str, str]:
        sd, size = row.get(f"{name}_sd", 0.0), findings.states[name].abs().max()
        value, doubt = rounded(row[name], sd, size)
        doubt = f"sd {doubt}" if doubt else "" if np.isfinite(sd) else "undetermined"
        return labelled(findings.formulation, name), value, " · ".join(filter(None, [units[name], doubt]))

    return [tile(name) for name in (*findings.formulation.species, "V") if name in row]


def rounded(value: float, sd: float, size: float) -> tuple[str, str]:
    """A value and its sd, both to the second digit of the sd.

    `size` is the most that the quantity has been. A substrate that is used up has a tiny value with a tiny sd, and
    reads as 0.000, not as 2.233e-05.
    """
    size = max(abs(value), size if math.isfinite(size) else 0.0)
    if not math.isfinite(value) or not (size or 0 < sd < math.inf):
        return number(value), ""
    stated = 0 < sd < math.inf
    size = max(size, sd) if stated else size
    first = math.floor(math.log10(size))
    last = max(math.floor(math.log10(sd)) - 1, first - TILE_DIGITS + 1) if stated else first - TILE_DIGITS + 2
    power = 0 if -3 <= first <= 5 else first

    def text(x: float) -> str:
        digits = f"{round(x / 10.0**last) * 10.0 ** (last - power):.{max(power - last, 0)}f}"
        return f"{digits}e{power}" if power else digits

    return text(value), "" if not stated else text(sd) if sd >= 10.0**last else f"< {text(10.0**last)}"


def _unknown(row: dict[str, Any]) -> list[str]:
    value, lower, upper = (number(row[key], row["digits"]) for key in ("value", "lower", "upper"))
    interval = "undetermined" if row["sd"] is None else f"{lower} to {upper}"
    return [with_name(row["label"], row["name"]), value, number(row["sd"], 2), interval, row["unit"]]


def _sensors(findings: Findings) -> list[list[str]]:
    """Each measurement's count of samples, and its last one."""
    f, now = findings.formulation, findings.states["t"].iloc[-1]
    last = findings.samples.drop_duplicates("measurement", keep="last").set_index("measurement")
    units, rows = measurement_units(f), []
    for name, score in findings.summary["measurements"].items():
        cells = ["–", "none yet"]
        if name in last.index:
            t, value = last.loc[name, ["t", "value"]]
            cells = [f"{number(value)} {units[name]}", f"{number(now - t, 3)} {f.time_unit}"]
        title = with_name(f.measurements[name].label, name) + " (held out)" * score["held_out"]
        rows.append([title, f"{score['samples']:,}", *cells])
    return rows
