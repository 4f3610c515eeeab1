"""A simulated batch that slows down as it fills, a lagging off-gas sensor, and a model that knows of neither."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

LAG = 0.6
TOML = """\
name = "Logistic <b>batch</b> (simulated)"

[species]
X = { guess = 0.2, sd = 0.05, unit = "g/L" }  # dry weight

[parameters]
Yc.guess = 1.2  # from a paper
Yc.sd = 0.4
zero = 0.01

# We doubt this one most.
[parameters.mu]
guess = 0.4
sd = 0.2
unit = "1/h"

[reactions.growth]
stoichiometry = { X = 1, CO2 = "Yc" }
rate = "mu * X"
regressor = "X"

[reactor]
volume = 1
gases = ["CO2"]

[measurements]
X = { sd = 0.05 }
CER = { expression = "CO2 + zero", sd = 0.02 }  # the analyser
"""


def batch(seed):
    """The table, and the true biomass at its times."""
    random = np.random.default_rng(seed)
    mu, most, carbon, start = np.array([0.6, 5.0, 0.9, 0.2]) * np.exp(0.04 * random.standard_normal(4))

    def balances(_, y):
        growth = mu * y[0] * (1 - y[0] / most)
        return [growth, (carbon * growth - y[1]) / LAG]

    t = np.linspace(0, 12, 37)
    x, gas = solve_ivp(balances, (0, 12), [start, carbon * mu * start], t_eval=t, rtol=1e-8).y
    assays = np.where(np.arange(len(t)) % 3 == 0, random.normal(x, 0.05), np.nan)
    return pd.DataFrame({"t": t, "X": assays, "CER": random.normal(gas + 0.01, 0.02)}), x
