"""Whole plates in one command: python -m benchmarks.plates

A real BioLector export of 48 wells, if ../shared is there, and simulated plates of 48 and 96 wells in one long table.
"""

import resource
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomlkit

import fho
from benchmarks.common import ROOT, example, header, row, run_fho

RECIPE = ROOT / "formulations" / "instruments" / "biolector-1.toml"
EXPORT = ROOT.parent / "shared" / "data" / "instruments" / "biolector-1.csv"


def estimated(formulation, run, out):
    """The seconds of the command, those of the processor, and runs.csv."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, _ = run_fho("estimate", formulation, run, "--jobs", "2", "--out", out)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, used, pd.read_csv(Path(out) / "runs.csv")


def simulated(folder, wells):
    """The example's 24 cultures, over and over, with new noise."""
    content = example("plate")
    cultures = list(content["runs"].values())
    names = [f"{'ABCDEFGH'[k // 12]}{k % 12 + 1}" for k in range(wells)]
    content["runs"] = {name: cultures[k % len(cultures)] for k, name in enumerate(names)}
    content["measurements"]["OD"]["column"], content["data"] = "OD", {"where": {"well": "{run}"}}
    fho.simulate(content).save(folder)
    del content["runs"]
    (folder / "plate.toml").write_text(tomlkit.dumps(content), encoding="utf-8")
    return folder / "plate.toml", folder / "run.csv"


def main():
    header(
        "`fho estimate --jobs 2`, with its reports", "Plate", "Converged", "Seconds", "Processor seconds", "MB written"
    )
    with tempfile.TemporaryDirectory() as scratch:
        plates = {f"{wells} wells, simulated": simulated(Path(scratch) / str(wells), wells) for wells in (48, 96)}
        plates |= {"BioLector export": (RECIPE, EXPORT)} if EXPORT.exists() else {}
        costs = []
        for k, (name, files) in enumerate(plates.items()):
            out = Path(scratch) / f"out-{k}"
            seconds, used, runs = estimated(*files, out)
            costs.append((seconds, used))
            size = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
            row(name, f"{runs['converged'].sum()} of {len(runs)}", f"{seconds:.1f}", f"{used:.1f}", f"{size:.0f}")
        print(
            "\n96 wells take {:.2f} times as long as 48, and {:.2f} times the processor.".format(
                *np.divide(costs[1], costs[0])
            )
        )
        if EXPORT.exists():
            states = pd.read_csv(out / "A01" / "states.csv")
            mu, sd = (np.interp(5, states["t"], states[column]) for column in ("mu", "mu_sd"))
            print(f"Well A01 of the export has μ(5 h) = {mu:.3f} ± {sd:.3f} per hour.")


if __name__ == "__main__":
    main()
