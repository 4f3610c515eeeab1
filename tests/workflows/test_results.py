"""What a result says of itself: its origin, its scores, its clock and its labels."""

import hashlib
import json
import tomllib
from datetime import datetime, time, timedelta
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fho
from fho.report.assumptions import as_toml
from fho.report.clock import clock_axis
from fho.report.estimate import render
from fho.report.panels import sections

# A = a + k t is linear in its unknowns, so ordinary least squares gives every estimate and sd.
LINE = {
    "species": {"A": {"guess": 1.0, "unit": "g/L"}},
    "parameters": {"k": {"guess": 1.0}, "spare": {"value": 7.25, "unit": "mM"}},
    "reactions": {"r": {"stoichiometry": {"A": 1}, "rate": "k"}},
    "measurements": {"A": {"sd": 0.1}},
}
MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"
T = np.arange(12.0)
A = 2 + 0.5 * T + np.random.default_rng(0).normal(0, 0.1, 12)
TABLE = pd.DataFrame({"t": T, "A": A})


def line(*overlays):
    return fho.load_formulation(LINE, *overlays)


def panels(result, section):
    return {x["title"]: x for found in sections(result) if found["id"] == section for x in found["panels"]}


@pytest.mark.parametrize("method", ["full-horizon", "ekf"])
def test_the_sd_of_an_expression_has_the_covariance_of_its_parts(method):
    wide = {"species": {"A": {"sd": 1e3}}, "parameters": {"k": {"sd": 1e3}}}
    probe = {"measurements": {"probe": {"expression": "A - 5 * k", "sd": 0.05}}}
    result = fho.estimate(line(wide, probe), TABLE.assign(probe=-0.4 + 0.5 * T), method, hold_out="probe")
    design, slopes = np.c_[np.ones(12), T], np.c_[np.ones(12), T - 5]
    sds = np.sqrt(np.diag(slopes @ (0.01 * np.linalg.inv(design.T @ design)) @ slopes.T))
    rows = slice(-1, None) if method == "ekf" else slice(None)  # a filter has seen everything only at the end
    assert result.samples.query("held_out")["fitted_sd"].to_numpy()[rows] == pytest.approx(sds[rows], rel=1e-3)
    assert not any("probe" in name for name in (*result.states, *result.predict(13)))


def test_bias_and_coverage_of_a_held_out_measurement():
    offsets = np.array([0.0, 0.6] * 3 + [0.0] * 6)
    probe = {"measurements": {"probe": {"expression": "2 * A", "sd": 0.1}}}
    fitted = 2 * np.polyval(np.polyfit(T, A, 1), T)
    score = fho.estimate(line(probe), TABLE.assign(probe=fitted + offsets), hold_out="probe").summary["measurements"]
    assert (score["probe"]["bias"], score["probe"]["coverage"]) == pytest.approx((-0.15, 0.75), abs=1e-4)
    assert score["A"]["bias"] == pytest.approx(0, abs=1e-5)


def test_a_method_without_sds_has_no_coverage():
    run = fho.simulate(MONOD).run
    score = fho.estimate(MONOD, run, "luenberger").summary["measurements"]["S"]
    assert score["coverage"] is None and score["bias"] is not None


def test_a_monitor_scores_as_the_on_line_estimate_does():
    formulation = line({"measurements": {"A": {"expression": "3 * A"}}})
    live = fho.Monitor(formulation, "ekf")
    for t, value in zip(T, A, strict=True):
        live.update(t, {"A": value})
    fed, read = live.result().samples, fho.estimate(formulation, TABLE, "ekf", online=True).samples
    assert fed["fitted_sd"].to_numpy() == pytest.approx(read["fitted_sd"].to_numpy(), rel=1e-6)


def test_a_lognormal_sd_is_the_same_in_any_unit():
    def noise(scale):
        table = pd.DataFrame({"t": T, "A": ["<4", *A[1:]], "sd": 0.05})
        overlay = {"measurements": {"A": {"sd": 0.0, "sd_column": "sd", "noise": "lognormal", "scale": scale}}}
        samples = fho.estimate(line(overlay), table).samples
        return (samples["noise"] / samples["fitted"]).to_numpy()

    assert noise(1000) == pytest.approx([np.hypot(0.05, 3**-0.5), *[0.05] * 11])


def test_made_from_names_the_files_that_were_used_and_makes_the_result_again(tmp_path):
    (run := tmp_path / "F1").mkdir()
    stamps = pd.Timestamp("2024-05-06 08:00") + pd.to_timedelta(T, "h")
    pd.DataFrame({"time": stamps, "w1": A, "w2": 2 * A}).to_csv(run / "assays.csv", index=False)
    (run / "other.csv").write_text("name,city\nx,y\n")
    (run / "run.toml").write_text("[data]\nstart = 2024-05-06T07:00:00\nuntil = 11:30:00\n[species.A]\nmin = -inf\n")
    many = line({"measurements": {"A": {"column": "{run}"}}, "runs": {"w2": {"parameters": {"k": {"sd": 3}}}}})
    result = fho.estimate(many, fho.find_runs(many, run)["w2"])
    made = json.loads((result.save(tmp_path / "out") / "summary.json").read_text(), parse_constant=pytest.fail)
    made = made["made_from"]
    assert (made["version"], made["start"]) == (version("fho"), "2024-05-06T07:00:00")
    assert made["files"] == {"assays.csv": hashlib.sha256((run / "assays.csv").read_bytes()).hexdigest()}
    assert made["formulation"]["parameters"]["k"] == {"guess": 1.0, "sd": 3}
    for again in (made["formulation"], tomllib.loads(as_toml(made["formulation"]))):
        pd.testing.assert_frame_equal(fho.estimate(again, run / "assays.csv").states, result.states)


