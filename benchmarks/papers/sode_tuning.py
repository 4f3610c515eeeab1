"""Oliveira, Ferreira and Feyo de Azevedo: the ITAE tables and the step limits, on baker's yeast."""

from functools import cache
from itertools import combinations

import numpy as np

from benchmarks.papers.experiment import experiment
from benchmarks.papers.page import Finding, Section, listed, table

RATES = ("respiration", "fermentation", "ethanol_uptake")
STEP = 0.1  # h
RINGS = 1.5  # the ITAE of Euler steps over that of exact ones

# The published ITAE of the three rates, by tuning.
TABLES = {
    2: {(3.5, 300): (1.90, 0.11, 0.63), (5, 1000): (1.30, 0.05, 0.27), (10, 1000): (0.97, 0.06, 0.26)},
    3: {
        (0.15, 0.25): (2.90, 0.10, 0.73),
        (0.15, 0.5): (2.30, 0.095, 0.78),
        (0.15, 1): (3.2, 0.11, 1.2),
        (0.15, 1.25): (3.9, 0.12, 1.4),
    },
    4: {
        (0.01, 1): (0.43, 0.015, 0.14),
        (0.05, 1): (1.2, 0.051, 0.42),
        (0.1, 1): (2.2, 0.086, 0.83),
        (0.15, 1): (3.2, 0.110, 1.20),
    },
}
# The published outcome of Euler steps, by τ and ζ.
OUTCOMES = {
    (0.07, 0.75): "diverges",
    (0.075, 0.75): "rings",
    (0.085, 0.75): "stable",
    (0.095, 1): "diverges",
    (0.1, 1): "stable",
    (0.105, 1): "stable",
}


@cache
def yeast(method, **options):
    return experiment("yeast-switching", method, **options)


def itae(truth, result):
    errors = [(result.states[f"{rate}_specific"] - truth[f"{rate}_specific"]).abs() for rate in RATES]
    return np.trapezoid(truth.t.to_numpy() * np.array(errors), truth.t)


def measured(number):
    """Our version of a table: a row for each tuning."""
    method, names = ("reduced-obe", ("omega", "gamma")) if number == 2 else ("sode", ("tau", "zeta"))
    return np.array([itae(*yeast(method, **dict(zip(names, tuning, strict=True)))) for tuning in TABLES[number]])


def euler(tau, zeta):
    """The outcome, and how many times the ITAE of the exact steps it has."""
    truth, result = yeast("sode", tau=tau, zeta=zeta, discretisation="euler")
    if not result.summary["converged"]:
        return "diverges", np.inf
    ratio = itae(truth, result).sum() / itae(*yeast("sode", tau=tau, zeta=zeta)).sum()
    return "rings" if ratio > RINGS else "stable", ratio


def radius(tau, zeta):
    """The largest eigenvalue of the error's recursion, equation 44, in size."""
    return np.abs(np.linalg.eigvals([[1 - 2 * zeta * STEP / tau, STEP], [-STEP / tau**2, 1]])).max()


def switches(fermenting):
    return int(np.count_nonzero(np.diff(np.asarray(fermenting, dtype=int))))


def _order(number, ours):
    published = np.array(list(TABLES[number].values()))
    pairs = [(i, j, k) for i, j in combinations(range(len(ours)), 2) for k in range(len(RATES))]
    swapped = [(i, j, k) for i, j, k in pairs if (ours[i, k] < ours[j, k]) != (published[i, k] < published[j, k])]
    gap = max((1 - published[[i, j], k].min() / published[[i, j], k].max() for i, j, k in swapped), default=0)
    return Finding(
        f"Table {number}: pairs of tunings in the published order, rate by rate (all)",
        f"{len(pairs)}",
        f"{len(pairs) - len(swapped)}",
        not swapped,
        f"another feed, and the paper has the swapped pairs within {100 * gap:.0f} %" if gap < 0.3 else "",
    )


def _best(number, ours, names):
    tunings, published = list(TABLES[number]), np.array(list(TABLES[number].values()))
    paper, own = (tunings[np.argmin(values.sum(axis=1))] for values in (published, ours))
    return Finding(
        f"Table {number}: the {names} of least total ITAE", listed(paper, "g"), listed(own, "g"), paper == own
    )


