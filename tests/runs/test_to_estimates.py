"""From files to an estimate: the real ones unedited, and those that fho writes itself."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fho
from fho.runs.reader import read_run
from fho.runs.run import Request

FORMULATIONS = Path(__file__).parents[2] / "formulations"


@pytest.mark.parametrize("name", ["F4", "F5", "F6"])
def test_the_controllers_totaliser_feeds_the_reactor(shared, name):
    folder = shared / "yeast" / name
    pumped = {
        "inputs": {"pump": {"column": "SUBST_A", "cumulative": True, "scale": 0.001}},
        "feeds": {"glucose": {"flow": "pump", "start": 0}},
    }
    formulation = fho.load_formulation(shared / "yeast" / "yeast.toml", pumped)
    result = fho.estimate(formulation, folder, "asymptotic", hold_out="X")

    log = pd.read_csv(folder / "online.CSV", sep=";", decimal=",", skiprows=[1, 2], encoding="latin-1")
    log = log.dropna(subset="SUBST_A")
    start = tomllib.loads((folder / "run.toml").read_text())["data"]["start"]
    hours = (pd.to_datetime(log["PDatTime"], dayfirst=True, format="mixed") - start).dt.total_seconds() / 3600
    states = result.states[result.states["t"] <= hours.iloc[-1]]
    litres = (np.interp(states["t"], hours, log["SUBST_A"]) - np.interp(0, hours, log["SUBST_A"])) / 1000
    assert litres[-1] > 0.1 and result.summary["converged"]
    np.testing.assert_allclose(states["V"], 0.5 + litres, rtol=1e-5)


def test_the_workbook_gives_the_volume_after_its_samples_and_boluses(shared):
    path = shared / "cho" / "Package_input_Example.xlsx"
    formulation = fho.load_formulation(FORMULATIONS / "cho.toml", {"data": {"where": {"ID": 12}}})
    states = fho.estimate(formulation, path, "asymptotic").states
    sheet = pd.read_excel(path, "Measured Data", header=1, engine="openpyxl").query("ID == 12")
    change = sheet[["F01", "F02"]].sum(axis=1) - sheet["Sample Volume (mL)"].fillna(0)
    days = (sheet.iloc[:, 0] - sheet.iloc[0, 0]).dt.total_seconds() / 86400
    before = 74 + np.array([change[days < t - 1e-9].sum() for t in states["t"]])
    assert np.ptp(before) > 1
    np.testing.assert_allclose(states["V"], before, rtol=1e-6)


@pytest.mark.parametrize("column", ["=S", "+S (g/L)", "-S", "@S", "'S", 'S, "raw"'])
def test_what_fho_writes_reads_back(tmp_path, column):
    formulation = fho.load_formulation(FORMULATIONS / "monod.toml", {"measurements": {"S": {"column": column}}})
    simulated = fho.simulate(formulation)
    simulated.save(tmp_path)
    result = fho.estimate(formulation, tmp_path, "asymptotic", online=True)
    pd.testing.assert_frame_equal(result.states, fho.estimate(formulation, simulated.run, "asymptotic", True).states)

    result.save(tmp_path, report=False)
    read = read_run(tmp_path / "states.csv", Request({"X": "", "X_sd": ""}))
    for name in ("X", "X_sd"):
        assert read.columns[name].values.tolist() == result.states[name].tolist()
