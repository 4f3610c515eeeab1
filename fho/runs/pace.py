"""How fast a process is at its guesses, which tells whether a run's length can be right."""

import numpy as np

from fho.errors import InputError
from fho.process.balances import Process
from fho.process.dynamics import Point
from fho.process.expressions import NUMPY
from fho.process.formulation import Formulation


def initial_pace(formulation: Formulation) -> float:
    """The greatest relative rate of change of a species at t = 0, with every input at 0; or 0 for unknown."""
    process = Process(formulation)
    if process.without_rate:
        return 0.0
    state, signals = process.nominal(process.states), list(np.zeros(len(process.signals)))
    point = Point(NUMPY, np.float64(0), list(state), list(process.nominal(process.constants)), signals)
    with np.errstate(all="ignore"):
        try:
            rates = np.abs(np.array(process.derivatives(point), dtype=float) / state)
        except InputError:
            return 0.0
    return float(rates[np.isfinite(rates)].max(initial=0.0))
