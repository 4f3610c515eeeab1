import random
import signal
import time
from itertools import pairwise

import numpy as np
import pytest

import fho
from tests.monitor.harness import MONOD, append, once, states, wait_for


@pytest.mark.parametrize(("method", "kills", "tolerance"), [("asymptotic", 50, 1e-12), ("moving-horizon", 10, 5e-3)])
def test_killed_at_random_it_ends_where_an_undisturbed_one_does(method, kills, tolerance, tmp_path, out, command):
    samples = fho.simulate(fho.load_formulation(MONOD, {"simulation": {"every": 20 / (12 * kills)}}), seed=2).run
    lines = [f"{t!r},{s:.3f}\n" for t, s in samples[["t", "S"]].to_numpy().tolist()]
    chance, run, path = random.Random(kills), tmp_path / "run.csv", out / "states.csv"
    late = range(5, len(lines) - 30, 40)
    for k in late:
        lines.insert(k + 20, lines.pop(k))
    text = "t,S\n" + "".join(lines)
    cuts = np.linspace(0, len(text), 4 * kills + 1).astype(int)
    pieces = (text[a:b] for a, b in pairwise(cuts))

    def written():
        return path.read_bytes() if path.exists() else b""

    arguments = "monitor", MONOD, run, "--method", method, "--out"
    undisturbed = command(*arguments, tmp_path / "undisturbed")
    seen = b""
    for _ in range(kills):
        append(run, next(pieces))
        monitor = command(*arguments, out)
        # Some kills land in the start and the solves, and the others within moments of a write.
        patience = chance.uniform(0, 0.1)
        if (aim := chance.random()) < 0.7:
            target = out / ("monitor.json" if aim < 0.4 else "states.csv")
            old = target.exists() and target.stat().st_mtime_ns
            append(run, next(pieces))
            wait_for(lambda target=target, old=old: target.exists() and target.stat().st_mtime_ns != old)
            patience = 0
        for _ in range(2 if aim < 0.7 else 3):
            time.sleep(patience)
            append(run, next(pieces))
        assert monitor.end(signal.SIGKILL) == -signal.SIGKILL, monitor.output
        assert written().startswith(seen)
        seen = written()

    assert undisturbed.end(signal.SIGTERM) == 0
    once(run, out, method)
    once(run, tmp_path / "undisturbed", method)
    found, expected = states(out), states(tmp_path / "undisturbed")
    assert written().startswith(seen) and not list(out.glob(".*.part"))
    assert {line.count(b",") for line in written().splitlines()} == {len(found.columns) - 1}
    assert found["t"].is_monotonic_increasing
    assert set(samples["t"].drop(late)) <= set(found["t"]) <= {0, *samples["t"]}
    assert found["t"].duplicated().sum() <= len(late) and not found.duplicated().any()
    compared = ["t", "S", "X", "X_sd"]
    np.testing.assert_allclose(found[compared].iloc[-1], expected[compared].iloc[-1], rtol=tolerance)
