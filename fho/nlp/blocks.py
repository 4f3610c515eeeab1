"""An NLP that repeats a few symbolic blocks over its variables, as the functions that IPOPT calls.

Derivatives are taken once per block and scattered into place, so making a solver costs little at any size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np

from fho.process.symbolic import Batch, nonzero_places, repeated


@dataclass(frozen=True, eq=False)
class Block:
    """A cost and constraints in some variables and data.

    The first `defining` constraints are equations that fix states. Each further one has a name, and must be at most 0
    or, where `equality` says so, just 0. `hessian` is the Lagrangian's, for a weight on the cost.
    """

    variables: ca.SX
    data: ca.SX
    cost: ca.SX
    gradient: ca.SX
    constraints: ca.SX
    duals: ca.SX
    hessian: Callable[[ca.SX], ca.SX]
    defining: int
    names: list[str]
    equality: list[bool]

    @cached_property
    def jacobian(self) -> ca.SX:
        return ca.jacobian(self.constraints, self.variables)

    @cached_property
    def linearised(self) -> Batch:
        """The further constraints, and their Jacobian."""
        further = list(range(self.defining, self.constraints.numel()))
        return Batch([self.variables, self.data], [self.constraints[further, 0].elements(), self.jacobian[further, :]])

    @cached_property
    def compiled(self) -> tuple[dict[str, ca.Function], np.ndarray]:
        """What IPOPT asks for, matrices as their non-zeros, and the places of the Hessian's."""
        plain, weight = [self.variables, self.data], ca.SX.sym("weight")
        upper = ca.triu(self.hessian(weight))
        results = {
            name: ca.densify(x) for name, x in (("f", self.cost), ("g", self.constraints), ("gradient", self.gradient))
        }
        results |= {"jacobian": self.jacobian.nz[:], "hessian": upper.nz[:]}
        arguments = dict.fromkeys(results, plain) | {"hessian": [*plain, weight, self.duals]}
        functions = {
            name: ca.Function(name, arguments[name], [ca.vec(x)], {"cse": True}) for name, x in results.items()
        }
        return functions, nonzero_places(upper)


def assemble(groups: Sequence[tuple[Block, np.ndarray]], often: bool) -> tuple[dict[str, ca.MX], dict[str, Any]]:
    """The NLP and its derivatives, for `nlpsol`. Each group is a block and the places of its variables, a row for each
    repetition. The constraints follow the order of the groups.

    The NLP is in scaled variables. Its parameters are the groups' data, the variables' scales, and the factors on the
    constraints. `often` is as in `repeated`.
    """
    size = max(int(places.max()) for _, places in groups) + 1
    widths = [len(places) * block.data.numel() for block, places in groups]
    height = sum(len(places) * block.constraints.numel() for block, places in groups)
    x, p, weight, duals = (ca.MX.sym("v", n) for n in (size, sum(widths) + size + height, 1, height))
    *data, scale, factors = ca.vertsplit(p, np.cumsum([0, *widths, size, height]).tolist())
    raw, raw_duals = x * scale, duals * factors
    parts: dict[str, list[ca.MX]] = {name: [] for name in ("f", "g", "gradient", "jacobian", "hessian")}
    where: dict[str, list[np.ndarray]] = {name: [] for name in ("gradient", "jacobian", "hessian")}
    used = 0
    for (block, places), own in zip(groups, data, strict=True):
        count, rows, (functions, curved) = len(places), block.constraints.numel(), block.compiled
        vectors = raw[places.ravel().tolist()], own, raw_duals[used : used + count * rows]
        arguments = [ca.reshape(vector, -1, count) for vector in vectors]
        arguments.insert(2, ca.repmat(weight, 1, count))
        for name, function in functions.items():
            mapped = repeated(function, count, often)
            padded = (ca.horzcat(x, ca.MX.zeros(x.size1(), mapped.size2_in(0) - count)) for x in arguments)
            parts[name].append(ca.vec(mapped(*islice(padded, function.n_in()))[:, :count]))
        row, column = nonzero_places(block.jacobian)
        where["jacobian"].append(np.array([used + rows * np.arange(count)[:, None] + row, places[:, column]]))
        where["hessian"].append(np.sort([places[:, local] for local in curved], axis=0))
        where["gradient"].append(np.array([places, 0 * places]))
        used += count * rows
    f, g = ca.sum1(ca.vertcat(*parts["f"])), ca.vertcat(*parts["g"]) * factors
    sides = {"gradient": (scale, ca.MX(1.0)), "jacobian": (factors, scale), "hessian": (scale, scale)}
    gradient, jacobian, hessian = (_scatter(parts[name], where[name], *sides[name]) for name in where)
    return {"x": x, "p": p, "f": f, "g": g}, {
        # CasADi wants f and g beside their slopes, but IPOPT never reads them there.
        "grad_f": ca.Function("grad_f", [x, p], [ca.MX(0.0), ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", [x, p], [ca.MX.zeros(height), jacobian]),
        "hess_lag": ca.Function("hess_lag", [x, p, weight, duals], [hessian]),
    }


def _scatter(values: list[ca.MX], places: list[np.ndarray], left: ca.MX, right: ca.MX) -> ca.MX:
    """diag(left) · M · diag(right), for the sparse M in which each value is added at its row and column."""
    (rows, columns), shape = np.concatenate([x.reshape(2, -1) for x in places], axis=1), (left.numel(), right.numel())
    if not len(rows):
        return ca.MX(*shape)
    filled, target = np.unique(columns * shape[0] + rows, return_inverse=True)
    columns, rows = np.divmod(filled, shape[0])
    pattern = ca.Sparsity(*shape, columns.searchsorted(np.arange(shape[1] + 1)).tolist(), rows.tolist())
    adding = ca.Sparsity(len(filled), len(target), list(range(len(target) + 1)), target.tolist())
    factors = ca.vec(left[rows.tolist()]) * ca.vec(right[columns.tolist()])
    return ca.MX(pattern, ca.DM(adding, 1.0) @ ca.vertcat(*values) * factors)
