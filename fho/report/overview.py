"""One page for many runs: small plots on shared axes, laid out as the plate where the runs are wells."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fho.report import figures, framing
from fho.report.findings import Findings
from fho.report.page import fill
from fho.report.units import column_units, labelled, measurement_units, titled, unknown_label, with_name
from fho.runs.headers import WELL

Outcome = Findings | str  # or the reason why a run has none

_WIDEST = 48  # columns, of a plate with 1536 wells
_POINTS = 60  # of a line in a plot some 100 pixels wide
_VIEWS = 12  # variables to choose from. The reports have the rest
_DIGITS = 4


class Estimate(NamedTuple):
    value: float | None
    sd: float | None
    title: str
    t: float | None = None  # of a maximum


def figures_of(outcome: Outcome) -> dict[str, Estimate]:
    """What runs are compared by: each estimate, and each reaction's greatest specific rate."""
    if isinstance(outcome, str) or not outcome.summary["converged"]:
        return {}
    f, states, units = outcome.formulation, outcome.states, column_units(outcome.formulation)
    found = {
        name: Estimate(
            entry["value"], entry["sd"], titled(labelled(f, name, unknown_label(f, name)), f.quantities[name].unit)
        )
        for name, entry in (outcome.summary["initial"] | outcome.summary["parameters"]).items()
    }
    states = states[states["converged"].astype(bool)] if outcome.summary["online"] and "converged" in states else states
    for reaction in f.reactions:
        column = f"{reaction}_specific"
        if column in states and len(rows := states[np.isfinite(states[column])]):
            row = rows.loc[rows[column].idxmax()]
            kind = "rate" if f.reactions[reaction].regressor.tree == 1 else "specific rate"
            title = titled(f"{labelled(f, reaction)}, greatest {kind}", units[column])
            found[f"{column}_max"] = Estimate(row[column], row.get(f"{column}_sd"), title, row["t"])
    return found


def plate(names: Sequence[str]) -> tuple[list[str], list[int], list[tuple[int, int]]] | None:
    """The plate's rows and columns from the first to the last in use, and each run's place, if the runs are wells.

    The odd run that is none, such as a column of temperatures, goes in a row below.
    """
    letters = [chr(65 + k) for k in range(26)] + [f"A{chr(65 + k)}" for k in range(6)]
    wells = {x: (letters.index(well[1].upper()), int(well[2]) - 1) for x in names if (well := WELL.fullmatch(x))}
    others = [name for name in names if name not in wells]
    if len(set(wells.values())) < len(wells) or len(wells) <= 4 * len(others):
        return None
    (top, left), (bottom, right) = (extreme(list(wells.values()), axis=0).tolist() for extreme in (np.min, np.max))
    # M1 to M7 are vessels: row M exists only on plates so large that nobody would use one row of them.
    if right >= _WIDEST or (top == bottom and top >= 8):
        return None
    places = {name: (i - top, j - left) for name, (i, j) in wells.items()}
    height, width = bottom - top + 1, right - left + 1
    places |= {name: (height + k // width, k % width) for k, name in enumerate(others)}
    return letters[top : bottom + 1], list(range(left + 1, right + 2)), [places[name] for name in names]


def render(outcomes: Mapping[str, Outcome], folders: Sequence[str], warnings: Sequence[str] = ()) -> str:
    found = [x for x in outcomes.values() if not isinstance(x, str)]
    layout, first = plate(list(outcomes)), found[0]
    estimates = [figures_of(outcome) for outcome in outcomes.values()]
    titles = {name: estimate.title for own in estimates for name, estimate in own.items()}
    views = dict(list(_views(first).items())[:_VIEWS])
    notes = [[x] if isinstance(x, str) else x.summary["warnings"] for x in outcomes.values()]
    common = [note for note in first.summary["warnings"] if all(note in x.summary["warnings"] for x in found)]
    runs = [
        {
            "name": name,
            "folder": None if isinstance(outcome, str) else folder,
            "converged": not isinstance(outcome, str) and outcome.summary["converged"],
            "warnings": [note for note in own_notes if note not in common],
            "estimates": {key: figures.numbers([x.value, x.sd]) for key, x in own.items()},
            "curves": [] if isinstance(outcome, str) else [_curve(outcome, *view) for view in views],
        }
        for (name, outcome), folder, own, own_notes in zip(outcomes.items(), folders, estimates, notes, strict=True)
    ]
    return fill(
        "overview.html",
        title=first.formulation.name or "State estimates",
        summary=first.summary,
        warnings=[*warnings, *common],
        runs=runs,
        plate=layout,
        views=list(views.values()),
        titles=titles,
        coloured_by=next((name for name in titles if name.endswith("_specific_max")), next(iter(titles), None)),
        drawn={
            "z": first.formulation.estimator.z,
            "timeUnit": first.formulation.time_unit,
            "runs": [{key: run[key] for key in ("estimates", "curves")} for run in runs],
        },
    )


def _views(findings: Findings) -> dict[tuple[str, bool], str]:
    """The titles of what can be drawn, by its name and whether it is a measurement."""
    f, views = findings.formulation, {}
    units, measured_in = column_units(f), measurement_units(f)
    for name, measurement in f.measurements.items():
        read = measurement.expression.text.strip()
        key = (read, False) if read in f.species else (name, True)
        views[key] = titled(with_name(measurement.label, name) if key[1] else labelled(f, read), measured_in[name])
    specific = {f"{name}_specific": f"{labelled(f, name)}, specific rate" for name in f.reactions}
    for name, title in (
        specific | {x: labelled(f, x) for x in (*f.species, "V", *f.parameters, *f.definitions)}
    ).items():
        if name in findings.states:
            views.setdefault((name, False), titled(title, units.get(name, "")))
    return views


def _curve(findings: Findings, name: str, measured: bool) -> dict[str, Any]:
    """A line with its sd, and the samples that measure it."""
    f, samples = findings.formulation, findings.samples
    direct = [name] if measured else [x for x, m in f.measurements.items() if m.expression.text.strip() == name]
    samples = samples[samples["measurement"].isin(direct)]
    table = findings.states if findings.curves is None else findings.curves
    if measured:
        table = pd.DataFrame({"t": samples["t"], name: samples["fitted"], f"{name}_sd": samples["fitted_sd"]})
    table = table.reindex(columns=["t", name, f"{name}_sd"])
    t, y, sd = table.to_numpy(float).T
    rows = framing.outline(t, [y], _POINTS)
    dots = samples[["t", "value"]].to_numpy(float)
    dots = dots[np.unique(np.linspace(0, len(dots) - 1, min(len(dots), _POINTS)).astype(int))]
    parts = {"t": t[rows], "y": y[rows], "sd": sd[rows], "sampleT": dots[:, 0], "sampleY": dots[:, 1]}
    return {key: figures.numbers(values, _DIGITS) for key, values in parts.items()}
