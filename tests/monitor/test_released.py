"""A folder that the first release wrote carries on. Only the run's path in each monitor.json was changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fho
from fho.horizon.laplace import AT_REST
from tests.monitor.harness import once, states

RELEASED = Path(__file__).parent / "released"
FORMULATION = RELEASED / "formulation.toml"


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
    for name in ("S", "X", "mu"):  # with drift, each of the two may come to rest so many sds from the optimum
        apart = (found[name] - expected[name]).abs() / expected[f"{name}_sd"]
        assert apart[13:].max() < 2 * AT_REST
        np.testing.assert_allclose(found[f"{name}_sd"][13:], expected[f"{name}_sd"][13:], rtol=0.01)
    np.testing.assert_allclose(found["V"], expected["V"], rtol=1e-6)
    assert json.loads((out / "monitor.json").read_text())["format"] == 1
