"""What a formulation can state that not every method honours, so that the others can say what they leave out."""

import math
from collections.abc import Callable, Collection

from fho.process.correlations import correlated_pairs
from fho.process.formulation import Formulation
from fho.process.names import derived, needs, sensor_states
from fho.process.sizes import automatic, quantity_key


def _uncertain_starts(f: Formulation) -> list[str]:
    moving = {name for name, quantity in f.quantities.items() if quantity.estimated}
    formulas = [x for x, s in f.species.items() if s.formula and needs(derived(f), s.formula.names) & moving]
    return [f"species.{name}" for name, species in f.species.items() if species.steady or name in formulas]


# Each with the keys that use it, and what a method does that lacks it.
FEATURES: dict[str, tuple[Callable[[Formulation], list[str]], str]] = {
    "constraints": (lambda f: [f"constraints.{name}" for name in f.constraints], "ignores {}: its rows may break that"),
    "path bounds": (
        lambda f: [quantity_key(f, x) for x, q in f.species.items() if q.drift and {"min", "max"} & q.model_fields_set],
        "ignores that the bounds of {} hold at all times: its rows may pass them",
    ),
    "starts": (_uncertain_starts, "takes the start of {} from the guesses, and as exact"),
    "sensors": (lambda f: [f"measurements.{x}.{key}" for x, key in sensor_states(f).values()], "ignores {}"),
    "lognormal": (
        lambda f: [f"measurements.{name}.noise" for name, m in f.measurements.items() if m.lognormal],
        "ignores {}, and takes the sd as a share of each reading",
    ),
    "auto": (automatic, 'ignores "auto" in {}, and takes 0 or the guess: any error bars may be too narrow'),
    "correlations": (lambda f: ["[correlations]"] * bool(correlated_pairs(f)), "ignores {}"),
    "huber": (
        lambda f: ["estimator.loss"] * (f.estimator.loss == "huber"),
        'ignores "huber" in {}: its rows follow a wild sample',
    ),
}


def ignored(formulation: Formulation, method: str, honoured: Collection[str]) -> list[str]:
    """A warning for each feature that is used and not honoured."""
    used = ((find(formulation), effect) for name, (find, effect) in FEATURES.items() if name not in honoured)
    return [f"{method} {effect.format(', '.join(keys))}. full-horizon honours it." for keys, effect in used if keys]


def unmodelled(formulation: Formulation, held_out: str) -> list[str]:
    """The keys of a held-out measurement that only a fit to its samples could honour."""
    measurement = formulation.measurements[held_out]
    keys = [key for key in ("lag", "bias") if getattr(measurement, key)]
    keys += [key for key in ("sd", "relative_sd") if math.isnan(getattr(measurement, key))]
    return [f"measurements.{held_out}.{key}" for key in keys]
