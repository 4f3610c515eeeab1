"""IPOPT, from the casadi wheel, on an NLP that repeats a few symbolic blocks over its variables.

Derivatives are taken once per block and scattered into place, so making a solver costs little at any size.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from fho.process.symbolic import Buffered, nonzero_places

QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
_SCALED = {
    "ipopt.tol": 1e-6,
    "ipopt.max_iter": 150,
    "ipopt.nlp_scaling_method": "none",
    "ipopt.bound_relax_factor": 0.0,
    "ipopt.warm_start_init_point": "yes",
    "ipopt.option_file_name": "",
    "ipopt.mumps_pivot_order": 0,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


class Block:
    """A cost and equality constraints in some variables and data.

    `hessian` is the Lagrangian's, for a weight on the cost and the constraints' multipliers.
    """

    def __init__(
        self, variables: ca.SX, data: ca.SX, cost: ca.SX, constraints: ca.SX, hessian: Callable[[ca.SX, ca.SX], ca.SX]
    ) -> None:
        self.variables, self.data = variables, data
        self.cost, self.constraints = ca.densify(cost), ca.densify(constraints)
        self.weight, self.multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", constraints.numel())
        self.gradient = ca.densify(ca.gradient(self.cost, variables))
        self.jacobian = ca.jacobian(self.constraints, variables)
        self.hessian = hessian(self.weight, self.multipliers)

    @cached_property
    def sparse(self) -> dict[str, ca.Function]:
        """What IPOPT asks for, matrices as their non-zeros."""
        results = {"f": self.cost, "g": self.constraints, "gradient": self.gradient, "jacobian": self.jacobian.nz[:]}
        plain, options = [self.variables, self.data], {"cse": True}
        functions = {name: ca.Function(name, plain, [ca.vec(result)], options) for name, result in results.items()}
        upper = ca.vec(ca.triu(self.hessian).nz[:])
        return functions | {
            "hessian": ca.Function("hessian", [*plain, self.weight, self.multipliers], [upper], options)
        }


class Ipopt:
    """Each group is a block and the places of its variables, a row per repetition.

    The constraints and the data follow the order of the groups, and the data end with a weight on the whole cost.
    `barrier` is IPOPT's first μ: tiny for a start that is nearly optimal.
    """

    def __init__(self, groups: Sequence[tuple[Block, np.ndarray]], barrier: float) -> None:
        size = max(int(places.max()) for _, places in groups) + 1
        x = ca.MX.sym("x", size)
        data = ca.MX.sym("data", sum(len(places) * block.data.numel() for block, places in groups) + 1)
        weight = ca.MX.sym("weight")
        multipliers = ca.MX.sym("multipliers", sum(len(places) * b.constraints.numel() for b, places in groups))
        parts: dict[str, list[ca.MX]] = {name: [] for name in ("f", "g", "gradient", "jacobian", "hessian")}
        where: dict[str, list[np.ndarray]] = {name: [] for name in ("gradient", "jacobian", "hessian")}
        used_data = used_rows = 0
        for block, places in groups:
            count, width, height = len(places), block.data.numel(), block.constraints.numel()
            arguments = [
                ca.reshape(x[places.ravel().tolist()], -1, count),
                ca.reshape(data[used_data : used_data + count * width], -1, count),
                weight * data[-1],
                ca.reshape(multipliers[used_rows : used_rows + count * height], -1, count),
            ]
            for name, function in block.sparse.items():
                parts[name].append(ca.vec(function.map(count)(*arguments[: function.n_in()])))
            rows, columns = nonzero_places(block.jacobian)
            where["jacobian"].append(
                np.array([used_rows + height * np.arange(count)[:, None] + rows, places[:, columns]])
            )
            where["hessian"].append(
                np.sort([places[:, local] for local in nonzero_places(ca.triu(block.hessian))], axis=0)
            )
            where["gradient"].append(np.array([places, 0 * places]))
            used_data, used_rows = used_data + count * width, used_rows + count * height

        f, g = data[-1] * ca.sum1(ca.vertcat(*parts["f"])), ca.vertcat(*parts["g"])
        shapes = {"gradient": (size, 1), "jacobian": (used_rows, size), "hessian": (size, size)}
        gradient, jacobian, hessian = (_scatter(parts[name], where[name], shape) for name, shape in shapes.items())
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
        options: dict[str, Any] = QUIET | _SCALED | {f"ipopt.warm_start_{name}": barrier / 100 for name in pushes}
        options |= {
            "ipopt.mu_init": barrier,
            "ipopt.max_cpu_time": 20 + size / 200,  # no sound solve comes near; a singular one can take minutes
            "grad_f": ca.Function("grad_f", [x, data], [f, ca.densify(data[-1] * gradient)]),
            "jac_g": ca.Function("jac_g", [x, data], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, data, weight, multipliers], [hessian]),
        }
        solver = ca.nlpsol("fho", "ipopt", {"x": x, "p": data, "f": f, "g": g}, options)
        self._call = Buffered(solver)
        self.inputs = dict(zip(solver.name_in(), self._call.arguments, strict=True))
        self.outputs = dict(zip(solver.name_out(), self._call.results, strict=True))

    def solve(self) -> tuple[bool, str, int]:
        """From `inputs` to `outputs`. Returns success, IPOPT's status and its iteration count."""
        try:
            self._call.run()
        except SystemError as error:  # how a Ctrl-C comes out of a buffer call
            raise error.__cause__ or error from None
        stats = self._call.buffer.stats()
        return stats["success"], stats["return_status"], stats.get("iter_count", 0)


def _scatter(values: list[ca.MX], places: list[np.ndarray], shape: tuple[int, int]) -> ca.MX:
    """The sparse matrix in which each value is added at its row and column."""
    rows, columns = np.concatenate([part.reshape(2, -1) for part in places], axis=1)
    if not len(rows):
        return ca.MX(*shape)
    filled, target = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = (filled // shape[0]).searchsorted(np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (filled % shape[0]).tolist())
    adding = ca.Sparsity(len(filled), len(target), list(range(len(target) + 1)), target.tolist())
    return ca.MX(pattern, ca.DM(adding, 1.0) @ ca.vertcat(*values))
