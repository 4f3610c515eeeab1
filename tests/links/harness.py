"""A linked monitor in this process, and what its folder should hold."""

import threading
from contextlib import contextmanager

import numpy as np
import pandas as pd

import fho
from fho.workflows.monitor.session import run_monitor
from fho.workflows.monitor.settings import Settings
from tests.links.peers import START
from tests.monitor.harness import MONOD, states, wait_for

SAMPLES = [(float(t), round(s, 3)) for t, s in fho.simulate(MONOD, seed=1).run[["t", "S"]].to_numpy().tolist()]


class Linked:
    status = None

    def mentions(self, words, kind="alarms"):
        return any(words in text for text in self.status.state()["fho.monitor"][kind])

    def reaches(self, t):
        wait_for(lambda: self.status.row.get("t") == t)

    def connected(self):
        wait_for(lambda: not self.status.panel.effects)


@contextmanager
def linked(text, folder, out, formulation=MONOD, method="asymptotic"):
    file, monitor, stop = folder.with_name("plant.toml"), Linked(), threading.Event()
    file.write_text(text)
    options = {"link": file, "stopping": stop.is_set, "tell": lambda status: setattr(monitor, "status", status)}
    thread = threading.Thread(
        target=run_monitor, args=(Settings.read(formulation, folder, method), out), kwargs=options
    )
    thread.start()
    try:
        wait_for(lambda: monitor.status or not thread.is_alive())
        yield monitor
    finally:
        stop.set()
        thread.join(60)


def kept(path):
    """The hours and values in a link's table."""
    table = pd.read_csv(path).dropna(subset="S")
    hours = (pd.to_datetime(table["time"], utc=True) - START) / pd.Timedelta(hours=1)
    return list(zip(hours, table["S"], strict=True))


def last_t(out):
    return (out / "states.csv").exists() and states(out)["t"].iloc[-1]


def assert_whole(table, out):
    """Each sample is in the table once and has one row, and the folder is the run that was sent."""
    assert kept(table) == SAMPLES
    sent = pd.DataFrame(SAMPLES, columns=["t", "S"])
    pd.testing.assert_frame_equal(states(out), fho.estimate(MONOD, sent, "asymptotic", online=True).states, rtol=1e-9)
    found, expected = (fho.estimate(MONOD, run, "full-horizon") for run in (table.parent, sent))
    np.testing.assert_allclose(found.states, expected.states, rtol=1e-9)
    assert found.summary["warnings"] == expected.summary["warnings"]
