"""The sd of what a sensor should read.

An expression in several states needs their covariance, which a row does not hold. So an estimator is given each such
expression as one more definition, and the columns that come of them are taken out of its result again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fho.process.expressions import Expression, Node
from fho.process.formulation import Formulation
from fho.process.tables import Measurement

# No definition can have such a name. The first is what a sensor measures, the second what it shows with lag and bias.
_MEASURED, _SHOWN = "measured by ", "shown by "
_NUDGE = 1e-3  # of an sd, for a slope


def with_readings(seen: Formulation, measurements: Mapping[str, Measurement]) -> Formulation:
    """`seen`, with a definition for each of the measurements that is no column already."""
    columns, added = {*seen.species, "V", *seen.definitions}, {}
    for name, measurement in measurements.items():
        if measurement.expression.tree not in columns:
            added[_MEASURED + name] = measurement.expression
        if name in seen.measurements and (measurement.lag or measurement.bias):
            added[_SHOWN + name] = _shown(name, measurement)
    return seen.model_copy(update={"definitions": seen.definitions | added}) if added else seen


def _shown(name: str, measurement: Measurement) -> Expression:
    lagged, bias = f"{name}_lagged", f"{name}_bias"
    tree: Node = lagged if measurement.lag else measurement.expression.tree
    names = frozenset([lagged]) if measurement.lag else measurement.expression.names
    if measurement.bias:
        tree = (
            ("product", ("*", tree), ("*", ("exp", bias)))
            if measurement.lognormal
            else ("sum", ("+", tree), ("+", bias))
        )
        names |= {bias}
    return Expression(_SHOWN + name, tree, names)


def without_readings(table: pd.DataFrame) -> pd.DataFrame:
    added = [name for name in table if name.startswith((_MEASURED, _SHOWN))]
    return table.drop(columns=added) if added else table


def reading_sd(formulation: Formulation, name: str, rows: pd.DataFrame, values: Mapping[str, Any]) -> np.ndarray:
    """For each of the rows, whose named `values` are given.

    Without the columns of `with_readings`, it is NaN unless the reading depends on one uncertain column alone.
    """
    measurement, unknown = formulation.measurements[name], np.full(len(rows), np.nan)
    sensor = bool(measurement.lag or measurement.bias)
    if (column := f"{_SHOWN if sensor else _MEASURED}{name}_sd") in rows:
        return rows[column].to_numpy(dtype=float)
    expression = _shown(name, measurement) if sensor else measurement.expression
    known = {x for x, parameter in formulation.parameters.items() if not parameter.estimated and not parameter.drift}
    read = expression.names - {"t", *known, *formulation.inputs}
    sds = {x: rows[f"{x}_sd"].to_numpy(dtype=float) if f"{x}_sd" in rows else unknown for x in read}
    uncertain = [x for x, sd in sds.items() if (sd != 0).any()]
    if len(uncertain) != 1 or not expression.names <= values.keys():
        return unknown if uncertain else np.zeros(len(rows))
    (x,) = uncertain
    if expression.tree == x:
        return sds[x]
    with np.errstate(all="ignore"):
        above, below = (expression.evaluate({**values, x: values[x] + d * sds[x]}) for d in (_NUDGE, -_NUDGE))
        return np.where(np.isinf(sds[x]), np.inf, np.abs(above - below) / (2 * _NUDGE))
