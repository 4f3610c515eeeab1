import hashlib
import json

import numpy as np
import pandas as pd
import pytest

import fho
from fho.workflows.methods import METHODS
from fho.workflows.monitor import recorder, watch
from tests.monitor.harness import MONOD, append, once, states, watching


def assert_ends_at_online_estimate(out, run, formulation=MONOD):
    expected = fho.estimate(formulation, run, "asymptotic", online=True).states
    pd.testing.assert_series_equal(states(out).iloc[-1], expected.iloc[-1], check_names=False, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_once_writes_what_estimate_writes_online(method, run, out, tmp_path):
    expected = fho.estimate(MONOD, run, method, online=True)
    expected.save(tmp_path / "estimate", report=False)
    once(run, out, method)
    pd.testing.assert_frame_equal(states(out), states(tmp_path / "estimate"), rtol=1e-9)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["measurements"]["S"] == pytest.approx(expected.summary["measurements"]["S"])
    assert summary["made_from"] == expected.summary["made_from"] and summary["made_from"]["files"]
    assert (out / "report.html").read_text().startswith("<!doctype html>")


def test_made_from_follows_the_files_and_has_the_clock(run, out):
    run.write_text("time,S\n2024-03-13 09:00,12\n")
    (run.parent / "unrelated.csv").write_text("time,pH\n2024-03-13 09:00,7\n")
    with watching(run.parent, out) as look:
        for text in ("2024-03-13 10:00,11\n", "2024-03-13 11:00,10\n2024-03-13 12:"):
            append(run, text)
            look()
            made_from = json.loads((out / "summary.json").read_text())["made_from"]
            assert made_from["files"] == {"run.csv": hashlib.sha256(run.read_bytes()).hexdigest()}
    assert made_from["start"] == "2024-03-13T09:00:00"


def test_the_clock_is_the_last_column_through_a_restart_and_a_change_of_the_clocks(run, out, command):
    options = "--method", "ekf", "--set", "data.timezone=Europe/Berlin", "--once", "--out", out
    run.write_text("time,S\n")
    for line in ("2024-03-31 01:30,12\n", "2024-03-31 03:30:00.5,11\n"):
        append(run, line)
        assert command("monitor", MONOD, run, *options, "--clock").end() == 0
    assert states(out).iloc[:, -1].to_dict() == {0: "2024-03-31T01:30:00.000+01:00", 1: "2024-03-31T03:30:00.500+02:00"}
    without = command("monitor", MONOD, run, *options)
    assert without.end() == 2 and "--clock" in without.output


def test_a_label_may_be_added_to_a_record_and_shows_on_its_page(run, out):
    known = fho.load_formulation(MONOD, {"measurements": {"S": {"sd": 0.5}}, "species": {"P": 0}})
    once(run, out, formulation=known)
    labels = {"species": {"X": {"label": "Biomass"}, "P": {"label": "Product"}}}
    view = json.loads(once(run, out, formulation=fho.load_formulation(known, labels)).view)
    assert [tile[0] for tile in view["now"]] == ["S", "Biomass · X", "Product · P"]


def test_a_reading_of_several_states_has_its_sd_but_no_column(run, out, lines):
    formulation = fho.load_formulation(MONOD, {"measurements": {"S": {"expression": "S + X / 10"}}})
    once(run, out, "ekf", formulation)
    run.write_text("".join(lines))
    found, expected = once(run, out, "ekf", formulation), fho.estimate(formulation, run, "ekf", online=True)
    pd.testing.assert_frame_equal(states(out), expected.states)
    assert list(found.findings.states) == list(found.row) == list(expected.states)
    since_the_restart = found.findings.samples["fitted_sd"][10:]
    assert since_the_restart.tolist() == pytest.approx(expected.samples["fitted_sd"][10:].tolist())

    monitor = fho.Monitor(formulation, "ekf")
    for t, s in expected.samples[["t", "value"]].to_numpy().tolist():
        assert list(monitor.update(t, {"S": s})) == list(expected.states)
    pd.testing.assert_frame_equal(monitor.result().samples, expected.samples)


def test_a_held_out_measurement_gets_rows_and_a_score_but_no_say(run, out):
    formulation = fho.load_formulation(MONOD, {"measurements": {"X": {"sd": 0.1}}})
    (run.parent / "assays.csv").write_text("t,X\n2.5,50\n")
    status = once(run.parent, out, formulation=formulation, hold_out=["X"])
    expected = fho.estimate(formulation, run.parent, "asymptotic", online=True, hold_out=["X"])
    pd.testing.assert_frame_equal(states(out), expected.states)
    assert status.findings.summary["measurements"] == expected.summary["measurements"]


def test_a_half_written_line_waits_and_a_bad_cell_is_skipped(run, out):
    with watching(run, out) as look:
        append(run, "11,1")
        assert look().row["t"] == 10
        append(run, ".5\n12,oops\n13,1.2\n")
        status = look()
    assert states(out)[["t", "S"]].to_numpy()[-2:].tolist() == [[11, 1.5], [13, 1.2]]
    assert "row 13" in status.faults[0] and "oops" in status.faults[0]


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize(
    "edit",
    [
        pytest.param(lambda rows: [*rows, "4.5,3\n"], id="late"),
        pytest.param(lambda rows: [*rows, "10,3\n"], id="replicate"),
        pytest.param(lambda rows: [*rows[:-1], "10,3\n"], id="corrected"),
        pytest.param(lambda rows: [*rows[:3], "3,1\n", *rows[4:], "0.5,12\n"], id="two"),
        pytest.param(lambda rows: [*rows[:3], *rows[4:]], id="removed"),
    ],
)
def test_a_change_in_the_past_appends_one_row(edit, restarted, run, out, lines, monkeypatch):
    monkeypatch.setattr(watch, "SETTLE", 0)
    with watching(run, out) as look:
        look()
        before = (out / "states.csv").read_bytes()
        run.write_text("".join(edit(lines[:11])))
        if not restarted:
            look()
    once(run, out)
    once(run, out)
    assert (out / "states.csv").read_bytes().startswith(before)
    assert states(out)["t"].tolist() == [*range(11), 10]
    assert_ends_at_online_estimate(out, run)


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
def test_the_nlp_methods_take_late_samples_running_or_restarted(method, run, out, lines):
    run.write_text("".join([*lines[:3], *lines[4:6], *lines[7:15]]))
    with watching(run, out, method) as look:
        look()
        append(run, lines[3] + lines[15])
        look()
    append(run, lines[6] + lines[16])
    once(run, out, method)
    found, expected = states(out), fho.estimate(MONOD, run, method, online=True).states
    assert found["t"].tolist()[-5:] == [14, 14, 15, 15, 16] and found["converged"].iloc[-5:].all()
    compared = ["S", "X", "mu_max", "X_sd", "mu_max_sd"]
    np.testing.assert_allclose(found[compared].iloc[-1], expected[compared].iloc[-1], rtol=1e-3)


def test_a_file_that_is_being_saved_again_changes_nothing(run, out, lines):
    with watching(run, out) as look:
        look()
        run.unlink()
        assert "no such file" in look().faults[0]
        for count in (0, 1, 5, 12):
            run.write_text("".join(lines[:count]))
            status = look()
    assert states(out)["t"].tolist() == list(range(12))
    assert not status.faults


def test_a_run_and_its_overlay_may_appear_later(tmp_path, out, lines):
    folder = tmp_path / "later"
    with watching(folder, out) as look:
        assert "no such file" in look().faults[0]
        folder.mkdir()
        (folder / "run.toml").write_text("species.X.guess = 0.3")
        assert look().rows == 0
        (folder / "run.csv").write_text("".join(lines))
        assert look().rows == 21
        (folder / "run.toml").write_text("species.X.guess = 0.45")
        assert "species.X.guess was 0.3 and is now 0.45" in look().alarms[0]
    assert states(out)["X"][0] == 0.3


def test_an_earlier_stamp_does_not_move_the_start(run, out):
    run.write_text("time,S\n2024-03-01 10:00,12\n2024-03-01 11:00,11\n")
    with watching(run, out) as look:
        look()
        append(run, "2024-03-01 08:00,13\n2024-03-01 12:00,10\n")
        assert any("before t = 0" in fault for fault in look().faults)
    append(run, "2024-03-01 13:00,9\n")
    once(run, out)
    assert states(out)["t"].tolist() == [0, 1, 2, 3]


def test_a_mistyped_time_can_be_taken_back(run, out, lines):
    with watching(run, out) as look:
        append(run, lines[11].replace("11,", "111,"))
        look()
        run.write_text("".join(lines[:13]))
        look()
        append(run, lines[13])
        status = look()
    assert states(out)["t"].tolist()[-4:] == [10, 111, 12, 13]
    assert status.findings.states["t"].max() == 13
    assert_ends_at_online_estimate(out, run)


FED = {
    "species": {"S": 12, "X": 0.2},
    "reactions": {"growth": {"stoichiometry": {"S": -5, "X": 1}}},
    "reactor": {"volume": 1},
    "inputs": {"F": {"column": "total", "cumulative": True}},
    "feeds": {"pump": {"flow": "F"}, "shot": {"bolus": "added"}},
    "measurements": {"S": {"sd": 0.5}},
}


def test_late_and_faulty_operations(run, out):
    pump = run.parent / "pump.csv"
    with watching(run.parent, out, formulation=FED) as look:
        assert any("inputs.F is taken as 0" in fault for fault in look().faults)
        pump.write_text("t,total,added\n5,,0.25\n7,,-1\n" + "".join(f"{t},{t / 5},\n" for t in range(11)))
        status = look()
        assert (status.rows, status.row["V"]) == (12, pytest.approx(3.25))
        assert any("negative volume" in fault for fault in status.faults)

        append(pump, "11,0,\n")
        append(run, "11,1\n")
        assert "totaliser falls" in look().alarms[0]
        pump.write_text(pump.read_text().replace("11,0,", "11,2.2,"))
        status = look()
    assert (status.rows, status.row["V"]) == (13, pytest.approx(3.45))
    assert not any("totaliser" in alarm for alarm in status.alarms)


@pytest.mark.parametrize("inside", [".", "results"])
def test_results_inside_the_run_are_not_read_as_samples(inside, run):
    for _ in range(2):
        assert once(run.parent, run.parent / inside).rows == 11


def test_far_behind_it_solves_in_batches_and_says_so(run, out, lines, monkeypatch):
    monkeypatch.setattr(recorder, "FAR_BEHIND", 12)
    monkeypatch.setattr(recorder, "BATCH", 6)
    run.write_text("".join(lines))
    status = once(run, out, "full-horizon")
    found, expected = states(out), fho.estimate(MONOD, run, "full-horizon", online=True).states
    assert found["t"].tolist() == list(range(21)) and list(found) == list(expected)
    np.testing.assert_allclose(found["X"][17:], expected["X"][17:], rtol=2e-3)
    assert any("from t = 0 to 17 were solved up to 6 at a time" in note for note in status.notes)


def test_one_run_of_several_is_picked_by_name(run, out, lines, command):
    run.write_text("t,S,vessel\n" + "".join(f"{line.strip()},A\n{k},5,B\n" for k, line in enumerate(lines[1:6], 1)))
    arguments = "monitor", MONOD, run, "--method", "asymptotic", "--once", "--out", out
    arguments += "--set", 'data.where.vessel="{run}"'
    assert command(*arguments).end() == 2
    assert command(*arguments, "--run", "B").end() == 0 and states(out)["S"].tolist()[1:] == [5] * 5
    other = command(*arguments, "--run", "A")
    assert other.end() == 2 and "was B and is now A" in other.output


def test_from_is_not_counted_twice_once_the_start_is_fixed(run, out):
    formulation = fho.load_formulation(MONOD, {"data": {"from": 1}})
    run.write_text("time,S\n2024-03-01 10:00,12\n2024-03-01 11:00,12\n2024-03-01 12:00,11\n")
    once(run, out, formulation=formulation)
    append(run, "2024-03-01 13:00,10\n")
    assert once(run, out, formulation=formulation).state()["fho.monitor"]["clock"] == "2024-03-01T13:00:00"
    assert states(out)[["t", "S"]].to_numpy().tolist() == [[0, 12], [1, 11], [2, 10]]


def test_a_long_runs_summary_keeps_up_with_its_samples(run, out):
    formulation = fho.load_formulation(MONOD, {"estimator": {"loss": "huber"}, "simulation": {"every": 0.04}})
    table = fho.simulate(formulation, seed=3).run
    table.loc[[50, 480], "S"] += 9

    def summaries(count):
        table[:count].to_csv(run, index=False)
        whole = look().findings.summary
        return json.loads((out / "summary.json").read_text()), whole

    with watching(run, out, "ekf", formulation) as look:
        for count in range(478, 490):
            written, whole = summaries(count)
            assert written["measurements"]["S"]["samples"] == count and written["warnings"] == whole["warnings"]
        assert any("t = 2," in warning for warning in written["warnings"])
        assert written["measurements"]["S"]["rmse"] == pytest.approx(whole["measurements"]["S"]["rmse"], rel=0.01)
        table.loc[50, "S"] -= 9
        written, whole = summaries(count)
    assert written == whole and not any("t = 2," in warning for warning in written["warnings"])


def test_a_lognormal_reading_of_zero_does_not_hold_the_monitor_up(run, out):
    formulation = fho.load_formulation(MONOD, {"measurements": {"S": {"noise": "lognormal", "sd": 0.2}}})
    append(run, "11,0\n12,1.5\n")
    status = once(run, out, "ekf", formulation)
    assert status.row["t"] == 12 and "t = 11 has no logarithm" in status.faults[0]
