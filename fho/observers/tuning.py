"""Options that take one number for all, or one for each reaction or measurement."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from fho.errors import InputError, suggest

Setting = float | list[float] | dict[str, float]
EXTREME = 1e60  # gains are squared and multiplied together


def _setting(content: Any, positive: bool) -> Setting:
    entries = content.values() if isinstance(content, dict) else content if isinstance(content, list) else [content]
    for entry in entries:
        is_number = isinstance(entry, int | float) and not isinstance(entry, bool)
        if not (is_number and (0 if positive else -math.inf) < entry < math.inf):
            raise InputError(f"must be a number{' above 0' * positive}, or a list or table of such, not {entry!r}.")
        if abs(entry) > EXTREME or (positive and entry < 1 / EXTREME):
            raise InputError(f"{entry!r} is too extreme to compute with. Keep it from {1 / EXTREME:g} to {EXTREME:g}.")
    return content


Numbers = Annotated[Setting, PlainValidator(partial(_setting, positive=False))]
Positives = Annotated[Setting, PlainValidator(partial(_setting, positive=True))]


def each(setting: Setting | None, names: Sequence[str], place: str) -> np.ndarray:
    """One value for each name, with NaN where the default is to hold."""
    if isinstance(setting, dict):
        for name in sorted(setting.keys() - set(names)):
            raise InputError(f'{place}: unknown name "{name}". {suggest(name, names)}')
        return np.array([setting.get(name, np.nan) for name in names], dtype=float)
    if isinstance(setting, list) and len(setting) != len(names):
        raise InputError(f"{place}: {len(setting)} entries were given. Give one for each of {', '.join(names)}.")
    return np.full(len(names), np.nan if setting is None else setting, dtype=float)


def given(values: np.ndarray, default: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), default, values)
