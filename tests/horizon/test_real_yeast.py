import pytest

import fho


@pytest.mark.parametrize(("run", "cost", "rmse"), [("F4", 259.1, 0.71), ("F5", 271.3, 0.95), ("F6", 245.8, 1.01)])
def test_biomass_is_recovered_as_well_as_by_single_shooting(shared, run, cost, rmse):
    """The figures are those of an independent SciPy fit, in the README of the data."""
    summary = fho.estimate(shared / "yeast" / "yeast.toml", shared / "yeast" / run, hold_out="X").summary
    assert summary["converged"] and summary["cost"] <= 1.02 * cost
    assert summary["measurements"]["X"]["rmse"] <= 1.02 * rmse
