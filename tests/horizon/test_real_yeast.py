import numpy as np
import pandas as pd
import pytest

import fho
from fho.workflows.loading import load_case


@pytest.mark.parametrize(("run", "cost", "rmse"), [("F4", 259.1, 0.71), ("F5", 118.1, 0.89), ("F6", 85.3, 0.97)])
def test_biomass_is_recovered_as_well_as_by_single_shooting(shared, run, cost, rmse):
    """The figures are those of an independent SciPy fit, in the README of the data."""
    summary = fho.estimate(shared / "yeast" / "yeast.toml", shared / "yeast" / run, hold_out="X").summary
    assert summary["converged"] and summary["cost"] == pytest.approx(cost, abs=0.1)
    assert summary["measurements"]["X"]["rmse"] <= 1.02 * rmse


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
@pytest.mark.parametrize("run", ["F4", "F5", "F6"])
def test_no_online_step_fails(shared, run, method):
    """With one off-gas sample in 30, to be quick. `benchmarks.solvers online` takes them all."""
    case = load_case(shared / "yeast" / "yeast.toml", shared / "yeast" / run)
    tables = [pd.DataFrame({"t": series.t, name: series.values}) for name, series in case.run.columns.items()]
    thinned = pd.concat(table[:: 30 if len(table) > 100 else 1] for table in tables)
    states = fho.estimate(case.everything.formulation, thinned, method, online=True, hold_out="X").states
    assert states.converged.all() and np.isfinite(states[["X", "X_sd"]]).all(axis=None)
