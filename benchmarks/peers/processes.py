"""The processes, with their balances in plain Python that works on floats, CasADi and Pyomo values alike.

Guesses, priors, bounds and noise are read from the formulation that fho gets. The peers are given the volume and the
dilution rate in closed form, which spares them a state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import fho
from benchmarks.common import example


class Unknown(NamedTuple):
    name: str
    guess: float
    sd: float  # infinite where there is no prior
    lower: float
    upper: float


@dataclass(frozen=True)
class Process:
    title: str
    formulation: dict
    rhs: Callable  # (states, estimated parameters, dilution rate) → derivatives
    outputs: Callable  # (states, estimated parameters, volume) → measurements
    dilution: Callable  # of time, continuous from the left
    volume: Callable = lambda t: 1.0
    breaks: tuple = ()  # where the dilution rate jumps
    degree: int = 2  # of the peers' Radau collocation, with one element a sample. 2 is do-mpc's default

    @cached_property
    def species(self):
        return list(self.formulation["species"])

    @cached_property
    def unknowns(self):
        """The estimated initial states, then the estimated parameters."""
        return [
            Unknown(name, q["guess"], q.get("sd", np.inf), q.get("min", lowest), q.get("max", np.inf))
            for table, lowest in (("species", 0.0), ("parameters", -np.inf))
            for name, q in self.formulation[table].items()
            if isinstance(q, dict) and "guess" in q
        ]

    @cached_property
    def parameters(self):
        return [unknown for unknown in self.unknowns if unknown.name not in self.species]

    @cached_property
    def known(self):
        """The initial states that are not estimated."""
        return {name: q["value"] for name, q in self.formulation["species"].items() if "value" in q}

    @cached_property
    def noise(self):
        return np.array([measurement["sd"] for measurement in self.formulation["measurements"].values()])

    @cached_property
    def times(self):
        plan = self.formulation["simulation"]
        return np.arange(round(plan["until"] / plan["every"]) + 1) * float(plan["every"])

    @cached_property
    def truth(self):
        return fho.simulate(self.formulation).truth.set_index("t").loc[self.times, self.species].to_numpy()

    @cached_property
    def scales(self):
        """Each species' true peak. The peers scale by it, and fho is not told."""
        return self.truth.max(axis=0)

    def samples(self, seed):
        run = fho.simulate(self.formulation, seed=seed).run
        return run.set_index("t").loc[self.times, list(self.formulation["measurements"])].to_numpy()

    def split(self, values):
        """The initial state and the parameters, from values of the unknowns."""
        named = self.known | {unknown.name: float(x) for unknown, x in zip(self.unknowns, values, strict=True)}
        return [named[name] for name in self.species], [named[unknown.name] for unknown in self.parameters]

    def integrate(self, values, times, rtol):
        """The states at sorted distinct times, one row each. They are NaN from where the integrator gives up."""
        x, p = self.split(values)
        states = np.full((len(times), len(x)), np.nan)
        states[times == 0] = x
        for start, end in pairwise(sorted({0.0, times[-1], *(t for t in self.breaks if t < times[-1])})):
            inside = (start < times) & (times <= end)
            piece = solve_ivp(
                lambda t, x, after=start + 1e-12: self.rhs(x.tolist(), p, self.dilution(max(t, after))),
                (start, end), x, "LSODA", np.union1d(times[inside], end), rtol=rtol, atol=rtol * 1e-2,
            )  # fmt: skip
            if not piece.success:
                break
            states[inside], x = piece.y.T[: inside.sum()], piece.y[:, -1]
        return states

    def check(self):
        """Assert that the balances and measurements here are the formulation's."""
        plant = self.formulation["plant"]
        true = [(plant["species"] | plant["parameters"])[unknown.name]["value"] for unknown in self.unknowns]
        states = self.integrate(true, self.times, 1e-10)
        np.testing.assert_allclose(states / self.scales, self.truth / self.scales, atol=1e-5)
        exact = {name: {"sd": 0} for name in self.formulation["measurements"]}
        run = fho.simulate(fho.load_formulation(self.formulation, {"plant": {"measurements": exact}})).run
        outputs = self.outputs(states.T, self.split(true)[1], self.volume(self.times))
        np.testing.assert_allclose(np.transpose(outputs), run[list(exact)], atol=1e-2 * self.noise.min())


def fed_batch(volume, flow, start=0.0):
    """The fields of a `Process` with a constant feed."""
    return {
        "dilution": lambda t: flow / (volume + flow * (t - start)) if t > start else 0.0,
        "volume": lambda t: volume + flow * np.maximum(t - start, 0),
        "breaks": (start,),
    }


