"""Estimates what is in a fermenter and is not being measured, with error bars.

Names load on first use, so that importing `fho` costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fho.errors import InputError, SolveError
from fho.registration import register_solver

if TYPE_CHECKING:
    from fho.process.formulation import Formulation
    from fho.workflows.build_model import build_model
    from fho.workflows.calibrate import calibrate
    from fho.workflows.check import check
    from fho.workflows.compare import compare
    from fho.workflows.estimate import estimate
    from fho.workflows.importing.importer import import_model
    from fho.workflows.loading import find_runs, load_formulation
    from fho.workflows.monitor.api import Monitor
    from fho.workflows.result import Result
    from fho.workflows.simulate import simulate
    from fho.workflows.tune.workflow import tune

__all__ = [
    "Formulation",
    "InputError",
    "Monitor",
    "Result",
    "SolveError",
    "build_model",
    "calibrate",
    "check",
    "compare",
    "estimate",
    "find_runs",
    "import_model",
    "load_formulation",
    "simulate",
    "tune",
]

_HOMES = {
    "Formulation": "process.formulation",
    "Monitor": "workflows.monitor.api",
    "Result": "workflows.result",
    "find_runs": "workflows.loading",
    "import_model": "workflows.importing.importer",
    "load_formulation": "workflows.loading",
    "tune": "workflows.tune.workflow",
}

register_solver()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fho' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fho.{_HOMES.get(name, f'workflows.{name}')}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