def _step(tau, zeta):
    outcome, ratio = euler(tau, zeta)
    milder = (OUTCOMES[tau, zeta], outcome) == ("stable", "rings") and ratio < euler(0.075, 0.75)[1]
    return Finding(
        f"Figure {6 if zeta < 1 else 7}: Euler steps with τ = {tau}, ζ = {zeta}",
        OUTCOMES[tau, zeta],
        f"{outcome} (ITAE × {ratio:.1f}; eigenvalue {radius(tau, zeta):.2f})",
        outcome == OUTCOMES[tau, zeta],
        "it is stable and rings less than at 0.075; the paper draws the line by eye" if milder else "",
    )


def section():
    ours, findings, rows = {number: measured(number) for number in TABLES}, [], []
    for number, names in ((2, "ω / γ"), (3, "τ / ζ"), (4, "τ / ζ")):
        findings += [_best(number, ours[number], names), _order(number, ours[number])]
        for (tuning, published), own in zip(TABLES[number].items(), ours[number], strict=True):
            method = "`reduced-obe`" if number == 2 else "`sode`"
            rows.append((number, method, f"{names} = {listed(tuning, 'g')}", listed(published), listed(own, "#.3g")))
    ratios = np.concatenate([(ours[n] / np.array(list(TABLES[n].values()))).ravel() for n in TABLES])
    truth, result = yeast("sode", tau=0.15, zeta=1)
    # The kinetics' smooth minimum leaves a trace of each rate while the other runs.
    true, found = (switches(rates.fermentation > rates.ethanol_uptake) for rates in (truth[1:], result.states[1:]))
    beyond = {(0.065, 0.75): euler(0.065, 0.75)[0], (0.045, 1): euler(0.045, 1)[0]}
    findings += [
        Finding(
            "Tables 2 to 4: the digits, as a multiple of the paper's (to 10 %)",
            "1",
            f"{ratios.min():.1f} to {ratios.max():.1f}",
            np.allclose(ratios, 1, atol=0.1),
            "the feed, yields and kinetics are not published",
        ),
        Finding(
            "Figure 2: switches of metabolism, true / found by `sode`", "7", f"{true} / {found}", true == found == 7
        ),
        *(_step(*tuning) for tuning in OUTCOMES),
        *(
            Finding(
                f"Table 1: Euler steps with τ = {tau}, ζ = {zeta}",
                "beyond the limit",
                f"{outcome} (eigenvalue {radius(tau, zeta):.2f})",
                outcome == "diverges",
            )
            for (tau, zeta), outcome in beyond.items()
        ),
    ]
    setting = f"""
        Formulation: `yeast-switching`, sampled every {STEP} h. The paper gives no feed profile, yields or kinetic
        constants, so these are chosen here, with a feed that switches the metabolism as often. Its kLa of 100 1/h
        could transfer at most 0.7 g/L/h of oxygen, a tenth of the range of its figure 1, so ours is 1500 1/h. Expect
        the tables' trends, not their digits. Equation 40 needs the next sample; we take the backward difference.

        Euler steps are `discretisation = "euler"`. They *ring* if their total ITAE is more than {RINGS} times that of
        the default, exact steps at the same tuning. The eigenvalue is the larger in size of equation 44: above 1, the
        error grows.
    """
    details = (
        """Where the paper reports divergence, its own equation 44 is stable, and we do not know what drove it. For
        ζ = 1 the eigenvalues allow twice the step of Table 1. `sode` warns by Table 1 all the same, and also just
        inside the limit of an underdamped tuning.""",
        "The ITAE, ∫ t |error| dt, of the specific rates of respiration / fermentation / ethanol uptake:",
        table(("Table", "Method", "Tuning", "Paper", "fho"), rows),
    )
    return Section(
        "The reduced-order OBE and the SODE",
        "Oliveira, Ferreira and Feyo de Azevedo",
        "Stability, dynamics of convergence and tuning of observer-based kinetics estimators",
        setting,
        findings,
        details,
    )
