"""Makes `fho_ipopt` known to Pyomo whenever Pyomo is loaded, without the half second of loading it here."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_FACTORY = "pyomo.opt.base.solvers"


def _make_solver(**arguments: Any) -> Any:
    from fho.workflows.pyomo_solver import FhoIpopt

    return FhoIpopt(**arguments)


def _register(module: ModuleType) -> None:
    module.SolverFactory.register("fho_ipopt", doc="IPOPT from the casadi wheel, in-process")(_make_solver)


class _WhenLoaded:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != _FACTORY or not (spec := PathFinder.find_spec(name, path)) or not spec.loader:
            return None
        execute = spec.loader.exec_module

        def execute_and_register(module: ModuleType) -> None:
            execute(module)
            _register(module)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


def register_solver() -> None:
    if _FACTORY in sys.modules:
        _register(sys.modules[_FACTORY])
    else:
        sys.meta_path.insert(0, _WhenLoaded())
