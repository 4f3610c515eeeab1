"""A row of PEtab's parameter table as a known value or an unknown, with its bounds and prior."""

import math
from typing import NamedTuple

from fho.errors import InputError
from fho.workflows.importing.model import Unknown
from fho.workflows.importing.petab_tables import Row

_LOGARITHMS = {"log": 1.0, "log10": math.log(10)}  # the natural logarithm of each scale's base


class Stated(NamedTuple):
    value: float | Unknown
    logarithmic: bool = False  # the unknown is the parameter's natural logarithm, which has the normal prior


def stated(row: Row, version: int, fixed: bool, notes: list[str]) -> Stated:
    name, flag = row.required("parameterId"), row.required("estimate").lower()
    if flag not in ("0", "1", "0.0", "1.0", "true", "false"):
        raise InputError(f'estimate is "{flag[:80]}". Write 1 or 0, or true or false.')
    if fixed or flag in ("0", "0.0", "false"):
        return Stated(row.number("nominalValue"))
    lower, upper = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    base = _LOGARITHMS.get(row.text("parameterScale"))
    lower = max(lower, 0.0) if base else lower
    kind, numbers = _prior(row, version)
    if kind.startswith("parameterScale"):
        kind = kind.removeprefix("parameterScale").lower()
        if base and kind == "uniform":
            numbers = [math.exp(min(base * x, 700)) for x in numbers]
        elif base and kind == "normal":
            return _logarithmic(name, base * numbers[0], base * numbers[1], lower, upper, notes)
    if kind == "uniform":
        lower, upper = max(lower, numbers[0]), min(upper, numbers[1])
    if lower > upper:
        raise InputError(f"the bounds of {name}, {lower:g} and {upper:g}, leave it no value. Correct them.")
    if lower == upper:
        return Stated(lower)
    if kind in ("logNormal", "log-normal"):
        # A density in the parameter itself has a factor 1/x, which moves its peak down by sd² in the logarithm.
        return _logarithmic(name, numbers[0] - numbers[1] ** 2, numbers[1], lower, upper, notes)
    if kind == "normal":
        if row.number("nominalValue", numbers[0]) != numbers[0]:
            notes.append(f"The guess of {name} is the mean of its prior, and not its nominal value.")
        return Stated(_with_prior(name, numbers[0], numbers[1], lower, upper))
    if kind not in ("", "uniform"):
        raise InputError(
            f'the "{kind}" prior of {name} cannot be carried over. Make it normal, log-normal or uniform, or import '
            "with --fixed."
        )
    middle = math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    nominal = row.number("nominalValue", middle if math.isfinite(middle) else 1.0)
    if (guess := min(max(nominal, lower), upper)) != nominal or not row.text("nominalValue"):
        notes.append(f"{name} has no nominal value within its bounds, so its guess is {guess:g}.")
    return Stated(Unknown(guess, lower, upper))


def _prior(row: Row, version: int) -> tuple[str, list[float]]:
    """Only one that counts in the objective. A prior for drawing starts says nothing of the answer."""
    columns = {1: ("objectivePriorType", "objectivePriorParameters"), 2: ("priorDistribution", "priorParameters")}
    kind, listed = row.text(columns[version][0]), row.listed(columns[version][1])
    kind = kind or ("parameterScaleUniform" if version == 1 else "uniform") * bool(listed)
    if kind.lower().endswith("uniform") and not kind.startswith("log") and not listed:
        return "", []
    numbers = [Row(row.place, {"the prior's parameter": x}).number("the prior's parameter") for x in listed]
    if kind.lower().endswith(("normal", "uniform")) and len(numbers) != 2:
        raise InputError(f"a {kind} prior takes two numbers, with a ; between them.")
    return kind, numbers


def _with_prior(name: str, mean: float, sd: float, lower: float, upper: float) -> Unknown:
    if not lower <= mean <= upper:
        raise InputError(
            f"the prior of {name} peaks outside its bounds, which cannot be carried over. Widen the bounds, or import "
            "with --fixed."
        )
    return Unknown(mean, lower, upper, sd)


def _logarithmic(name: str, mean: float, sd: float, lower: float, upper: float, notes: list[str]) -> Stated:
    notes.append(f"{name} has a normal prior in its logarithm. So that is estimated, from the peak of the prior.")
    ends = (math.log(end) if end > 0 else -math.inf for end in (lower, upper))
    return Stated(_with_prior(name, mean, sd, *ends), logarithmic=True)
