import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import fho
from tests.observers.cultures import monod, warned


def test_on_a_linear_process_it_is_the_kalman_filter():
    content = {
        "species": {"A": {"guess": 10, "sd": 2, "drift": 0.3}, "B": {"guess": 5, "sd": 1}},
        "parameters": {"supply": {"guess": 1, "sd": 0.5}},
        "reactions": {"decay": {"stoichiometry": {"A": -1, "B": 2}, "rate": "0.3 * A"}},
        "exchange": {"A": "supply"},
        "measurements": {"B": {"sd": 0.4}, "total": {"expression": "A + B", "sd": 0.2}},
    }
    run = pd.DataFrame({"t": [0, 0.4, 1.5, 1.7, 4], "B": [5.5, np.nan, 13, 14, 24], "total": [16, 17, np.nan, 22, 31]})
    result = fho.estimate(content, run, "ekf", online=True)

    system, noise = np.array([[-0.3, 0, 1], [0.6, 0, 0], [0, 0, 0]]), np.diag([0.09, 0, 0])
    x, covariance, expected = np.array([10.0, 5, 1]), np.diag([4, 1, 0.25]), []
    for step, y in zip(np.diff(run.t, prepend=0), run[["B", "total"]].to_numpy(), strict=True):
        blocks = expm(np.block([[-system, noise], [0 * system, system.T]]) * step)  # Van Loan
        transition, seen = blocks[3:, 3:].T, np.isfinite(y)
        x, covariance = transition @ x, transition @ covariance @ transition.T + transition @ blocks[:3, 3:]
        output = np.array([[0, 1, 0], [1, 1, 0]])[seen]
        gain = (
            covariance @ output.T @ np.linalg.inv(output @ covariance @ output.T + np.diag([0.16, 0.04])[seen][:, seen])
        )
        x, covariance = x + gain @ (y[seen] - output @ x), covariance - gain @ output @ covariance
        expected.append([*x, *np.sqrt(covariance.diagonal())])
    assert_allclose(result.states[["A", "B", "supply", "A_sd", "B_sd", "supply_sd"]], expected, rtol=1e-6)
    assert result.summary["parameters"]["supply"]["value"] == pytest.approx(x[2])


def test_a_guessed_parameter_is_found():
    formulation = monod({"parameters": {"mu_max": {"guess": 1.2, "sd": 0.3}}})
    found = fho.estimate(formulation, fho.simulate(monod()).run, "ekf").summary["parameters"]["mu_max"]
    assert found["lower"] < 1.4 < found["upper"] < found["lower"] + 0.1


def test_a_fast_sensor_that_fits_does_not_hide_an_assay_that_does_not():
    content = {
        "species": {"A": {"guess": 1, "sd": 0.1}, "B": {"guess": 1, "sd": 0.1}},
        "measurements": {"A": {"sd": 0.1}, "B": {"sd": 0.1}},
    }
    run = pd.DataFrame({"t": np.arange(60.0), "A": 1.0, "B": np.nan})
    run.loc[::10, "B"] = [1.4, 0.6] * 3
    assert warned(fho.estimate(content, run, "ekf"), "The samples of B lie up to")


def test_a_right_model_is_not_warned_of():
    assert not fho.estimate(monod(), fho.simulate(monod()).run, "ekf").summary["warnings"]


def test_a_correction_stays_within_the_bounds():
    states = fho.estimate(monod(), pd.DataFrame({"t": [1, 2], "S": [14.0, 15.0]}), "ekf").states
    assert (states.X > 0).all()


def test_the_huber_loss_resists_an_outlier():
    truth, run = fho.simulate(monod())
    run.loc[8, "S"] -= 5
    errors = [
        abs(fho.estimate(monod({"estimator": {"loss": loss}}), run, "ekf").states.X[8] - truth.X[8])
        for loss in ("huber", "squared")
    ]
    assert errors[0] < errors[1] / 10


def test_a_filter_that_has_lost_its_samples_says_so():
    result = fho.estimate(monod({"parameters": {"mu_max": 0.1}}), fho.simulate(monod()).run, "ekf", online=True)
    assert warned(result, "diverged") and warned(result, "sd are too small")
    assert not result.summary["converged"] and not result.states.converged.iloc[-1]


def test_a_model_that_explodes_leaves_marked_rows():
    content = {
        "species": {"X": {"guess": 1, "sd": 0.1}},
        "reactions": {"growth": {"stoichiometry": {"X": 1}, "rate": "X**2"}},
        "measurements": {"X": {"sd": 1}},
    }
    result = fho.estimate(content, pd.DataFrame({"t": [0.1, 5, 6], "X": 1.0}), "ekf", online=True)
    assert result.states.converged.tolist() == [True, True, False, False]
    assert warned(result, "ekf failed")


def test_a_correlation_needs_two_guesses():
    with pytest.raises(fho.InputError, match='"S" has no guess'):
        fho.Monitor(monod({"methods": {"ekf": {"correlation": {"X": {"S": 0.5}}}}}), "ekf")
