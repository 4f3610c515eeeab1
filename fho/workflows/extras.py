"""The libraries of the extras `opcua`, `mqtt` and `sbml`, which load only when a command needs them."""

import logging
from importlib import import_module
from types import ModuleType

from fho.errors import InputError

_LIBRARIES = {"opcua": "asyncua", "mqtt": "paho", "sbml": "petab"}


def import_extra(name: str, module: str) -> ModuleType:
    """A module of fho that needs the extra `name`."""
    # The library's log may quote a user name. What matters of it reaches the operator as an alarm.
    logging.getLogger(_LIBRARIES[name]).setLevel(logging.CRITICAL + 1)
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("fho"):
            raise
        raise InputError(f'this needs the extra "{name}". Install it with: pip install "fho[{name}]"') from None
