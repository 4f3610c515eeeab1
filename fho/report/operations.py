"""What was done to the reactor, as the estimator understood it: inputs, flows, boluses and withdrawals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fho.process.expressions import Expression
from fho.process.schedule import event_columns
from fho.report.findings import Findings, balances_along
from fho.report.units import labelled, shown_name, titled


class Operation(NamedTuple):
    title: str
    axis: str
    note: str
    t: np.ndarray
    y: np.ndarray
    at_once: bool = False  # volumes that move at those times, and no line
    from_zero: bool = True


def operations(findings: Findings) -> list[Operation]:
    if findings.schedule is None or not len(findings.states):
        return []
    return [*_continuous(findings), *_volumes(findings)]


def _continuous(findings: Findings) -> Iterator[Operation]:
    """A flow may read the states, so it is worked out along the estimate. One that is just an input is drawn once."""
    f, schedule = findings.formulation, findings.schedule
    flows = {f"Feed {name}": feed.flow for name, feed in f.feeds.items() if feed.flow is not None}
    flows |= {title: x for title, x in (("Outflow", f.reactor.outflow), ("Dilution rate", f.reactor.dilution)) if x}
    if schedule is None or not (flows or f.inputs):
        return
    drawn = findings.states if findings.curves is None else findings.curves
    known = drawn["t"].to_numpy(dtype=float)
    breaks = schedule.breaks_within(0.0, known[-1])
    t = np.unique(np.r_[0.0, known, breaks, np.nextafter(breaks, -np.inf)])
    columns = [name for name in (*f.quantities, *f.reactions) if name in drawn]
    table = pd.DataFrame({"t": t} | {name: np.interp(t, known, drawn[name].to_numpy(dtype=float)) for name in columns})
    constants = {x: entry["value"] for x, entry in findings.summary["parameters"].items()}
    at = balances_along(f, table, constants, schedule)
    timed = {f"Feed {name}" for name, feed in f.feeds.items() if feed.start or feed.end is not None}
    for name, entry in f.inputs.items():
        same = [title for title, flow in flows.items() if flow.tree == name and title not in timed]
        flows = {title: flow for title, flow in flows.items() if title not in same}
        notes = [f"{title} is this input." for title in same]
        notes += [f"The slope of the running total in {entry.column}."] * bool(entry.cumulative and entry.column)
        axis = titled(shown_name(f, name), entry.unit)
        yield Operation(labelled(f, name), axis, " ".join(notes), t, at.values[name], from_zero=bool(same))
    volume = f.reactor.volume.unit if f.reactor.volume else ""
    for title, flow in flows.items():
        if at.has(flow):
            with np.errstate(all="ignore"):
                y = at.value(flow) * at.values.get(f"{title.removeprefix('Feed ')} is on", 1.0)
            per = f"{volume}/{f.time_unit}" if volume else f"per {f.time_unit}"
            axis = titled("D", f"1/{f.time_unit}") if flow is f.reactor.dilution else titled("flow", per)
            yield Operation(title, axis, _formula(flow), t, np.broadcast_to(y, t.shape).astype(float))


def _formula(flow: Expression) -> str:
    return flow.text.strip() if flow.names else ""


def _volumes(findings: Findings) -> Iterator[Operation]:
    f, schedule = findings.formulation, findings.schedule
    assert schedule is not None
    unit, end = f.reactor.volume.unit if f.reactor.volume else "", findings.states["t"].iloc[-1]
    titles = {"reactor.withdrawn": "Withdrawn", "reactor.overflow": "Overflow"}
    titles |= {f"feeds.{name}.bolus": f"Boluses of {name}" for name in f.feeds}
    for key, volumes in zip(event_columns(f), schedule.event_volumes.T, strict=False):
        moved = (volumes > 0) & (schedule.event_times <= end)
        count, total = int(moved.sum()), f"{volumes[moved].sum():.4g} {unit}".strip()
        note = f"{count:,} time{'s' * (count > 1)}, {total} in all." if count else "There were none."
        note += " As much overflows." * (count > 0 and f.reactor.overflow is True and key.startswith("feeds."))
        yield Operation(titles[key], titled("volume", unit), note, schedule.event_times[moved], volumes[moved], True)
