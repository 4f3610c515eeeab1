"""Every speed benchmark in turn, each in its own process: python -m benchmarks [NAME...]"""

import argparse
import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from benchmarks.common import ROOT, add_parts, header, row, timed

BENCHMARKS = {
    "peers": ["peers"],
    "yeast": ["yeast"],
    "yeast-online": ["yeast", "--online"],
    "solvers": ["solvers"],
    "tune": ["tune", "cost"],
    "scaling": ["scaling"],
    "starts": ["starts"],
    "calibrate": ["calibrate"],
    "reading": ["reading"],
    "plates": ["plates"],
    "monitor": ["monitor"],
    "jobs": ["jobs"],
}
PACKAGES = ("fho", "casadi", "pyomo", "numpy", "scipy", "pandas", "do-mpc")


def processor():
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def version(package):
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def describe_machine():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    header("## Machine", "Part", "Value")
    row("Processor", f"{processor()}, {cores} cores")
    row("Memory", f"{os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GB")
    row("Load average at the start", f"{os.getloadavg()[0]:.1f}")
    row("System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}")
    row("Packages", ", ".join(f"{package} {version(package)}" for package in PACKAGES))
    row("OPENBLAS_NUM_THREADS", os.environ["OPENBLAS_NUM_THREADS"])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add_parts(parser, "names", BENCHMARKS)
    names, failed = parser.parse_args().names, []
    describe_machine()
    for name in names:
        module, *options = BENCHMARKS[name]
        command = ["-m", f"benchmarks.{module}", *options]
        print(f"\n## `python {' '.join(command)}`", flush=True)
        seconds, outcome = timed(subprocess.run, [sys.executable, *command], cwd=ROOT)
        print(f"\n{'FAILED after' if outcome.returncode else 'Took'} {seconds:.0f} s.", flush=True)
        if outcome.returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
