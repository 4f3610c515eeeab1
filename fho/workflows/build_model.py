"""An estimator's NLP, for those who want to read, change or solve it themselves."""

from collections.abc import Iterable

import pyomo.core as pyo

from fho.errors import InputError
from fho.horizon.full_horizon import FullHorizon
from fho.horizon.learning import Learning
from fho.nlp.export import to_pyomo
from fho.process.symbolic import ENGINE_LOCK
from fho.workflows.loading import FormulationSource, RunSource, load_case
from fho.workflows.methods import make_estimator


def build_model(
    formulation: FormulationSource, run: RunSource, method: str | None = None, hold_out: Iterable[str] | str | None = ()
) -> pyo.ConcreteModel:
    """The off-line NLP as a Pyomo model, on the mesh and at the values that `estimate` ends with.

    `unknown[name]` holds the estimates, and `x[element, state, tau]` the trajectory. If the solve fails, the model is
    at the guesses.
    """
    case = load_case(formulation, run, hold_out)
    with ENGINE_LOCK:
        estimator = make_estimator(case.evidence.formulation, method)
        evidence, end = case.evidence, float(case.times[-1])
        if isinstance(estimator, Learning):
            evidence, estimator = estimator.learn(evidence, end), estimator.inner
        if not isinstance(estimator, FullHorizon):
            raise InputError(f"{estimator.name} is a recursion and has no NLP. Use full-horizon, hybrid or mlico.")
        return to_pyomo(estimator.final_iterate(evidence, end))
