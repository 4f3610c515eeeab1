"""SBML's units as the labels of a formulation."""

import math
from typing import Any

import libsbml

_SYMBOLS = {"mole": "mol", "litre": "L", "liter": "L", "gram": "g", "kilogram": "kg", "metre": "m", "meter": "m"}
_SYMBOLS |= {"second": "s", "kelvin": "K", "volt": "V", "ampere": "A", "joule": "J", "pascal": "Pa"}
_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", -2: "c", -1: "d", 0: "", 3: "k"}
_SPANS = {1: "s", 60: "min", 3600: "h", 86400: "d"}
_BUILT_IN = {"substance", "volume", "area", "length", "time"}  # of level 2, which mean little unless they are redefined


def _factor(unit: Any) -> str:
    kind, size = libsbml.UnitKind_toString(unit.getKind()), unit.getMultiplier() * 10.0 ** min(unit.getScale(), 99)
    symbol = _SYMBOLS.get(kind, kind)
    known = _SPANS if kind == "second" else {}
    for value, label in (*known.items(), *((10.0**power, prefix + symbol) for power, prefix in _PREFIXES.items())):
        if math.isclose(size, value, rel_tol=1e-4):
            return "" if label == "dimensionless" else label
    return f"({size:g} {symbol})"


def unit_label(model: Any, name: str) -> str:
    """Such as "mmol/L", or nothing where the model states no unit."""
    if (definition := model.getUnitDefinition(name)) is None:
        return "" if name in _BUILT_IN or name == "dimensionless" else _SYMBOLS.get(name, name)
    above, below = list[str](), list[str]()
    for unit in definition.getListOfUnits():
        if (symbol := _factor(unit)) and (power := unit.getExponentAsDouble()):
            (above if power > 0 else below).append(symbol + f"^{abs(power):g}" * (abs(power) != 1))
    return "/".join(["·".join(above) or "1", *below]) if above or below else ""


def time_label(model: Any) -> str:
    return unit_label(model, model.getTimeUnits()) if model.getLevel() > 2 else unit_label(model, "time") or "s"


def size_label(model: Any, compartment: Any) -> str:
    defaults = {1: "length", 2: "area", 3: "volume"}
    default = defaults.get(compartment.getSpatialDimensionsAsDouble(), "")
    if default and model.getLevel() > 2:
        default = getattr(model, f"get{default.title()}Units")()
    return unit_label(model, compartment.getUnits() or default)


def species_label(model: Any, species: Any, compartment: Any | None) -> str:
    """`compartment` is None for an amount."""
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    amount = unit_label(model, species.getSubstanceUnits() or default)
    if compartment is None:
        return amount
    return f"{amount}/{size}" if amount and (size := size_label(model, compartment)) else ""
