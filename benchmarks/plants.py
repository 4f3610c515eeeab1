"""Simulated fed-batches whose kinetics are the model's, or differ from them in form. They share no code with fho."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

END, FEED_START, FLOW, FEED = 24.0, 9.0, 0.012, 150.0
MODEL = {
    "name": "Monod fed-batch with off-gas (simulated)",
    "species": {"X": {"guess": 0.4, "sd": 0.1, "unit": "g/L"}, "S": {"guess": 10, "sd": 1, "unit": "g/L"}},
    "parameters": {
        "mu_max": {"guess": 0.4, "sd": 0.15, "min": 0, "unit": "1/h"},
        "Y": {"guess": 0.4, "sd": 0.15, "min": 0.05},
        "Yc": {"guess": 1.0, "sd": 0.5, "min": 0},
        "Ks": 0.3,
    },
    "reactions": {
        "growth": {
            "stoichiometry": {"X": 1, "S": "-1 / Y", "CO2": "Yc"},
            "rate": "mu_max * S / (Ks + S) * X",
            "regressor": "X",
        }
    },
    "reactor": {"volume": 1, "gases": ["CO2"]},
    "feeds": {"sugar": {"flow": FLOW, "start": FEED_START, "composition": {"S": FEED}}},
    "measurements": {
        "X": {"sd": 0.05, "relative_sd": 0.02},
        "S": {"sd": 0.2},
        "CER": {"expression": "CO2", "sd": 0.02, "relative_sd": 0.02},
    },
}


def monod(t, x, s, own):
    """Growth, death, uptake and CO2, each per biomass. `own` are three factors near 1 that set a batch apart."""
    mu = 0.33 * s / (0.3 + s)
    return mu, 0.0, mu / 0.5, 0.8 * mu


def haldane(t, x, s, own):
    """Sugar inhibits, and upkeep costs sugar."""
    mu, upkeep = 0.45 * own[0] * s / (0.3 + s + s**2 / 25), 0.04 * own[1] * s / (0.01 + s)
    return mu, 0.0, mu / (0.55 * own[2]) + upkeep, 0.7 * mu + 1.4 * upkeep


def haldane_alike(t, x, s, own):
    """The same, in batches that differ only in how they start."""
    return haldane(t, x, s, np.ones(3))


def contois(t, x, s, own):
    """A lag phase, a saturation constant that grows with the biomass, and death."""
    mu = 0.42 * own[0] * (1 - np.exp(-t / 1.5)) * s / (0.15 * x + s)
    return mu, 0.015 * own[1], mu / (0.5 * own[2]), (1.45 / own[2] - 0.65) * mu


PLANTS = {"exact": monod, "haldane": haldane, "contois": contois, "haldane-alike": haldane_alike}


def batch(kinetics, seed):
    """The run's table, and the true biomass at its times."""
    random = np.random.default_rng(seed)
    own, start = (
        np.exp(0.05 * random.standard_normal(3)),
        [0.4 + 0.05 * random.standard_normal(), random.normal(10, 0.5), 1],
    )

    def balances(t, y):
        x, s, volume = np.maximum(y, 0)
        growth, death, uptake, _ = kinetics(t, x, s, own)
        dilution = FLOW * (t > FEED_START) / volume
        return [(growth - death - dilution) * x, dilution * (FEED - s) - uptake * x, dilution * volume]

    t = np.arange(0, END + 0.1, 0.25)
    x, s, _ = solve_ivp(balances, (0, END), start, "LSODA", t, rtol=1e-8, atol=1e-10, max_step=0.1).y
    truths = {"X": (x, 6), "S": (s, 8), "CER": (kinetics(t, x, s, own)[3] * x, 1)}
    table = pd.DataFrame({"t": t})
    for name, (truth, every) in truths.items():
        noise = MODEL["measurements"][name]
        read = random.normal(truth, np.hypot(noise["sd"], noise.get("relative_sd", 0) * truth))
        table[name] = np.where(np.arange(len(t)) % every == 0, read, np.nan)
    return table, x
