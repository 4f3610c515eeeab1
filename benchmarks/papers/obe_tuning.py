"""Perrier, Feyo de Azevedo, Ferreira and Dochain: the OBE beside a Kalman filter, and its tuning."""

import numpy as np
from scipy import signal

from benchmarks.papers.experiment import experiment
from benchmarks.papers.page import Finding, Section, listed, table

RATES = ["respiration_specific", "glycolysis_specific"]
JUMPS = {"respiration_specific": (0, 20, 40, 60, 80), "glycolysis_specific": (0, 30, 50, 70, 100)}  # h


def double_pole(t, omega):
    """The step response of s² + ω s + ω²/4."""
    return 1 - (1 + omega * t / 2) * np.exp(-omega * t / 2)


def kalman(correlation=-0.99):
    return experiment("chemostat-kalman", "ekf", correlation={"X": {"mu": correlation}})[1]


def visible(truth, states):
    """The true specific rates as the estimator must see them, given the error in its biomass."""
    return truth[RATES].mul(truth.X / states.X, axis=0)


def rise_time(omega):
    """When the respiration estimate first reaches 90 % of its moving target, and when a linear filter of that target
    does, with the poles of s² + (ω + d ln X̂/dt) s + ω²/4."""
    truth, result = experiment("hek", "obe", {"simulation": {"until": 15 / omega, "every": 0.1 / omega}}, omega=omega)
    t, target = truth.t.to_numpy(), visible(truth, result.states)[RATES[0]].to_numpy()
    growth = np.polyfit(t, np.log(result.states.X), 1)[0]
    ideal = signal.lsim(([omega**2 / 4], [1, omega + growth, omega**2 / 4]), target, t)[1]
    return [np.interp(0.9, np.maximum.accumulate(x / target), t) for x in (result.states[RATES[0]], ideal)]


def early_and_late(method):
    """The mean relative error of both rates, in percent, over the first 10 h and over the second half."""
    truth, result = experiment("hek", method, omega=10, gamma=25)
    error = 100 * (result.states[RATES] / visible(truth, result.states) - 1).abs().mean(axis=1)
    return error[(truth.t > 0) & (truth.t <= 10)].mean(), error[truth.t > 55].mean()


def square_wave():
    """The truth, the estimate, and for each jump its time, rate, biomass and the share covered after half an hour."""
    truth, result = experiment("hek-square-wave", "obe")
    truth, states = truth.set_index("t"), result.states.set_index("t")
    target = visible(truth, states)
    jumps = [
        (t, rate, truth.X[t], (states[rate][t + 0.5] - states[rate][t]) / (target[rate][t + 0.25] - states[rate][t]))
        for rate, times in JUMPS.items()
        for t in times
    ]
    return truth, states, sorted(jumps)


def section():
    obe = experiment("chemostat-obe", "classical-obe")[1].states.growth_specific.iloc[-1]
    bad, good = (kalman(correlation).states.mu.iloc[-1] for correlation in (-0.99, 0))
    rises, ideal = np.transpose([rise_time(omega) for omega in (1, 10)])
    placed, classical = early_and_late("obe"), early_and_late("classical-obe")
    truth, states, jumps = square_wave()
    shares, share = np.array([jump[-1] for jump in jumps]), double_pole(0.5, 10)
    last, recomputed = truth.X.iloc[-1], states.X_recomputed.iloc[-1]
    findings = [
        Finding(
            "Figure 2: growth rate by `classical-obe` at 20 h, 1/h (to 2 %)",
            "converges to 0.05",
            f"{obe:.4f}",
            abs(obe / 0.05 - 1) < 0.02,
        ),
        Finding("Figure 2: the same by `ekf` (to 2 %)", "near 22", f"{bad:.2f}", abs(bad / 22 - 1) < 0.02),
        Finding(
            "The same with uncorrelated guesses (to 2 %)",
            "a better start would find 0.05",
            f"{good:.4f}",
            abs(good / 0.05 - 1) < 0.02,
        ),
        Finding(
            "Figure 3: hours to 90 % of the rate, for ω = 1 / 10 (as the poles give, to 5 %)",
            "faster for the larger ω",
            f"{listed(rises)}; the poles give {listed(ideal)}",
            np.allclose(rises, ideal, rtol=0.05),
        ),
        Finding(
            "Figure 4: mean error of the rates in the first 10 h, `obe` / `classical-obe`",
            "the classical one is worse",
            f"{listed([placed[0], classical[0]], '.1f')} %",
            classical[0] > placed[0],
        ),
        Finding(
            "Figure 4: the same after 55 h (both under 5 %)",
            "alike",
            f"{listed([placed[1], classical[1]], '.1f')} %",
            max(placed[1], classical[1]) < 5,
        ),
        Finding(
            "Figure 5: first and last biomass under square-wave rates (to 5 %)",
            "0.18 / 6",
            listed([truth.X.iloc[0], last]),
            abs(last / 6 - 1) < 0.05,
        ),
        Finding(
            "Figure 5: share of a jump covered in 0.5 h (a double pole's, to 0.1)",
            "the same at any biomass",
            f"{shares.min():.2f} to {shares.max():.2f}; a double pole covers {share:.2f}",
            np.allclose(shares, share, atol=0.1),
        ),
        Finding(
            "Figure 5: last biomass, recomputed from the rates (to 5 %)",
            "serves as the check",
            f"{recomputed:.3g} for a true {last:.3g}",
            abs(recomputed / last - 1) < 0.05,
        ),
    ]
    setting = """
        Formulations: `chemostat-obe`, `chemostat-kalman`, `hek` and `hek-square-wave`. Equation 24 corrects the rate
        with the gain r22, where a Kalman filter has r12; `ekf` has r12. Our OBE starts its predicted biomass at the
        measured one, and the paper's at 0. In the cell culture the biomass starts 20 % too high, which scales the
        rates, so errors are taken against the true rate times X / X̂. Figure 6 shows a real run, which we do not have.
    """
    rows = [(t, rate.removesuffix("_specific"), f"{x:.2f}", f"{covered:.2f}") for t, rate, x, covered in jumps]
    details = (
        "The jumps of figure 5, with ω = 10. The true rate goes on moving after each, as the glucose does.",
        table(("Time, h", "Reaction", "Biomass, 1e6 cells/mL", "Share covered in 0.5 h"), rows),
    )
    return Section(
        "Tuning the OBE",
        "Perrier, Feyo de Azevedo, Ferreira and Dochain",
        "Tuning of observer-based estimators: theory and application to the on-line estimation of kinetic parameters",
        setting,
        findings,
        details,
    )
