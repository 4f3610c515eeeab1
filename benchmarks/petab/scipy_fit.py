"""An imported problem as a modeller would fit it with SciPy: least squares in the logarithms, over LSODA.

It takes only the text of the expressions from the formulation, so it is also the judge of every fitter's answer. It
knows what the five problems use: no events, and no noise that grows with a reading.
"""

import math
import time
import tomllib
import warnings
from contextlib import suppress
from graphlib import TopologicalSorter

import numpy as np
import pandas as pd
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import least_squares

from fho.process.expressions import NAME

SETTLING = 1e7  # the time that pre-equilibration waits
FAILED = 1e6  # each residual of a point that cannot be integrated
LIFT = 50  # added to 2 log σ, so that it has a root and can be a residual
TOLERANCE, JUDGING = 1e-8, 1e-11  # of the integrator
STEP = 1e-4  # of the differences: the root of that tolerance


def _function(content, definitions, outputs):
    """f(x, t, p) of the species, the time and the parameters, compiled from the formulation's text."""
    order = TopologicalSorter({k: set(NAME.findall(str(x))) & definitions.keys() for k, x in definitions.items()})
    lines = [f"{', '.join(content['species'])}, = x_.tolist()", f"{', '.join(content['parameters'])}, = p_"]
    lines += [f"{name} = {definitions[name]}" for name in order.static_order()]
    scope = {name: getattr(math, name) for name in ("exp", "log", "sqrt")}
    exec("\n    ".join(["def f(x_, t, p_):", *lines, f"return [{', '.join(map(str, outputs))}]"]), scope)
    return scope["f"]


def _entry(entry, key="value"):
    return entry.get(key, entry.get("value")) if isinstance(entry, dict) else entry


class _Run:
    def __init__(self, content, overlay, table):
        definitions = content.get("definitions", {}) | overlay.get("definitions", {})
        terms = {name: ["0"] for name in content["species"]}
        for reaction in content["reactions"].values():
            for name, count in reaction["stoichiometry"].items():
                terms[name].append(f"({count}) * ({reaction['rate']})")
        balances, steady = [" + ".join(x) for x in terms.values()], content.get("steady", {})
        starts = [steady.get("from", {}).get(name, _entry(x)) for name, x in content["species"].items()]
        self.size, self.start = len(starts), _function(content, definitions, starts)
        self.change = _function(content, definitions, balances)
        self.settling = steady and _function(content, definitions | steady["under"], balances)
        measurements = content["measurements"]
        self.read = _function(content, definitions, [x["expression"] for x in measurements.values()])
        self.times, rows = np.unique([0, *table["t"]], return_inverse=True)
        self.rows, values = rows[1:], table[list(measurements)].to_numpy()
        self.taken, self.logged = np.isfinite(values), np.array(["noise" in x for x in measurements.values()])
        self.values = np.log(values, where=self.logged, out=values.copy())
        self.sds = [
            table[x["sd_column"]].to_numpy() if "sd_column" in x else compile(str(x["sd"]), "sd", "eval")
            for x in measurements.values()
        ]

    def errors(self, p, noise, tolerance):
        """Each sample's error in sds, and its sd."""
        options = {"args": (p,), "rtol": tolerance, "atol": tolerance * 1e-4, "mxstep": 20_000}
        x = self.start(np.zeros(self.size), 0.0, p)
        if self.settling:
            x = odeint(self.settling, x, [0, SETTLING], **options)[-1]
        path = odeint(self.change, x, self.times, **options)
        fitted = np.array([self.read(x, t, p) for x, t in zip(path, self.times, strict=True)], dtype=float)[self.rows]
        fitted = np.log(fitted, where=self.logged, out=fitted)
        sds = np.column_stack(
            [
                x if isinstance(x, np.ndarray) else np.full(len(fitted), eval(x, {"log": math.log}, noise))
                for x in self.sds
            ]
        )
        return ((fitted - self.values) / sds)[self.taken], sds[self.taken]


class Problem:
    """`unknowns` has the guess and the bounds of each estimated parameter and size of noise."""

    def __init__(self, imported):
        self.content = content = tomllib.loads(imported.path.read_text(encoding="utf-8"))
        entries = content["parameters"] | content.get("noise", {})
        self.nominal = {name: _entry(x, "guess") for name, x in entries.items()}
        self.unknowns = {name: x for name, x in entries.items() if isinstance(x, dict) and "guess" in x}
        tables = pd.read_csv(imported.run).groupby("run")
        self.runs = [_Run(content, content.get("runs", {}).get(name, {}), table) for name, table in tables]

    def _errors(self, values, tolerance):
        values = self.nominal | values
        p = tuple(values[name] for name in self.content["parameters"])
        with warnings.catch_warnings(), np.errstate(all="raise", under="ignore"):
            warnings.simplefilter("error", ODEintWarning)
            try:
                return np.concatenate([run.errors(p, values, tolerance) for run in self.runs], axis=1)
            except (ArithmeticError, ValueError, TypeError, ODEintWarning):  # a TypeError is a complex power
                return np.full((2, sum(run.taken.sum() for run in self.runs)), FAILED)

    def log_likelihood(self, values):
        errors, sds = self._errors(values, JUDGING)
        logarithms = sum(run.values[run.taken & run.logged].sum() for run in self.runs)
        return float(-np.sum(errors**2 + np.log(2 * np.pi * sds**2)) / 2 - logarithms)

    def fit(self, start, seconds):
        """The best point that it has seen when it ends, or when the time is up."""
        names, deadline, best = list(self.unknowns), time.process_time() + seconds, [math.inf, start]

        def residuals(logarithms):
            if time.process_time() > deadline:
                raise TimeoutError
            values = dict(zip(names, np.exp(logarithms).tolist(), strict=True))
            errors, sds = self._errors(values, TOLERANCE)
            found = np.concatenate([errors, np.sqrt(2 * np.log(sds) + LIFT)])
            best[:] = min(best, [found @ found, values], key=lambda pair: pair[0])
            return found

        bounds = np.log([[self.unknowns[name][end] for name in names] for end in ("min", "max")])
        origin = np.log([start[name] for name in names])
        # Counted from 1 at the start, the first trust region and the steps of the differences are the same for all.
        shift = origin - 1
        with suppress(TimeoutError):
            least_squares(lambda x: residuals(x + shift), origin - shift, bounds=bounds - shift, diff_step=STEP)
        return best[1]