def test_a_calibration_tells_its_runs_files_apart(tmp_path):
    for k in (1, 2):
        (tmp_path / f"F{k}").mkdir()
        TABLE.assign(A=A + k).to_csv(tmp_path / f"F{k}" / "a.csv", index=False)
    calibration = fho.calibrate(LINE, [tmp_path / "F1", tmp_path / "F2"])
    made = calibration.summary["made_from"]
    assert list(made["files"]) == ["F1/a.csv", "F2/a.csv"] and len(set(made["files"].values())) == 2
    page = (calibration.save(tmp_path / "out") / "report.html").read_text(encoding="utf-8")
    assert 'href="./runs.html"' in page and made["files"]["F2/a.csv"] in page


def test_the_clock_goes_back_with_the_one_on_the_wall():
    result = fho.estimate(line({"data": {"start": "2025-10-26T00:30:00", "timezone": "Europe/Berlin"}}), TABLE)
    states = result.with_clock().states
    assert list(states) == [*result.states, "clock"]
    assert list(states["clock"][2:4]) == ["2025-10-26T02:30:00+02:00", "2025-10-26T02:30:00+01:00"]
    axis = clock_axis(result.start, 11.0, result.formulation)["xaxis2"]
    assert axis["ticktext"][:2] == ["26 Oct<br>03:00", "06:00"] and axis["tickvals"][:2] == pytest.approx([3.5, 6.5])
    assert "2025-10-26 00:30 CEST" in render(result)


@pytest.mark.parametrize("end", [1e-4, 0.4, 3, 26, 300, 5e4, 1e12])
def test_a_plot_has_a_few_clock_ticks_at_their_times(end):
    start = datetime(2024, 2, 28, 10, 7)
    axis = clock_axis(start, end, line())["xaxis2"]
    assert len(axis["tickvals"]) <= 5 and (len(axis["tickvals"]) >= 2 or not 0.1 < end < 1e6)
    for t, text in zip(axis["tickvals"], axis["ticktext"], strict=True):
        moment = start + timedelta(seconds=round(3600 * t))
        assert text.endswith(f"{moment:%H:%M}") or (moment.time() == time() and text == f"{moment.day} {moment:%b}")


def test_labels_name_the_plots_and_change_no_number():
    labels = {"species": {"A": {"label": "Acetate"}}, "reactions": {"r": {"label": "Secretion"}}}
    result = fho.estimate(line(labels, {"measurements": {"A": {"label": "HPLC"}}}), TABLE)
    pd.testing.assert_frame_equal(result.states, fho.estimate(LINE, TABLE).states)
    titles = [list(panels(result, x)) for x in ("states", "rates", "residuals")]
    assert titles == [["Acetate · A"], ["Secretion · r"], ["HPLC · A"]]
    assert result.plot().layout.yaxis.title.text == "Acetate (g/L)"


def test_the_report_draws_what_was_done_to_the_reactor():
    operations = {
        "reactor": {"volume": {"value": 1, "unit": "L"}, "withdrawn": "out", "withdrawn_scale": 0.001},
        "inputs": {"F": {"column": "F", "label": "Pump"}},
        "feeds": {"base": {"flow": "F"}, "sugar": {"flow": "0.01 * V", "start": 4, "composition": {"A": 400}}},
    }
    table = TABLE.assign(F=np.where(T >= 6, 0.02, np.nan), out=np.where(T % 5 == 3, 10, np.nan))
    result = fho.estimate(line(operations), table, "ekf")
    drawn = {title: panel["figure"]["data"][0] for title, panel in panels(result, "operations").items()}
    assert list(drawn) == ["Pump · F", "Feed sugar", "Withdrawn"]
    assert np.interp([0, 5.999, 6.001], drawn["Pump · F"]["x"], drawn["Pump · F"]["y"]).tolist() == [0, 0, 0.02]
    expected = [0, 0.01 * result.states["V"][7]]
    assert np.interp([3.9, 7], drawn["Feed sugar"]["x"], drawn["Feed sugar"]["y"]) == pytest.approx(expected)
    assert (drawn["Withdrawn"]["x"], drawn["Withdrawn"]["y"]) == ([3, 8], [0.01, 0.01])
    page = render(result)
    assert "A = 400 g/L" in page and "spare</th><td>7.25</td>" in page


def test_a_sensors_states_are_drawn_as_its_own():
    result = fho.estimate(line({"measurements": {"A": {"lag": 0.5, "bias": {"sd": 0.1, "time": 3}}}}), TABLE, "ekf")
    assert [list(panels(result, x)) for x in ("states", "biases", "others")] == [["A", "A, as read"], ["A"], []]
    shown = result.states["A_lagged"] + result.states["A_bias"]
    assert panels(result, "states")["A, as read"]["figure"]["data"][-1]["y"] == pytest.approx(shown.tolist(), rel=1e-6)
    assert (result.samples["fitted_sd"] < 0.1).all()  # lag and bias are each less sure than their sum


def test_a_result_shows_itself_in_a_notebook_with_text_as_text():
    shown = fho.estimate(line({"name": "<script>", "parameters": {"k": {"label": "<b>"}}}), TABLE)._repr_html_()
    assert "<script" not in shown and "<b>" not in shown and "&lt;script&gt;" in shown
    assert "converged" in shown and f"{np.polyfit(T, A, 1)[0]:.4g}" in shown
