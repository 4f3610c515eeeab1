"""The report of a calibration. Each run has a report of its own beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fho.nlp.profile import Profile
from fho.process.formulation import Formulation
from fho.report import figures
from fho.report.estimate import confidence_label, rests_on, scores, unknowns
from fho.report.findings import Findings
from fho.report.page import fill
from fho.report.panels import correlations
from fho.report.units import shown_name, titled


def render(
    formulation: Formulation, summary: dict[str, Any], correlation: pd.DataFrame | None, profiles: Mapping[str, Profile]
) -> str:
    findings = Findings(formulation, "calibration", pd.DataFrame(), summary, pd.DataFrame(), correlation)
    limit = formulation.estimator.z**2 / 2
    panels = [
        _profile(
            shown_name(formulation, name),
            formulation.parameters[name].unit,
            profile,
            summary["parameters"][name],
            limit,
        )
        for name, profile in profiles.items()
        if profile.rises
    ]
    note = "The cost with one parameter fixed and the others refitted. Dashed: what the sd implies. Dotted: the limit."
    own = {x: f"{x}(0)" for run in summary["runs"].values() for x in run["initial"]}
    own |= {x: x for run in summary["runs"].values() for x in run["parameters"]}
    return fill(
        "calibrate.html",
        title=formulation.name or "Calibration",
        summary=summary,
        confidence=confidence_label(findings),
        unknowns=unknowns(findings),
        correlations=correlations(findings),
        profiles={"id": "profiles", "title": "Profile likelihoods", "note": note, "panels": panels},
        own=own,
        scores=scores(findings),
        **rests_on(findings),
    )


def _profile(name: str, unit: str, profile: Profile, entry: Mapping[str, Any], limit: float) -> dict[str, Any]:
    values, rises = np.array(list(profile.rises.items())).T
    traces = [figures.line(values[[0, -1]], np.full(2, limit), "limit", figures.RED, dash="dot")]
    if entry["sd"]:
        grid = np.linspace(values[0], values[-1], 101)
        implied = ((grid - entry["value"]) / entry["sd"]) ** 2 / 2
        traces.append(figures.line(grid, implied, "from the sd", figures.GREY, dash="dash"))
    traces.append(figures.line(values, rises, "profile") | {"mode": "lines+markers"})
    for trace in traces:
        trace["hovertemplate"] = "%{y:.3g} at %{x:.5g}"
    axes = figures.axis(titled(name, unit)), figures.axis("rise in cost", range=[-0.1, 2 * limit])
    return {"title": name, "note": "", "figure": figures.figure(traces, *axes)}
