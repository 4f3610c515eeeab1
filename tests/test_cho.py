"""The example cho: rates without kinetics, on its simulated run and on a real workbook."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fho
from fho.workflows.examples import copy_example

CHO = Path(__file__).parent.parent / "formulations" / "cho.toml"
RATES = {
    "mu": "growth",
    "k_death": "death",
    "q_glucose": "glucose_uptake",
    "q_lactate": "lactate_release",
    "q_antibody": "secretion",
}


@pytest.fixture(scope="module", params=[11, 12, 21])
def culture(request, shared):
    """The estimate from the unedited workbook, and the same rows as pandas reads them."""
    path = shared / "cho" / "Package_input_Example.xlsx"
    result = fho.estimate(fho.load_formulation(CHO, {"data": {"where": {"ID": request.param}}}), path, every=0.02)
    sheet = (
        pd.read_excel(path, "Measured Data", header=1, engine="openpyxl")
        .query("ID == @request.param")
        .reset_index(drop=True)
    )
    rows = pd.DataFrame(
        {
            "t": (sheet.iloc[:, 0] - sheet.iloc[0, 0]).dt.total_seconds() / 86400,
            "X": sheet["Viable Cell Concentration (10^6 cells/mL)"],
            "glucose": sheet["Glucose (mM)"],
            "taken": sheet["Sample Volume (mL)"],
            "sugar": sheet[["F01", "F01-CL2"]].sum(axis=1),
            "added": sheet[["F01", "F02", "F01-CL2", "F02-CL2"]].sum(axis=1),
        }
    )
    rows["V"] = 74 + (rows["added"] - rows["taken"]).cumsum().shift(fill_value=0)
    return result, rows


def mean(states, name, start, end):
    return np.interp(np.linspace(start, end, 200), states["t"], states[name]).mean()


def test_the_workbook_gives_every_rate_a_band(culture):
    result, rows = culture
    assert (result.summary["converged"], result.summary["warnings"]) == (True, [])
    assert [entry["samples"] for entry in result.summary["measurements"].values()] == [13] * 5
    sds = result.states[[f"{name}_sd" for name in RATES]].to_numpy()
    assert (np.isfinite(sds) & (sds > 0)).all()
    at_samples = result.states["t"].searchsorted(rows["t"] - 1e-9)
    np.testing.assert_allclose(result.states["V"].iloc[at_samples], rows["V"], rtol=1e-9)


def test_early_growth_agrees_with_the_log_slope_of_the_counts(culture):
    result, rows = culture
    early = rows[: rows["added"].to_numpy().nonzero()[0][0] + 1]  # up to the first bolus
    slope = np.polyfit(early["t"], np.log(early["X"]), 1)[0]
    assert mean(result.states, "mu", 0, early["t"].max()) == pytest.approx(slope, rel=0.05)


def test_glucose_uptake_between_boluses_agrees_with_a_balance_by_hand(culture):
    result, rows = culture
    for k in rows.index[rows["sugar"] > 0]:
        now, later = rows.loc[k], rows.loc[k + 1]
        kept = (now["V"] - now["taken"]) / later["V"]
        consumed = kept * now["glucose"] + 400 * now["sugar"] / later["V"] - later["glucose"]
        cells = (later["X"] - kept * now["X"]) / np.log(later["X"] / (kept * now["X"]))
        by_hand = consumed / cells / (later["t"] - now["t"])
        assert mean(result.states, "q_glucose", now["t"], later["t"]) == pytest.approx(by_hand, rel=0.15)


def test_no_bolus_shows_as_a_spike_in_a_rate(culture):
    result, rows = culture
    states, boluses = result.states, rows["t"][rows["sugar"] > 0]
    assert len(boluses) == 7
    for t in boluses:
        near = states[(states["t"] - t).abs() < 0.25]
        assert near["glucose"].diff().max() > 5
        for name in RATES:
            # A rate may pass through a smooth peak near a bolus, as the death rate of run 21 does.
            off_a_parabola = near[name] - np.polyval(np.polyfit(near["t"], near[name], 2), near["t"])
            assert off_a_parabola.abs().max() < 0.125 * near[f"{name}_sd"].min()


def test_a_copy_of_the_example_recovers_the_simulated_rates(tmp_path):
    copy_example("cho", tmp_path)
    result = fho.estimate(tmp_path / "cho.toml", tmp_path / "run.csv")
    truth = pd.read_csv(tmp_path / "truth.csv")
    assert (result.summary["converged"], result.summary["warnings"]) == (True, [])
    for name, reaction in RATES.items():
        errors = result.states[name] - truth[f"{reaction}_specific"]
        assert (errors.abs() < 1.96 * result.states[f"{name}_sd"]).all()
        assert np.sqrt((errors**2).mean()) < 0.15 * truth[f"{reaction}_specific"].max()
