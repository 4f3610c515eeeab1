"""do-mpc's moving-horizon estimator: `make_step` with a horizon of 20.

Scaled states, bounds, Radau collocation, estimated parameters, weights from the stated sds, and no output.

Left alone, do-mpc fills an unfilled window with copies of the first sample, as if the culture had stood still. Here
those intervals have no dynamics and no weight, and the arrival cost is the formulation's priors, so that it solves
fho's problem. Once the window slides, the arrival cost is do-mpc's usual one: fixed weights around the last estimates.
"""

import warnings

import casadi as ca
import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about optional parts that are not installed
    import do_mpc

warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)  # do-mpc's own calls

HORIZON = 20
EXACT = 1e-4  # do-mpc cannot fix an initial state, so a known one gets this sd, relative to its scale
# Once the window slides, the last estimates count as this much surer than the stated sds. Of 3, 10 and 30, this gave
# do-mpc its smallest errors.
TRUST = 30
# Not in do-mpc's examples. With a smaller mu_init it sticks at the HEK case's guesses.
WARM_START = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-3}


class DoMpc:
    def __init__(self, process, options=None):
        self.process, self.k = process, 0
        self.y = np.zeros((HORIZON + len(process.times), len(process.noise)))
        self.mhe = mhe = do_mpc.estimator.MHE(state_model(process), [unknown.name for unknown in process.parameters])
        mhe.settings.n_horizon, mhe.settings.t_step = HORIZON, process.times[1]
        mhe.settings.collocation_deg = process.degree
        mhe.settings.store_lagr_multiplier, mhe.settings.store_solver_stats = False, []
        mhe.settings.supress_ipopt_output()
        mhe.settings.nlpsol_opts.update(options or {})
        for name, scale in zip(process.species, process.scales, strict=True):
            mhe.scaling["_x", name], mhe.bounds["lower", "_x", name] = scale, 0
        for name, _, _, lower, upper in process.parameters:
            mhe.bounds["lower", "_p_est", name], mhe.bounds["upper", "_p_est", name] = lower, upper
        start, parameters = process.split([unknown.guess for unknown in process.unknowns])
        self.set_objective(np.r_[start, parameters])
        self.set_windows()
        mhe.setup()
        mhe.x0, mhe.p_est0 = np.array(start, float), np.array(parameters, float)
        mhe.set_initial_guess()

    def set_objective(self, guesses):
        process, mhe = self.process, self.mhe
        stated = {unknown.name: unknown.sd for unknown in process.unknowns}
        scaled = list(zip(process.species, process.scales, strict=True))
        prior = np.array([stated.get(x, EXACT * scale) for x, scale in scaled] + [p.sd for p in process.parameters])
        # Around the last estimates, a measured species has its measurement's sd, and anything else its prior's.
        noise = dict(zip(process.formulation["measurements"], process.noise, strict=True))
        usual = np.array([noise.get(x, stated.get(x)) for x in process.species] + [p.sd for p in process.parameters])
        usual = np.where(np.isinf(usual), guesses, usual) / TRUST
        now, last = ca.vertcat(mhe._x.cat, mhe._p_est.cat), ca.vertcat(mhe._x_prev.cat, mhe._p_est_prev.cat)
        # What has no prior is held loosely to its last estimate, or the first steps would have no unique solution.
        loose = np.isinf(prior) / guesses.clip(min=EXACT)
        filling = ca.sumsqr((now - guesses) * (1 / prior)) + ca.sumsqr((now - last) * loose)
        sliding = mhe.model.p["sliding"]
        mhe.set_objective(
            mhe.model.tvp["sampled"] * ca.sumsqr(mhe._v.cat / process.noise),
            sliding * ca.sumsqr((now - last) / usual) + (1 - sliding) * filling,
        )

    def set_windows(self):
        """The callbacks fill each template in one assignment. Entry by entry, they would cost milliseconds a step."""
        process, mhe = self.process, self.mhe
        signals = [(t > 0, 1, process.dilution(t - process.times[1] / 2), process.volume(t)) for t in process.times]
        signals = np.vstack([np.tile([0, 0, 0, process.volume(0)], (HORIZON, 1)), signals, signals[-1]])

        def callback(template, values):
            def fill(_):
                template.master = ca.DM(values())
                return template

            return fill

        def window(table, length):
            return lambda: table[self.k + 1 : self.k + 1 + length].ravel()

        mhe.set_tvp_fun(callback(mhe.get_tvp_template(), window(signals, HORIZON + 1)))  # the last is not used
        mhe.set_y_fun(callback(mhe.get_y_template(), window(self.y, HORIZON)))
        mhe.set_p_fun(callback(mhe.get_p_template(), lambda: float(self.k >= HORIZON)))

    def step(self, y):
        self.y[HORIZON + self.k] = y
        state = self.mhe.make_step(y)
        self.k += 1
        return state.ravel(), self.mhe.solver_stats["success"]


def state_model(process):
    model = do_mpc.model.Model("continuous", "SX")
    x = [model.set_variable("_x", name) for name in process.species]
    p = [model.set_variable("_p", unknown.name) for unknown in process.parameters]
    model.set_variable("_p", "sliding")
    running, _, dilution, volume = (
        model.set_variable("_tvp", name) for name in ("running", "sampled", "dilution", "volume")
    )
    for name, derivative in zip(process.species, process.rhs(x, p, dilution), strict=True):
        model.set_rhs(name, running * derivative)
    for name, output in zip(process.formulation["measurements"], process.outputs(x, p, volume), strict=True):
        model.set_meas(f"measured_{name}", output)
    model.setup()
    return model
