"""The two solvers on the real yeast runs: python -m benchmarks.solvers [PART...] [--baseline CHECKOUT]

The biomass is held out. Times are the processor's. A baseline is another checkout of fho, whose commands take turns
with this one's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

import fho
from benchmarks.common import ROOT, RSS_PER_MB, add_parts, count, header, row
from benchmarks.peers import timed
from fho.horizon.full_horizon import FullHorizon

YEAST = ROOT.parent / "shared" / "data" / "yeast"
RUNS = ("F4", "F5", "F6")
METHODS = ("full-horizon", "hybrid", "mlico", "moving-horizon")
SOLVERS = ("ipopt", "newton")
SHOWN = ("X", "S", "E", "q_max", "q_crit", "q_ethanol", "Y")


def estimate(run, solver, method="full-horizon", online=False):
    formulation = fho.load_formulation(YEAST / "yeast.toml", {"estimator": {"solver": solver}})
    return fho.estimate(formulation, YEAST / run, method, online, "X")


def apart(first, second):
    """For each row, the largest difference between two results, in sds."""
    a, b = first.states, second.states
    names = [name for name in SHOWN if name in a]
    sds = a[[f"{name}_sd" for name in names]].to_numpy()
    return (np.abs(a[names] - b[names]).to_numpy() / np.where(sds > 0, sds, np.inf)).max(axis=1)


def offline(arguments):
    columns = "Run", "Cost, ipopt", "Cost, newton", "Iterations", "Of those, IPOPT's", "Largest difference, sds"
    header("Off-line, full-horizon (targets: costs of 259.1, 118.1 and 85.3; 0.05 sd)", *columns)
    for run in arguments.runs:
        results = [estimate(run, solver) for solver in SOLVERS]
        summary, costs = results[0].summary, (f"{result.summary['cost']:.2f}" for result in results)
        row(run, *costs, summary["iterations"], summary["ipopt_iterations"], f"{apart(*results).max():.4f}")


def followed(run, solver, method):
    """The on-line result, its seconds, and IPOPT's iterations in each step."""
    advance, iterations = FullHorizon.advance, []

    def counting(self, *step):
        before = self.effort.ipopt
        estimated = advance(self, *step)
        iterations.append(self.effort.ipopt - before)
        return estimated

    with patch.object(FullHorizon, "advance", counting):
        seconds, result = timed(estimate, run, solver, method, online=True)
    return result, seconds, iterations


def online(arguments):
    columns = "Run", "Method", "Steps", "Failed: ipopt", "newton", "Median IPOPT iterations", "Seconds: ipopt", "newton"
    title = "On-line, every sample (targets: under 0.1 % failed, 5 iterations, 0.05 sd)"
    header(title, *columns, "Largest difference, sds", "Rows over 0.05")
    for run in arguments.runs:
        for method in arguments.methods:
            results, seconds, iterations = zip(*(followed(run, solver, method) for solver in SOLVERS), strict=True)
            failed = (int((~result.states.converged & ~result.states.waiting).sum()) for result in results)
            gaps = apart(*results)
            row(
                run, method, len(gaps), *failed, f"{median(iterations[0]):g}", *(f"{x:.1f}" for x in seconds),
                f"{gaps.max():.4f}", int((gaps > 0.05).sum()),
            )  # fmt: skip


def command(checkout, *words):
    """The processor's seconds and the peak MB of `fho estimate` in a checkout, and the cost that it finds."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "fho", "estimate", *words, "--out", out]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen(line, cwd=checkout, env=os.environ | {"PYTHONPATH": str(checkout)}, **quiet)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            sys.exit(f"In {checkout}, {' '.join(map(str, line))} exited with {child.returncode}.")
        cost = json.loads(Path(out, "summary.json").read_text(encoding="utf-8"))["cost"]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / RSS_PER_MB, cost


def commands(arguments):
    checkouts = [ROOT, *([arguments.baseline.resolve()] if arguments.baseline else [])]
    yeast = YEAST / "yeast.toml", "--hold-out", "X"
    cases = {f"{run}, off-line": ((*yeast, YEAST / run), arguments.repeats) for run in arguments.runs}
    cases["F4, hybrid on-line"] = (*yeast, YEAST / "F4", "--method", "hybrid", "--online"), 1
    columns = ["Seconds", "Peak MB", "Cost"]
    columns += ["Baseline: seconds", "MB", "Cost", "Time ÷ baseline's", "Memory ÷ baseline's"] * (len(checkouts) - 1)
    header(f"Whole commands, with their reports; off-line the median of {arguments.repeats}", "Case", *columns)
    with tempfile.TemporaryDirectory() as folder:
        cases["A chain of 100 species"] = long_chain(Path(folder)), 1
        for title, (words, repeats) in cases.items():
            figures = np.median([[command(checkout, *words) for checkout in checkouts] for _ in range(repeats)], axis=0)
            cells = [cell for seconds, mb, cost in figures for cell in (f"{seconds:.1f}", f"{mb:.0f}", f"{cost:.1f}")]
            row(title, *cells, *(f"{ratio:.2f}" for ratio in (figures[0, :2] / figures[1:, :2]).ravel()))


def long_chain(folder, species=100):
    """Writes a simulated chain of first-order reactions with three rate constants. Returns its two files."""
    links, measured = range(species - 1), range(0, species, 10)
    lines = ["[species]", "A0 = { guess = 10, sd = 2 }", *(f"A{i + 1} = 0" for i in links)]
    lines += ["[parameters]", *(f"k{j} = {{ guess = 4, min = 0 }}" for j in range(3))]
    lines += ["[reactions]"]
    lines += [f'r{i} = {{ stoichiometry = {{ A{i} = -1, A{i + 1} = 1 }}, rate = "k{i % 3} * A{i}" }}' for i in links]
    lines += ["[measurements]", *(f"A{i} = {{ sd = 0.02 }}" for i in measured)]
    (formulation := folder / "chain.toml").write_text("\n".join(lines), encoding="utf-8")
    plant = {"species": {"A0": 9}, "parameters": {"k0": 3, "k1": 5, "k2": 6}}
    simulated = fho.load_formulation(formulation, {"simulation": {"until": 20, "every": 1}, "plant": plant})
    fho.simulate(simulated).run.to_csv(folder / "chain.csv", index=False)
    return formulation, folder / "chain.csv"


PARTS = {"commands": commands, "offline": offline, "online": online}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    add_parts(parser, "parts", PARTS)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="on-line (default all)")
    parser.add_argument("--repeats", type=count, default=3, help="of each off-line command (default 3)")
    parser.add_argument("--baseline", type=Path, help="another checkout of fho, to set the commands against")
    arguments = parser.parse_args()
    if not YEAST.is_dir():
        sys.exit(f"{YEAST} is not there.")
    for name in arguments.parts:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
