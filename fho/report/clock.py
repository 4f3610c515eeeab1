"""The date and the time of day that go with a run's t."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.report.figures import GREY
from fho.runs.headers import TIME_UNITS

_MINUTE, _DAY = 60, 86_400
_STEPS = [_MINUTE * x for x in (1, 2, 5, 10, 15, 30, 60, 120, 180, 240, 360, 720)] + [_DAY * x for x in (1, 2, 4, 7)]
_TICKS = 5  # at most, above a plot some 300 pixels wide


def clock_at(start: datetime, t: float, formulation: Formulation) -> datetime:
    """To the millisecond. In `[data] timezone`, it changes for summer and winter as the clock on the wall did."""
    zone = formulation.data.timezone
    try:
        moment = start + timedelta(milliseconds=round(t * TIME_UNITS[formulation.time_unit] / 1000))
        return moment.astimezone(ZoneInfo(zone)) if zone and moment.tzinfo else moment
    except OverflowError:
        raise InputError(
            f"t = {t:g} {formulation.time_unit} is past the end of the calendar. Check time_unit."
        ) from None


def clock_column(start: datetime, t: Iterable[float], formulation: Formulation) -> list[str]:
    """In ISO 8601, and all in one format, so that a program which learns it from the first row can read the rest."""
    moments = [clock_at(start, x, formulation) for x in t]
    digits = "milliseconds" if any(moment.microsecond for moment in moments) else "seconds"
    return [moment.isoformat(timespec=digits) for moment in moments]


def spelt(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}{f':{moment:%S}' if moment.second else ''} {moment.tzname() or ''}".strip()


def clock_axis(start: datetime, end: float, formulation: Formulation) -> dict[str, Any]:
    """The keys of a layout that put round times of day above a plot from t = 0 to `end`."""
    unit, first = TIME_UNITS[formulation.time_unit] / 1e6, clock_at(start, 0.0, formulation)
    span = end * unit
    step = next((x for x in _STEPS if span < _TICKS * x), 7 * _DAY * np.ceil(span / (7 * _DAY * _TICKS)))
    past = (first - first.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    ticks, texts, day = [], [], None
    for seconds in np.arange(-past % min(step, _DAY), span + 1e-6, step).tolist():
        try:
            moment = clock_at(start, seconds / unit, formulation)
        except InputError:
            break
        if step > 3600 and (now := moment.utcoffset()) is not None and (then := first.utcoffset()) is not None:
            seconds -= (now - then).total_seconds()  # so that the ticks stay round after the clocks change
            moment = clock_at(start, seconds / unit, formulation)
        date = f"{moment.day} {moment:%b}"
        ticks.append(seconds / unit)
        texts.append(date if step >= _DAY else f"{date}<br>" * (date != day) + f"{moment:%H:%M}")
        day = date
    axis = {"overlaying": "x", "matches": "x", "side": "top", "showgrid": False, "zeroline": False, "automargin": True}
    axis |= {"tickvals": ticks, "ticktext": texts, "tickangle": 0, "tickfont": {"size": 10, "color": GREY}}
    # Plotly draws an axis only if something refers to it.
    anchor = {"xref": "x2", "yref": "paper", "x": 0, "y": 1, "text": "", "showarrow": False}
    return {"xaxis2": axis | {"ticks": "outside", "ticklen": 3, "tickcolor": GREY}, "annotations": [anchor]}
