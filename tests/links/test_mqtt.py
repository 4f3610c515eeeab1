import signal
import subprocess
import time
from datetime import timedelta

import pandas as pd
import pytest

import fho
from fho.workflows.monitor import health
from fho.workflows.monitor.links import mqtt
from fho.workflows.monitor.links.intake import Intake
from tests.links.harness import SAMPLES, assert_whole, kept, last_t, linked
from tests.links.peers import HOST, PASSWORD, USER, at
from tests.monitor.harness import MONOD, states, wait_for

READ = 'read.S = { topic = "r/s", value = "s", time = "at" }'


def plan(broker, *lines, scheme="mqtt"):
    return "\n".join(["[mqtt]", f'url = "{scheme}://{HOST}:{broker.port}"', *lines])


def stamped(samples):
    return [{"at": at(t).isoformat(), "s": s} for t, s in samples]


def test_the_broker_and_the_monitor_are_killed_in_turn(broker, listen, command, folder, out, tmp_path):
    (tmp_path / "plant.toml").write_text(plan(broker, READ, 'publish = "soft"'))
    arguments = "monitor", MONOD, folder, "--method", "asymptotic", "--link", tmp_path / "plant.toml", "--out", out
    broker.start()
    heard = listen("#")
    broker.send("r/s", *stamped(SAMPLES[:1]), retain=True)
    monitor = command(*arguments)
    wait_for(lambda: heard.says("good", 0))
    broker.send("r/s", *stamped(SAMPLES[1:5] + SAMPLES[3:5]))
    wait_for(lambda: heard.says("good", 4))

    broker.kill()
    wait_for(lambda: "is down" in monitor.output)
    broker.start()
    broker.send("r/s", *stamped(SAMPLES[5:9]))
    wait_for(lambda: heard.says("good", 8))

    for first, pause in ((9, 0), (12, 0.05), (15, 0.25)):
        broker.send("r/s", *stamped(SAMPLES[first : first + 2]))
        time.sleep(pause)
        assert monitor.end(signal.SIGKILL) == -signal.SIGKILL
        wait_for(lambda: heard.says("stale"))
        broker.send("r/s", *stamped(SAMPLES[first + 2 : first + 3]))
        monitor = command(*arguments)
        wait_for(lambda first=first: heard.says("good", first + 2))
    broker.send("r/s", *stamped(SAMPLES[18:]))
    wait_for(lambda: last_t(out) == 20)
    assert monitor.end(signal.SIGTERM) == 0 and "Traceback" not in monitor.output
    wait_for(lambda: heard.says("stale", 20))

    assert_whole(folder / "mqtt-S.csv", out)
    rows = {state["fho.monitor"]["rows"]: state["X"] for state in heard.states if "t" in state}
    assert [rows[k + 1] for k in range(len(SAMPLES))] == pytest.approx(states(out)["X"].tolist())
    assert heard.topics == {"r/s", "soft"}


def test_unreadable_payloads_are_skipped_and_assays_come_from_files(broker, folder, out):
    formulation = fho.load_formulation(
        MONOD, {"measurements": {"X": {"sd": 0.1}}, "data": {"timezone": "Europe/Berlin"}}
    )
    broker.start()
    with linked(plan(broker, READ), folder, out, formulation, "ekf") as monitor:
        monitor.connected()
        bad = [b"\xff\x00", "", "[" * 10**5, {"s": "<b>", "at": 1.7e9}, {"s": 1}, {"s": 1, "at": "noon"}, {"at": 1.7e9}]
        bad += ['{"s": NaN, "at": 1.7e9}', {"s": 1, "at": "1970-01-01T00:00:00Z"}, {"s": 10**400, "at": 1.7e9}, "7"]
        spelt = [at(0).timestamp(), 1000 * at(1).timestamp(), "2024-03-01 12:00", f"{at(3).timestamp():.0f}000000000"]
        broker.send("r/s", *bad, *({"s": str(s), "at": stamp} for stamp, (_, s) in zip(spelt, SAMPLES, strict=False)))
        monitor.reaches(3)
        assert monitor.mentions(f"({len(bad)} so far)", "warnings")
        (folder / "assays.csv").write_text("time,X\n2024-03-01 13:30,1.5\n")
        monitor.reaches(3.5)
    assert kept(folder / "mqtt-S.csv") == SAMPLES[:4]


def test_a_bare_number_counts_once_though_the_link_fails_before_confirming_it(broker, folder, out, monkeypatch):
    take, failed = Intake.take, []

    def take_and_fail(self, readings, final=False):
        take(self, readings, final)
        if readings.get("S") and not failed:
            failed.append(True)
            raise OSError("made to fail")

    monkeypatch.setattr(Intake, "take", take_and_fail)
    broker.start()
    broker.send("r/s", "99", retain=True)
    with linked(plan(broker, 'read.S = "r/s"'), folder, out) as monitor:
        monitor.connected()
        broker.send("r/s", "12")
        wait_for(lambda: monitor.mentions("made to fail"))
        broker.send("r/s", "12", "11.5")
        wait_for(lambda: monitor.status.row.get("S") == 11.5)
    assert [value for _, value in kept(folder / "mqtt-S.csv")] == [12, 12, 11.5]


