import math
import signal
import tomllib

import pandas as pd
import pytest

import fho
from fho.workflows.monitor.links import opcua
from tests.links.harness import SAMPLES, assert_whole, kept, last_t, linked
from tests.links.peers import PASSWORD, START, USER, at
from tests.monitor.harness import MONOD, states, wait_for

READ = 'read.S = "ns=2;s=S"'


def plan(server, *lines):
    return "\n".join(["[opcua]", f'url = "{server.url}"', *lines])


def send(server, samples):
    for t, s in samples:
        server.send("S", at(t), s)


def test_the_server_and_the_monitor_are_killed_in_turn(server, command, folder, out, tmp_path):
    writes = 'write = { X = "ns=2;s=X", X_sd = "ns=2;s=X_sd" }'
    (tmp_path / "plant.toml").write_text(plan(server, READ, writes, f"start = {START.isoformat()}"))
    arguments = "monitor", MONOD, folder, "--method", "asymptotic", "--link", tmp_path / "plant.toml", "--out", out
    monitor = command(*arguments)
    wait_for(lambda: "is down" in monitor.output)
    send(server, SAMPLES[:3])
    server.start()
    wait_for(lambda: server.get("X")[1:] == ("Good", at(2)))
    send(server, SAMPLES[3:6])

    server.kill()
    send(server, SAMPLES[6:9])
    server.start()
    wait_for(lambda: server.get("X")[1:] == ("Good", at(8)))

    for first in (9, 15):
        send(server, SAMPLES[first : first + 3])
        assert monitor.end(signal.SIGKILL) == -signal.SIGKILL
        send(server, SAMPLES[first + 3 : first + 6])
        monitor = command(*arguments)
        wait_for(lambda first=first: server.get("X_sd")[1:] == ("Good", at(first + 5)))
    assert monitor.end(signal.SIGTERM) == 0 and "Traceback" not in monitor.output

    assert_whole(folder / "opcua-S.csv", out)
    for name in ("X", "X_sd"):
        assert server.get(name) == (pytest.approx(states(out)[name].iloc[-1]), "UncertainLastUsableValue", at(20))
    assert server.get("other")[0] == -1


def test_statuses_on_the_way_in_and_out(server, folder, out):
    server.start(keeps_history=False)
    writes = 'write = { X = "ns=2;s=X", S = "ns=2;s=bare", X_sd = "ns=2;s=locked" }'
    with linked(plan(server, READ, writes), folder, out) as monitor:
        wait_for(lambda: monitor.mentions("ns=2;s=locked cannot be written (BadUserAccessDenied"))
        assert server.get("X")[1] == "BadWaitingForInitialData" and math.isnan(server.get("bare")[0])
        send(server, [(0, 12.0), (1, 12.0)])
        wait_for(lambda: server.get("X")[1:] == ("Good", at(1)) and server.get("bare")[0] == 12)

        server.send("S", at(2), 99.0, "UncertainSensorNotAccurate")
        server.send("S", at(3), 99.0, "BadSensorFailure")
        wait_for(lambda: monitor.mentions("has the status BadSensorFailure"))
        wait_for(lambda: server.get("X")[1] == "Uncertain" and math.isnan(server.get("bare")[0]))
        send(server, [(4, math.nan), (5, 11.0)])
        wait_for(lambda: server.get("X")[1:] == ("Good", at(5)))
        assert monitor.mentions("(3 so far)", "warnings") and not monitor.mentions("status")

        server.kill()
        wait_for(lambda: monitor.mentions("is down"))
        assert monitor.status.quality() == "stale"
    with linked(plan(server, READ, 'read.P = "ns=2;s=absent"'), folder, out) as monitor:
        server.start(keeps_history=False)
        wait_for(lambda: monitor.mentions("ns=2;s=absent cannot be read (BadNodeIdUnknown"))
        assert monitor.mentions("keeps no history", "warnings")
    assert kept(folder / "opcua-S.csv") == [(0, 12), (1, 12), (5, 11)]


def test_signed_and_encrypted_with_the_servers_certificate_checked(
    server, certificates, folder, out, monkeypatch, caplog
):
    def secured(trusted):
        files = {"certificate": "client", "key": "client-key", "server_certificate": trusted}
        return plan(server, READ, *(f'{key} = "{certificates / name}.pem"' for key, name in files.items()))

    server.start(certificates=certificates)
    send(server, SAMPLES[:1])
    monkeypatch.setenv("FHO_OPCUA_USER", USER)
    said = []
    for text, password, alarm in (
        (secured("stranger"), PASSWORD, "server_certificate"),
        (plan(server, READ), PASSWORD, "is down"),
        (secured("server"), "wrong", "BadUserAccessDenied"),
    ):
        monkeypatch.setenv("FHO_OPCUA_PASSWORD", password)
        # A server that cannot decrypt a request does not answer it.
        monkeypatch.setattr(opcua, "TIMEOUT", 2 if "stranger" in text else 30)
        with linked(text, folder, out) as monitor:
            wait_for(lambda monitor=monitor, alarm=alarm: monitor.mentions(alarm))
            said += monitor.status.alarms_now()
            assert not monitor.status.rows
    monkeypatch.setenv("FHO_OPCUA_PASSWORD", PASSWORD)
    with linked(secured("server"), folder, out) as monitor:
        monitor.reaches(0)
    for text in (*said, caplog.text, *(path.read_text() for path in (*folder.iterdir(), *out.iterdir()))):
        assert USER not in text and PASSWORD not in text


def test_a_replay_prints_a_link_file_that_gives_the_run_back(command, folder, out, tmp_path):
    finished = tmp_path / "finished"
    finished.mkdir()
    pd.DataFrame(SAMPLES[1:], columns=["t", "S"]).assign(remark="fine").to_csv(finished / "log.csv", index=False)
    (finished / "assays.csv").write_text('Time (min),"X; dry, g/L"\n90,0.2\n150,0.2\n')
    replay = command("replay", finished, "--opcua", 0, "--speed", 1e5, "--write", "X", "--delay", "assays.csv=1")
    text = wait_for(lambda: "Serving" in replay.output and replay.output).partition("Serving")[0]
    assert tomllib.loads(text)["opcua"]["url"].startswith("opc.tcp://127.0.0.1:")
    assert set(tomllib.loads(text)["opcua"]["read"]) == {"S", "X; dry, g/L"}
    formulation = fho.load_formulation(MONOD, {"measurements": {"X": {"column": "X; dry, g/L", "sd": 1}}})
    with linked(text, folder, out, formulation, "ekf") as monitor:
        wait_for(lambda: last_t(out) == 20)
        assert not monitor.mentions("opcua")
    assert replay.end(signal.SIGINT) == 0
    found, expected = (fho.estimate(formulation, run, "ekf").states for run in (folder, finished))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
