"""Small processes, and plain SciPy versions of what fho computes for them. Nothing here uses fho."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

FORMULATIONS = Path(__file__).parent.parent / "formulations"


def fit(residuals, start, **options):
    """The minimum of ½‖residuals‖², its Gauss–Newton covariance and its cost."""
    found = least_squares(residuals, start, jac="3-point", x_scale=np.abs(start), xtol=1e-12, ftol=1e-12, **options)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), found.cost


def spread(function, values, covariance):
    """The sd of each entry of function(values), to first order."""
    steps = np.diag(1e-5 * np.abs(values))
    slopes = np.stack([(function(values + h) - function(values - h)) / (2 * h.sum()) for h in steps], axis=-1)
    return np.sqrt(((slopes @ covariance) * slopes).sum(axis=-1))


def entries(result, *names):
    """The values and the sds of some unknowns in a summary."""
    known = result.summary["initial"] | result.summary["parameters"]
    return np.array([[known[name][key] for name in names] for key in ("value", "sd")], dtype=float)


GROWTH = {
    "species": {"X": {"guess": 1}},
    "parameters": {"mu": {"guess": 0.1}},
    "reactions": {"growth": {"stoichiometry": {"X": 1}, "rate": "mu * X", "regressor": "X"}},
    "measurements": {"X": {"sd": 0.1}},
}


def growth_run(seed=0, start=0.5, mu=0.3, count=15):
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, 8, count))
    return pd.DataFrame({"t": t, "X": start * np.exp(mu * t) + random.normal(0, 0.1, count)})


FED_BATCH = {
    "species": {"S": {"guess": 8, "sd": 3}, "X": {"guess": 0.3}},
    "parameters": {"mu_max": {"guess": 0.3, "min": 0}, "Y": {"guess": 0.4, "sd": 0.2}, "Ks": 2},
    "definitions": {"mu": "mu_max * S / (Ks + S) * heat"},
    "reactions": {"growth": {"stoichiometry": {"S": "-1 / Y", "X": 1, "CO2": 0.8}, "rate": "mu * X", "regressor": "X"}},
    "reactor": {"volume": 1.0, "withdrawn": "sample", "gases": ["CO2"]},
    "feeds": {
        "pump": {"flow": 0.02, "start": 3.3, "end": 9.1, "composition": {"S": 100}},
        "shot": {"bolus": "added", "composition": {"S": 150}},
    },
    "inputs": {"heat": {"column": "heat"}},
    "measurements": {
        "S": {"sd": 0.2, "relative_sd": 0.02},
        "OD": {"expression": "2 * X / (1 + 0.02 * X)", "sd": 0.1},
        "gas": {"expression": "CO2 * V", "sd": 0.05, "correlation_time": 0.5},
    },
}
FED_BATCH_UNKNOWNS = ("S", "X", "mu_max", "Y")
FED_BATCH_TRUTH = np.array([10, 0.2, 0.45, 0.5])
_WITHDRAWN, _ADDED = {2.5: 0.1, 7.0: 0.15}, {7.0: 0.08, 10.2: 0.05}
_HEAT = {0.0: 1.0, 5.5: 0.8}


def _mu(t, substrate, mu_max):
    return mu_max * substrate / (2 + substrate) * np.where(t >= 5.5, 0.8, 1.0)


def fed_batch_states(values, times):
    """S, X and V at sorted times, before any event there."""
    *state, mu_max, yield_ = values
    state, found = np.array([*state, 1.0]), {}
    found[0.0] = state
    for start, end in pairwise(sorted({0.0, 3.3, 9.1, 5.5, *_WITHDRAWN, *_ADDED, max(12.0, times[-1])})):
        kept, added = state[2] - _WITHDRAWN.get(start, 0), _ADDED.get(start, 0)
        state = np.array([state[0] * kept + 150 * added, state[1] * kept, (kept + added) ** 2]) / (kept + added)

        def change(_, y, start=start):
            flow, growth = 0.02 * (3.3 <= start < 9.1), _mu(start, y[0], mu_max) * y[1]
            return [-growth / yield_ + flow / y[2] * (100 - y[0]), growth - flow / y[2] * y[1], flow]

        inside = np.union1d(times[(times > start) & (times < end)], [end])
        path = solve_ivp(change, (start, end), state, "LSODA", inside, rtol=1e-11, atol=1e-12).y.T
        found |= dict(zip(inside, path, strict=True))
        state = path[-1]
    return np.array([found[t] for t in times])


def _fed_batch_readings(values, times):
    substrate, biomass, volume = fed_batch_states(values, times).T
    gas = 0.8 * _mu(times, substrate, values[2]) * biomass * volume
    return pd.DataFrame({"S": substrate, "OD": 2 * biomass / (1 + 0.02 * biomass), "gas": gas})


def fed_batch_run(seed=0):
    """Irregular samples, each measurement at its own times, some of them at events and at the input's step."""
    random = np.random.default_rng(seed)
    own = {
        "S": np.r_[0.0, 7.0, random.uniform(0, 12, 10)],
        "OD": np.r_[2.5, 10.2, random.uniform(0, 12, 8)],
        "gas": np.r_[5.5, np.arange(0.2, 12.1, 0.2).round(6)],
    }
    times = np.unique(np.concatenate([*own.values(), list(_WITHDRAWN), list(_ADDED)]))
    run = _fed_batch_readings(FED_BATCH_TRUTH, times)
    for name, sd in {"S": 0.2, "OD": 0.1, "gas": 0.05}.items():
        run[name] = (run[name] + random.normal(0, sd, len(times))).where(np.isin(times, own[name]))
    run.insert(0, "t", times)
    return run.assign(sample=run.t.map(_WITHDRAWN), added=run.t.map(_ADDED), heat=run.t.map(_HEAT))


def fed_batch_residuals(run):
    gas = run.t[run.gas.notna()]
    widening = np.maximum(1, 0.5 / gas.diff().fillna(np.inf)).reindex(run.index)
    sds = pd.DataFrame({"S": np.hypot(0.2, 0.02 * run.S), "OD": 0.1, "gas": 0.05 * np.sqrt(widening)})

    def residuals(values):
        misfit = ((_fed_batch_readings(values, run.t.to_numpy()) - run[list(sds)]) / sds).to_numpy()
        return np.r_[misfit[np.isfinite(misfit)], (values[0] - 8) / 3, (values[3] - 0.4) / 0.2]

    return residuals
