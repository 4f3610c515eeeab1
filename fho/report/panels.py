"""The plots of one estimate. Each is a `Panel`: plain data, which a page embeds or a server sends as JSON."""

from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from fho.process.names import sensor_states
from fho.report import figures, framing
from fho.report.clock import clock_axis
from fho.report.figures import BLUE, INK, ORANGE, RED, Figure, Trace
from fho.report.findings import Findings
from fho.report.operations import Operation, operations
from fho.report.units import column_units, labelled, measurement_units, shown_name, titled, unknown_label, with_name

MARKS: dict[str, dict[str, Any]] = {
    "sample": {"symbol": "circle", "color": INK, "size": 6},
    "held out": {"symbol": "diamond", "color": ORANGE, "size": 9, "line": {"color": "white", "width": 1}},
    "outlier": {"symbol": "circle-open", "color": RED, "size": 11, "line": {"width": 2}},
    "failed step": {"symbol": "x", "color": RED, "size": 8},
}
SHADES = {"undetermined": "rgba(107,119,133,0.18)", "waiting": "rgba(240,190,40,0.22)"}
CROWDED = 150  # samples, beyond which they are drawn small
CORRELATED = 30  # unknowns in the map of correlations, at most
OFF_AXIS = "Part lies off the axis: double-click to see all."
_FLAGS = ("t", "delta", "iterations", "converged", "waiting")


class Panel(TypedDict):
    title: str  # plain text, as is the note
    note: str
    figure: Figure


class Section(TypedDict):
    id: str
    title: str
    note: str
    panels: list[Panel]


def sections(findings: Findings) -> list[Section]:
    """Every plot over time, under its heading. A section with nothing to show is left out."""
    draw = Panels(findings)
    residuals = "(sample − estimate) ÷ the sd of the reading. With the right model and noise, 95 % lie within ±2."
    found = [
        ("states", "States and measurements", "", draw.states() + draw.measurements()),
        ("course", "Parameters over time" if not draw.online else "Convergence", "", draw.course()),
        ("rates", "Rates", "", draw.rates()),
        ("others", "Other quantities", "", draw.others()),
        (
            "operations",
            "Feeds and inputs",
            "As the estimator took them.",
            list(map(draw.operation, operations(findings))),
        ),
        ("biases", "Errors of the sensors", "The slowly varying part, which was estimated.", draw.biases()),
        ("residuals", "Residuals", residuals, draw.residuals()),
    ]
    return [Section(id=key, title=title, note=note, panels=panels) for key, title, note, panels in found if panels]


