from datetime import datetime

import pytest

from fho.errors import InputError
from fho.runs.follow import Follower
from fho.runs.reader import read_run
from fho.runs.run import Request
from fho.workflows.replay import play as module
from fho.workflows.replay.play import replay, replay_steps


@pytest.fixture
def run(tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / "run.toml").write_text("[data]\nstart = 2024-02-01T08:00:00\n")
    (folder / "assays.csv").write_bytes(b"Title\r\nwhen;S\r\n01/02/2024 11:00;2,5\r\n01/02/2024 09:00;1,5")
    (folder / "gas.csv").write_bytes(b"Age (min),C\n-5,0\n120,1\nnote\n")
    (folder / "truth.csv").write_text("t,S\n0,1\n")
    return folder


def test_rows_come_at_their_times(run):
    steps = [(step.t, step.name, step.data) for step in replay_steps(run, delays={"assays.csv": 0.5})]
    assert steps == [
        (0, "run.toml", (run / "run.toml").read_bytes()),
        (0, "assays.csv", b"Title\r\nwhen;S\r\n"),
        (0, "gas.csv", b"Age (min),C\n"),
        (0, "gas.csv", b"-5,0\n"),
        (1.5, "assays.csv", b"01/02/2024 09:00;1,5\r\n"),
        (2, "gas.csv", b"120,1\nnote\n"),
        (3.5, "assays.csv", b"01/02/2024 11:00;2,5\r\n"),
    ]


def test_the_pace_is_real_time_over_speed(run, tmp_path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    clock, fractions = Clock(), []
    monkeypatch.setattr(module, "time", clock)
    replay(run, tmp_path / "live", speed=1800, progress=fractions.append)
    assert clock.now == 6
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert (tmp_path / "live" / "gas.csv").read_bytes() == (run / "gas.csv").read_bytes()


def test_a_single_utf16_file(tmp_path):
    (tmp_path / "a.txt").write_bytes("t\tS\r\n0\t1\r\n1\t2\r\n".encode("utf-16"))
    assert [step.t for step in replay_steps(tmp_path / "a.txt")] == [0, 0, 1]
    replay(tmp_path / "a.txt", tmp_path / "live", speed=1e9)
    assert (tmp_path / "live" / "a.txt").read_bytes() == (tmp_path / "a.txt").read_bytes()


def test_nothing_is_overwritten(run, tmp_path):
    before = {path: path.read_bytes() for path in run.iterdir()}
    for source in (run, run / "gas.csv"):
        with pytest.raises(InputError, match="overwrites nothing"):
            replay(source, run, speed=1e9)
    assert before == {path: path.read_bytes() for path in run.iterdir()}
    with pytest.raises(InputError, match="cannot write there"):
        replay(run, run / "gas.csv", speed=1e9)


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"speed": 0}, None, "above 0"),
        ({"delays": {"assay.csv": 1}}, None, 'Did you mean "assays.csv"'),
        ({"delays": {"assays.csv": -1}}, None, "0 or more"),
        ({"time_unit": "y"}, None, "no unit"),
        ({}, "", "day_first"),
        ({}, "[data]\nstrat = 1", 'Did you mean "start"'),
        ({}, "[data]\nstart = 1", "data.start"),
    ],
)
def test_refusals_write_nothing(run, tmp_path, options, settings, message):
    if settings is not None:
        (run / "run.toml").write_text(settings)
        (run / "assays.csv").write_text("when,S\n01/02/2024,1\n02/01/2024,2\n")
    with pytest.raises(InputError, match=message):
        replay(run, tmp_path / "live", **options)
    assert not (tmp_path / "live").exists()


def test_a_yeast_run_with_late_assays(shared, tmp_path):
    source, gas = shared / "yeast" / "F4", "Concentration [Vol.%]"
    follower = Follower(tmp_path, Request({"cX": "", gas: ""}, start=datetime(2020, 11, 24, 10, 6)))
    for k, step in enumerate(replay_steps(source, delays={"offline.csv": 2})):
        step.write(tmp_path)
        if k % 200 == 199:
            columns = follower.poll().columns
            assert columns["cX"].t[-1] <= step.t - 2 and step.t - 0.1 < columns[gas].t[-1] <= step.t
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {p.name: p.read_bytes() for p in source.iterdir()}


def test_a_workbook_grows_by_being_saved_again(shared, tmp_path):
    source = shared / "cho" / "Package_input_Example.xlsx"
    request = Request({"Glucose": ""}, sheet="Measured Data", where={"ID": 11})
    whole, steps = read_run(source, request).columns["Glucose"], replay_steps(source)
    for step in (steps[len(steps) // 2], steps[-1]):
        step.write(tmp_path)
        seen = read_run(tmp_path / source.name, request).columns["Glucose"]
        assert seen.t.tolist() == whole.t[whole.t <= step.t].tolist()
        assert seen.values == pytest.approx(whole.values[whole.t <= step.t], rel=1e-15)
    assert len(seen.t) == 13
