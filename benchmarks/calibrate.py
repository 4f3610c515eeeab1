"""Calibration's time by the number of runs: python -m benchmarks.calibrate"""

import fho
from benchmarks.common import example, header, row, timed


def main():
    header("Simulated runs, best of three calibrations", "Process", "3 runs, s", "10 runs, s", "30 runs, s", "30 ÷ 3")
    for name in ("monod", "yeast"):
        formulation = fho.load_formulation(example(name))
        runs, seconds = [fho.simulate(formulation, seed).run for seed in range(30)], []
        for size in (3, 10, 30):
            tries = [timed(fho.calibrate, formulation, runs[:size]) for _ in range(3)]
            assert all(calibration.summary["converged"] for _, calibration in tries)
            seconds.append(min(took for took, _ in tries))
        row(name, *(f"{took:.2f}" for took in seconds), f"{seconds[-1] / seconds[0]:.1f}")


if __name__ == "__main__":
    main()
