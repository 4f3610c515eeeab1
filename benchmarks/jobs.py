"""How much sooner two jobs finish a long comparison than one: python -m benchmarks.jobs [REPLICATES]"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

FORMULATION = Path(__file__).parent.parent / "formulations" / "monod.toml"
METHODS = "full-horizon,asymptotic"
REPLICATES = 400


def study(replicates, jobs):
    """The seconds of the whole command, and its scores."""
    with tempfile.TemporaryDirectory() as out:
        options = ["--methods", METHODS, "--replicates", str(replicates), "--jobs", str(jobs), "--out", out]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "fho", "compare", FORMULATION, *options], stdout=subprocess.DEVNULL)
        return time.perf_counter() - start, pd.read_csv(Path(out) / "scores.csv").drop(columns="seconds")


def main(replicates=REPLICATES):
    studies = {jobs: study(replicates, jobs) for jobs in (1, 2)}
    alone, expected = studies[1]
    print(f"`fho compare` on monod.toml with {METHODS}, on-line, {replicates} replicates\n")
    print("| Jobs | Seconds | Speed-up | Same scores |\n|---|---|---|---|")
    for jobs, (seconds, scores) in studies.items():
        print(f"| {jobs} | {seconds:.1f} | {alone / seconds:.2f} | {'yes' if scores.equals(expected) else 'NO'} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
