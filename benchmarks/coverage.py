"""How often the 95 % intervals hold the truth, on the MLICO paper's Monod culture: python -m benchmarks.coverage"""

import argparse

import numpy as np

import fho
from benchmarks.common import add_parts, count, example, header, row, timed

METHODS = ("full-horizon", "mlico")
LOWEST, HIGHEST = 92, 98  # the target, in %


def intervals(formulation, runs, method):
    """Each run's estimates by name, or None where its solve failed."""
    summaries = (fho.estimate(formulation, run, method).summary for run in runs)
    return [summary["initial"] | summary["parameters"] if summary["converged"] else None for summary in summaries]


def score(found, name, true):
    """A draw with no interval counts as a miss."""
    given = [estimates[name] for estimates in found if estimates and estimates[name]["sd"] is not None]
    share = 100 * sum(entry["lower"] <= true <= entry["upper"] for entry in given) / len(found)
    errors, sds = np.array([(entry["value"] - true, entry["sd"]) for entry in given]).reshape(-1, 2).T
    figures = (f"{x:.3g}" for x in (errors.mean(), errors.std(), np.median(sds)))
    return f"{share:.1f}", "yes" if LOWEST <= share <= HIGHEST else "NO", *figures, len(found) - len(given)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    add_parts(parser, "methods", METHODS)
    parser.add_argument("--draws", type=count, default=500, help="noise draws, from seed 0 on (default 500)")
    arguments = parser.parse_args()
    source, draws = example("mlico-monod"), arguments.draws
    truth = {name: quantity["value"] for table in source["plant"].values() for name, quantity in table.items()}
    formulation = fho.load_formulation(source)
    runs = [fho.simulate(formulation, seed=seed).run for seed in range(draws)]
    header(
        f"95 % intervals in {draws} simulated runs, estimated off-line from the paper's guesses",
        "Method", "Unknown", "Truth", "Held, %", f"Within {LOWEST} to {HIGHEST}", "Mean error", "Sd of the errors",
        "Median stated sd", "No interval", "ms a draw",
    )  # fmt: skip
    for method in arguments.methods:
        seconds, found = timed(intervals, formulation, runs, method)
        for name, true in truth.items():
            label = f"{name}(0)" if name in source["species"] else name
            row(method, label, true, *score(found, name, true), f"{1e3 * seconds / draws:.0f}")
    print(f"\nChance alone gives a share of {draws} draws an sd of {100 * np.sqrt(0.95 * 0.05 / draws):.1f} points.")


if __name__ == "__main__":
    main()
