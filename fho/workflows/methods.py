"""The table of methods. A new method is one `Estimator` in one file, and one line here."""

from importlib import import_module

from fho.errors import InputError, suggest
from fho.observers.estimator import Estimator
from fho.process.formulation import Formulation
from fho.process.sizes import automatic

# Named, not imported, so that an observer does not wait for Pyomo to load.
METHODS = {
    "full-horizon": "fho.horizon.full_horizon:FullHorizon",
    "hybrid": "fho.horizon.hybrid:Hybrid",
    "mlico": "fho.horizon.mlico:Mlico",
    "moving-horizon": "fho.horizon.moving_horizon:MovingHorizon",
    "asymptotic": "fho.observers.asymptotic:Asymptotic",
    "obe": "fho.observers.obe:Obe",
    "classical-obe": "fho.observers.classical_obe:ClassicalObe",
    "reduced-obe": "fho.observers.reduced_obe:ReducedObe",
    "sode": "fho.observers.sode:Sode",
    "luenberger": "fho.observers.luenberger:Luenberger",
    "hybrid-luenberger": "fho.observers.hybrid_luenberger:HybridLuenberger",
    "ekf": "fho.observers.ekf:Ekf",
    "hybrid-ekf": "fho.observers.hybrid_ekf:HybridEkf",
}


def method_class(name: str, place: str = "method") -> type[Estimator]:
    if name not in METHODS:
        raise InputError(f'{place}: unknown method "{name}". {suggest(str(name), METHODS)}')
    module, _, attribute = METHODS[name].partition(":")
    return getattr(import_module(module), attribute)


def make_estimator(formulation: Formulation, method: str | None = None) -> Estimator:
    name = formulation.estimator.method if method is None else method
    kind = method_class(name)
    if "starts" not in kind.honours and any(entry.column for entry in formulation.inputs.values()):
        for species in (x for x, quantity in formulation.species.items() if quantity.steady):
            raise InputError(f'{name} cannot start {species} "steady" under inputs from a run. Give it a value.')
    if "auto" in kind.honours and automatic(formulation):
        from fho.horizon.learning import Learning

        return Learning(kind, formulation, name)
    return kind(formulation, name)


def check_methods(formulation: Formulation) -> None:
    """Refuse an unknown method or option, whichever method is going to run."""
    origin = formulation.origin
    if formulation.estimator.method not in METHODS:
        method_class(formulation.estimator.method, f"{origin}: estimator.method")
    for name, options in formulation.methods.items():
        method_class(name, f"{origin}: methods.{name}").Options.read(options, f"{origin}: methods.{name}")
