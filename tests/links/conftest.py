import os
import shutil

import pytest

from tests.conftest import _absent
from tests.links.peers import Broker, Listener, OpcServer, make_certificates
from tests.monitor.conftest import command, out  # noqa: F401


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def broker(tmp_path):
    """Not started yet."""
    program = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if not program:
        _absent("Mosquitto")
    made = Broker(program, tmp_path / "broker")
    yield made
    made.kill()


@pytest.fixture
def listen(broker):
    listeners = []
    yield lambda topic: listeners.append(Listener(broker.port, topic)) or listeners[-1]
    for listener in listeners:
        listener.close()


@pytest.fixture
def server():
    """Not started yet."""
    made = OpcServer()
    yield made
    made.kill()
