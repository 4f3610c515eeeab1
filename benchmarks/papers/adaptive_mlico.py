"""Hulhoven and Bogaerts: the adaptive MLICO, on a microbial culture and on animal cells."""

from statistics import NormalDist

import numpy as np

import fho
from benchmarks.papers.experiment import experiment, load
from benchmarks.papers.page import Finding, Section, listed, table

CASES = {"mlico-monod": {"mu_max": 1.4}, "mlico-hek": {"mu_1": 0.055, "mu_2": 0.045}}
FIGURES = {"mlico-monod": ("Figure 2", "Figure 2"), "mlico-hek": ("Figure 3", "Figure 4")}  # of states, of parameters
DRAWS = 60
Z95, Z99 = (NormalDist().inv_cdf(p) for p in (0.975, 0.995))


def online(name):
    """The truth and the on-line rows of the first noise draw, from the paper's guesses."""
    truth, result = experiment(name, "mlico")
    return truth, result.states


def final(name, weighting):
    """The value and sd of each parameter in each draw, from all the samples; NaN where the solve failed."""
    results = [experiment(name, "mlico", seed=seed, online=False, weighting=weighting)[1] for seed in range(DRAWS)]
    found = [result.summary["parameters"] if result.summary["converged"] else {} for result in results]
    return {
        x: np.array([[each.get(x, {}).get(key) for each in found] for key in ("value", "sd")], dtype=float)
        for x in CASES[name]
    }


def _converging(name):
    (truth, states), (of_states, of_parameters) = online(name), FIGURES[name]
    last, late = states.iloc[-1], truth.t > truth.t.max() / 2
    error = 100 * (states.X / truth.X - 1)[late].abs().max()
    yield Finding(
        f"{of_states}: largest error of the biomass in the second half (under 5 %)",
        "converges",
        f"{error:.1f} %",
        error < 5,
    )
    for x, true in CASES[name].items():
        half = Z99 * last[f"{x}_sd"]
        yield Finding(
            f"{of_parameters}: last `{x}` from a guess of {load(name).parameters[x].nominal:g}, 1/h "
            "(its 99 % interval holds the truth)",
            f"converges to {true}",
            f"{last[x]:.4g} ± {half:.2g}",
            abs(last[x] - true) < half,
        )


def _substrate_alone():
    content = load("mlico-monod").content
    del content["species"]["X"]["sd"]
    summary = fho.estimate(content, fho.simulate(content).run, "full-horizon").summary
    start, rate = summary["initial"]["X"], summary["parameters"]["mu_max"]
    found = summary["converged"] and None not in (start["sd"], rate["sd"]) and rate["sd"] < rate["value"] / 2
    return Finding(
        "X(0) and `mu_max` from the substrate alone, by `full-horizon` with no prior",
        "not possible",
        f"{start['value']:.3f} ± {start['sd']:.3f} and {rate['value']:.2f} ± {rate['sd']:.2f} (sd)" if found else "no",
        not found,
        "with a known yield, the curve of the substrate fixes both",
    )


def section():
    findings = [*_converging("mlico-monod"), _substrate_alone(), *_converging("mlico-hek")]
    rows = []
    for name, parameters in CASES.items():
        for weighting in ("correlated", "per-sample"):
            for x, (values, sds) in final(name, weighting).items():
                held = [100 * np.mean(np.abs(values - parameters[x]) < z * sds) for z in (Z95, Z99)]
                cells = f"{np.nanmedian(values):.4g}", f"{listed(held, '.0f')} %", np.isnan(values).sum()
                rows.append((f"`{x}`", parameters[x], f"`{weighting}`", *cells))
    setting = """
        Formulations: `mlico-monod` and `mlico-hek`. The paper prints no figures of merit. It gives neither the
        durations, nor the sd of the biomass guess, nor the covariance of the pseudo-measurements; the first two are
        chosen here and the last is derived. Its feed rate for the animal cells is read as 1 L/h. The first table is
        one draw of the noise.
    """
    details = (
        f"""Equation 25 sums a term for each sample, though every pseudo-measurement holds the same error of the guess:
        that is `weighting = "per-sample"`. The default, `correlated`, counts the guess once. Over {DRAWS} draws, each
        estimated from all its samples:""",
        table(("Parameter", "True", "`weighting`", "Median", "Truth in the 95 / 99 % interval", "Failures"), rows),
    )
    return Section(
        "The adaptive MLICO",
        "Hulhoven and Bogaerts",
        "Maximum likelihood adaptive observer for bioprocesses",
        setting,
        findings,
        details,
    )