def test_bare_numbers_that_the_broker_held_for_long_are_not_dated_now(broker, folder, out, monkeypatch):
    monkeypatch.setattr(mqtt, "UNDATED", timedelta(0))
    broker.start()
    for value in (12, 11):
        with linked(plan(broker, 'read.S = "r/s"'), folder, out) as monitor:
            monitor.connected()
            broker.send("r/s", value)
            wait_for(lambda value=value: monitor.status.row.get("S") == value)
        broker.send("r/s", *range(50))
    assert [value for _, value in kept(folder / "mqtt-S.csv")] == [12, 11]
    assert pd.read_csv(folder / "mqtt-S.undated")["S"].tolist() == list(range(50))
    assert monitor.mentions("mqtt-S.undated", "warnings")


def test_a_failed_or_stale_estimate_is_marked(broker, listen, folder, out, monkeypatch):
    drained = {"reactor": {"volume": 1, "outflow": 0.4}, "species": {"S": {"guess": 12, "sd": 1}}}
    broker.start()
    heard = listen("soft")
    with linked(
        plan(broker, READ, 'publish = "soft"'), folder, out, drained | {"measurements": {"S": {"sd": 1}}}, "ekf"
    ) as monitor:
        monitor.connected()
        broker.send("r/s", *stamped(SAMPLES[:3]))
        wait_for(lambda: heard.says("good", 2))
        with monkeypatch.context() as patch:
            patch.setattr(health, "SHORTEST_SILENCE", 0)
            patch.setattr(health, "PATIENCE", 0)
            wait_for(lambda: heard.says("stale", 2))
        broker.send("r/s", *stamped(SAMPLES[3:5]))
        wait_for(lambda: heard.says("failed", 4))
    assert all(
        state["fho.monitor"]["quality"] == "failed" and state["S"] is None for state in heard.states if state["t"] > 2
    )


def secured(broker, certificates, name):
    passwords = broker.folder / "passwords"
    subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, USER, PASSWORD], check=True)
    broker.start(
        f"password_file {passwords}", f"certfile {certificates / name}.pem", f"keyfile {certificates / name}-key.pem"
    )


def test_tls_with_a_password_that_is_kept_nowhere(broker, certificates, folder, out, monkeypatch, capfd, caplog):
    monkeypatch.setenv("FHO_MQTT_USER", USER)
    monkeypatch.setenv("FHO_MQTT_PASSWORD", PASSWORD)
    secured(broker, certificates, "server")
    with linked(plan(broker, READ, f'ca = "{certificates}/server.pem"', scheme="mqtts"), folder, out) as monitor:
        monitor.connected()
        login = {"auth": {"username": USER, "password": PASSWORD}, "tls": {"ca_certs": certificates / "server.pem"}}
        broker.send("r/s", *stamped(SAMPLES[:3]), **login)
        monitor.reaches(2)
    written = [path.read_text() for path in (*folder.iterdir(), *out.iterdir())]
    for text in (*written, *capfd.readouterr(), caplog.text, str(monitor.status.state())):
        assert USER not in text and PASSWORD not in text


@pytest.mark.parametrize(
    ("own", "trusted", "alarm"),
    [
        ("stranger", "server", "not trusted"),
        ("elsewhere", "elsewhere", "mismatch"),
        ("server", "server", "FHO_MQTT_USER"),
    ],
)
def test_a_wrong_certificate_or_no_login_is_an_alarm(own, trusted, alarm, broker, certificates, folder, out):
    secured(broker, certificates, own)
    with linked(plan(broker, READ, f'ca = "{certificates / trusted}.pem"', scheme="mqtts"), folder, out) as monitor:
        wait_for(lambda: monitor.mentions("is down"))
        assert monitor.mentions(alarm)


def test_the_page_shows_the_clock_and_a_lost_connection(browser, broker, command, folder, out, tmp_path):
    from playwright.sync_api import expect

    (tmp_path / "plant.toml").write_text(plan(broker, READ))
    broker.start()
    broker.send("r/s", *stamped(SAMPLES[2:3]), retain=True)
    options = "--method", "ekf", "--set", "data.start=2024-03-01T10:00:00+01:00", "--port", 0, "--out", out
    page = browser.new_page()
    page.goto(command("monitor", MONOD, folder, "--link", tmp_path / "plant.toml", *options).address)
    expect.set_options(timeout=60_000)
    expect(page.locator("#clock")).to_have_text("2024-03-01 12:00:00")
    broker.kill()
    expect(page.locator("#alarms")).to_contain_text(f"The MQTT link to mqtt://{HOST}:{broker.port} is down")
    expect(page.locator("#link")).to_have_text("out of date")
    broker.start()
    expect(page.locator("#alarms")).to_be_hidden()
    page.close()
