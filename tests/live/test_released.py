"""A folder that the first release wrote carries on. Only the run's path in each monitor.json was changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fho
from tests.live.harness import once, states

RELEASED = Path(__file__).parent / "released"
FORMULATION, COMPARED = RELEASED / "formulation.toml", ["t", "S", "X", "V", "mu", "X_sd", "mu_sd"]


@pytest.mark.parametrize("method", ["full-horizon", "hybrid", "mlico", "moving-horizon"])
def test_it_carries_on_with_no_row_changed_or_repeated(method, tmp_path, out):
    shutil.copytree(RELEASED / method, out)
    run, before = tmp_path / "run.csv", (out / "states.csv").read_bytes()
    lines = (RELEASED / "run.csv").read_text().splitlines(keepends=True)
    run.write_text("".join(lines[:14]))
    assert once(run, out, method, FORMULATION).findings.summary["converged"]
    assert (out / "states.csv").read_bytes() == before

    run.write_text("".join(lines))
    once(run, out, method, FORMULATION)
    found, expected = states(out), fho.estimate(FORMULATION, run, method, online=True).states
    assert (out / "states.csv").read_bytes().startswith(before) and found["t"].tolist() == expected["t"].tolist()
    np.testing.assert_allclose(found[COMPARED][13:], expected[COMPARED][13:], rtol=2e-3)
    assert json.loads((out / "monitor.json").read_text())["format"] == 1
