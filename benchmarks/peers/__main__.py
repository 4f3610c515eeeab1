"""The cost of an on-line sample, for fho and its peers: python -m benchmarks.peers [PROCESS...]"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.common import add_parts, count, header, row
from benchmarks.peers import timed
from benchmarks.peers.dompc_mhe import HORIZON, WARM_START, DoMpc
from benchmarks.peers.fho_monitor import FhoMonitor
from benchmarks.peers.processes import PROCESSES
from benchmarks.peers.pyomo_rebuilt import Rebuilt
from benchmarks.peers.scipy_shooting import Shooting

CONTENDERS = {
    "mlico": ("fho, mlico", FhoMonitor),
    "newton": ('fho, mlico, solver = "newton"', partial(FhoMonitor, solver="newton")),
    "full-horizon": ("fho, full-horizon", partial(FhoMonitor, method="full-horizon")),
    "do-mpc": (f"do-mpc MHE, horizon {HORIZON}", DoMpc),
    "do-mpc-warm": ("the same, with IPOPT's warm-start options", partial(DoMpc, options=WARM_START)),
    "scipy": ("SciPy least_squares over solve_ivp", Shooting),
    "pyomo": ("Pyomo.DAE rebuilt, with fho_ipopt", Rebuilt),
}
YARDSTICKS = ("mlico", "newton")  # these take every sample, however long that lasts
FIRST = 2  # the samples at the ends of the first interval count as set-up
NOTES = f"""
All data are simulated. Set-up is the construction and the first {FIRST} samples of the first draw, and steps are the
samples after those. Error is that of the last state: the root mean square, over species and draws, of its distance
from the truth as a share of the species' peak. A peer that runs out of time takes fewer steps; its ratio, and the error
in brackets, are then mlico's on those same samples. Times are the processor's, and only fho's include sds."""


class Step(NamedTuple):
    seconds: float
    error: np.ndarray
    solved: bool
    parts: dict


def follow(make, process, samples):
    """Each sample's `Step`. The first includes the construction."""
    building, contender = timed(make, process)
    for k, y in enumerate(samples):
        seconds, (state, solved) = timed(contender.step, y)
        error = (state - process.truth[k]) / process.scales
        yield Step(seconds + (0 if k else building), error, solved, getattr(contender, "parts", {}))


def race(process, names, draws, budget):
    """Each contender's steps, by draw. They take turns, so that a change in the machine's load reaches all."""
    records, spent = {name: [] for name in names}, dict.fromkeys(names, 0.0)
    for seed in range(draws):
        samples = process.samples(seed)
        for name in names:
            limit = np.inf if name in YARDSTICKS else budget
            if seed and spent[name] * (1 + 1 / len(records[name])) > limit:
                continue  # another draw would not fit
            records[name].append(steps := [])
            for step in follow(CONTENDERS[name][1], process, samples):
                steps.append(step)
                spent[name] += step.seconds
                if spent[name] > limit and len(steps) > FIRST:
                    break
    return records


def later_steps(record):
    return [step for steps in record for step in steps[FIRST:]]


def median_ms(record):
    return 1e3 * np.median([step.seconds for step in later_steps(record)])


def final_error(record):
    return f"{100 * np.sqrt(np.mean([steps[-1].error ** 2 for steps in record])):.2f}"


def report(process, records):
    sizes = f"{len(process.species)} species, {len(process.unknowns)} unknowns, {len(process.times)} sample times"
    columns = "Estimator", "Set-up, ms", "Steps", "Failed", "Median step, ms", "Mean, ms", "Median ÷ mlico's"
    columns += ("÷ newton's",) * ("newton" in records)
    header(f"{process.title}: {sizes}", *columns, "Error, %")
    for name, record in records.items():
        same = {
            own: [ours[: len(theirs)] for ours, theirs in zip(records[own], record, strict=False)]
            for own in YARDSTICKS
            if own in records
        }
        steps = later_steps(record)
        cut_short = len(steps) < len(later_steps(records["mlico"]))
        parts = ", ".join(f"{part} {1e3 * np.median([s.parts[part] for s in steps]):.1f}" for part in steps[0].parts)
        row(
            CONTENDERS[name][0],
            f"{1e3 * sum(step.seconds for step in record[0][:FIRST]):.0f}",
            len(steps),
            sum(not step.solved for step in steps),
            f"{median_ms(record):.2f}" + (f" ({parts})" if parts else ""),
            f"{1e3 * np.mean([step.seconds for step in steps]):.1f}",
            *(f"{median_ms(record) / median_ms(ours):.1f}" for ours in same.values()),
            final_error(record) + (f" ({final_error(same['mlico'])})" if cut_short else ""),
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    add_parts(parser, "processes", PROCESSES)
    parser.add_argument("--against", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:])
    parser.add_argument("--draws", type=count, default=5, help="noise draws of each process (default 5)")
    parser.add_argument("--budget", type=count, default=20, help="seconds for a peer on a process (default 20)")
    arguments = parser.parse_args()
    for name in arguments.processes:
        process = PROCESSES[name]()
        process.check()
        contenders = dict.fromkeys(["mlico", *arguments.against])
        report(process, race(process, contenders, arguments.draws, arguments.budget))
    print(NOTES)


if __name__ == "__main__":
    main()
