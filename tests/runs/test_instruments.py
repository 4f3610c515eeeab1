"""Real exports, unedited, under the recipes of the manual. Each is checked against a reader of its own."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import fho
from fho.workflows.loading import load_cases
from tests.conftest import ROOT

RECIPES = ROOT / "formulations" / "instruments"


def table(path, first, **options):
    """From the line that begins with `first` to the next empty one."""
    text = path.read_text("latin-1")
    return pd.read_csv(io.StringIO(text[text.index(first) :].split("\n\n")[0]), **options)


def biolector_1(path):
    rows = table(path, "READING;", sep=";", usecols=range(7)).query("FILTERSET == 4")
    return {well: (own["TIME [h]"], own["AMPLITUDE"]) for well, own in rows.groupby("WELLNUM")}


def biolector_pro(path):
    rows = table(path, "Type;", sep=";", usecols=range(6), dtype={"Well": str}).query("Type == 'M' and Filterset == 1")
    return {well: (own["Time"] / 3600, own["Amp_1"]) for well, own in rows.groupby("Well")}


def dasware(path):
    runs = {}
    for k in "1234":
        rows = table(path, f'"Timestamp";"Duration";"Unit {k}.', sep=";", parse_dates=[0])
        t, y = (rows["Timestamp"] - rows["Timestamp"][0]).dt.total_seconds() / 3600, rows[f"Unit {k}.CTR{k} [mM/h]"]
        runs[k] = t[y.notna() & (t <= 12)], y[y.notna() & (t <= 12)]
    return runs


def growth_profiler(path):
    rows = table(path, "Time (min)", index_col=0).loc[:600]
    return {well: (rows.index / 60, rows[well]) for well in rows.columns[:96]}


def chibio(path):
    rows = pd.read_csv(path)
    return {"chibio": (rows["exp_time"] / 3600, rows["od_measured"])}


def pioreactor(path):
    rows = pd.read_csv(path / "od_readings.csv").assign(t=lambda x: pd.to_datetime(x["timestamp"], format="ISO8601"))
    units = rows.groupby("pioreactor_unit")
    return {unit: ((own["t"] - own["t"].min()).dt.total_seconds() / 3600, own["od_reading"]) for unit, own in units}


def fed_wells(path):
    rows = pd.read_csv(path).query("Time >= 14.5").groupby("Biolector well")
    return {well: (own["Time"] - 14.5, own["Biomass concentration [light scatter]"]) for well, own in rows}


READERS = {biolector_1: 48, biolector_pro: 48, dasware: 4, growth_profiler: 96, chibio: 1, pioreactor: 4, fed_wells: 32}


def recipe(shared, reader):
    name = reader.__name__.replace("_", "-")
    return RECIPES / f"{name}.toml", shared / "instruments" / (name if reader is pioreactor else f"{name}.csv")


@pytest.mark.parametrize("reader", READERS)
def test_every_run_of_each_export(shared, reader):
    formulation, path = recipe(shared, reader)
    batch, expected = load_cases(formulation, path), reader(path)
    assert batch.cases.keys() == expected.keys() and len(expected) == READERS[reader]
    for name, (t, values) in expected.items():
        samples = batch.cases[name].evidence.samples
        np.testing.assert_allclose(samples.t, t, atol=1e-8)
        np.testing.assert_allclose(samples.values, values, rtol=1e-12)
        assert batch.cases[name].warnings == ()


def test_the_turbidostats_dilutions_and_the_fed_wells_volumes(shared):
    cases = load_cases(*recipe(shared, pioreactor)).cases
    assert {name: case.evidence.schedule.event_volumes.sum() / 7.5 for name, case in cases.items()} == {
        "P06": 8, "P07": 2, "P08": 2, "P10": 3,
    }  # fmt: skip
    formulation, path = recipe(shared, fed_wells)
    states = fho.estimate(formulation, fho.find_runs(formulation, path)["C01"], "asymptotic").states
    logged = pd.read_csv(path).query("`Biolector well` == 'C01'")["Volume"]
    np.testing.assert_allclose(states["V"][1:], logged, atol=0.01)


def test_the_growth_rate_of_a_biolector_well(shared):
    """Growth is exponential until 7 h, so three constants describe that part."""
    formulation, path = recipe(shared, biolector_1)
    result = fho.estimate(formulation, fho.find_runs(formulation, path)["A01"])
    t, y = biolector_1(path)["A01"]
    (blank, _, rate), _ = curve_fit(lambda t, b, x, mu: b + x * np.exp(mu * t), t[t < 7], y[t < 7], [15, 1, 0.5])
    at_five = np.interp(5, result.states["t"], result.states["mu"])
    assert at_five == pytest.approx(0.49, abs=0.02) and at_five == pytest.approx(rate, abs=0.02)
    assert result.summary["parameters"]["blank"]["value"] == pytest.approx(blank, abs=0.5)


def test_six_vessels_under_two_sets_of_labels(shared):
    folder = shared / "ecoli"
    cases, assays = load_cases(folder / "ecoli.toml", folder).cases, pd.read_csv(folder / "1H_OD_and_gDW.csv")
    assert list(cases) == ["M1", "M3", "M4", "M5", "M6", "M7"]
    for k, (name, case) in enumerate(cases.items(), start=1):
        own = assays[assays["Bioreactor"] == f"REL0{k}"].dropna(subset="Biomass [gDW/L]").sort_values("Hours")
        gas = pd.read_csv(folder / f"{name}_MS_dasgip_data.csv").query("Hours >= 0").dropna(subset="CER")
        np.testing.assert_allclose(case.run.columns["Biomass"].values, own["Biomass [gDW/L]"], rtol=1e-12)
        np.testing.assert_allclose(case.run.columns["CER"].t, gas["Hours"], rtol=1e-12)
        assert case.warnings == ()


def test_the_manual_shows_each_recipe_as_it_is():
    page = (ROOT / "docs" / "instruments.md").read_text(encoding="utf-8")
    for path in RECIPES.glob("*.toml"):
        text = path.read_text(encoding="utf-8")
        assert path.name in page and text[text.index("[measurements]") :] in page
