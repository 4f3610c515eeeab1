import numpy as np
import pytest

import fho
from fho.workflows.monitor import recorder
from fho.workflows.replay.play import replay_steps
from tests.monitor.harness import states, watching


def test_the_command_writes_the_run_out_again(run, tmp_path, command):
    replay = command("replay", run.parent, tmp_path / "again", "--speed", 1e6, "--delay", "run.csv=2")
    assert replay.end() == 0
    assert (tmp_path / "again" / "run.csv").read_bytes() == run.read_bytes()


@pytest.mark.parametrize("delay", ["2", "run.csv=late"])
def test_a_delay_needs_a_file_and_hours(delay, run, tmp_path, command):
    replay = command("replay", run.parent, tmp_path / "again", "--delay", delay)
    assert replay.end() == 2 and "FILE=HOURS" in replay.output


def test_the_raw_yeast_run_with_late_assays_ends_at_the_offline_answer(shared, tmp_path, out, monkeypatch):
    # Batches keep the 1,600 rows quick. The last samples and every late assay are still solved alone.
    monkeypatch.setattr(recorder, "FAR_BEHIND", 0)
    monkeypatch.setattr(recorder, "BATCH", 10)
    formulation, finished, live = shared / "yeast" / "yeast.toml", shared / "yeast" / "F4", tmp_path / "F4"
    with watching(live, out, "full-horizon", formulation) as look:
        live.mkdir()
        for step in replay_steps(finished, delays={"offline.csv": 2}):
            if step.name == "offline.csv":
                look()
            step.write(live)
        status = look()

    offline, found = fho.estimate(formulation, finished, "full-horizon"), states(out)
    last = offline.states.iloc[-1]
    assert found["t"].duplicated().sum() >= 15 and found["t"].iloc[-1] == pytest.approx(last["t"])
    compared = ["X", "S", "E", "V", "X_sd"]
    np.testing.assert_allclose(found[compared].iloc[-1], last[compared], rtol=5e-3, atol=1e-3)
    assert status.findings.summary["cost"] == pytest.approx(offline.summary["cost"], rel=1e-3)
    for name, entry in offline.summary["parameters"].items():
        assert found[name].iloc[-1] == pytest.approx(entry["value"], rel=5e-3)
