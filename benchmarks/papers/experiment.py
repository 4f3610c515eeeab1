"""One of the shipped formulations, simulated and then estimated."""

from pathlib import Path

import numpy as np

import fho

ROOT = Path(__file__).parents[2]


def load(name, *overlays):
    return fho.load_formulation(ROOT / "formulations" / f"{name}.toml", *overlays)


def experiment(name, method, *overlays, seed=0, online=True, **options):
    """The truth and the result, row for row. `options` are the method's."""
    formulation = load(name, *overlays, {"methods": {method: options}} if options else {})
    truth, run = fho.simulate(formulation, seed)
    return truth, fho.estimate(formulation, run, method, online)


def biomass_rmse(truth, result):
    return float(np.sqrt(np.mean((result.states.X.to_numpy() - truth.X.to_numpy()) ** 2)))
