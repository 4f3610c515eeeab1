"""The report of one estimate, and its overview as a Plotly figure."""

import math
from typing import TYPE_CHECKING, Any

from fho.report import assumptions, figures
from fho.report.clock import clock_at, spelt
from fho.report.findings import Findings
from fho.report.page import environment, fill
from fho.report.panels import Panels, correlations, legend, sections
from fho.report.units import label_of, measurement_units, unknown_label, with_name

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


def render(findings: Findings, among: tuple[str, str] | None = None) -> str:
    """report.html. For one of many runs, `among` has the addresses of their plotting library and their overview."""
    library, all_runs = among or (None, None)
    f, found = findings.formulation, sections(findings)
    return fill(
        "estimate.html",
        title=f.name or "State estimate",
        run=findings.run,
        library=library,
        all_runs=all_runs,
        summary=findings.summary,
        confidence=confidence_label(findings),
        sections=found,
        legend=legend(found),
        unknowns=unknowns(findings),
        correlations=correlations(findings),
        scores=scores(findings),
        clock=findings.start and spelt(clock_at(findings.start, 0.0, f)),
        **rests_on(findings),
    )


def rests_on(findings: Findings) -> dict[str, Any]:
    """What the macros `assumed` and `made_from` of parts.html show."""
    f, made_from = findings.formulation, findings.summary.get("made_from")
    return {
        "assumed": {"fixed": assumptions.fixed(f), "feeds": assumptions.feeds(f)},
        "made_from": made_from and made_from | {"toml": assumptions.as_toml(made_from["formulation"])},
    }


def in_notebook(findings: Findings) -> str:
    """The verdict, the warnings and the tables, as a piece of HTML with no script."""
    content = {"unknowns": unknowns(findings), "scores": scores(findings), "confidence": confidence_label(findings)}
    return environment().get_template("notebook.html").render(findings=findings, summary=findings.summary, **content)


def scores(findings: Findings) -> list[dict[str, Any]]:
    """A row for each measurement: its summary entry, with `name`, `title` and `unit`."""
    f, units = findings.formulation, measurement_units(findings.formulation)
    return [
        {"name": name, "title": with_name(f.measurements[name].label, name), "unit": units[name]} | entry
        for name, entry in findings.summary["measurements"].items()
    ]


def unknowns(findings: Findings) -> list[dict[str, Any]]:
    """A row for each estimated initial value and parameter: its summary entry, with its names, unit and guess."""
    quantities, summary = findings.formulation.quantities, findings.summary
    return [
        {
            "name": unknown_label(findings.formulation, name),
            "label": label_of(findings.formulation, name),
            "unit": quantities[name].unit,
            "guess": quantities[name].guess,
            "digits": _digits(entry),
            **entry,
        }
        for name, entry in (summary["initial"] | summary["parameters"]).items()
    ]


def _digits(entry: dict[str, float | None]) -> int:
    """Enough for the ends of a narrow interval to differ."""
    value, sd = entry["value"], entry["sd"]
    return min(max(math.ceil(math.log10(abs(value)) - math.log10(sd)) + 2, 4), 10) if value and sd else 4


def confidence_label(findings: Findings) -> str:
    return f"{100 * findings.formulation.estimator.confidence:g} %"


def overview(findings: Findings) -> "Figure":
    """The states and the other measurements, with their bands and samples."""
    from plotly.graph_objects import Figure

    draw = Panels(findings)
    drawn = [panel["figure"] for panel in draw.states() + draw.measurements()]
    columns = 1 if len(drawn) == 1 else 2 if len(drawn) <= 4 else 3
    rows = math.ceil(len(drawn) / columns)
    verdict = "" if findings.summary["converged"] else " (NOT converged)"
    layout: dict[str, Any] = {
        "title": {"text": figures.label(f"{findings.run}: {findings.summary['method']}{verdict}")},
        "grid": {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.2, "ygap": 0.28},
        "height": 160 + 260 * rows,
        "font": figures.FONT,
        "template": "none",
        "shapes": [],
    }
    traces, listed = [], set()
    for k, part in enumerate(drawn, start=1):
        x, y = (f"{letter}{k if k > 1 else ''}" for letter in "xy")
        layout[f"xaxis{k}"] = part["layout"]["xaxis"] | ({"matches": "x"} if k > 1 else {})
        layout[f"yaxis{k}"] = part["layout"]["yaxis"]
        for kind, item in [(item["name"], item) for item in (*part["data"], *part["layout"]["shapes"])]:
            name = f"{confidence_label(findings)} band" if kind == "band" else kind
            item |= {"name": name, "legendgroup": kind, "showlegend": kind not in listed}
            listed.add(kind)
        traces += [trace | {"xaxis": x, "yaxis": y} for trace in part["data"]]
        layout["shapes"] += [shape | {"xref": x, "yref": f"{y} domain"} for shape in part["layout"]["shapes"]]
    return Figure(traces, layout)
