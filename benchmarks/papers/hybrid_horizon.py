"""Hulhoven and Bogaerts: the full horizon, the asymptotic observer, their hybrid and the Kalman hybrid."""

import numpy as np

from benchmarks.papers.experiment import biomass_rmse, experiment
from benchmarks.papers.page import Finding, Section, listed

PUBLISHED = {"full-horizon": 0.7534, "asymptotic": 0.5944, "hybrid": 0.4789, "hybrid-ekf": 0.5561}
DRAWS, EXACT_DRAWS = 40, 10


def study(name, methods, draws):
    """For each method, the RMSE of the biomass and the last δ, in each noise draw."""
    errors, deltas = {}, {}
    for method in methods:
        trials = [experiment(name, method, seed=seed) for seed in range(draws)]
        errors[method] = np.array([biomass_rmse(*trial) for trial in trials])
        deltas[method] = np.array([result.summary["delta"] for _, result in trials], dtype=float)
    return errors, deltas


def spread(values):
    return listed([values.min(), np.median(values), values.max()], ".3f")


def section():
    errors, deltas = study("hybrid-bad-model", PUBLISHED, DRAWS)
    exact, kept = study("hybrid-exact", ("full-horizon", "asymptotic", "hybrid"), EXACT_DRAWS)
    medians = {method: np.median(values) for method, values in errors.items()}
    paper, ours = (" < ".join(f"`{x}`" for x in sorted(rmse, key=rmse.get)) for rmse in (PUBLISHED, medians))
    wins = {method: int((errors["hybrid"] < errors[method]).sum()) for method in ("full-horizon", "asymptotic")}
    analogy = "the paper does not specify this observer, and ours is built by analogy"
    alike = int(((errors["hybrid"] < errors["asymptotic"]) & (errors["asymptotic"] < errors["full-horizon"])).sum())
    chance = f"the paper has one draw, and {alike} of ours give its order of the three that it specifies"
    findings = [
        Finding(
            "Figure 2, exact model: median RMSE of `full-horizon` / `asymptotic` / `hybrid` (to 1 %)",
            "the first and last alike, the asymptotic observer slower",
            listed(map(np.median, exact.values())),
            np.allclose(exact["hybrid"], exact["full-horizon"], rtol=0.01)
            and (exact["hybrid"] < exact["asymptotic"]).all(),
        ),
        Finding("Figure 2: last δ (above 0.9)", "near 1", spread(kept["hybrid"]), kept["hybrid"].min() > 0.9),
        *(
            Finding(
                f"Figure {4 if method == 'hybrid-ekf' else 3}, wrong kinetics: RMSE of `{method}`",
                f"{value}",
                spread(errors[method]),
                errors[method].min() <= value <= errors[method].max(),
                analogy if method == "hybrid-ekf" else "",
            )
            for method, value in PUBLISHED.items()
        ),
        Finding(
            "Figure 3: last δ (below 0.1)",
            "falls towards 0",
            spread(deltas["hybrid"]),
            np.median(deltas["hybrid"]) < 0.1,
            "equation 26 has its least at δ ≈ 1 / (σδ² χ²), which reaches 0 only as χ² grows without bound",
        ),
        Finding(
            f"Draws in which `hybrid` beats `full-horizon` / `asymptotic`, of {DRAWS} (most)",
            "it beats both",
            listed(wins.values(), "d"),
            min(wins.values()) > DRAWS / 2,
        ),
        Finding(
            "The order of the four, by median",
            paper,
            ours,
            paper == ours,
            chance if alike else "",
        ),
    ]
    setting = f"""
        Formulations: `hybrid-exact` and `hybrid-bad-model`. The printed yield of 0.5 and X(0) = 1.4 cannot give the
        paper's figures; a yield of 5, X(0) = 0.14 and 20 h can. The RMSE is of the biomass, in 1e11 cells/L, over the
        hourly on-line rows from t = 0. The paper has one draw of the noise. We give the least / median / greatest of
        {DRAWS} draws ({EXACT_DRAWS} with the exact model), and an RMSE agrees if it lies in that range. The paper
        does not specify its Kalman hybrid; `hybrid-ekf` is built by analogy.
    """
    high = np.percentile(errors["full-horizon"], 90)
    details = (
        f"""The full horizon's error varies most with the noise: its sd over the draws is
        {errors["full-horizon"].std(ddof=1):.3f}, against {errors["asymptotic"].std(ddof=1):.3f} for the asymptotic
        observer, and a tenth of the draws pass {high:.2f}.""",
    )
    return Section(
        "The hybrid full-horizon observer",
        "Hulhoven and Bogaerts",
        "Hybrid full horizon-asymptotic observer for bioprocesses",
        setting,
        findings,
        details,
    )