def monod():
    def rhs(x, p, dilution):
        S, X = x
        growth = p[0] * S / (12 + S) * X
        return [-5 * growth + dilution * (20 - S), growth - dilution * X]

    return Process("Monod culture", example("mlico-monod"), rhs, lambda x, p, V: [x[0]], lambda t: 0.015 * t)


def hek():
    def rhs(x, p, dilution):
        S, L, X = x
        uptake = S / (10 + S) * X
        respiration, glycolysis = p[0] * uptake * 50 / (50 + L), p[1] * uptake
        return [
            -1.7 * respiration - 8.5 * glycolysis + dilution * (50 - S),
            17 * glycolysis - dilution * L,
            respiration + glycolysis - dilution * X,
        ]

    return Process("HEK cells", example("mlico-hek"), rhs, lambda x, p, V: [x[0], x[1]], **fed_batch(19, 1))


def yeast_rates(x, p):
    (X, S, E), (q_max, q_crit, q_ethanol, _) = x, p
    q = q_max * S / (0.1 + S)
    q_ox = q * q_crit / (q**4 + q_crit**4) ** 0.25
    return q_ox * X, (q - q_ox) * X, q_ethanol * E / (0.1 + E) * (1 - q_ox / q_crit) * X


def yeast_rhs(x, p, dilution):
    (X, S, E), (oxidation, overflow, uptake) = x, yeast_rates(x, p)
    return [
        p[3] * oxidation + 0.05 * overflow + 0.72 * uptake - dilution * X,
        -oxidation - overflow + dilution * (200 - S),
        0.48 * overflow - uptake - dilution * E,
    ]


def yeast_outputs(x, p, volume):
    oxidation, overflow, uptake = yeast_rates(x, p)
    carbon = (
        (0.400 - 0.480 * p[3]) * oxidation
        + (0.400 - 0.480 * 0.05 - 0.521 * 0.48) * overflow
        + (0.521 - 0.480 * 0.72) * uptake
    )
    return [x[1], x[2], 0.04 + carbon / 0.273 * volume / 0.526]


def yeast():
    """Biomass held out, and all else sampled together, because do-mpc takes one period. At the off-gas sensor's
    correlation time, its weight is its plain sd."""
    formulation = example("yeast")
    del formulation["measurements"]["X"]
    formulation["simulation"]["every"] = formulation["measurements"]["offgas"]["correlation_time"]
    return Process("Yeast", formulation, yeast_rhs, yeast_outputs, degree=3, **fed_batch(0.5, 0.007, start=0.5))


def chain(links=10):
    """A food chain in a chemostat: each organism grows on its own substrate, which is measured, and makes the next."""
    rng, each = np.random.default_rng(0), range(links)
    species = {f"S{i}": {"guess": 8, "sd": 2} for i in each} | {f"X{i}": {"guess": 0.5, "sd": 0.3} for i in each}
    parameters = {f"mu{i}": {"guess": 0.4, "sd": 0.2, "min": 0} for i in each}
    formulation = {
        "species": species,
        "parameters": parameters,
        "reactions": {
            f"growth{i}": {
                "stoichiometry": {f"S{i}": -3, f"X{i}": 1} | ({f"S{i + 1}": 1} if i + 1 < links else {}),
                "rate": f"mu{i} * S{i} / (5 + S{i}) * X{i}",
                "regressor": f"X{i}",
            }
            for i in each
        },
        "reactor": {"dilution": 0.1, "inlet": {f"S{i}": 10 for i in each}},
        "measurements": {f"S{i}": {"sd": 0.2} for i in each},
        "simulation": {"until": 30, "every": 1},
        "plant": {
            table: {name: {"value": q["guess"] * rng.uniform(0.7, 1.3)} for name, q in quantities.items()}
            for table, quantities in (("species", species), ("parameters", parameters))
        },
    }

    def rhs(x, p, dilution):
        S, X = x[:links], x[links:]
        growth = [p[i] * S[i] / (5 + S[i]) * X[i] for i in each]
        substrates = [(growth[i - 1] if i else 0) - 3 * growth[i] + dilution * (10 - S[i]) for i in each]
        return substrates + [growth[i] - dilution * X[i] for i in each]

    return Process("Food chain", formulation, rhs, lambda x, p, V: list(x[:links]), lambda t: 0.1)


PROCESSES = {"monod": monod, "hek": hek, "yeast": yeast, "chain": chain}
