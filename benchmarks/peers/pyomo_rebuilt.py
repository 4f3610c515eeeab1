"""A plain Pyomo.DAE model of the full horizon, rebuilt for each sample and initialised from the last solution.

Pyomo ships no solver, so it is solved by `fho_ipopt`. That solve includes a translation to CasADi, where an `ipopt`
executable would need an NL file and a process.
"""

import pyomo.environ as pyo
from pyomo import dae

import fho  # noqa: F401  (registers fho_ipopt)
from benchmarks.peers import timed


class Rebuilt:
    def __init__(self, process):
        self.process, self.y, self.solver = process, [], pyo.SolverFactory("fho_ipopt")
        self.start, self.parameters = process.split([unknown.guess for unknown in process.unknowns])
        self.last = {0.0: self.start}  # the last solution's states, by time
        self.parts = {}  # seconds, within the last step

    def build(self):
        process, times = self.process, self.process.times[: len(self.y)].tolist()
        m = pyo.ConcreteModel()
        m.t = dae.ContinuousSet(initialize=times)
        m.x = pyo.Var(process.species, m.t, bounds=(0, None))
        m.dx = dae.DerivativeVar(m.x, wrt=m.t)
        m.p = pyo.Var([unknown.name for unknown in process.parameters])
        pyo.TransformationFactory("dae.collocation").apply_to(
            m, nfe=len(times) - 1, ncp=process.degree, scheme="LAGRANGE-RADAU"
        )
        p, x = list(m.p.values()), {t: [m.x[name, t] for name in process.species] for t in m.t}
        for variable, unknown, value in zip(p, process.parameters, self.parameters, strict=True):
            variable.bounds, variable.value = (unknown.lower, unknown.upper), value
        m.balances, m.scaling_factor = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.EXPORT)
        state = self.start
        for t in m.t:
            state, dilution = self.last.get(t, state), process.dilution(t)
            slopes, rhs = process.rhs(state, self.parameters, dilution), process.rhs(x[t], p, dilution)
            for i, name in enumerate(process.species):
                m.x[name, t].value, m.dx[name, t].value = state[i], slopes[i]
                m.scaling_factor[m.x[name, t]] = 1 / process.scales[i]
                if t > 0:
                    m.balances.add(m.dx[name, t] == rhs[i])
        for name, value in process.known.items():
            m.x[name, 0].fix(value)
        errors = [
            (output - float(value)) / float(sd)
            for t, y in zip(times, self.y, strict=True)
            for output, value, sd in zip(
                process.outputs(x[t], p, float(process.volume(t))), y, process.noise, strict=True
            )
        ]
        for name, guess, sd, _, _ in process.unknowns:
            if sd < float("inf"):
                errors.append(((m.p[name] if name in m.p else m.x[name, 0]) - guess) / sd)
        m.cost = pyo.Objective(expr=sum(error**2 for error in errors) / 2)
        return m

    def step(self, y):
        self.y.append(y)
        if len(self.y) == 1:
            return self.start, True
        building, m = timed(self.build)
        solving, results = timed(self.solver.solve, m, load_solutions=False)
        self.parts = {"build": building, "solve": solving}
        if solved := pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
            self.last = {t: [m.x[name, t].value for name in self.process.species] for t in m.t}
            self.parameters = [variable.value for variable in m.p.values()]
        return self.last[max(self.last)], solved