class Panels:
    """Draws the columns and samples of one `Findings`."""

    def __init__(self, findings: Findings) -> None:
        self.formulation = f = findings.formulation
        self.online = bool(findings.summary["online"])
        self._table = findings.states if findings.curves is None else findings.curves
        self._t = self._column("t")
        self._samples = dict(list(findings.samples.groupby("measurement", sort=False)))
        self._units, self._measured_in = column_units(f), measurement_units(f)
        self._limit = framing.budget(len(self._table.columns) // 2 + 2 * len(f.measurements))
        self._z, self._start = f.estimator.z, findings.start
        self._sensors = {name: own for name, own in sensor_states(f).items() if name in self._table}
        self._reads = {name: m.expression.text.strip() for name, m in f.measurements.items() if name in self._samples}

    def states(self) -> list[Panel]:
        return [self.column(name) for name in self._present(*self.formulation.species, "V")]

    def measurements(self) -> list[Panel]:
        """Those that are not drawn with a state, and those whose sensor lags behind it or has a bias."""
        states, inexact = self._present(*self.formulation.species, "V"), {x for x, _ in self._sensors.values()}
        return [self.measurement(name) for name, read in self._reads.items() if read not in states or name in inexact]

    def biases(self) -> list[Panel]:
        panels = []
        for column, (name, key) in self._sensors.items():
            if key == "bias":
                measurement = self.formulation.measurements[name]
                unit = "share of the reading" if measurement.lognormal else self._measured_in[name]
                panels.append(self.column(column, with_name(measurement.label, name), titled("bias", unit)))
        return panels

    def rates(self) -> list[Panel]:
        """A specific rate that is just a parameter is drawn once, as that parameter."""
        reactions = self.formulation.reactions
        specific = {f"{name}_specific": name for name, reaction in reactions.items() if reaction.regressor.tree != 1}
        parameters = [self._column(name) for name in self._present(*self.formulation.parameters)]
        return [self.column(name, quantity="rate") for name in self._present(*reactions)] + [
            self.column(name, f"{labelled(self.formulation, specific[name])}, specific", "specific rate")
            for name in self._present(*specific)
            if not any(np.allclose(self._column(name), y, rtol=1e-9, atol=0, equal_nan=True) for y in parameters)
        ]

    def course(self) -> list[Panel]:
        """δ, the parameters that are estimated on-line or drift, and the solver's effort."""
        panels = [self.column(name) for name in self._present(*self.formulation.parameters)]
        if self._present("delta"):
            panels.insert(0, self.column("delta", "δ, the trust in the kinetic model", "δ"))
            panels[0]["figure"]["layout"]["yaxis"]["range"] = [-0.04, 1.04]
        if self._present("iterations") and self._column("iterations").any():
            panels.append(self.column("iterations", "Solver iterations per step"))
        return panels

    def others(self) -> list[Panel]:
        """The definitions, and whatever columns the method adds."""
        f, numeric = self.formulation, self._table.select_dtypes(["number", "bool"]).columns
        drawn = {*_FLAGS, *self._sensors, *f.quantities, *f.reactions, *(f"{name}_specific" for name in f.reactions)}
        drawn |= {f"{name}_sd" for name in numeric}
        return [self.column(name) for name in self._present(*numeric) if name not in drawn]

    def residuals(self) -> list[Panel]:
        return [panel for name in self._reads if (panel := self.residual(name))]

    def column(self, name: str, title: str | None = None, quantity: str | None = None) -> Panel:
        """A column with its band, and the samples that measure it directly."""
        y, (lower, upper), undetermined = self._column(name), *self._band(name)
        rows = framing.outline(self._t, [y, lower, upper], self._limit)
        t, own = self._t[rows], [self._samples[m] for m, read in self._reads.items() if read == name]
        points, notes = self._points(pd.concat(own).sort_values("t", kind="stable"), "value") if own else ([], [])
        traces = [figures.band(t, lower[rows], upper[rows], "band")] if (upper > lower).any() else []
        traces += [figures.line(t, y[rows], "estimate"), *points, *self._failures(y)]
        masks = {"undetermined": undetermined[rows] & ~self._waiting[rows], "waiting": self._waiting[rows]}
        shapes = [figures.shading(t, mask, kind, SHADES[kind]) for kind, mask in masks.items() if mask.any()]
        if masks["undetermined"].any():
            notes.append("Where shaded grey, its uncertainty is undetermined: do not rely on the line.")
        if not np.isfinite(y).any():
            notes.append("No estimate.")
        sampled = np.concatenate([[], *(samples["value"] for samples in own)])
        view = framing.view([y], sampled, (lower, upper))
        axis = titled(quantity or shown_name(self.formulation, name), self._units.get(name, ""))
        return self._panel(title or labelled(self.formulation, name), axis, traces, notes, view, shapes)

    def measurement(self, name: str) -> Panel:
        """Samples beside what the estimate would have read."""
        samples, measurement = self._samples[name], self.formulation.measurements[name]
        t, fitted, sd = samples.reindex(columns=["t", "fitted", "fitted_sd"]).to_numpy(float).T
        half = np.where(np.isfinite(sd), self._z * sd, np.nan)
        lower, upper = fitted - half, fitted + half
        rows = framing.outline(t, [fitted, lower, upper], self._limit)
        traces, notes = self._points(samples, "value")
        if (upper > lower).any():
            traces.insert(0, figures.band(t[rows], lower[rows], upper[rows], "band"))
        if errors := [key for own, key in self._sensors.values() if own == name]:
            notes.append(f"The line is what the sensor should show, with its {' and '.join(errors)}.")
        if np.isfinite(fitted).any():
            traces.append(figures.line(t[rows], fitted[rows], "estimate"))
        else:
            notes.append("This method does not predict it.")
        view = framing.view([fitted], samples["value"].to_numpy(float), (lower, upper))
        title = with_name(measurement.label, name) + ", as read" * bool(errors)
        return self._panel(title, titled(measurement.label or name, self._measured_in[name]), traces, notes, view)

    def operation(self, done: Operation) -> Panel:
        if done.at_once:
            rows = framing.selection(done.t, done.y, self._limit)
            trace = figures.stems(done.t[rows], done.y[rows], "volume")
        else:
            rows = framing.outline(done.t, [done.y], self._limit)
            trace = figures.line(done.t[rows], done.y[rows], "input", INK)
        panel = self._panel(done.title, done.axis, [trace], [done.note] * bool(done.note), None)
        panel["figure"]["layout"]["yaxis"] |= {"rangemode": "tozero"} if done.from_zero else {}
        return panel

    def residual(self, name: str) -> Panel | None:
        samples = self._samples[name]
        samples = samples.assign(residual=(samples["value"] - samples["fitted"]) / samples["noise"])
        samples = samples[np.isfinite(samples["residual"])]
        if samples.empty:
            return None
        traces, notes = self._points(samples, "residual")
        if samples["residual"].abs().max() < 1e-9:
            notes.append("The estimate passes through these samples, so they do not test it.")
        across = {"xref": "x domain", "x0": 0, "x1": 1, "yref": "y", "layer": "below"}
        shapes = [
            {"type": "rect", "y0": -2, "y1": 2, "fillcolor": "rgba(22,103,177,0.08)", "line": {"width": 0}, **across},
            {"type": "line", "y0": 0, "y1": 0, "line": {"color": BLUE, "width": 1}, **across},
        ]
        panel = self._panel(
            with_name(self.formulation.measurements[name].label, name), "residual (sd)", traces, notes, None, shapes
        )
        low, high = min(-3.0, float(samples["residual"].min())), max(3.0, float(samples["residual"].max()))
        panel["figure"]["layout"]["yaxis"]["range"] = [low - 0.06 * (high - low), high + 0.06 * (high - low)]
        return panel

    def _column(self, name: str) -> np.ndarray:
        return self._table[name].to_numpy(dtype=float, na_value=np.nan)

    def _present(self, *names: str) -> list[str]:
        """A state is shown even with no estimate, as its samples and its absence both matter."""
        species = self.formulation.species
        return [x for x in names if x in self._table and (x in species or np.isfinite(self._column(x)).any())]

    def _band(self, name: str) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Its edges, which stop at the quantity's bounds, and where an estimate lacks a finite sd."""
        y = self._column(name)
        if f"{name}_sd" not in self._table:
            return (np.full(len(y), np.nan),) * 2, np.zeros(len(y), dtype=bool)
        sd = self._column(f"{name}_sd")
        with np.errstate(all="ignore"):
            half = np.where(np.isfinite(sd), self._z * sd, np.nan)
            lower, upper = y - half, y + half
        if quantity := self.formulation.quantities.get(name):
            lower, upper = (
                np.maximum(lower, np.minimum(quantity.min, y)),
                np.minimum(upper, np.maximum(quantity.max, y)),
            )
        return (lower, upper), np.isfinite(y) & ~np.isfinite(sd)

    @cached_property
    def _waiting(self) -> np.ndarray:
        return self._column("waiting") == 1 if "waiting" in self._table else np.zeros(len(self._t), dtype=bool)

    def _failures(self, y: np.ndarray) -> list[Trace]:
        if "converged" not in self._table:
            return []
        rows = np.flatnonzero((self._column("converged") == 0) & ~self._waiting)
        rows = rows[framing.selection(self._t[rows], y[rows], self._limit)]
        return [figures.markers(self._t[rows], y[rows], "failed step", **MARKS["failed step"])] if len(rows) else []

    def _points(self, samples: pd.DataFrame, column: str) -> tuple[list[Trace], list[str]]:
        t, y = samples["t"].to_numpy(float), samples[column].to_numpy(float)
        held_out, outlier = samples["held_out"].to_numpy(bool), samples["outlier"].to_numpy(bool)
        kinds = {"sample": ~held_out & ~outlier, "held out": held_out & ~outlier, "outlier": outlier}
        traces = [sample_marks(t[mask], y[mask], kind, self._limit) for kind, mask in kinds.items() if mask.any()]
        drawn = sum(len(trace["x"]) for trace in traces)
        return traces, [f"{drawn:,} of {len(t):,} samples are drawn, the extremes among them."] * (drawn < len(t))

    def _panel(
        self,
        title: str,
        quantity: str,
        traces: list[Trace],
        notes: list[str],
        view: list[float] | None,
        shapes: list[dict[str, Any]] | None = None,
    ) -> Panel:
        end = float(self._t[-1]) if len(self._t) else 0.0
        xaxis = figures.axis(
            f"time ({self.formulation.time_unit})", nticks=8, **({"range": [-0.02 * end, 1.02 * end]} if end else {})
        )
        yaxis = figures.axis(quantity, **({"range": view} if view else {}))
        note = " ".join(notes + [OFF_AXIS] * bool(view))
        figure = figures.figure(traces, xaxis, yaxis, shapes=shapes or [], **self._clock)
        return Panel(title=title, note=note, figure=figure)

    @cached_property
    def _clock(self) -> dict[str, Any]:
        timed = len(self._t) and self._t[-1] > 0
        return clock_axis(self._start, float(self._t[-1]), self.formulation) if self._start and timed else {}


def sample_marks(t: np.ndarray, y: np.ndarray, kind: str, limit: int) -> Trace:
    rows = framing.selection(t, y, limit)
    small = {"size": 3, "opacity": 0.45, "line": {"width": 0}} if len(t) > CROWDED and kind != "outlier" else {}
    return figures.markers(t[rows], y[rows], kind, **MARKS[kind] | small)


def correlations(findings: Findings) -> Panel | None:
    """The lower triangle of the correlations. A blank cell belongs to an unknown that is undetermined."""
    table = findings.correlation
    if table is None or len(table) < 2:
        return None
    matrix = table.to_numpy(dtype=float)
    strongest = np.nan_to_num(np.abs(matrix - np.eye(len(matrix)))).max(axis=1)
    kept = np.sort(np.argsort(-strongest, kind="stable")[:CORRELATED])
    matrix = np.where(np.tri(len(kept), k=-1), matrix[np.ix_(kept, kept)], np.nan)[1:, :-1]
    names = [figures.label(unknown_label(findings.formulation, x)) for x in table.index[kept]]
    cells = {
        "type": "heatmap",
        "z": [figures.numbers(row, 4) for row in matrix],
        "text": [[f"{r:z.2f}" if np.isfinite(r) else "" for r in row] for row in matrix],
        "texttemplate": "%{text}" if len(kept) <= 12 else "",
        "hovertemplate": "%{x} and %{y}: %{z:.3f}<extra></extra>",
        "hoverongaps": False,
        "colorscale": [[0, ORANGE], [0.5, "#f3f4f6"], [1, BLUE]],
        "colorbar": {"thickness": 10, "outlinewidth": 0, "tickvals": [-1, 0, 1]},
        "x": names[:-1],
        "y": names[1:],
    } | {"zmin": -1, "zmax": 1, "xgap": 2, "ygap": 2}
    plain = {"type": "category", "showgrid": False, "showline": False, "fixedrange": True, "dtick": 1}
    axes = figures.axis("", **plain), figures.axis("", autorange="reversed", **plain)
    note = "Near ±1, the data fix a combination of the two better than either."
    note += f" The {len(kept)} most correlated of {len(table)} are shown." * (len(kept) < len(table))
    height = max(min(40 + 45 * len(kept), 270), 20 * len(kept))
    return Panel(title="Correlations", note=note, figure=figures.figure([cells], *axes, height=height))


def legend(found: list[Section]) -> list[str]:
    """The kinds of line, mark and shade that these sections use."""
    drawn = [panel["figure"] for section in found for panel in section["panels"]]
    used = {part.get("name") for figure in drawn for part in (*figure["data"], *figure["layout"].get("shapes", ()))}
    return [kind for kind in ("estimate", "band", *MARKS, *SHADES) if kind in used]
