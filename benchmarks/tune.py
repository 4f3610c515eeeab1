"""What a tuning is worth on runs that it did not see, and what it costs: python -m benchmarks.tune [PART...]

Each run is followed through `fho.estimate`, at every sample, with the biomass held out.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import fho
from benchmarks.common import ROOT, add_parts, header, row, run_fho
from benchmarks.plants import MODEL, PLANTS, batch

DATA = ROOT.parent / "shared" / "data"
YEAST, ECOLI = DATA / "yeast" / "yeast.toml", DATA / "ecoli" / "ecoli.toml"
FERMENTATIONS = ("F4", "F5", "F6")
VESSELS = (("M1", "M3", "M4"), ("M5", "M6", "M7"))  # on galactose, and on malate
TUNINGS, TAUGHT, FRESH = 5, 3, 6  # of each simulated plant: how many tunings, on how many runs, and tried on how many
FIRST_SEED = 2000  # lower ones served in developing the method


def scored(formulation, run, online):
    """The RMSE, the share of the assays inside the band, and the band's mean half-width at their times."""
    result = fho.estimate(formulation, run, "moving-horizon" if online else "full-horizon", online, "X")
    assays, scores = result.samples.query("measurement == 'X'"), result.summary["measurements"]["X"]
    return scores["rmse"], scores["coverage"], 1.96 * assays["fitted_sd"].mean()


def cell(rmse, coverage, half_width):
    return f"{rmse:.3f}, {100 * coverage:.0f} %, ±{half_width:.3f}"


def left_out(title, given, groups):
    columns = [f"{when}, {what}" for when in ("On-line", "Off-line") for what in ("as given", "calibrated", "tuned")]
    header(f"{title}: RMSE in g/L, assays inside the 95 % band, and its half-width", "Run", *columns, "Written")
    table = []
    for group in groups:
        for name, run in group.items():
            others = [other for key, other in group.items() if key != name]
            tuning = fho.tune(given, others, "X", jobs=2)
            formulations = given, fho.calibrate(given, others).formulation, tuning.formulation
            table.append([scored(f, run, online) for online in (True, False) for f in formulations])
            row(name, *(cell(*x) for x in table[-1]), f"{tuning.summary['written']}, {tuning.summary['method']}")
    row("Mean", *(cell(*x) for x in np.mean(table, axis=0)), "")


def yeast():
    left_out("Yeast, after learning from the other two", YEAST, [{x: YEAST.parent / x for x in FERMENTATIONS}])


def ecoli():
    groups = [fho.find_runs(ECOLI, ECOLI.parent, list(names)) for names in VESSELS]
    left_out("E. coli, after learning from the other two on the same substrate", ECOLI, groups)


def against_truth(formulation, kinetics, seed):
    table, truth = batch(kinetics, seed)
    states = fho.estimate(formulation, table, None, True, "X").states.set_index("t").loc[table["t"]]
    errors, half_widths = states["X"] - truth, 1.96 * states["X_sd"]
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= half_widths), half_widths.mean()


def plants():
    title = f"Simulated plants, on-line: {TUNINGS} tunings on {TAUGHT} runs, each tried on {FRESH} fresh ones"
    header(f"{title}. RMSE, truth inside the band, half-width", "Plant", "As given", "Calibrated", "Tuned", "Written")
    given = MODEL | {"estimator": {"method": "moving-horizon"}}
    for name, kinetics in PLANTS.items():
        table, written = [], []
        for seeds in np.arange(FIRST_SEED, FIRST_SEED + TUNINGS * (TAUGHT + FRESH)).reshape(TUNINGS, -1):
            runs = [batch(kinetics, seed)[0] for seed in seeds[:TAUGHT]]
            tuning = fho.tune(given, runs, "X", jobs=2)
            formulations = given, fho.calibrate(given, runs).formulation, tuning.formulation
            table += [[against_truth(f, kinetics, seed) for f in formulations] for seed in seeds[TAUGHT:]]
            written.append(tuning.summary["written"])
        row(name, *(cell(*x) for x in np.mean(table, axis=0)), f"tuned {written.count('tuned')} of {TUNINGS} times")


def cost():
    header("Whole commands (targets: 180 s and 1,000 MB; 120 s)", "Command", "Seconds", "Peak MB of one process")
    runs = [YEAST.parent / name for name in FERMENTATIONS]
    with tempfile.TemporaryDirectory() as folder:
        for jobs in ("1", "2"):
            seconds, peak = run_fho("tune", YEAST, *runs, "--hold-out", "X", "--jobs", jobs, "--out", folder)
            row(f"`fho tune` on three yeast runs, `--jobs {jobs}`", f"{seconds:.0f}", f"{peak:.0f}")
        for run in runs:
            tuned, out = Path(folder, "tuned.toml"), Path(folder, run.name)
            seconds, peak = run_fho("estimate", tuned, run, "--online", "--hold-out", "X", "--out", out)
            row(f"`fho estimate tuned.toml {run.name} --online`", f"{seconds:.0f}", f"{peak:.0f}")


PARTS = {"cost": cost, "yeast": yeast, "ecoli": ecoli, "plants": plants}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tune", description=__doc__)
    add_parts(parser, "parts", PARTS)
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
