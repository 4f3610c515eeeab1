"""Two weeks of a simulated chemostat, one sample a minute, followed with moving-horizon: python -m benchmarks.monitor

Most samples arrive in small groups, to keep this short, and each is still solved alone. Now and then some arrive one
by one, and the whole cycle of each is timed: reading the file, solving, and writing the row and the summary. At the
end, a second monitor that is in its first day takes turns with the first, so that both meet the same load on the
machine. Times are of the processor.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean, median

from benchmarks.common import RSS_PER_MB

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
TURNS, NOON = 300, 720  # the young monitor's turns begin after so many samples
METERED = 30  # minutes between the readings of the totaliser


def plain_log(folder, samples):
    """The formulation's path, the lines of its run, and the true X at the end."""
    import fho

    (folder / "chemostat.toml").write_text(CHEMOSTAT)
    plan = {"simulation": {"until": samples / 60, "every": 1 / 60}}
    simulated = fho.simulate(fho.load_formulation(folder / "chemostat.toml", plan), seed=0)
    lines = simulated.run.to_csv(index=False, lineterminator="\n").splitlines(keepends=True)
    return folder / "chemostat.toml", lines, simulated.truth["X"].iloc[-1]


def plant_log(folder, samples):
    """The same with time stamps, and with the dilution read from a totaliser, which revises the past."""
    path, (_, *lines), truth = plain_log(folder, samples)
    path.write_text(CHEMOSTAT.replace("0.1,", '"D",') + 'inputs.D = { column = "fed", cumulative = true }\n')
    rows = ["time,S,fed\n"]
    for k, line in enumerate(lines):
        fed = f"{k / 600:.5f}" * (k == 1 or not k % METERED)
        rows.append(f"{datetime(2024, 3, 1) + timedelta(minutes=k)},{float(line.split(',')[1]):.3f},{fed}\n")
    return path, rows, truth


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


@contextmanager
def monitor(formulation, folder, header):
    """Yields its watch, and a function that appends lines and returns the time that it took to catch up."""
    from fho.workflows.monitor.record import open_record
    from fho.workflows.monitor.settings import Settings
    from fho.workflows.monitor.watch import Watch

    def cycle(lines):
        append(folder / "run.csv", lines)
        return timed(lambda: list(iter(watch.step, False)))

    with open_record(folder / "out") as record:
        append(folder / "run.csv", [header])
        watch = Watch(Settings.read(formulation, folder / "run.csv"), record)
        yield watch, cycle


def follow(watch, cycle, lines):
    print("| Samples | Step, ms | Whole cycle, ms | Page data, ms | Page data, kB | Peak MB |")
    print("|---|---|---|---|---|---|")
    done, steps = 0, []
    for end in (len(lines) * k // 20 for k in (1, 5, 10, 15, 20)):
        for first in range(done, end - SINGLY, GROUP):
            group = lines[first : min(first + GROUP, end - SINGLY)]
            steps.append(cycle(group) / len(group))
        cycles = [cycle([line]) for line in lines[end - SINGLY : end]]
        drawing, done = timed(lambda: watch.status.view), end
        times = (f"{1e3 * x:.1f}" for x in (median(steps[-5:]), median(cycles), drawing))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / RSS_PER_MB
        print(f"| {end:,} | {' | '.join(times)} | {len(watch.status.view) / 1e3:.0f} | {peak:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--plant", action="store_true", help="with time stamps and a slow totaliser")
    options = parser.parse_args()
    samples = max(options.samples, 1000)
    with tempfile.TemporaryDirectory() as name:
        folder, log = Path(name), plant_log if options.plant else plain_log
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # apart, so that its memory is not counted
            formulation, (header, *lines), truth = pool.apply(log, (folder, samples + TURNS + OUTAGE))
        with monitor(formulation, folder, header) as (watch, old):
            follow(watch, old, lines[:samples])
            with monitor(formulation, folder / "young", header) as (_, young):
                for first in range(0, NOON, GROUP):
                    young(lines[first : min(first + GROUP, NOON)])
                turns = [(young([lines[NOON + k]]), old([lines[samples + k]])) for k in range(TURNS)]
        for average in (median, mean):
            first, last = (1e3 * average(times) for times in zip(*turns, strict=True))
            print(
                f"\nThe {average.__name__} of {TURNS} whole cycles is {first:.1f} ms on the first day and "
                f"{last:.1f} ms on the last: {last / first:.2f} times as long."
            )

        append(folder / "run.csv", lines[samples + TURNS :])
        restart(folder)

        import pandas as pd

        last = pd.read_csv(folder / "out" / "states.csv").iloc[-1]
        print(f"The unmeasured X ends at {last['X']:.3f} with sd {last['X_sd']:.3f}; the truth is {truth:.3f}.")


if __name__ == "__main__":
    main()
