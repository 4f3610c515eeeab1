"""A PEtab problem fitted by pyPESTO from its own files: libRoadRunner, central differences, and the optimiser fides."""

import logging
import math
import time

import fides
import numpy as np
import pypesto
import pypesto.optimize
import pypesto.petab
import roadrunner
from petab.v1 import Problem, scale, unscale

STEP = 1e-4  # of the differences: the root of the integrator's tolerance


def fitter(path):
    """A function from a start and a limit in seconds of CPU to the best point that it has seen by its end."""
    logging.disable(logging.CRITICAL)
    roadrunner.Logger.disableLogging()
    tables = Problem.from_yaml(path)
    importer = pypesto.petab.PetabImporter(tables, simulator_type="roadrunner")
    own = importer.create_problem(importer.create_objective_creator("roadrunner").create_objective())
    scales = tables.parameter_df["parameterScale"][tables.x_free_ids]

    def fit(start, seconds):
        origin = np.clip([scale(start[name], kind) for name, kind in scales.items()], own.lb, own.ub)
        deadline, best = time.process_time() + seconds, [math.inf, origin]

        def cost(x):
            if time.process_time() > deadline:
                raise TimeoutError
            if (found := own.objective(x)) < best[0]:
                best[:] = found, x.copy()
            return found

        problem = pypesto.Problem(pypesto.FD(pypesto.Objective(cost), delta_fun=STEP), own.lb, own.ub)
        optimiser = pypesto.optimize.FidesOptimizer(hessian_update=fides.BFGS(), verbose=0)
        optimiser.minimize(problem, origin, "0", optimize_options=pypesto.optimize.OptimizeOptions(True))
        return {name: float(unscale(x, kind)) for x, (name, kind) in zip(best[1], scales.items(), strict=True)}

    return fit
