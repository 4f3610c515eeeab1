"""The numbers that are tuned, each with the default that it is shrunk towards.

A default follows the size of its quantity and the duration of the runs, so no unit matters. The search moves each by
θ, which has a unit normal prior: a guess by θ times its `step`, and any other number by the factor exp(θ).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from fho.process.balances import Process
from fho.process.formulation import Formulation
from fho.process.sizes import quantity_key
from fho.runs.samples import noise_at
from fho.workflows.calibrate import Calibration
from fho.workflows.loading import Case
from fho.workflows.tune.past import Content

Key = tuple[str, ...]  # the way to a number through the tables

# Rough kinetics are off by tens of per cent, and a balance by a few. Each is a share of the quantity's size.
PRIOR_SD = 0.25
PARAMETER_DRIFT = 0.2  # over a whole run
SPECIES_DRIFT = 0.03
# As shares of a run's duration: a usable sensor is far quicker than the process, and wanders several times in a run.
LAG = 0.01
BIAS_TIME = 0.05
SENSOR_SAMPLES = 30  # in a run. With fewer it is an assay, in which no lag or slow error could be seen
FARTHEST = 5.0  # the limit of θ, in prior sds
SHORT_OF_BOUND = 0.1  # the share of its way to a bound that a guess leaves, since a rate law may be blind on it


@dataclass(frozen=True)
class Choice:
    key: Key
    default: float
    step: float | None = None
    lowest: float = -FARTHEST
    highest: float = FARTHEST
    doubt: float = 1.0  # in θ. It is less for a guess whose stated sd is wider than rough kinetics are off

    @property
    def is_model_error(self) -> bool:
        """These also share one factor, since a model that is good or bad in one place tends to be so in others."""
        return self.key[-1] == "drift" or self.key[-2:] == ("bias", "sd")


def choices_for(base: Content, calibration: Calibration, cases: Sequence[Case], duration: float) -> list[Choice]:
    """`calibration` is on these runs, with nothing held out. It tells how large each quantity is."""
    formulation = Formulation.load(base)
    return [
        *_priors(formulation, calibration),
        *_drifts(formulation, calibration, cases, duration),
        *_sensors(formulation, cases, duration),
    ]


def _place(formulation: Formulation, name: str) -> Key:
    return tuple(quantity_key(formulation, name).split(".", 1))


def _typical(formulation: Formulation, calibration: Calibration, name: str) -> tuple[float, float]:
    """Its value and its size. The value is the user's guess, unless that has no sd and the calibration rules it out.

    Calibrated constants make up for what the kinetics lack, which is now the drift's job, so they are the worse centre.
    """
    quantity, runs = formulation.quantities[name], [result.summary for result in calibration.runs.values()]
    entries = [(run["initial"] | run["parameters"]).get(name) for run in runs]
    found = [(entry["value"], entry["sd"]) for entry in entries if entry and entry["sd"]]
    value, sd = np.mean(found, axis=0).tolist() if found else (quantity.nominal, 0.0)
    if quantity.sd or sd > abs(value - quantity.nominal):
        value, sd = quantity.nominal, quantity.sd or 0.0
    return value, max(abs(value), sd) or 1.0


def _priors(formulation: Formulation, calibration: Calibration) -> Iterator[Choice]:
    for name, quantity in formulation.quantities.items():
        if not quantity.estimated:
            continue
        place, (value, size) = _place(formulation, name), _typical(formulation, calibration, name)
        step, reach = quantity.sd or 2 * PRIOR_SD * size, 1 - SHORT_OF_BOUND
        lowest, highest = np.clip(reach * (np.array([quantity.min, quantity.max]) - value) / step, -FARTHEST, FARTHEST)
        usual = min(step, PRIOR_SD * size)
        yield Choice((*place, "guess"), value, step, lowest, highest, usual / step)
        if name in formulation.parameters:
            yield Choice((*place, "sd"), usual)
        else:  # that a few batches began alike says little about the next inoculum, so this is never narrowed
            yield Choice((*place, "sd"), quantity.sd or float(f"{step:.2g}"), lowest=0.0)


def _drifts(
    formulation: Formulation, calibration: Calibration, cases: Sequence[Case], duration: float
) -> Iterator[Choice]:
    acting = _acting(formulation)
    for name, quantity in formulation.quantities.items():
        key = (*_place(formulation, name), "drift")
        if "drift" in quantity.model_fields_set:
            yield from [Choice(key, quantity.drift)] if quantity.drift else []
        elif name in formulation.parameters:
            if name in acting and all(case.evidence.formulation.parameters[name].estimated for case in cases):
                size = _typical(formulation, calibration, name)[1]
                yield Choice(key, PARAMETER_DRIFT * size / math.sqrt(duration))
        elif name in formulation.species and name not in formulation.reactor.gases:
            size = float(np.median([result.states[name].abs().max() for result in calibration.runs.values()]))
            yield from [Choice(key, SPECIES_DRIFT * size / math.sqrt(duration))] if 0 < size < math.inf else []


def _acting(formulation: Formulation) -> set[str]:
    """The names that count after t = 0."""
    f = formulation
    expressions = [*f.exchange.values(), *f.reactor.inlet.values(), f.reactor.dilution, f.reactor.outflow]
    expressions += [x for reaction in f.reactions.values() for x in (reaction.rate, *reaction.stoichiometry.values())]
    expressions += [x for feed in f.feeds.values() for x in (feed.flow, *feed.composition.values())]
    return Process(f).needs(*expressions, *(measurement.expression for measurement in f.measurements.values()))


def _sensors(formulation: Formulation, cases: Sequence[Case], duration: float) -> Iterator[Choice]:
    """A lag and a bias for each sensor that states none."""
    taken = {*formulation.quantities, *formulation.definitions, *formulation.inputs, *formulation.reactions}
    for name, measurement in formulation.measurements.items():
        noises = [_noises(case, name) for case in cases]
        if np.median([len(noise) for noise in noises]) < SENSOR_SAMPLES:
            continue
        place, noise = ("measurements", name), float(np.median(np.concatenate(noises)))
        if "lag" not in measurement.model_fields_set and f"{name}_lagged" not in taken:
            yield Choice((*place, "lag"), LAG * duration)
        if measurement.bias is None and f"{name}_bias" not in taken and noise > 0:
            yield Choice((*place, "bias", "sd"), noise)
            yield Choice((*place, "bias", "time"), BIAS_TIME * duration)


def _noises(case: Case, name: str) -> np.ndarray:
    """The sd of one reading at each time at which the estimator sees this measurement."""
    formulation, samples = case.evidence.formulation, case.evidence.samples
    if name not in formulation.measurements:
        return np.empty(0)
    own = samples[samples.channel == list(formulation.measurements).index(name)]
    return noise_at(formulation, own, own.values)[np.unique(own.t, return_index=True)[1]]


def lookup(content: Content, key: Key) -> Any:
    """None if it is not there."""
    found: Any = content
    for part in key:
        found = found.get(part) if isinstance(found, Mapping) else None
    return found


def with_numbers(content: Content, numbers: Mapping[Key, Any]) -> dict[str, Any]:
    changed = deepcopy(dict(content))
    for (*way, last), number in numbers.items():
        table = changed
        for part in way:
            if not isinstance(table.setdefault(part, {}), dict):  # a quantity that is written as its value
                table[part] = {"value": table[part]}
            table = table[part]
        table[last] = number
    return changed
