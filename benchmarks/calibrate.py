"""Calibration's time by the number of runs, and its worth on the real yeast: python -m benchmarks.calibrate"""

import argparse

import fho
from benchmarks.common import ROOT, add_parts, example, header, row, timed

YEAST = ROOT.parent / "shared" / "data" / "yeast"
RUNS = ("F4", "F5", "F6")


def scaling():
    header("Simulated runs, best of three calibrations", "Process", "3 runs, s", "10 runs, s", "30 runs, s", "30 ÷ 3")
    for name in ("monod", "yeast"):
        formulation = fho.load_formulation(example(name))
        runs, seconds = [fho.simulate(formulation, seed).run for seed in range(30)], []
        for size in (3, 10, 30):
            tries = [timed(fho.calibrate, formulation, runs[:size]) for _ in range(3)]
            assert all(calibration.summary["converged"] for _, calibration in tries)
            seconds.append(min(took for took, _ in tries))
        row(name, *(f"{took:.2f}" for took in seconds), f"{seconds[-1] / seconds[0]:.1f}")


def third_run():
    header(
        "Biomass RMSE of a real run with its biomass held out, g/L, before and after calibrating on the other two",
        "Run", "Off-line, before", "After", "On-line, before", "After",
    )  # fmt: skip
    for run in RUNS:
        learnt = fho.calibrate(YEAST / "yeast.toml", [YEAST / other for other in RUNS if other != run]).formulation
        results = [
            fho.estimate(formulation, YEAST / run, online=online, hold_out="X")
            for online in (False, True)
            for formulation in (YEAST / "yeast.toml", learnt)
        ]
        row(run, *(f"{result.summary['measurements']['X']['rmse']:.2f}" for result in results))


PARTS = {"scaling": scaling, "third-run": third_run}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibrate", description=__doc__)
    add_parts(parser, "parts", PARTS)
    for name in parser.parse_args().parts:
        PARTS[name]()


if __name__ == "__main__":
    main()
