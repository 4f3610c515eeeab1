"""Five published problems with real data, from poor starts: python -m benchmarks.petab [PROBLEM...]"""

import argparse
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec

import numpy as np

import fho
from benchmarks.common import ROOT, add_parts, count, header, row
from benchmarks.petab.scipy_fit import Problem

FOLDER = ROOT.parent / "shared" / "data" / "petab" / "benchmarks"
PROBLEMS = ("Boehm", "Bruno", "Crauste", "Elowitz", "Zheng")
FITTERS = ("fho", "SciPy", "pyPESTO")
FARTHEST = 3.0  # each start is up to this many times off
REACHED = 0.1  # in log-likelihood: so near the published fit counts as reaching it
AS_GOOD = 1.92  # the fall in log-likelihood at the ends of a 95 % interval
NO_LIMIT = 1e6  # fho's limit is on the wall clock, and would depend on what else the machine does


def calibrated(imported, start):
    f = imported.formulation
    overlay = {
        table: {name: {"guess": start[name]} for name in start.keys() & getattr(f, table).keys()}
        for table in ("parameters", "noise")
    }
    found = fho.calibrate(fho.load_formulation(f, overlay, {"estimator": {"time_limit": NO_LIMIT}}), imported.run)
    if not found.summary["converged"]:  # whatever it reached, the user is told not to rely on it
        return start
    values = {name: x["value"] for name, x in found.summary["parameters"].items()}
    return start | values | {name: x.size for name, x in found.formulation.noise.items()}


def fitter(name, path, imported, problem, seconds):
    if name == "pyPESTO":
        from benchmarks.petab import pypesto_fit

        return partial(pypesto_fit.fitter(path), seconds=seconds)
    return partial(calibrated, imported) if name == "fho" else partial(problem.fit, seconds=seconds)


def starts(problem, number, seed):
    """The nominal values, and then the others."""
    random, unknowns = np.random.default_rng(seed), problem.unknowns
    guess, lower, upper = (np.array([x[key] for x in unknowns.values()]) for key in ("guess", "min", "max"))
    points = np.clip(guess * FARTHEST ** random.uniform(-1, 1, (number, len(guess))), lower, upper)
    return [dict(zip(unknowns, point.tolist(), strict=True)) for point in (guess, *points)]


def scores(fit, problem, points):
    """The log-likelihood that each start ends at, by one judge for all, and its seconds of CPU."""
    found = []
    for point in points:
        began = time.process_time()
        try:
            values = fit(point)
        except fho.SolveError:
            values = point
        seconds = time.process_time() - began
        found.append((problem.log_likelihood(values), seconds))
        print(f"start {len(found) - 1}: {found[-1][0]:.2f} in {seconds:.1f} s", file=sys.stderr)
    return np.array(found).T


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.petab", description=__doc__)
    add_parts(parser, "problems", PROBLEMS)
    parser.add_argument("--fitter", action="append", choices=FITTERS, help="only this one (default: all installed)")
    parser.add_argument("--starts", type=count, default=20, help="beside the nominal values (default 20)")
    parser.add_argument("--seconds", type=count, default=15, help="of CPU, at which a peer is stopped (default 15)")
    parser.add_argument("--seed", type=int, default=1, help="of the starts (default 1)")
    arguments = parser.parse_args()
    if not FOLDER.is_dir():
        parser.error(f"{FOLDER} is absent")
    header(
        f"From the nominal values, and from {arguments.starts} starts up to three times off",
        "Problem", "Unknowns", "Published", "Fitter", "From nominal", "s",
        f"Within {REACHED}", f"Within {AS_GOOD}", "Median", "Best", "Median s", "Longest s",
    )  # fmt: skip
    for name in arguments.problems:
        with tempfile.TemporaryDirectory() as folder:
            imported = fho.import_model(path := next(FOLDER.glob(f"{name}*/*.yaml")), folder)
            problem = Problem(imported)
            published, points = problem.log_likelihood({}), starts(problem, arguments.starts, arguments.seed)
            for kind in arguments.fitter or [x for x in FITTERS if x != "pyPESTO" or find_spec("pypesto")]:
                cells = name, len(problem.unknowns), f"{published:.2f}", kind
                try:
                    fit = fitter(kind, path, imported, problem, arguments.seconds)
                except ValueError as error:
                    row(*cells, f"refused: {error}", *[""] * 7)
                    continue
                (nominal, *ends), (first, *seconds) = scores(fit, problem, points)
                near = (sum(end > published - gap for end in ends) for gap in (REACHED, AS_GOOD))
                figures = (f"{x:.2f}" if x > -1e6 else "failed" for x in (nominal, np.median(ends), max(ends)))
                times = (f"{x:.1f}" for x in (first, np.median(seconds), max(seconds)))
                row(*cells, next(figures), next(times), *near, *figures, *times)


if __name__ == "__main__":
    main()
