import json
import signal

import pytest

import fho
from tests.monitor.harness import MONOD, append, contents, once, states, wait_for


def test_a_write_cut_at_any_byte_is_completed(run, out, lines):
    once(run, out)
    path = out / "states.csv"
    before = path.stat().st_size
    append(run, lines[11])
    once(run, out)
    whole = path.read_bytes()
    for torn in (whole[:before], whole[: before + 1], whole[:-1], whole[: before + 9].ljust(len(whole), b"\0")):
        path.write_bytes(torn)
        once(run, out)
        assert path.read_bytes() == whole


def test_comments_spelling_and_paths_are_no_change(run, out, tmp_path, lines):
    once(run, out)
    reworded = tmp_path / "other.toml"
    text = MONOD.read_text().replace("value = 12,", "value = 12.0,")
    reworded.write_text(f'# a remark\n{text}\n[estimator]\nmethod = "asymptotic"\n')
    append(run, lines[11])
    moved = run.rename(tmp_path / "moved.csv")
    assert once(moved, out, method=None, formulation=reworded).rows == 12


def changed_guess(run, out):
    return {"formulation": fho.load_formulation(MONOD, {"species": {"X": {"guess": 2}}})}


def changed_method(run, out):
    return {"method": "full-horizon"}


def another_run(run, out):
    run.with_name("other.csv").write_text("t,S\n1,5\n10,6\n")
    return {"run": run.with_name("other.csv")}


def newer_format(run, out):
    (out / "monitor.json").write_text(json.dumps({"format": 2}))


def damaged_bookmark(run, out):
    (out / "monitor.json").write_text("[")


def foreign_states(run, out):
    (out / "monitor.json").unlink()
    (out / "monitor.lock").unlink(missing_ok=True)


def edited_states(run, out):
    append(out / "states.csv", "11,1\n")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed_guess, "species.X.guess was 1 and is now 2"),
        (changed_method, "method was asymptotic and is now full-horizon"),
        (another_run, "record of another run"),
        (newer_format, "has format 2"),
        (damaged_bookmark, "cannot be read"),
        (foreign_states, "not written by a monitor"),
        (edited_states, "not as the monitor left it"),
    ],
)
def test_refusals_leave_the_folder_untouched(change, message, run, out):
    once(run, out)
    arguments = {"run": run, "out": out} | (change(run, out) or {})
    before = contents(out)
    with pytest.raises(fho.InputError, match=message):
        once(**arguments)
    assert contents(out) == before


@pytest.mark.parametrize(("text", "message"), [(None, "no such file"), ("t,P\n1,2\n", 'no column "S"')])
def test_once_does_not_wait_for_a_file_or_a_column(text, message, run, out, command):
    run.write_text(text) if text else run.unlink()
    monitor = command("monitor", MONOD, run, "--once", "--out", out)
    assert monitor.end() == 2
    assert message in monitor.output and not out.exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_second_monitor_is_refused_and_the_first_stops_cleanly(stop, run, out, command):
    arguments = "monitor", MONOD, run, "--method", "asymptotic", "--set", "species.X.guess=0.3", "--out", out
    first = command(*arguments)
    wait_for((out / "summary.json").exists)
    second = command(*arguments)
    assert second.end() == 2 and "another monitor" in second.output
    assert first.end(stop) == 0 and "Traceback" not in first.output
    assert (out / "report.html").exists() and states(out)["X"][0] == 0.3


@pytest.mark.parametrize("room", [-3000, 50], ids=["bookmark", "row"])
def test_a_full_disk_leaves_the_record_whole(room, run, out, lines, command, tmp_path):
    for count in (18, 19):
        run.write_text("".join(lines[:count]))
        once(run, out)
    before = (out / "states.csv").read_bytes()
    run.write_text("".join(lines))
    arguments = "monitor", MONOD, run, "--method", "asymptotic", "--out", out
    monitor = command(*arguments, file_limit=max(len(before) + room, 500))
    assert monitor.end() == 2 and "cannot write the record" in monitor.output
    assert (out / "states.csv").read_bytes() == before
    once(run, out)
    once(run, tmp_path / "roomy")
    assert (out / "states.csv").read_bytes() == (tmp_path / "roomy" / "states.csv").read_bytes()
