"""How often the 95 % intervals hold the truth, on simulated runs: python -m benchmarks.coverage [STUDY...]"""

import argparse
import time
from typing import NamedTuple

import numpy as np

import fho
from benchmarks.common import add_parts, count, example, header, row

LOWEST, HIGHEST = 92, 98  # the target, in %

GROWTH = {
    "species": {"X": {"guess": 1}},
    "parameters": {"mu": {"guess": 0.2}},
    "reactions": {"growth": {"stoichiometry": {"X": 1}, "rate": "mu * X", "regressor": "X"}},
    "simulation": {"until": 10, "every": 0.25},
    "plant": {"species": {"X": {"value": 0.5}}, "parameters": {"mu": {"value": 0.3}}},
}
WANDERING = {"parameters": {"mu": {"sd": 0.3, "drift": 0.05}}}
BLANK = {
    "parameters": {"blank": {"guess": 10, "sd": 4}},
    "plant": {"species": {"X": {"value": 1}}, "parameters": {"mu": {"value": 0.4}, "blank": {"value": 12}}},
}


class Study(NamedTuple):
    layers: tuple[dict, ...]
    method: str = "full-horizon"


def growth(*overlays, true=None, **measurement):
    """Exponential growth, with these keys on its one measurement, and the `true` ones where they differ."""
    sensor = {"measurements": {"X": measurement}, "plant": {"measurements": {"X": true or {}}}}
    return Study((GROWTH, sensor, *overlays))


STUDIES = {
    "monod": Study((example("mlico-monod"),)),
    "monod-mlico": Study((example("mlico-monod"),), "mlico"),
    "proportional": growth(relative_sd=0.15),
    "lognormal": growth(noise="lognormal", sd=0.15),
    "lag": growth(sd=0.1, lag=1),
    "bias": growth(sd=0.1, bias={"sd": 0.2, "time": 1}),
    "auto-sd": growth(sd="auto", true={"sd": 0.2}),
    "auto-relative-sd": growth(relative_sd="auto", true={"relative_sd": 0.15}),
    "auto-drift": growth(
        WANDERING,
        {"parameters": {"mu": {"drift": "auto"}}, "plant": {"parameters": {"mu": {"drift": 0.05}}}},
        relative_sd=0.02,
    ),
    "unknown-blank": growth(WANDERING, BLANK, expression="X + blank", sd=0.2, relative_sd=0.01),
}


def draw(formulation, method, seed):
    """The error, the sd and whether the interval holds: of each unknown, and of what drifts in the middle of the run.

    A failed solve gives none of them.
    """
    truth, run = fho.simulate(formulation, seed=seed)
    result, plant = fho.estimate(formulation, run, method), formulation.true_process()
    summary, found = result.summary, {}
    if not summary["converged"]:
        return found, {}
    for name, entry in (summary["initial"] | summary["parameters"]).items():
        true, drifts = plant.quantities[name].nominal, plant.quantities[name].drift
        if entry["sd"] is not None:
            label = f"{name}(0)" if drifts or name in plant.species else name
            found[label] = entry["value"] - true, entry["sd"], entry["lower"] <= true <= entry["upper"]
        if drifts:
            k = len(truth) // 2
            error, sd = result.states[name][k] - truth[name][k], result.states[f"{name}_sd"][k]
            found[f"{name}({truth.t[k]:g})"] = error, sd, abs(error) <= formulation.estimator.z * sd
    return found, summary["errors"]


def score(draws, name):
    """A draw with no interval counts as a miss."""
    errors, sds, held = np.array([found[name] for found in draws if name in found]).T
    share = 100 * held.sum() / len(draws)
    figures = (f"{x:.3g}" for x in (errors.mean(), errors.std(), np.median(sds)))
    return f"{share:.1f}", "yes" if LOWEST <= share <= HIGHEST else "NO", *figures, len(draws) - len(held)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    add_parts(parser, "studies", STUDIES)
    parser.add_argument("--draws", type=count, default=500, help="noise draws, from seed 0 on (default 500)")
    arguments, notes = parser.parse_args(), []
    header(
        f"95 % intervals in {arguments.draws} simulated runs, estimated off-line",
        "Study", "Unknown", "Held, %", f"Within {LOWEST} to {HIGHEST}", "Mean error", "Sd of the errors",
        "Median stated sd", "No interval", "CPU ms a draw",
    )  # fmt: skip
    for study in arguments.studies:
        layers, method = STUDIES[study]
        formulation, start = fho.load_formulation(*layers), time.process_time()
        draws, sizes = zip(*(draw(formulation, method, seed) for seed in range(arguments.draws)), strict=True)
        cost = f"{1e3 * (time.process_time() - start) / len(draws):.0f}"
        for name in dict.fromkeys(name for found in draws for name in found):
            row(study, name, *score(draws, name), cost)
        for key in dict.fromkeys(key for found in sizes for key in found):
            low, median, high = np.percentile([found[key] for found in sizes if found], [5, 50, 95])
            notes.append(f"{study}: {key} had a median of {median:.3g}, and 90 % lay from {low:.3g} to {high:.3g}.")
    chance = 100 * np.sqrt(0.95 * 0.05 / arguments.draws)
    print("", *notes, f"Chance alone gives a share of {arguments.draws} draws an sd of {chance:.1f} points.", sep="\n")


if __name__ == "__main__":
    main()
