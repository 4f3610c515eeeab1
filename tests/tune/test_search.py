import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import fho
from fho.workflows.loading import load_case
from fho.workflows.tune import objective
from fho.workflows.tune.choices import with_numbers
from fho.workflows.tune.descent import blurred_minimum
from fho.workflows.tune.following import Trial, figures, follow
from fho.workflows.tune.learning import learn
from fho.workflows.tune.past import PastRun
from fho.workflows.tune.score import FREEDOM, SCALE, surprise
from tests.tune.plant import TOML, batch


def past(formulation, source, name=None):
    (run,) = fho.find_runs(formulation, source).values()
    return replace(PastRun.of(run, load_case(formulation, run)), name=name or run.name)


def test_the_score_is_best_for_the_true_sd_of_normal_errors():
    errors = stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1], scale=3)
    best = minimize_scalar(lambda sd: surprise(errors, sd**2).sum(), bounds=(0.1, 30), method="bounded").x
    assert best == pytest.approx(3, rel=0.03)


def kalman_score(table, guess, sd, drift, bias, time):
    """A → B at 0.3 A. A is read with a slow error, and B is held out. The steps are exact, by Van Loan's method."""
    a, c = np.array([[-0.3, 0, 0], [0.3, 0, 0], [0, 0, -1 / time]]), np.array([1.0, 0, 1])
    q = np.diag([drift**2, 0, 2 * bias**2 / time])
    mean, covariance, held, seen = np.array([guess, 1.0, 0]), np.diag([sd**2, 0, bias**2]), [], []
    for h, reading, assay in zip(np.diff(table["t"], prepend=0), table["A"], table["B"], strict=True):
        whole = expm(h * np.block([[-a, q], [np.zeros((3, 3)), a.T]]))
        step = whole[3:, 3:].T
        mean, covariance = step @ mean, step @ covariance @ step.T + step @ whole[:3, 3:]
        variance = c @ covariance @ c + 0.1**2
        seen.append(stats.t.logpdf(reading, FREEDOM, c @ mean, SCALE * np.sqrt(variance)))
        gain = covariance @ c / variance
        mean, covariance = mean + gain * (reading - c @ mean), covariance - variance * np.outer(gain, gain)
        held.append(stats.t.logpdf(assay, FREEDOM, mean[1], SCALE * np.sqrt(covariance[1, 1] + 0.2**2)))
    return -np.nansum(held) - objective.SEEN * np.isfinite(held).sum() * np.mean(seen)


def test_the_objective_is_the_score_of_a_kalman_filter():
    random, t = np.random.default_rng(0), np.linspace(0, 8, 33)
    left = 10 * np.exp(-0.3 * t)
    table = pd.DataFrame({"t": t, "A": random.normal(left, 0.2), "B": random.normal(11 - left, 0.4)})
    table.loc[table.index % 4 > 0, "B"] = np.nan
    model = {
        "species": {"A": {"guess": 9, "sd": 1}, "B": 1},
        "reactions": {"decay": {"stoichiometry": {"A": -1, "B": 1}, "rate": "0.3 * A"}},
        "measurements": {"A": {"sd": 0.1}, "B": {"sd": 0.2}},
    }
    keys = [("species", "A", x) for x in ("guess", "sd", "drift")]
    keys += [("measurements", "A", "bias", x) for x in ("sd", "time")]
    defaults = dict(zip(keys, [9, 1, 0.1, 0.1, 1], strict=True))
    case = past(model, table).case(with_numbers(model, defaults), ("B",))
    score = objective.RunScore(case, defaults, {}).function(3200)
    tries = np.array(list(defaults.values())) * np.exp([0.05, 1, 1, 1, 1] * random.standard_normal((6, 5)))
    ours, exact = np.array([[float(score(x)), kalman_score(table, *x)] for x in tries]).T
    assert np.ptp(exact) > 3
    assert ours - ours[0] == pytest.approx(exact - exact[0], abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_the_descent_passes_narrow_dips_and_keeps_to_where_the_cost_is_defined(seed):
    def slopes(x):  # of |x − (2, −1, 3)|² / 2 − cos(12 x₀) / 4, which has a dip in every half
        return None if x[1] < -1.3 else x - [2, -1, 3] + [3 * np.sin(12 * x[0]), 0, 0]

    bounds = np.array([[-5, -5, -5], [5, 5, 0.5]])
    sharp, blurred = (
        blurred_minimum(slopes, np.zeros(3), np.array([blur, 0.15, 0.15]), bounds, np.random.default_rng(seed))
        for blur in (0.0, 0.3)
    )
    assert sharp[0] < 1
    assert blurred == pytest.approx([2, -1, 0.5], abs=0.5)


def test_units_do_not_matter():
    """The same batches in minutes and mg/L."""
    hours, tables = tomllib.loads(TOML), [batch(seed)[0] for seed in range(2)]
    factors = {"X": 1000, "mu": 1 / 60, "Yc": 1, "zero": 1000 / 60, "CER": 1000 / 60}

    def factor(key):
        return 60 if key[-1] in ("lag", "time") else factors[key[1]] / (60**0.5 if key[-1] == "drift" else 1)

    stated = [
        (*place, x) for place in (("species", "X"), ("parameters", "mu"), ("parameters", "Yc")) for x in ("guess", "sd")
    ]
    stated += [("measurements", name, "sd") for name in ("X", "CER")]
    numbers = {key: hours[key[0]][key[1]][key[2]] * factor(key) for key in stated}
    minutes = with_numbers(hours, numbers | {("time_unit",): "min", ("parameters", "zero"): 0.01 * factors["zero"]})
    converted = [table * [60, 1000, factors["CER"]] for table in tables]
    first, second = (
        learn(content, ("X",), 0, [past(content, table, name) for table, name in zip(runs, "ab", strict=True)]).numbers
        for content, runs in ((hours, tables), (minutes, converted))
    )
    assert second == pytest.approx({key: number * factor(key) for key, number in first.items()}, rel=0.02)


def test_two_real_yeast_runs_teach_how_to_follow_a_third(shared):
    given = fho.load_formulation(shared / "yeast" / "yeast.toml")
    *taught, fresh = (past(given, shared / "yeast" / name) for name in ("F4", "F5", "F6"))
    tuned = learn(given.content, ("X",), 0, taught).tuned
    found = figures([follow(Trial(tuned, fresh, ("X",), "moving-horizon"))], ["X"], 1.96)["X"]
    assert found["rmse"] < 0.7
    assert found["coverage"] >= 0.85
