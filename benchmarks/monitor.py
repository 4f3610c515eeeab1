"""Two weeks of a simulated chemostat, one sample a minute, followed with moving-horizon: python -m benchmarks.monitor

Most samples arrive in small groups, to keep this short, and each is still solved alone. At the start of each
quarter and at the end, some arrive one by one, and the whole cycle of each is timed. The table is in processor time.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

CHEMOSTAT = """
name = "Chemostat (simulated)"
species.S = { guess = 10, sd = 2, unit = "g/L" }
species.X = { guess = 1.5, sd = 1, drift = 0.01, unit = "g/L" }
parameters.mu_max = { guess = 0.3, sd = 0.2, min = 0.01, drift = 0.001, unit = "1/h" }
reactions.growth = { stoichiometry = { S = -5, X = 1 }, rate = "mu_max * S / (12 + S) * X", regressor = "X" }
reactor = { dilution = 0.1, inlet = { S = 20 } }
measurements.S.sd = 0.2
estimator.method = "moving-horizon"
plant.species = { S.value = 12, X = { value = 1, drift = 0 } }
plant.parameters.mu_max = { value = 0.4, drift = 0 }
"""
SINGLY, GROUP, OUTAGE = 40, 200, 60


def prepare(folder, samples):
    import fho

    (folder / "chemostat.toml").write_text(CHEMOSTAT)
    plan = {"simulation": {"until": samples / 60, "every": 1 / 60}}
    fho.simulate(fho.load_formulation(folder / "chemostat.toml", plan), seed=0).save(folder / "simulated")


def timed(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def restart(folder):
    command = [sys.executable, "-m", "fho", "monitor", folder / "chemostat.toml", folder / "run.csv", "--once"]
    before = os.times()
    subprocess.run([*command, "--out", folder / "out"], check=True, capture_output=True)
    _, _, user, system, elapsed = (b - a for a, b in zip(before, os.times(), strict=True))
    print(
        f"\nA restart after {OUTAGE} missed samples, from the command to its report: {elapsed:.1f} s "
        f"({user + system:.1f} s of processor time)."
    )


def append(path, lines):
    with path.open("a") as file:
        file.writelines(lines)


def follow(folder, lines):
    from fho.runs.evidence import request_for
    from fho.runs.follow import Follower
    from fho.workflows.live.record import open_record
    from fho.workflows.live.settings import Settings
    from fho.workflows.live.watch import Watch

    run = folder / "run.csv"
    settings = Settings.read(folder / "chemostat.toml", run)
    reader = Follower(run, request_for(settings.formulation))
    print("| Samples | Step, ms | Whole cycle, ms | Of which reading, ms | Page data, ms | Page data, kB | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    with open_record(folder / "out") as record:
        watch, done, steps = Watch(settings, record), 0, []

        def catch_up():
            while watch.step():
                pass

        for end in (len(lines) * k // 20 for k in (1, 5, 10, 15, 20)):
            for first in range(done, end - SINGLY, GROUP):
                group = lines[first : min(first + GROUP, end - SINGLY)]
                append(run, group)
                steps.append(timed(catch_up) / len(group))
            cycles, readings = [], []
            for line in lines[end - SINGLY : end]:
                append(run, [line])
                cycles.append(timed(catch_up))
                readings.append(timed(reader.poll))
            drawing, done = timed(lambda: watch.status.view), end
            times = (f"{1e3 * x:.1f}" for x in (median(steps[-5:]), median(cycles), median(readings), drawing))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            print(f"| {end:,} | {' | '.join(times)} | {len(watch.status.view) / 1e3:.0f} | {peak:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    samples = max(parser.parse_args().samples, 1000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulation = multiprocessing.get_context("spawn").Process(target=prepare, args=(folder, samples + OUTAGE))
        simulation.start()  # apart, so that its memory is not counted
        simulation.join()
        header, *lines = (folder / "simulated" / "run.csv").read_text().splitlines(keepends=True)
        append(folder / "run.csv", [header])
        follow(folder, lines[:samples])

        append(folder / "run.csv", lines[samples : samples + OUTAGE])
        restart(folder)

        import pandas as pd

        last = pd.read_csv(folder / "out" / "states.csv").iloc[-1]
        truth = pd.read_csv(folder / "simulated" / "truth.csv").iloc[-1]
        print(f"The unmeasured X ends at {last['X']:.3f} with sd {last['X_sd']:.3f}; the truth is {truth['X']:.3f}.")


if __name__ == "__main__":
    main()
