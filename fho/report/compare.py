"""The report of a comparison: the ranking, the methods' trajectories overlaid, and the spread of their errors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fho.report import figures, framing
from fho.report.page import fill
from fho.report.panels import OFF_AXIS, Panel, Section, sample_marks
from fho.report.study import Study, Trajectories
from fho.report.units import column_units, label_of, measurement_units, titled, with_name

COLOURS = ("#1667b1", "#1b9e77", "#c4262e", "#8a55c0", "#b8900a", "#3fb2e0", "#e377c2")
DASHES = ("solid", "dot", "dash")
DOTS = 12  # runs, up to which each is a dot; beyond it they make a box
LISTED_FAILURES = 20


class Look(NamedTuple):
    colour: str
    dash: str


def render(study: Study) -> str:
    """report.html."""
    f, methods = study.formulation, study.ranking["method"]
    looks = {name: Look(COLOURS[k % len(COLOURS)], DASHES[k // len(COLOURS) % 3]) for k, name in enumerate(methods)}
    units = column_units(f) if study.simulated else measurement_units(f)
    variables = list(dict.fromkeys([*study.ranked_on, *study.scores["variable"].unique()]))
    medians = study.scores.groupby(["method", "variable"])["rmse"].median()
    return fill(
        "compare.html",
        title=f.name or "Comparison of methods",
        study=study,
        basis=basis(study),
        confidence=f"{100 * f.estimator.confidence:g} %",
        ranking=study.ranking.astype(object).where(study.ranking.notna(), None).to_dict("records"),
        medians={titled(name, units.get(name, "")): medians[:, name].to_dict() for name in study.ranked_on[:4]},
        looks=looks,
        trajectories=_overlays(study, variables, units, looks),
        spread=_spreads(study, variables, units, looks),
        failures=failure_lines(study),
    )


def basis(study: Study) -> str:
    """What the ranking rests on, in a sentence."""
    runs = int(study.ranking["runs"].max())
    against = "the simulated truth" if study.simulated else "held-out samples"
    over = f", as the median over {runs} {'noise draws' if study.simulated else 'runs'}" if runs > 1 else ""
    parted = bool((study.ranking.groupby(study.ranking["score"].round(6))["rank"].nunique() > 1).any())
    return (
        f"The score is the relative RMSE of the {'on-line' if study.online else 'off-line'} estimates of "
        f"{', '.join(study.ranked_on) or 'no variable'} against {against}{over}. Lower is better. "
        "Methods that the study cannot tell apart share a rank."
        + " Of those with the same score, one ranks lower if its rates or other species are worse."
        * parted
    )


def failure_lines(study: Study) -> list[str]:
    """A line for each method and reason."""
    groups = list(study.failures.groupby(["method", "reason"], sort=False)["run"])
    lines = [
        f"{method} failed on {', '.join(runs[:3])}{f' and {len(runs) - 3} more' * (len(runs) > 3)}: {reason}"
        for (method, reason), runs in groups[:LISTED_FAILURES]
    ]
    return lines + ["The other failures are in failures.csv."] * (len(groups) > LISTED_FAILURES)


def _overlays(study: Study, variables: list[str], units: dict[str, str], looks: dict[str, Look]) -> Section:
    runs = [run for run in study.scores["run"].unique() if run in study.trajectories]
    panels = [
        _overlay(
            study,
            study.trajectories[run][name],
            with_name(label, name) + f" in {run}" * (not study.simulated),
            titled(label or name, units.get(name, "")),
            looks,
        )
        for name, label in ((name, _label(study, name)) for name in variables)
        for run in runs
    ]
    partial = len(runs) < study.ranking["runs"].max()
    note = f"Drawn for {', '.join(runs)} only. The scores cover every run." if partial else ""
    return Section(id="trajectories", title="Trajectories", note=note, panels=panels)


def _label(study: Study, name: str) -> str:
    f = study.formulation
    if study.simulated:
        return label_of(f, name)
    return f.measurements[name].label or label_of(f, f.measurements[name].expression.text.strip())


def _overlay(study: Study, drawn: Trajectories, title: str, quantity: str, looks: dict[str, Look]) -> Panel:
    curves = {name: drawn.estimates[name] for name in reversed(looks) if name in drawn.estimates}  # the best on top
    traces = [
        figures.line(*xy, name, looks[name].colour, dash=looks[name].dash, width=1.6) for name, xy in curves.items()
    ]
    t, reference = drawn.reference
    if study.simulated:
        traces.append(figures.line(t, reference, "truth", figures.INK, dash="dash"))
    else:
        traces.append(sample_marks(t, reference, "held out", framing.POINTS))
    view = framing.view_around(reference, [y for _, y in curves.values()])
    yaxis = figures.axis(quantity, **({"range": view} if view else {}))
    figure = figures.figure(traces, figures.axis(f"time ({study.formulation.time_unit})"), yaxis, height=300)
    return Panel(title=title, note=OFF_AXIS if view else "", figure=figure)


def _spreads(study: Study, variables: list[str], units: dict[str, str], looks: dict[str, Look]) -> Section:
    scores = dict(list(study.scores.groupby("variable")))
    panels = [
        _spread(scores[name], with_name(_label(study, name), name), units.get(name, ""), looks) for name in variables
    ]
    note = "The RMSE in each run."
    if study.ranking["runs"].max() > DOTS:
        note += " A box holds the middle half of the runs and marks the median; its whiskers reach the extremes."
    return Section(id="spread", title="Spread of the errors", note=f"{note} Failed runs are left out.", panels=panels)


def _spread(scores: pd.DataFrame, name: str, unit: str, looks: dict[str, Look]) -> Panel:
    scores = scores[np.isfinite(scores["rmse"])]
    by_method = dict(list(scores.groupby("method")))
    traces = [_errors(by_method[x], row, x, look) for row, (x, look) in enumerate(looks.items()) if x in by_method]
    errors = scores["rmse"]
    wide = errors.min() > 0 and errors.max() > 30 * errors.min()
    scale: dict[str, Any] = {"type": "log", "dtick": 1} if wide else {"rangemode": "tozero"}
    rows = {"tickvals": list(range(len(looks))), "ticktext": [figures.label(x) for x in looks]}
    axes = figures.axis(titled("RMSE", unit), **scale), figures.axis("", range=[len(looks) - 0.5, -0.5], **rows)
    return Panel(title=name, note="", figure=figures.figure(traces, *axes, height=max(130, 70 + 26 * len(looks))))


def _errors(scores: pd.DataFrame, row: int, method: str, look: Look) -> figures.Trace:
    named = {"name": figures.label(method), "marker": {"color": look.colour, "size": 8, "opacity": 0.75}}
    if len(scores) <= DOTS:
        runs = {"text": [figures.label(run) for run in scores["run"]], "hovertemplate": "%{x:.4g} in %{text}"}
        points = {"x": figures.numbers(scores["rmse"]), "y": [row] * len(scores)}
        return {"type": "scatter", "mode": "markers", **points, **runs, **named}
    quartiles = figures.numbers(np.quantile(scores["rmse"], [0, 0.25, 0.5, 0.75, 1]))
    box = {key: [x] for key, x in zip(("lowerfence", "q1", "median", "q3", "upperfence"), quartiles, strict=True)}
    return {"type": "box", "orientation": "h", "y": [row], "width": 0.6, "hoverinfo": "x", **box, **named}
