"""The unit and the label of each result, as far as the formulation tells them."""

from fho.process.formulation import Formulation
from fho.process.tables import Measurement, Reaction
from fho.runs.headers import split_unit


def column_units(formulation: Formulation) -> dict[str, str]:
    """By column of states.csv. An unknown unit is empty."""
    f = formulation
    units = {name: entry.unit for name, entry in f.inputs.items()}
    units |= {name: quantity.unit for name, quantity in f.quantities.items()}
    for name, definition in f.definitions.items():
        units[name] = units.get(definition.text.strip(), "")
    for measurement in f.measurements.values():
        if units.get(name := measurement.expression.text.strip()) == "":
            units[name] = _stated(measurement)
    for name, reaction in f.reactions.items():
        units[name], units[f"{name}_specific"] = _rate_units(reaction, units, f)
    return units


def measurement_units(formulation: Formulation) -> dict[str, str]:
    units = column_units(formulation)
    measurements = formulation.measurements.items()
    return {name: m.unit or units.get(m.expression.text.strip()) or _stated(m) for name, m in measurements}


def _stated(measurement: Measurement) -> str:
    """Its own unit, or the one in its column's name, as in `CO2 [Vol.%]`."""
    return measurement.unit or split_unit(measurement.column)[1]


def _rate_units(reaction: Reaction, units: dict[str, str], formulation: Formulation) -> tuple[str, str]:
    """A rate counts the species whose coefficient is ±1: of several, the regressor or else the first."""
    time, regressor = formulation.time_unit, reaction.regressor.text.strip()
    species = {name: k for name, k in reaction.stoichiometry.items() if name in formulation.species}
    counted = [name for name, k in species.items() if not k.names and abs(k.evaluate({})) == 1]
    candidates = [regressor] if regressor in counted else counted[:1] or species
    amounts = {units[name] for name in candidates}
    if len(amounts) != 1 or not (amount := amounts.pop()):
        return (f"per {time}", f"1/{time}" if regressor in counted else "")
    per = units.get(regressor, "")
    if per == amount:
        return f"{amount}/{time}", f"1/{time}"
    return f"{amount}/{time}", f"{amount}/{time} per {per}" if per else ""


def label_of(formulation: Formulation, name: str) -> str:
    """That of a quantity, an input or a reaction, or of a measurement that reads just this column. It may be empty."""
    f = formulation
    entry = f.quantities.get(name) or f.inputs.get(name) or f.reactions.get(name)
    direct = (m.label for m in f.measurements.values() if m.expression.tree == name and m.label)
    return (entry.label if entry else "") or next(direct, "")


def shown_name(formulation: Formulation, name: str) -> str:
    return label_of(formulation, name) or name


def labelled(formulation: Formulation, name: str, written: str | None = None) -> str:
    """The label, and with it the name that the formulation and states.csv know it by."""
    return with_name(label_of(formulation, name), written or name)


def with_name(label: str, name: str) -> str:
    return f"{label} · {name}" if label and label != name else name


def unknown_label(formulation: Formulation, name: str) -> str:
    """What is estimated of a state, or of a parameter that drifts, is its value at t = 0."""
    constant = name in formulation.parameters and not formulation.parameters[name].drift
    return name if constant else f"{name}(0)"


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
