"""Hulhoven, Vande Wouwer and Bogaerts: the Luenberger and asymptotic observers, and their hybrid."""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.papers.experiment import biomass_rmse, experiment, load
from benchmarks.papers.page import Finding, Section, listed, table

PUBLISHED = {"hybrid-luenberger": 0.1749, "luenberger": 0.3211, "asymptotic": 0.4676}
TAUS = (0.3, 1, 2, 3.5, 5, 10)
SIGMAS = (0.03, 0.3, 3)


def rmse(method, name="luenberger-bad-model", **options):
    return biomass_rmse(*experiment(name, method, **options))


def continuous(t, tau, sigma=np.inf):
    """δ, the estimated biomass and the true one, by equations 21 and 22 with wrong kinetics, and no code of fho's."""

    def estimate(t, x):
        s, _, s_hat, z = x
        delta = 1 - (1 - np.exp(-(((s - s_hat) / sigma) ** 2))) * (1 - np.exp(-t / tau))
        return delta, z - (delta * s_hat + (1 - delta) * s) / 5

    def equations(t, x):
        (s, biomass, s_hat, z), (delta, x_hat), d = x, estimate(t, x), 0.01 * t
        rate = 1.4 * s / (12 + s) * biomass
        by_x, by_s = 0.7 * s_hat / (18 + s_hat), 0.7 * 18 * x_hat / (18 + s_hat) ** 2
        first = 2 / tau - 2 * d - 5 * by_s + by_x
        second = (1 / tau**2 - d * (5 * by_s - by_x + d + first) + first * by_x) / (-5 * by_x)
        observer = [-5 * by_x * x_hat + d * (20 - s_hat), d * (4 - z)]
        gains = np.array([first, delta * (first / 5 + second)])
        return [-5 * rate + d * (20 - s), rate - d * biomass, *(observer + gains * (s - s_hat))]

    path = solve_ivp(equations, (0, t[-1]), [12, 0.14, 12, 1 + 12 / 5], "LSODA", t, rtol=1e-8, atol=1e-10)
    return *estimate(path.t, path.y), path.y[1]


def _continuous_rmse(tau, sigma):
    _, estimate, truth = continuous(np.linspace(0, 30, 301), tau, sigma)
    return np.sqrt(np.mean((estimate - truth) ** 2))


def _sweep():
    """For each τ: fho's RMSE and the continuous equations', of the Luenberger observer and of the hybrid at each σ."""
    return {
        tau: [
            (rmse("luenberger", tau=tau), _continuous_rmse(tau, np.inf)),
            *((rmse("hybrid-luenberger", tau=tau, sigma=sigma), _continuous_rmse(tau, sigma)) for sigma in SIGMAS),
        ]
        for tau in TAUS
    }


def section():
    ours = {method: rmse(method) for method in PUBLISHED}
    exact = {method: rmse(method, "luenberger-exact") for method in PUBLISHED}
    sweep, tuning = _sweep(), load("luenberger-bad-model").methods
    order = sorted(ours, key=ours.get)
    values = np.array(list(sweep.values()))
    findings = [
        Finding(
            "Figure 2, exact kinetics: RMSE of `hybrid-luenberger` / `luenberger` / `asymptotic` "
            "(the first two within 10 %, and below the third)",
            "a plot only; the hybrid is to follow the Luenberger observer",
            listed(exact.values()),
            abs(exact["hybrid-luenberger"] / exact["luenberger"] - 1) < 0.1
            and exact["luenberger"] < exact["asymptotic"],
        ),
        *(
            Finding(
                f"Figure 3, wrong kinetics: RMSE of `{method}` (to 1 %)",
                f"{PUBLISHED[method]}",
                f"{ours[method]:.4f}",
                abs(ours[method] / PUBLISHED[method] - 1) < 0.01,
            )
            for method in reversed(PUBLISHED)
        ),
        Finding("The best of the three", "`hybrid-luenberger`", f"`{order[0]}`", order[0] == "hybrid-luenberger"),
        Finding("The second", "`luenberger`", f"`{order[1]}`", order[1] == "luenberger"),
    ]
    setting = f"""
        Formulations: `luenberger-exact` and `luenberger-bad-model`. The RMSE is of the biomass, in 1e11 cells/L, over
        noise-free samples every 0.1 h. The paper leaves much open. We take a yield of 5 for its 0.5 and D = 0.01 t
        over 30 h, after its companion papers, and a biomass guess of 1; the asymptotic figure, which needs no tuning,
        bears out the last two. Equations 26 and 27 have misprints, so we follow equation 21 and place the poles
        numerically. Neither τ nor σ is given. With wrong kinetics each observer has a tuning chosen in its favour:
        τ = {tuning["luenberger"]["tau"]} h for `luenberger`, and τ = {tuning["hybrid-luenberger"]["tau"]} h with
        σ = {tuning["hybrid-luenberger"]["sigma"]} g/L for the hybrid.
    """
    details = (
        f"""The missing tuning does not account for the differences. Over the tunings below the Luenberger observer's
        least RMSE is {values[:, 0, 0].min():.2f}, and the hybrid's {values[:, 1:, 0].min():.2f}. In brackets is the
        RMSE of the paper's continuous equations, integrated by SciPy with gains in closed form: their least are
        {values[:, 0, 1].min():.2f} and {values[:, 1:, 1].min():.2f}. So the gap lies between the published equations
        and the published figures, or in a setting that the paper does not state.""",
        table(
            ("τ, h", "`luenberger`", *(f"hybrid, σ = {sigma}" for sigma in SIGMAS)),
            [(tau, *(f"{own:.2f} ({other:.2f})" for own, other in row)) for tau, row in sweep.items()],
        ),
    )
    return Section(
        "The hybrid Luenberger observer",
        "Hulhoven, Vande Wouwer and Bogaerts",
        "Hybrid extended Luenberger-asymptotic observer for bioprocess state estimation",
        setting,
        findings,
        details,
    )
