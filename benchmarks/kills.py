"""Kill a moving-horizon monitor again and again while its file grows: python -m benchmarks.kills

Each life is a process of its own, which starts from the folder as the last kill left it. It is forked with the
imports and the compiled model in place, so the kills land in the restart, the solves and the writes. Needs Linux.
"""

import argparse
import json
import os
import random
import signal
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import fho
from benchmarks.common import count, header, row
from benchmarks.monitor import append, plant_log
from fho.workflows.monitor.session import run_monitor
from fho.workflows.monitor.settings import Settings

SAMPLES_PER_KILL = 3
# A kill comes after a random time, or as soon as one of these files changes.
AIMS = (None, None, ".monitor.json.part", "monitor.json", "states.csv", "checkpoint.json")


def stamp(path):
    with suppress(FileNotFoundError):
        return path.stat().st_mtime_ns
    return None


def live(formulation, run, out):
    if process := os.fork():
        return process
    try:
        run_monitor(Settings.read(formulation, run), out)
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def kill(process, out, aim, longest, chance):
    """`longest` is about the time that a life takes to catch up."""
    deadline = time.monotonic() + longest * (2 if aim else chance.random())
    before = aim and stamp(out / aim)
    while time.monotonic() < deadline and (not aim or stamp(out / aim) == before):
        time.sleep(1e-4)
    os.kill(process, signal.SIGKILL)
    if os.waitstatus_to_exitcode(os.waitpid(process, 0)[1]) != -signal.SIGKILL:
        raise SystemExit("A monitor ended by itself.")


def left_behind(out, written, before):
    if list(out.glob(".*.part")):
        return "a draft of a file"
    if (out / "monitor.json").exists():
        extent = json.loads((out / "monitor.json").read_text())["states"]
        if len(written) < extent["length"] + len(extent["tail"]):
            return "rows in the bookmark, but not yet in states.csv"
    return "new rows, whole" if written != before else "no new row"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=count, default=1000)
    kills, chance, found = parser.parse_args().kills, random.Random(0), Counter()
    with tempfile.TemporaryDirectory() as name:
        formulation, lines, _ = plant_log(Path(name), SAMPLES_PER_KILL * (kills + 1))
        run, out, text = Path(name) / "run.csv", Path(name) / "out", "".join(lines)
        run.write_text(text)
        expected = fho.estimate(formulation, run, online=True).states
        cuts = np.linspace(0, len(text), kills + 1).astype(int)  # most of them within a line
        run.write_text("")
        written, changed, longest = b"", 0, 0.2
        for k in range(kills):
            append(run, [text[cuts[k] : cuts[k + 1]]])
            kill(live(formulation, run, out), out, chance.choice(AIMS), longest, chance)
            before, written = written, (out / "states.csv").read_bytes() if (out / "states.csv").exists() else b""
            changed += not written.startswith(before)
            longest *= 1.1 if written == before else 0.95  # so that a third of the lives end before their first row
            found[left_behind(out, written, before)] += 1
        run_monitor(Settings.read(formulation, run), out, once=True)
        final, states = (out / "states.csv").read_bytes(), pd.read_csv(out / "states.csv")

    header(f"{kills:,} kills over {len(expected):,} rows.", "What a kill left", "Kills")
    for entry in found.most_common():
        row(*entry)
    same = states.merge(expected, on="t", suffixes=("", " undisturbed"))
    faults = {
        "Rows lost": len(expected) - same["t"].nunique(),
        "Doubled": len(states) - same["t"].nunique(),
        "Torn": sum(line.count(b",") != len(states.columns) - 1 for line in final.splitlines()),
        "Kills that changed a written row": changed + (not final.startswith(written)),
        "Failed solves": int((~states["converged"] & ~states["waiting"]).sum()),
    }
    apart = max(((same[x] - same[f"{x} undisturbed"]).abs() / same[f"{x}_sd"]).max() for x in ("S", "X", "mu_max"))
    header("Against an estimator that was never stopped.", *faults, "Largest difference, in sd")
    row(*faults.values(), f"{apart:.2g}")
    if any(faults.values()):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
