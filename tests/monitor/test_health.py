import time

import numpy as np
import pytest

from fho.runs.run import Series
from fho.workflows.monitor.arrivals import Arrivals
from fho.workflows.monitor.status import Status
from tests.monitor.harness import append, once, watching

# With nothing to estimate and A measured, the asymptotic observer says B = 10 − A whatever B's own sensor reads.
CONVERSION = {
    "species": {"A": 10, "B": 0},
    "parameters": {"k": {"guess": 0.1, "sd": 0.1}},
    "reactions": {"decay": {"stoichiometry": {"A": -1, "B": 1}, "rate": "k * A"}},
    "measurements": {"A": {"sd": 0.05}, "light": {"expression": "B**2 / 10", "sd": 0.2}},
}


def alarms(tmp_path, method, change=lambda t, a, light: None):
    t, noise = np.arange(1, 41) / 2, np.random.default_rng(0).normal
    a = 10 * np.exp(-0.1 * t)
    a, light = noise(a, 0.05), noise((10 - a) ** 2 / 10, 0.2)
    change(t, a, light)
    table = "".join(f"{x},{y},{z}\n".replace("nan", "") for x, y, z in zip(t, a, light, strict=True))
    (tmp_path / "run.csv").write_text("t,A,light\n" + table)
    return once(tmp_path / "run.csv", tmp_path / "out", method, CONVERSION).alarms


@pytest.mark.parametrize("method", ["asymptotic", "full-horizon"])
def test_a_model_that_stops_fitting(method, tmp_path):
    def foul(t, a, light):
        light[t > 18] += 2

    assert any("does not fit light" in alarm for alarm in alarms(tmp_path, method, foul))


@pytest.mark.parametrize("method", ["asymptotic", "full-horizon"])
def test_a_right_model_and_one_wild_sample_raise_no_alarm(method, tmp_path):
    def mistype(t, a, light):
        light[-1] += 3

    assert alarms(tmp_path, method, mistype) == ()


def test_an_impossible_estimate(tmp_path):
    def rise(t, a, light):
        a[-1] = 11

    assert any("B is estimated at -1," in alarm for alarm in alarms(tmp_path, "asymptotic", rise))


def test_a_sensor_that_falls_silent(tmp_path):
    def unplug(t, a, light):
        light[t > 15] = np.nan

    (alarm,) = alarms(tmp_path, "asymptotic", unplug)
    assert "light has fallen silent: no sample for 5 h, where one used to come every 0.5 h" in alarm


def test_assays_that_always_come_late_are_not_silent(tmp_path, out):
    probe, assays = tmp_path / "probe.csv", tmp_path / "assays.csv"
    probe.write_text("t,A\n")
    assays.write_text("t,light\n")
    with watching(tmp_path, out, formulation=CONVERSION) as look:
        for t in range(1, 21):
            append(probe, f"{t},10\n")
            append(assays, f"{t - 8},0\n" * (8 < t <= 15))
            assert bool(look().alarms) == (t >= 19)


def test_sensors_that_report_in_turn_are_not_silent_between_their_rounds(tmp_path, monkeypatch):
    arrivals, counts = Arrivals(tmp_path, None), dict.fromkeys("ABCDEFGH", 0)
    for minute in range(8):
        for second, name in enumerate(counts):
            counts[name] += 1
            monkeypatch.setattr(time, "time", lambda now=60 * minute + second: now)
            arrivals.note({x: Series(*np.tile(np.arange(n), (3, 1))) for x, n in counts.items()}, None)
    assert arrivals.usual_wait == 60


def test_silence_of_every_sensor_goes_by_the_wall_clock():
    def after(seconds):
        return Status("run", "asymptotic", "h", arrived=time.time() - seconds, usual_wait=60).alarms_now()

    assert not after(100) and "silent" in after(300)[0]
