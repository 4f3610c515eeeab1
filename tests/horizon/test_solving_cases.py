"""Inputs that once defeated the solver. `test_hard_problems.py` has each kind on inputs of the project's own."""

import pytest

import fho


def solved(shared, name):
    folder = shared.parent / "cases" / name
    if runs := sorted(path for path in folder.iterdir() if path.is_dir()):
        result = fho.calibrate(folder / "formulation.toml", runs)
    else:
        result = fho.estimate(folder / "formulation.toml", folder / "run.csv")
    assert result.summary["converged"]
    return result


@pytest.mark.parametrize(
    ("name", "cost"),
    [("pulsed-feed", 310.6), ("species-stays-zero", 32.56), ("fit-thrown-away", 9.833), ("false-minimum", 18.10)],
)
def test_the_lowest_known_cost_is_reached(shared, name, cost):
    assert solved(shared, name).summary["cost"] == pytest.approx(cost, rel=2e-4)


@pytest.mark.parametrize(
    ("name", "unknown", "value", "sd"),
    [
        ("undefined-at-start", "k1", 0.498, None),
        ("undefined-at-start", "k2", 0.201, None),
        ("steep-switch", "t_on", 24.95, 0.09),
        ("tiny-inoculum", "X", 1.24e-10, 0.27e-10),
    ],
)
def test_the_estimate_is_right_and_has_no_warning(shared, name, unknown, value, sd):
    summary = solved(shared, name).summary
    entry = (summary["initial"] | summary["parameters"])[unknown]
    assert entry["value"] == pytest.approx(value, rel=2e-3, abs=0) and summary["warnings"] == []
    assert sd is None or entry["sd"] == pytest.approx(sd, rel=0.05, abs=0)


def test_a_drifting_species_and_its_rate_stay_above_zero(shared):
    assert solved(shared, "below-zero").states[["S", "growth"]].min(axis=None) >= 0
