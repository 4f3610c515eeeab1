"""A link that cannot work is refused before any folder is made or any address is called."""

import shutil
import subprocess
import sys

import pytest

import fho
from fho.workflows.monitor.session import run_monitor
from fho.workflows.monitor.settings import Settings
from tests.links.harness import linked
from tests.monitor.harness import MONOD
from tests.monitor.test_one_rule import FED

OPCUA = '[opcua]\nurl = "opc.tcp://127.0.0.1:PORT"\n'
MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1:PORT"\n'
S_NODE, S_TOPIC = 'read.S = "ns=2;s=S"\n', 'read.S = "s"\n'


@pytest.fixture
def refusal(tmp_path, folder, out, server):
    def attempt(text, run=folder, **options):
        (tmp_path / "link.toml").write_text(text.replace("PORT", str(server.port)))
        with pytest.raises(fho.InputError) as caught:
            run_monitor(
                Settings.read(FED, run, "ekf"), out, link=tmp_path / "link.toml", stopping=lambda: True, **options
            )
        return str(caught.value)

    return attempt


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "neither [opcua] nor [mqtt]"),
        (f"[opcua]\n{S_NODE}", "opcua.url: is missing"),
        (f'[mqtt]\nurl = "127.0.0.1"\n{S_TOPIC}', "mqtt://HOST:PORT"),
        (f'[mqtt]\nurl = "mqtt://:1883"\n{S_TOPIC}', "mqtt://HOST:PORT"),
        (MQTT, "does nothing"),
        (MQTT.replace("//", "//me:hunter2@") + S_TOPIC, "FHO_MQTT_PASSWORD"),
        (OPCUA + S_NODE + 'password = "hunter2"', "FHO_OPCUA_PASSWORD"),
        (MQTT.replace("PORT", "PORT/?password=hunter2") + S_TOPIC, "FHO_MQTT_PASSWORD"),
        (OPCUA + S_NODE + "password = hunter2", "line 4"),
        (MQTT + 'raed.S = "s"', 'Did you mean "read"'),
        (MQTT + 'read.S = { topic = "s", vaule = "s" }', 'Did you mean "value"'),
        (MQTT + 'read.S = "reactor/+/s"', "wildcard"),
        (MQTT + S_TOPIC + 'publish = "s"', "both read and published"),
        (MQTT + S_TOPIC + 'ca = "ca.pem"', "mqtts://"),
        (MQTT.replace("mqtt:", "mqtts:") + S_TOPIC + 'ca = "absent.pem"', "mqtt.ca: cannot read"),
        (MQTT.replace("mqtt:", "mqtts:") + S_TOPIC + 'ca = "link.toml"', "PEM format"),
        (MQTT + 'read.added = { topic = "a", average = 60 }', "volume"),
        (MQTT + 'read.S = { topic = "s", average = 0 }', "average"),
        (MQTT + 'read.time = "s"', "cannot be a column"),
        (MQTT + S_TOPIC + OPCUA + S_NODE, "both links"),
        (OPCUA + 'read.S = "Offgas.CO2"', "is no node"),
        (OPCUA + 'write.X_SD = "ns=2;s=X"', 'Did you mean "X_sd"'),
        (OPCUA + S_NODE + 'write.S = "ns=2;s=S"', "also read"),
        (OPCUA + S_NODE + 'certificate = "a.pem"\nkey = "b.pem"', "server_certificate"),
    ],
)
def test_a_bad_link_file(text, message, refusal, folder, out):
    said = refusal(text)
    assert message in said and "link.toml" in said and "hunter2" not in said
    assert not folder.exists() and not out.exists()


def test_a_link_needs_a_folder_and_time(refusal, tmp_path):
    assert "Give a folder" in refusal(MQTT + S_TOPIC, run=tmp_path / "run.csv")
    assert "--once" in refusal(MQTT + S_TOPIC, once=True)


def test_a_missing_extra_says_how_to_install_it(refusal, monkeypatch):
    monkeypatch.delitem(sys.modules, "fho.workflows.monitor.links.mqtt", raising=False)
    monkeypatch.setitem(sys.modules, "paho.mqtt", None)
    assert 'pip install "fho[mqtt]"' in refusal(MQTT + S_TOPIC)


def test_the_extras_load_only_for_a_link(tmp_path):
    program = """
import sys
from fho.cli import main
run, out = sys.argv[1:]
for command in (
    ["estimate", f"{run}/monod.toml", f"{run}/run.csv", "--method", "ekf", "--out", f"{out}/estimate"],
    ["replay", f"{run}/run.csv", f"{out}/live", "--speed", "1e9"],
    ["monitor", f"{run}/monod.toml", f"{out}/live", "--method", "ekf", "--once", "--out", f"{out}/record"],
):
    sys.argv = ["fho", *command]
    try:
        main()
    except SystemExit as end:
        assert not end.code
print("loaded:", sorted({"asyncua", "paho", "cryptography", "libsbml", "petab", "distributed"} & set(sys.modules)))
"""
    shutil.copy(MONOD, tmp_path)
    shutil.copy(MONOD.parents[1] / "data" / "monod" / "run.csv", tmp_path)
    command = [sys.executable, "-c", program, tmp_path, tmp_path / "out"]
    assert subprocess.check_output(command, cwd=MONOD.parents[1], text=True).endswith("loaded: []\n")


def test_two_links_do_not_write_to_one_folder(refusal, server, folder, tmp_path):
    with linked((MQTT + S_TOPIC).replace("PORT", str(server.port)), folder, tmp_path / "first", FED):
        assert "another monitor's link" in refusal(MQTT + S_TOPIC)
