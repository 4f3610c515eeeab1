import signal

import pytest

import fho
from tests.monitor.harness import MONOD, Command


@pytest.fixture(scope="session")
def lines():
    """The simulated Monod run as lines of text: the header, then the samples of t = 1 to 20."""
    run = fho.simulate(MONOD, seed=1).run.query("t > 0")
    return ["t,S\n", *(f"{t:g},{s:.3f}\n" for t, s in zip(run["t"], run["S"], strict=True))]


@pytest.fixture
def run(tmp_path, lines):
    """Its first ten samples."""
    path = tmp_path / "live" / "run.csv"
    path.parent.mkdir()
    path.write_text("".join(lines[:11]))
    return path


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def command(tmp_path):
    started = []

    def start(*arguments, **options):
        started.append(Command(tmp_path / f"{len(started)}.output", *arguments, **options))
        return started[-1]

    yield start
    for each in started:
        each.end(signal.SIGKILL)
