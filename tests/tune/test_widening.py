import numpy as np
import pandas as pd
import pytest

from fho.workflows.tune.following import Followed
from fho.workflows.tune.widening import widened, widening


@pytest.mark.parametrize(("true", "found"), [(0.5, 1.0), (1.0, 1.0), (1.8, 1.8), (10, 3.0)])
def test_the_factor_is_that_by_which_the_estimates_sd_fell_short(true, found):
    noise, stated = 0.3, 0.4
    errors = np.random.default_rng(0).normal(0, np.hypot(noise, true * stated), 5000)
    columns = {"measurement": "X", "value": errors, "noise": noise, "unit": noise, "fitted_sd": stated}
    run = Followed(pd.DataFrame(columns | {"z": errors / np.hypot(noise, stated)}))
    assert widening([run]) == pytest.approx(found, abs=0.11)


def test_doubts_are_widened_and_neither_guesses_nor_times_nor_noise():
    doubts = "parameters.mu.sd", "species.X.drift", "reactor.volume.sd", "measurements.CER.bias.sd"
    others = "parameters.mu.guess", "measurements.CER.lag", "measurements.CER.bias.time", "measurements.X.sd"
    found = widened({tuple(key.split(".")): 2.0 for key in (*doubts, *others, "noise.n.value")}, 1.5)
    assert list(found.values()) == [3.0] * 4 + [2.0] * 5
