import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fho
from fho.report import framing
from fho.report.estimate import overview, render, unknowns
from fho.report.findings import Findings
from fho.report.page import plotly_script
from fho.report.panels import Panels, correlations, legend, sections
from fho.report.units import column_units, measurement_units

MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"


@pytest.fixture(scope="module")
def result():
    formulation = fho.load_formulation(MONOD, {"measurements": {"X": {"sd": 0.1}}, "estimator": {"confidence": 0.9}})
    return fho.estimate(formulation, fho.simulate(formulation).run, "asymptotic", online=True, hold_out="X")


def traces(panel):
    return {trace["name"]: trace for trace in panel["figure"]["data"]}


def changed(result, **columns):
    return replace(result, states=result.states.assign(**columns))


def test_a_state_has_its_band_at_the_stated_confidence_and_its_samples(result):
    drawn, x, sd = traces(Panels(result).column("X")), result.states["X"], result.states["X_sd"]
    assert list(drawn) == ["band", "estimate", "held out"]
    assert drawn["estimate"]["y"] == pytest.approx(x.tolist(), rel=1e-6)
    assert drawn["band"]["y"][:21] == pytest.approx((x + 1.644854 * sd).tolist(), rel=1e-5)
    assert drawn["band"]["y"][21:42][::-1] == pytest.approx((x - 1.644854 * sd).clip(0).tolist(), abs=1e-5)


def test_huber_marks_the_wild_assay_and_no_other():
    run = fho.simulate(MONOD).run
    run.loc[5, "S"] *= 10
    draw = Panels(fho.estimate(fho.load_formulation(MONOD, {"estimator": {"loss": "huber"}}), run))
    for panel in (draw.column("S"), draw.residual("S")):
        assert traces(panel)["outlier"]["x"] == [5] and len(traces(panel)["sample"]["x"]) == 20


def test_residuals_are_in_sds(result):
    samples = result.samples[result.samples["held_out"]]
    expected = (samples["value"].to_numpy() - result.states["X"].to_numpy()) / 0.1
    assert traces(Panels(result).residual("X"))["held out"]["y"] == pytest.approx(expected, rel=1e-6)


def test_an_undetermined_stretch_has_no_band_and_says_so(result):
    panel = Panels(changed(result, X_sd=[np.inf, np.nan, 1e9, *[0.1] * 18])).column("X")
    assert min(t for t in traces(panel)["band"]["x"] if t is not None) == 2
    assert [shape["name"] for shape in panel["figure"]["layout"]["shapes"]] == ["undetermined"]
    assert "undetermined" in panel["note"] and "off the axis" in panel["note"]
    low, high = panel["figure"]["layout"]["yaxis"]["range"]
    assert low < result.states["X"].min() and result.states["X"].max() < high < 10


def test_online_rows_show_delta_parameters_failures_and_extra_columns(result):
    t = result.states["t"]
    found = sections(
        changed(result, delta=1 / (1 + t), mu_max=1.4, gain=t, waiting=t < 2, converged=(t >= 2) & (t != 7))
    )
    panels = {section["id"]: section["panels"] for section in found}
    assert [panel["title"][:6] for panel in panels["course"]] == ["δ, the", "mu_max"]
    assert [panel["title"] for panel in panels["others"]] == ["gain"]
    assert traces(panels["course"][1])["failed step"]["x"] == [7]
    assert {"waiting", "failed step"} <= set(legend(found))
    json.dumps(found, allow_nan=False)


def test_a_drifting_rate_is_drawn_once_and_its_estimate_is_an_initial_value(result):
    drifting = result.formulation.overlaid({"parameters": {"mu_max": {"drift": 0.1}}})
    entry = {"value": 1.0, "sd": 0.1, "lower": 0.8, "upper": 1.2}
    found = changed(result, mu_max=result.states["growth_specific"])
    found = replace(found, formulation=drifting, summary=result.summary | {"parameters": {"mu_max": entry}})
    assert [panel["title"] for panel in Panels(result).rates()] == ["growth", "growth, specific"]
    assert [panel["title"] for panel in Panels(found).rates()] == ["growth"]
    assert unknowns(found)[-1]["name"] == "mu_max(0)"


