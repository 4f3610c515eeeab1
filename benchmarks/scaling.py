"""How an off-line estimate grows with its samples and its duration: python -m benchmarks.scaling [SERIES...]"""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import numpy as np

import fho
from benchmarks.common import RSS_PER_MB, add_parts, count, example, header, row, timed

# The feed swings with a period of 24 h, so a long run needs as fine a mesh at its end as at its start.
FEED_PERIOD = 24


def chemostat(until, every=0.5):
    t = np.arange(0, until + 1, FEED_PERIOD / 2)
    return {
        "name": "Chemostat with a periodic feed (simulated)",
        "species": {"S": {"guess": 10, "sd": 3}, "X": {"guess": 1.5, "sd": 1}},
        "parameters": {"mu_max": {"guess": 0.6, "min": 0}, "Km": {"guess": 8, "sd": 5, "min": 0.1}},
        "reactions": {
            "growth": {"stoichiometry": {"S": -5, "X": 1}, "rate": "mu_max * S / (Km + S) * X", "regressor": "X"}
        },
        "inputs": {"D": {"times": t.tolist(), "values": np.resize([0.04, 0.2], len(t)).tolist(), "hold": "linear"}},
        "reactor": {"dilution": "D", "inlet": {"S": 20}},
        "measurements": {"S": {"sd": 0.2}},
        "simulation": {"until": until, "every": every},
        "plant": {
            "species": {"S": {"value": 12}, "X": {"value": 1}},
            "parameters": {"mu_max": {"value": 0.4}, "Km": {"value": 12}},
        },
    }


def monod(samples):
    formulation = example("monod")
    formulation["simulation"]["every"] = formulation["simulation"]["until"] / samples
    return formulation


# Each case is ten times the one before it.
SERIES = {
    "samples": (
        "More samples of the Monod culture's 20 h (target: under 3 times the time)",
        [monod(samples) for samples in (20, 200, 2_000, 20_000)],
    ),
    "duration": (
        "A longer run of a chemostat with a periodic feed (target: under 15 times the time and memory)",
        [chemostat(until) for until in (48, 480, 4_800)],
    ),
}


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / RSS_PER_MB


def measure(formulation, repeats):
    """In a process of its own. A run of three samples first pays for the imports and whatever else comes once."""
    formulation = fho.load_formulation(formulation)
    truth, run = fho.simulate(formulation)
    fho.estimate(formulation, run.head(3))
    before, seconds = peak_mb(), []
    for _ in range(repeats):
        result = None  # or its memory would count in the next repeat
        elapsed, result = timed(fho.estimate, formulation, run)
        seconds.append(elapsed)
    error = result.states["X"] - np.interp(result.states["t"], truth["t"], truth["X"])
    relative = np.sqrt(np.mean(error**2)) / truth["X"].max()
    return len(run), median(seconds), peak_mb(), peak_mb() - before, relative, result.summary["converged"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    add_parts(parser, "series", SERIES)
    parser.add_argument("--repeats", type=count, default=3, help="of each timing (default 3)")
    parser.add_argument("--cases", type=count, help="only the smallest so many of each series")
    arguments = parser.parse_args()
    columns = "Hours", "Samples", "Seconds", "÷ previous", "Peak MB", "÷ previous", "Added MB", "Error, %", "Converged"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for title, formulations in map(SERIES.get, arguments.series):
            header(title, *columns)
            last = None
            for formulation in formulations[: arguments.cases]:
                job = fresh.submit(measure, formulation, arguments.repeats)
                samples, seconds, peak, added, error, converged = job.result()
                slower, larger = (f"{seconds / last[0]:.1f}", f"{peak / last[1]:.1f}") if last else ("", "")
                row(
                    f"{formulation['simulation']['until']:,}", f"{samples:,}", f"{seconds:.3f}", slower, f"{peak:.0f}",
                    larger, f"{added:.0f}", f"{100 * error:.3f}", "yes" if converged else "NO",
                )  # fmt: skip
                last = seconds, peak
    print(
        f"\nAll data are simulated. Seconds are the median of {arguments.repeats} of `fho.estimate` with full-horizon."
        "\nPeak MB is the whole process's, and added MB is the part beyond its simulation and a three-sample estimate."
        "\nError is the RMSE of the unmeasured biomass against the truth, as a share of its peak."
    )


if __name__ == "__main__":
    main()
