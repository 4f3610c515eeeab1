"""The three real yeast runs, with biomass held out: python -m benchmarks.yeast [RUN...] [--online]

Times the whole command, and sets fho's solve against a SciPy fit that shares no code with it: its own reading of
the files, weights and balances. The runs are not shipped; they are the example data of github.com/PSenck/biomoni.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import fho
from benchmarks.common import ROOT, add_parts, count, header, read_toml, row, run_fho, timed
from benchmarks.peers.processes import Process, fed_batch, yeast_outputs, yeast_rhs
from benchmarks.peers.scipy_shooting import RTOL, fit

RUNS = ("F4", "F5", "F6")
METHODS = ("full-horizon", "hybrid", "mlico", "moving-horizon", "asymptotic")


class Reference:
    """One run's cost, ½ Σ (residual/σ)² with the priors, by single shooting."""

    def __init__(self, folder):
        self.formulation = f = read_toml(folder.parent / "yeast.toml")
        own = read_toml(folder / "run.toml")
        for name, quantity in own["species"].items():
            f["species"][name] |= quantity
        feed = f["feeds"]["glucose"] | own["feeds"]["glucose"]
        reactor = fed_batch(f["reactor"]["volume"], feed["flow"], feed["start"])
        self.process = Process(folder.name, f, yeast_rhs, yeast_outputs, **reactor)

        assays = pd.read_csv(folder / "offline.csv", sep=";")
        gas = pd.read_csv(folder / "CO2.dat", sep=";", skiprows=2, header=None, usecols=[0, 2], names=["ts", "CO2"])

        def track(table, column):
            hours = (pd.to_datetime(table["ts"], dayfirst=True) - own["data"]["start"]).dt.total_seconds() / 3600
            kept = (hours >= 0) & table[column].notna()
            return hours[kept].to_numpy(), table[column][kept].to_numpy()

        self.biomass = track(assays, "cX")
        tracks = {"S": track(assays, "cS"), "E": track(assays, "cE"), "offgas": track(gas, "CO2")}
        self.times = np.unique(np.concatenate([t for t, _ in tracks.values()]))
        self.tracks = [
            (self.times.searchsorted(t), y, weighting_sd(f["measurements"][name], t, y))
            for name, (t, y) in tracks.items()
        ]

    def residuals(self, values, rtol=RTOL):
        process = self.process
        states = process.integrate(values, self.times, rtol)
        outputs = yeast_outputs(states.T, process.split(values)[1], process.volume(self.times))
        return np.concatenate([(h[at] - y) / sd for h, (at, y, sd) in zip(outputs, self.tracks, strict=True)])

    def solve(self, start=None):
        unknowns = self.process.unknowns
        return fit(self.residuals, unknowns, [unknown.guess for unknown in unknowns] if start is None else start).x

    def cost(self, values):
        priors = [(x - unknown.guess) / unknown.sd for x, unknown in zip(values, self.process.unknowns, strict=True)]
        return np.square(np.r_[self.residuals(values, 1e-10), priors]).sum() / 2

    def rmse(self, values):
        t, assayed = self.biomass
        return np.sqrt(np.mean((self.process.integrate(values, t, 1e-10)[:, 0] - assayed) ** 2))


def weighting_sd(measurement, t, y):
    variance = measurement["sd"] ** 2 + (measurement.get("relative_sd", 0) * y) ** 2
    return np.sqrt(variance * np.maximum(1, measurement.get("correlation_time", 0) / np.diff(t, prepend=-np.inf)))


def commands(folders, repeats):
    title = f"Whole commands, median of {repeats} (targets: --help 0.5 s; estimate 5 s and 1,000 MB)"
    header(title, "Command", "Seconds", "Peak MB")
    row("`fho --help`", f"{median(run_fho('--help')[0] for _ in range(repeats)):.2f}", "")
    for folder in folders:
        with tempfile.TemporaryDirectory() as out:
            arguments = "estimate", folder.parent / "yeast.toml", folder, "--hold-out", "X", "--out", out
            seconds, peaks = zip(*(run_fho(*arguments) for _ in range(repeats)), strict=True)
        row(f"`fho estimate` on {folder.name}, with its report", f"{median(seconds):.2f}", f"{max(peaks):.0f}")


def solves(folders, repeats):
    def estimate(folder):
        return fho.estimate(folder.parent / "yeast.toml", folder, hold_out="X").summary

    def measured(work, *args):
        seconds, answers = zip(*(timed(work, *args) for _ in range(repeats)), strict=True)
        return median(seconds), answers[0]

    first, _ = timed(estimate, folders[0])
    columns = "Run", "Solver", "Seconds", "÷ fho's", "Its own cost", "Cost by SciPy", "Biomass RMSE, g/L"
    header(f"The solve in-process, median of {repeats} (target: 5 times faster than SciPy)", *columns)
    for folder in folders:
        reference = Reference(folder)
        ours, summary = measured(estimate, folder)
        estimates = summary["initial"] | summary["parameters"]
        values = np.array([estimates[unknown.name]["value"] for unknown in reference.process.unknowns])
        costs = f"{summary['cost']:.2f}", f"{reference.cost(values):.2f}"
        row(folder.name, "fho", f"{ours:.2f}", "1.0", *costs, f"{summary['measurements']['X']['rmse']:.2f}")
        theirs, found = measured(reference.solve)
        for solver, times, x in (
            ("SciPy, from the guesses", (f"{theirs:.2f}", f"{theirs / ours:.1f}"), found),
            ("SciPy, from fho's estimates", ("", ""), reference.solve(values)),
        ):
            row(folder.name, solver, *times, "", f"{reference.cost(x):.2f}", f"{reference.rmse(x):.2f}")
    print(
        "\nfho's time is all of `fho.estimate`: reading the files, its search among starts, the sds and the tables. Its"
        f"\nfirst call, with imports, took {first:.2f} s and is left out. SciPy's time is one local fit and no more."
    )


def online(folders, methods):
    columns = "Run", "Method", "Steps", "Seconds", "Biomass RMSE, g/L", "Failed steps, %", "Median iterations"
    header("On-line, every sample (targets: 60 s a run, 1 % failed, 5 iterations)", *columns)
    for folder in folders:
        for method in methods:
            seconds, result = timed(fho.estimate, folder.parent / "yeast.toml", folder, method, True, "X")
            steps = (
                result.states[~result.states["waiting"].astype(bool)] if "waiting" in result.states else result.states
            )
            row(
                folder.name,
                method,
                len(steps),
                f"{seconds:.1f}",
                f"{result.summary['measurements']['X']['rmse']:.2f}",
                f"{100 * (1 - steps['converged'].mean()):.2f}",
                f"{steps['iterations'].median():g}",
            )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.yeast", description=__doc__)
    add_parts(parser, "runs", RUNS)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data" / "yeast")
    parser.add_argument("--repeats", type=count, default=3, help="of each off-line timing (default 3)")
    part = parser.add_mutually_exclusive_group()
    part.add_argument("--only", choices=["command", "solve"])
    part.add_argument("--online", nargs="*", choices=METHODS, help="these methods on-line instead (default all)")
    arguments = parser.parse_args()
    folders = [arguments.data / run for run in arguments.runs]
    if missing := [folder for folder in folders if not folder.is_dir()]:
        sys.exit(f"{missing[0]} is not there. Give the folder of yeast.toml and its runs with --data.")
    if arguments.online is not None:
        online(folders, arguments.online or METHODS)
        return
    if arguments.only != "solve":
        commands(folders, arguments.repeats)
    if arguments.only != "command":
        solves(folders, arguments.repeats)


if __name__ == "__main__":
    main()
