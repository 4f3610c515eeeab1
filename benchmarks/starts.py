"""Hard processes from poor guesses: python -m benchmarks.starts [PROCESS...]"""

import argparse

import numpy as np

import fho
from benchmarks.common import add_parts, count, header, row
from benchmarks.peers import timed

FARTHEST = 5.0  # each guess is up to this many times off


def _reaction(rate, **stoichiometry):
    return {"rate": rate, "stoichiometry": stoichiometry}


# Each with the true values of its unknowns. All are simulated.
PROCESSES = {
    "oscillating": (
        {
            "species": {"prey": 1, "predator": 1},
            "reactions": {
                "birth": _reaction("a * prey", prey=1),
                "predation": _reaction("prey * predator", prey="-b", predator="d"),
                "death": _reaction("c * predator", predator=-1),
            },
            "measurements": {"prey": {"sd": 0.2}},
            "simulation": {"until": 10, "every": 0.2},
        },
        {"parameters": {"a": 1.5, "b": 1.0, "c": 3.0, "d": 1.0}},
    ),
    "stiff": (
        {
            "species": {"O": 8},
            "reactions": {"growth": _reaction("mu * O / (0.2 + O) * (1 - X / K) * X", X=1, O="-demand")},
            "parameters": {"demand": 1000},
            "exchange": {"O": "kLa * (8 - O)"},
            "measurements": {"X": {"sd": 0.1}, "O": {"sd": 0.1}},
            "simulation": {"until": 16, "every": {"X": 1, "O": 0.25}},
        },
        {"species": {"X": 0.1}, "parameters": {"mu": 0.5, "K": 12.0, "kLa": 220.0}},
    ),
    "switching": (
        {
            "species": {"P": 0},
            "reactions": {
                "growth": _reaction("mu * X * step(t - lag) * (1 - induced)", X=1),
                "production": _reaction("q * X * induced", P=1),
            },
            "definitions": {"induced": "1 / (1 + exp(-20 * (X - X_on)))"},
            "measurements": {"X": {"sd": 0.05}, "P": {"sd": 0.05}},
            "simulation": {"until": 24, "every": 0.75},
        },
        {"species": {"X": 0.3}, "parameters": {"mu": 0.25, "lag": 3.0, "X_on": 4.0, "q": 0.05}},
    ),
    "exhausting": (
        {
            "species": {"E": 0},
            "parameters": {"Ks": 0.05, "Ke": 0.05},
            "reactions": {
                "on_sugar": _reaction("mu_s * S / (Ks + S) * X", S="-1 / Y", X=1, E=2),
                "on_ethanol": _reaction("mu_e * E / (Ke + E) * Ks / (Ks + S) * X", E=-1.6, X=1),
            },
            "measurements": {"S": {"sd": 0.2}, "E": {"sd": 0.1}, "X": {"sd": 0.1}},
            "simulation": {"until": 24, "every": 1},
        },
        {"species": {"S": 15.0, "X": 0.1}, "parameters": {"mu_s": 0.4, "mu_e": 0.12, "Y": 0.15}},
    ),
}


def guessed(name, random=None):
    """With no priors, so that all guesses have one best minimum. Without `random`, the guesses are the truth."""
    process, truth = PROCESSES[name]

    def guess(value):
        return {"guess": value * FARTHEST ** (random.uniform(-1, 1) if random else 0), "min": 0}

    return fho.load_formulation(process, {table: {x: guess(own[x]) for x in own} for table, own in truth.items()})


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.starts", description=__doc__)
    add_parts(parser, "processes", PROCESSES)
    parser.add_argument("--guesses", type=count, default=100, help="sets of guesses (default 100)")
    parser.add_argument("--seed", type=int, default=1, help="of the noise and the guesses (default 1)")
    arguments = parser.parse_args()
    header(
        f"full-horizon on one simulated run, from {arguments.guesses} sets of guesses up to five times off",
        "Process", "Best minimum", "Others, with a warning", "Others, with none", "Median s", "Longest s",
    )  # fmt: skip
    for name in arguments.processes:
        run, random = fho.simulate(guessed(name), arguments.seed).run, np.random.default_rng(arguments.seed)
        seconds, results = zip(
            *(timed(fho.estimate, guessed(name, random), run) for _ in range(arguments.guesses)), strict=True
        )
        summaries = [result.summary for result in (fho.estimate(guessed(name), run), *results)]
        best = min(summary["cost"] for summary in summaries if summary["converged"])
        others = [x for x in summaries[1:] if not x["converged"] or x["cost"] > best + 0.05]
        warned = sum(bool(summary["warnings"]) for summary in others)
        times = (f"{x:.1f}" for x in (np.median(seconds), max(seconds)))
        row(name, len(results) - len(others), warned, len(others) - warned, *times)


if __name__ == "__main__":
    main()
