"""The report of a tuning: what was learnt, and each run before and after."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fho.process.formulation import Formulation
from fho.report import figures
from fho.report.page import fill
from fho.report.units import measurement_units, titled

BEYOND = 0.3  # of the range that a plot must hold: how far a plot follows a band, or a wild untuned estimate


def render(
    formulation: Formulation, summary: dict[str, Any], samples: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]]
) -> str:
    sections = []
    for k, (run, pair) in enumerate(samples.items()):
        panels = []
        for name in summary["held_out"]:
            own = [table[table["measurement"] == name] for table in pair]
            for stage, table in zip(("before", "after"), own, strict=True) if len(own[0]) else ():
                entry = (summary["runs"][run][stage] or {}).get(name)
                figure = _figure(formulation, name, table, _reach(own, formulation.estimator.z))
                panels.append({"title": f"{name} {stage} tuning", "note": _note(entry), "figure": figure})
        sections.append({"id": f"run-{k}", "title": run, "note": "", "panels": panels})
    return fill(
        "tune.html",
        title=formulation.name or "Tuning",
        summary=summary,
        confidence=f"{100 * formulation.estimator.confidence:g} %",
        units=measurement_units(formulation),
        sections=sections,
    )


def _note(entry: Mapping[str, Any] | None) -> str:
    if not entry or entry["rmse"] is None:
        return ""
    return f"RMSE {entry['rmse']:.2g}. The band holds {100 * entry['coverage']:.0f} % of {entry['samples']} assays."


def _reach(tables: list[pd.DataFrame], z: float) -> list[float]:
    """One range for both plots of a pair. It holds the assays and the tuned estimate."""
    both = pd.concat(tables)
    held = np.r_[both["value"], tables[-1]["fitted"]]
    low, high = held[np.isfinite(held)].min(), held[np.isfinite(held)].max()
    span = (high - low) or abs(high) or 1.0
    edges = np.r_[both["fitted"] - z * both["fitted_sd"], both["fitted"] + z * both["fitted_sd"], low, high]
    edges = np.clip(edges[np.isfinite(edges)], low - BEYOND * span, high + BEYOND * span)
    return [float(edges.min() - span / 20), float(edges.max() + span / 20)]


def _figure(formulation: Formulation, name: str, table: pd.DataFrame, reach: list[float]) -> figures.Figure:
    t, fitted, half = table["t"].to_numpy(), table["fitted"].to_numpy(), formulation.estimator.z * table["fitted_sd"]
    assays = table[table["value"].notna()]
    noise = {"array": figures.numbers(formulation.estimator.z * assays["noise"]), "thickness": 1, "width": 0}
    points = figures.markers(assays["t"], assays["value"], "held out", color=figures.ORANGE, symbol="diamond", size=7)
    traces = [
        figures.band(t, fitted - half.to_numpy(), fitted + half.to_numpy(), "band"),
        figures.line(t, fitted, "estimate"),
        points | {"error_y": noise | {"color": figures.ORANGE}},
    ]
    unit = measurement_units(formulation)[name]
    axes = figures.axis(titled("t", formulation.time_unit)), figures.axis(titled(name, unit), range=reach)
    return figures.figure(traces, *axes)
