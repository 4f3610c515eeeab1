"""SciPy: `least_squares` over `solve_ivp` (LSODA) on the full horizon, started from the last sample's solution."""

import numpy as np
from scipy.optimize import least_squares

RTOL, DIFFERENCE = 1e-6, 1e-4  # the step of the finite differences must stand clear of the integrator's error


def fit(residuals, unknowns, start):
    """Minimise half the sum of the squared residuals and priors."""
    _, guess, sd, lower, upper = map(np.array, zip(*unknowns, strict=True))
    return least_squares(
        lambda values: np.r_[residuals(values), (values - guess) / sd],
        start, bounds=(lower, upper), x_scale="jac", diff_step=DIFFERENCE, ftol=1e-6, xtol=1e-6,
    )  # fmt: skip


class Shooting:
    def __init__(self, process):
        self.process, self.y = process, []
        self.values = [unknown.guess for unknown in process.unknowns]

    def step(self, y):
        self.y.append(y)
        process, times, measured = self.process, self.process.times[: len(self.y)], np.array(self.y)
        if len(times) == 1:
            return process.split(self.values)[0], True
        ends = {}

        def residuals(values):
            states = process.integrate(values, times, RTOL)
            ends[values.tobytes()] = states[-1]
            outputs = process.outputs(states.T, process.split(values)[1], process.volume(times))
            return ((np.transpose(outputs) - measured) / process.noise).ravel()

        solution = fit(residuals, process.unknowns, self.values)
        self.values = solution.x
        return ends[solution.x.tobytes()], solution.success
