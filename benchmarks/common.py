"""What the benchmarks share: formulations as dicts, Markdown tables, and measurement of a child process."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RSS_PER_MB = 2**20 if sys.platform == "darwin" else 2**10


def read_toml(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))


def example(name):
    return read_toml(ROOT / "formulations" / f"{name}.toml")


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def count(text):
    """An argparse type."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 on")
    return int(text)


def add_parts(parser, name, choices):
    """Positional arguments that pick among `choices`, and default to them all."""

    def checked(text):
        if text not in choices:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return text

    parser.add_argument(name, nargs="*", type=checked, default=list(choices), help=f"any of {', '.join(choices)}")


def timed(work, *args, **kwargs):
    """The seconds that a call takes, and what it returns."""
    start = time.perf_counter()
    answer = work(*args, **kwargs)
    return time.perf_counter() - start, answer


def run_fho(*arguments):
    """The seconds and peak MB of a command. Linux counts the peak from the caller's own, so call it while small."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "fho", *arguments], stdout=output, stderr=output)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if child.returncode:
            output.seek(0)
            sys.exit(f"fho {arguments[0]} exited with {child.returncode}:\n{output.read()}")
    return seconds, usage.ru_maxrss / RSS_PER_MB
