"""Monitors for tests: in this process step by step, or as the real command in a process that starts at once."""

import multiprocessing
import os
import re
import resource
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from fho.cli import main
from fho.workflows.methods import METHODS
from fho.workflows.monitor.record import open_record
from fho.workflows.monitor.session import run_monitor
from fho.workflows.monitor.settings import Settings
from fho.workflows.monitor.watch import Watch

MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"

# Forked with the imports done, so that a kill lands in real work.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        "pytest",
        __name__,
        "fho.workflows.monitor.server",
        "asyncua",
        *(place.partition(":")[0] for place in METHODS.values()),
    ]
)


def once(run, out, method="asymptotic", formulation=MONOD, hold_out=()):
    return run_monitor(Settings.read(formulation, run, method, hold_out), out, once=True)


@contextmanager
def watching(run, out, method="asymptotic", formulation=MONOD):
    """Yields a function that lets the monitor catch up, and returns its status."""
    with open_record(out) as record:
        watch = Watch(Settings.read(formulation, run, method), record)

        def look():
            while watch.step():
                pass
            return watch.status

        yield look


def states(out):
    return pd.read_csv(out / "states.csv")


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return outcome


def _main(arguments, log, file_limit):
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    if file_limit:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    sys.argv = ["fho", *arguments]
    main()


class Command:
    """`fho ARGUMENTS`. Past `file_limit` bytes a write stops halfway and fails, as on a full disk."""

    def __init__(self, log, *arguments, file_limit=None):
        self.log = log
        log.write_text("")
        self.process = FORKS.Process(target=_main, args=([*map(str, arguments)], log, file_limit), daemon=True)
        self.process.start()

    @property
    def output(self):
        return self.log.read_text()

    @property
    def address(self):
        return wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+/", self.output))[0]

    def end(self, signal_number=None):
        if signal_number and self.process.is_alive():
            os.kill(self.process.pid, signal_number)
        self.process.join(90)
        return self.process.exitcode
