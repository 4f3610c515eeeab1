"""The unit of each result, as far as the formulation's labels tell it."""

from fho.process.formulation import Formulation
from fho.process.tables import Reaction


def column_units(formulation: Formulation) -> dict[str, str]:
    """By column of states.csv. An unknown unit is empty."""
    f = formulation
    units = {name: entry.unit for name, entry in f.inputs.items()}
    units |= {name: quantity.unit for name, quantity in f.quantities.items()}
    for name, definition in f.definitions.items():
        units[name] = units.get(definition.text.strip(), "")
    for measurement in f.measurements.values():
        if units.get(name := measurement.expression.text.strip()) == "":
            units[name] = measurement.unit
    for name, reaction in f.reactions.items():
        units[name], units[f"{name}_specific"] = _rate_units(reaction, units, f)
    return units


def measurement_units(formulation: Formulation) -> dict[str, str]:
    units = column_units(formulation)
    return {name: m.unit or units.get(m.expression.text.strip(), "") for name, m in formulation.measurements.items()}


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


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
