"""Small processes for the observers' tests."""

import numpy as np
import pandas as pd

import fho

RATE_ESTIMATORS = ["obe", "classical-obe", "reduced-obe", "sode"]
WITH_KINETICS = ["luenberger", "hybrid-luenberger", "ekf", "hybrid-ekf"]
OBSERVERS = ["asymptotic", *RATE_ESTIMATORS, *WITH_KINETICS]


def monod(*overlays, cells=1.0, hour=1.0):
    """A Monod culture with its substrate measured. `cells` and `hour` are what one unit of each counts as."""
    content = {
        "species": {"S": 12, "X": {"guess": 0.2 * cells, "sd": 0.1 * cells}},
        "parameters": {"mu_max": 1.4 / hour, "Km": 12},
        "reactions": {
            "growth": {
                "stoichiometry": {"S": -5 / cells, "X": 1},
                "rate": "mu_max * S / (Km + S) * X",
                "regressor": "X",
            }
        },
        "reactor": {"dilution": f"{0.015 / hour**2} * t", "inlet": {"S": 20}},
        "measurements": {"S": {"sd": 0.1}},
        "simulation": {"until": 20 * hour, "every": 0.25 * hour},
        "plant": {"species": {"X": {"value": 0.14 * cells}}},
    }
    return fho.load_formulation(content, *overlays)


def fed_batch(*overlays):
    """Two reactions, with a feed, boluses, withdrawals and a gas, and each measurement at times of its own."""
    content = {
        "species": {"S": 20, "P": 0, "X": 0.5},
        "reactions": {
            "growth": {"stoichiometry": {"S": -2, "X": 1, "CO2": 0.8}, "rate": "0.2 * X", "regressor": "X"},
            "making": {"stoichiometry": {"S": -1.5, "P": 1}, "rate": "0.05 * X", "regressor": "X"},
        },
        "reactor": {"volume": 1, "withdrawn": "sample", "gases": ["CO2"]},
        "feeds": {
            "pump": {"flow": 0.02, "start": 2.1, "composition": {"S": 100}},
            "shot": {"bolus": "added", "composition": {"S": 300}},
        },
        "measurements": {"P": {"sd": 0.01}, "offgas": {"expression": "0.04 + 2 * CO2 * V", "sd": 0.01}},
        "simulation": {
            "until": 10,
            "every": {"P": 0.25, "offgas": 0.2},
            "events": {"sample": [[3, 0.2], [6.1, 0.1]], "added": [[3, 0.3], [7.05, 0.4]]},
        },
    }
    return fho.load_formulation(content, *overlays)


def noise_free(formulation):
    exact = {name: {"sd": 0, "relative_sd": 0} for name in formulation.measurements}
    return fho.simulate(fho.load_formulation(formulation, {"plant": {"measurements": exact}}))


def growing(t, log_biomass, method, **options):
    """On-line rows for a batch whose measured biomass is exp(log_biomass)."""
    content = {
        "species": {"X": float(np.exp(log_biomass[0]))},
        "reactions": {"growth": {"stoichiometry": {"X": 1}, "regressor": "X"}},
        "measurements": {"X": {}},
        "methods": {method: options},
    }
    return fho.estimate(content, pd.DataFrame({"t": t, "X": np.exp(log_biomass)}), method, online=True)


def warned(result, words):
    return any(words in warning for warning in result.summary["warnings"])
