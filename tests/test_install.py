"""fho as a user installs it. Its dependencies are borrowed from the running environment, which saves minutes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_yeast_example_runs_outside_the_checkout(tmp_path, route):
    source, site, pip = tmp_path / "source", tmp_path / "site", (sys.executable, "-m", "pip")
    for folder in ("fho", "formulations", "data"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, source)
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
        package = next(tmp_path.glob("*.whl"))
    else:
        for arguments in (["init"], ["add", "."], ["commit", "-m", "A copy"]):
            run("git", "-c", "user.name=fho", "-c", "user.email=fho@localhost", *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-build-isolation", "--target", site, package)
    shutil.rmtree(source, ignore_errors=True)

    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run(sys.executable, "-c", "import fho; print(fho.__file__)", **where).startswith(str(site))
    fho = shutil.which("fho", path=site / "bin")
    run(fho, "example", "yeast", "copy", **where)
    run(fho, "estimate", "copy/yeast.toml", "copy/run.csv", "--hold-out", "X", **where)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["converged"] and summary["measurements"]["X"]["rmse"] < 0.6
    assert (tmp_path / "out" / "report.html").is_file()
