"""The parts of a Plotly figure, as plain dicts that are strict JSON. Plotly's own classes take too long to build."""

import html
from typing import Any

import numpy as np

Trace = dict[str, Any]
Figure = dict[str, Any]  # data and layout

# Told apart with any colour vision, and by their symbols without it.
BLUE, INK, ORANGE, RED, GREY = "#1667b1", "#27313d", "#e07b00", "#c4262e", "#6b7785"
BAND, GRID = "rgba(22,103,177,0.17)", "#e9edf1"
FONT = {
    "family": "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif",
    "size": 12,
    "color": INK,
}
DIGITS = 7
LABEL_WIDTH = 26  # characters that fit beside a plot; in a longer label the unit gets its own line


def label(text: str) -> str:
    """Plotly reads HTML tags in its labels, and TeX between dollar signs."""
    return html.escape(text, quote=False).replace("$", "&#36;")


def numbers(values: Any, digits: int = DIGITS) -> list[float | None]:
    """Rounded to keep the page small. None, which Plotly draws as a gap, stands for what is not finite."""
    values = np.asarray(values, dtype=float)
    finite = np.isfinite(values)
    return [float(f"{x:.{digits}g}") if ok else None for x, ok in zip(values.tolist(), finite.tolist(), strict=True)]


def line(t: np.ndarray, y: np.ndarray, name: str, colour: str = BLUE, **style: Any) -> Trace:
    """A value between two gaps has no line to lie on, so it gets a dot."""
    trace = _scatter(t, y, name) | {"mode": "lines", "line": {"color": colour, "width": 2, **style}}
    present = np.r_[False, np.isfinite(y), False]
    alone = present[1:-1] & ~present[:-2] & ~present[2:]
    if alone.any():
        trace |= {"mode": "lines+markers", "marker": {"color": colour, "size": (5 * alone).tolist(), "opacity": 1}}
    return trace


def markers(t: np.ndarray, y: np.ndarray, name: str, **style: Any) -> Trace:
    return _scatter(t, y, name) | {"mode": "markers", "marker": style}


def stems(t: np.ndarray, y: np.ndarray, name: str) -> Trace:
    """Dots, each on a line from zero."""
    down = {"symmetric": False, "array": [0] * len(y), "arrayminus": numbers(y), "width": 0, "thickness": 1}
    return markers(t, y, name, color=INK, size=5) | {"error_y": {"type": "data", "color": GREY, **down}}


def band(t: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str, colour: str = BAND) -> Trace:
    """One closed outline for each stretch that has both edges."""
    parts = stretches(np.isfinite(lower) & np.isfinite(upper))
    x = np.concatenate([[], *(np.r_[t[part], t[part][::-1], np.nan] for part in parts)])
    y = np.concatenate([[], *(np.r_[upper[part], lower[part][::-1], np.nan] for part in parts)])
    look = {"mode": "lines", "line": {"width": 0}, "fill": "toself", "fillcolor": colour}
    return _scatter(x, y, name) | look | {"hoverinfo": "skip", "hovertemplate": None}


def _scatter(x: np.ndarray, y: np.ndarray, name: str) -> Trace:
    hover = "%{y:.5g} at t = %{x:.5g}"
    return {"type": "scatter", "name": label(name), "x": numbers(x, 10), "y": numbers(y), "hovertemplate": hover}


def stretches(mask: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[False, mask, False])).tolist()
    return [slice(first, last) for first, last in zip(edges[::2], edges[1::2], strict=True)]


def shading(t: np.ndarray, mask: np.ndarray, name: str, colour: str) -> dict[str, Any]:
    """A shape of full height behind the rows in `mask`, reaching halfway to their neighbours."""
    edges = np.r_[t[0], (t[1:] + t[:-1]) / 2, t[-1]]
    path = "".join(f"M{edges[part.start]:.10f},0V1H{edges[part.stop]:.10f}V0Z" for part in stretches(mask))
    place = {"xref": "x", "yref": "y domain", "layer": "below"}
    return {"type": "path", "name": name, "path": path, "fillcolor": colour, "line": {"width": 0}, **place}


def axis(title: str, **more: Any) -> dict[str, Any]:
    text = label(title).replace(" (", " <br>(", 1) if len(title) > LABEL_WIDTH else label(title)
    heading = {"text": text, "standoff": 8, "font": {"color": GREY}}
    look = {"gridcolor": GRID, "linecolor": "#c5ccd4", "showline": True, "zeroline": False, "automargin": True}
    return {"title": heading, "exponentformat": "power", **look, **more}


def figure(traces: list[Trace], xaxis: dict[str, Any], yaxis: dict[str, Any], **more: Any) -> Figure:
    layout = {
        "font": FONT,
        "margin": {"l": 56, "r": 12, "t": 8, "b": 42},
        "plot_bgcolor": "white",
        "showlegend": False,
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
    }
    return {"data": traces, "layout": {**layout, "xaxis": xaxis, "yaxis": yaxis, **more}}
