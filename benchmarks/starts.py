"""What the observer's start is worth, from scattered guesses: python -m benchmarks.starts [PROCESS...]"""

import argparse
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import fho
from benchmarks.common import add_parts, count, example, header, row, timed

PROCESSES = ("mlico-monod", "mlico-hek", "yeast")


def scatter(source, random):
    """With no priors, so that all guesses have one minimum: each unknown up to ten times off its true value."""
    plant, overlay = fho.load_formulation(source).true_process(), {}
    for table in ("species", "parameters"):
        for name, quantity in source[table].items():
            if isinstance(quantity, dict) and "guess" in quantity:
                guess = plant.quantities[name].nominal * (10 ** random.uniform(-1, 1) if random else 1)
                bounds = {key: quantity[key] for key in ("min", "max") if key in quantity}
                guess = np.clip(guess, bounds.get("min", 0), bounds.get("max", np.inf))
                overlay.setdefault(table, dict(source[table]))[name] = {"guess": guess, **bounds}
    return source | overlay


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.starts", description=__doc__)
    add_parts(parser, "processes", PROCESSES)
    parser.add_argument("--guesses", type=count, default=100, help="sets of guesses (default 100)")
    arguments = parser.parse_args()
    header(
        f"full-horizon on one simulated run, from {arguments.guesses} sets of guesses up to ten times off",
        "Process", "Observer's start", "Failed", "Poorer minimum", "Median iterations", "Mean", "Mean ms",
    )  # fmt: skip
    for name in arguments.processes:
        source, random = example(name), np.random.default_rng(0)
        run = fho.simulate(source).run
        best = fho.estimate(scatter(source, None), run, "full-horizon").summary["cost"]
        sources = [scatter(source, random) for _ in range(arguments.guesses)]
        without = patch("fho.horizon.fitting.observer_start", return_value={})
        for label, setting in (("with", nullcontext()), ("without", without)):
            with setting:
                seconds, results = zip(
                    *(timed(fho.estimate, each, run, "full-horizon") for each in sources), strict=True
                )
            solved = [result.summary for result in results if result.summary["converged"]]
            poorer = sum(summary["cost"] > 1.01 * best + 0.05 for summary in solved)
            iterations = [result.summary["iterations"] for result in results]
            effort = (f"{x:.0f}" for x in (np.median(iterations), np.mean(iterations), 1e3 * np.mean(seconds)))
            row(name, label, len(results) - len(solved), poorer, *effort)


if __name__ == "__main__":
    main()