def test_a_measurement_takes_the_unit_in_its_column_name():
    sensors = {"OD": {"column": "probe [AU]", "expression": "3 * X", "sd": 1}, "S": {"column": "S (old)"}}
    assert measurement_units(fho.load_formulation(MONOD, {"measurements": sensors})) == {"S": "g/L", "OD": "AU"}


def test_rate_units_follow_from_the_species():
    units = column_units(fho.load_formulation(MONOD))
    assert (units["growth"], units["growth_specific"]) == ("1e11 cells/L/h", "1/h")
    uptake = {"time_unit": "min", "reactions": {"growth": {"stoichiometry": {"S": -1, "X": 0.2}}}}
    units = column_units(fho.load_formulation(MONOD, uptake))
    assert (units["growth"], units["growth_specific"]) == ("g/L/min", "g/L/min per 1e11 cells/L")


def test_correlations_are_a_lower_triangle(result):
    names = ["S", "X", "mu_max"]
    table = pd.DataFrame([[1, 0.2, -0.9], [0.2, 1, np.nan], [-0.9, np.nan, 1]], names, names)
    (cells,) = correlations(replace(result, correlation=table))["figure"]["data"]
    assert (cells["x"], cells["y"], cells["z"]) == (["S(0)", "X(0)"], ["X(0)", "mu_max"], [[0.2, None], [-0.9, None]])


def test_thinning_keeps_a_spike_and_a_gap():
    t = np.linspace(0, 1, 100_000)
    y = np.sin(9 * t)
    y[[12_345, 54_321, 77_777]] = 50, -50, np.nan
    for rows in (framing.outline(t, [y], 500), framing.selection(t, y, 500)):
        assert {0, 12_345, 54_321, 77_777, 99_999} <= set(rows)
        assert len(rows) < 520


def test_growth_over_decades_stays_in_view():
    y = np.exp(np.linspace(0, 12, 200))
    assert framing.view([y], np.empty(0), (0.8 * y, 1.2 * y)) is None


def test_twenty_species_and_a_million_samples_make_a_small_page(result):
    names, t = [f"C{k}" for k in range(20)], np.linspace(0, 50, 50_000)
    formulation = fho.load_formulation(
        {"species": dict.fromkeys(names, 1), "measurements": {x: {"sd": 1} for x in names}}
    )
    states = pd.DataFrame({"t": t} | dict.fromkeys(names, np.sin(t)) | {f"{x}_sd": 0.1 for x in names})
    values = np.random.default_rng(0).normal(size=10**6)
    samples = pd.DataFrame({"measurement": np.repeat(names, len(t)), "t": np.tile(t, 20), "value": values})
    samples = samples.assign(noise=1.0, sd=1.0, fitted=0.0, held_out=False, outlier=False)
    page = render(Findings(formulation, "large", states, result.summary | {"initial": {}, "measurements": {}}, samples))
    assert page.count('class="plot"') == 40
    assert len(page) - len(plotly_script()) < 2_000_000


def test_a_run_with_one_row_and_no_sds_renders(result):
    bare = replace(
        result, states=result.states[["t", "S", "X"]].head(1).assign(X=np.nan), samples=result.samples.head(2)
    )
    assert "No estimate." in render(bare)
    assert len(overview(bare).data) == 4


def test_the_overview_has_an_axis_per_state(result):
    figure = changed(result, X_sd=[np.inf, *[0.1] * 20]).plot()
    assert (figure.layout.yaxis.title.text, figure.layout.yaxis2.title.text) == ("S (g/L)", "X (1e11 cells/L)")
    assert [trace.name for trace in figure.data if trace.showlegend] == ["90 % band", "estimate", "sample", "held out"]
    assert figure.layout.shapes[0].yref == "y2 domain"
