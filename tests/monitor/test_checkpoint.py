"""A restart of moving-horizon takes up its arrival costs, and ends where a monitor that never stopped does."""

import json

import numpy as np
import pytest

import fho
from fho.horizon.moving_horizon import MovingHorizon
from tests.monitor.harness import MONOD, append, once, states

DRIFTING = {"species": {"X": {"drift": 0.02}}, "methods": {"moving-horizon": {"window": 2}}}
COMPARED = ["t", "S", "X", "mu_max", "S_sd", "X_sd", "mu_max_sd"]


@pytest.fixture
def slides(monkeypatch):
    """The start of each window that is solved for an arrival cost."""
    starts, slide = [], MovingHorizon._slide
    monkeypatch.setattr(MovingHorizon, "_slide", lambda *call: starts.append(call[2]) or slide(*call))
    return starts


def altered(path):
    entries = json.loads(path.read_text())
    entries[-1]["anchor"] = json.dumps(json.loads(entries[-1]["anchor"]) | {"spent": 1e6})
    path.write_text(json.dumps(entries))


@pytest.mark.parametrize(
    ("late", "damage", "first_slide"),
    [
        pytest.param("", None, [18], id="unchanged"),
        pytest.param("16.5,2.9\n", None, range(11, 16), id="late"),
        pytest.param("0.5,12\n", None, [0, 1], id="very late"),
        pytest.param("", altered, [17], id="altered"),
        pytest.param("", lambda path: path.write_text("[{"), [0, 1], id="torn"),
    ],
)
def test_a_restart_solves_only_what_has_changed(late, damage, first_slide, run, out, lines, slides):
    formulation = fho.load_formulation(MONOD, DRIFTING)
    run.write_text("".join(lines[:-1]))
    once(run, out, "moving-horizon", formulation)
    append(run, late + lines[-1])
    if damage:
        damage(out / "checkpoint.json")
    slides.clear()
    status = once(run, out, "moving-horizon", formulation)
    assert slides[0] in first_slide

    expected = fho.estimate(formulation, run, "moving-horizon", online=True)
    np.testing.assert_allclose(states(out)[COMPARED].iloc[-1], expected.states[COMPARED].iloc[-1], rtol=1e-3)
    assert status.findings.summary["cost"] == pytest.approx(expected.summary["cost"], rel=1e-3)


@pytest.mark.parametrize(("late", "first_slide"), [("", [18]), ("3.5,5\n", [0, 1])])
def test_arrival_costs_last_as_long_as_the_auto_sizes_behind_them(
    late, first_slide, run, out, lines, slides, monkeypatch
):
    monkeypatch.setattr("fho.horizon.learning.COUNTS", np.array([1, 8]))  # settled after eight samples
    formulation = fho.load_formulation(MONOD, DRIFTING | {"measurements": {"S": {"sd": "auto"}}})
    run.write_text("".join(lines[:-1]))
    once(run, out, "moving-horizon", formulation)
    append(run, late + lines[-1])
    slides.clear()
    once(run, out, "moving-horizon", formulation)
    assert slides[0] in first_slide
    expected = fho.estimate(formulation, run, "moving-horizon", online=True)
    np.testing.assert_allclose(states(out)[COMPARED].iloc[-1], expected.states[COMPARED].iloc[-1], rtol=1e-3)
