"""Whatever a statement holds is solved, or refused by name."""

import numpy as np
import pyomo.core as pyo
import pytest
from numpy.testing import assert_allclose

import fho
from fho.nlp.statement import Statement
from fho.nlp.template import template_of
from tests.oracles import GROWTH, entries, fit, growth_run


@pytest.fixture
def adding(monkeypatch):
    def add(change):
        build = Statement.build

        def changed(self, elements):
            change(m := build(self, elements))
            return m

        monkeypatch.setattr(Statement, "build", changed)
        template_of.cache_clear()

    yield add
    template_of.cache_clear()


def misfit(run):
    return lambda x, mu: (x * np.exp(mu * run.t) - run.X) / 0.1


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.add_component("cap", pyo.Constraint(expr=m.unknown["mu"] <= 0.25)),
        lambda m: m.add_component("pin", pyo.Constraint(expr=4 * m.unknown["mu"] == 1)),
        lambda m: m.unknown["mu"].setub(0.25),
        lambda m: m.unknown["mu"].fix(0.25),
    ],
)
def test_a_constraint_on_the_unknowns(adding, change, solver):
    adding(change)
    run = growth_run()
    result = fho.estimate(GROWTH | {"estimator": {"solver": solver}}, run)
    assert_allclose(entries(result, "X", "mu")[0], [*fit(lambda v: misfit(run)(v[0], 0.25), [0.5])[0], 0.25], rtol=1e-4)


def test_a_constraint_in_every_element(adding):
    adding(lambda m: m.add_component("cap", pyo.Constraint(m.elements, rule=lambda m, e: m.x[e, "X", 1] <= 4)))
    run = growth_run()
    mu = fit(lambda v: misfit(run)(4 * np.exp(-v[0] * run.t.max()), v[0]), [0.3])[0]
    assert_allclose(entries(fho.estimate(GROWTH, run), "mu")[0], mu, rtol=1e-4)


def test_a_cost_on_the_unknowns(adding):
    adding(lambda m: m.cost.set_value(m.cost.expr + ((m.unknown["mu"] - 0.2) / 0.01) ** 2 / 2))
    run = growth_run()
    values, _, cost = fit(lambda v: np.append(misfit(run)(*v), (v[1] - 0.2) / 0.01), [0.5, 0.3])
    result = fho.estimate(GROWTH, run)
    assert_allclose([*entries(result, "X", "mu")[0], result.summary["cost"]], [*values, cost], rtol=1e-4)


def with_slack(m):
    m.slack = pyo.Var()
    m.soft = pyo.Constraint(expr=m.unknown["mu"] <= m.slack)


def with_penalty(m):
    m.penalty = pyo.Expression(expr=sum(x**2 for x in m.x.values()))
    m.cost.expr += m.penalty


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: m.add_component("last", pyo.Constraint(expr=m.x[m.elements.last(), "X", 1] <= 4)), "last"),
        (lambda m: m.add_component("sos", pyo.SOSConstraint(var=m.unknown, sos=1)), "sos"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.unknown["mu"])), "other"),
        (lambda m: m.cost.set_value(2 * m.samples), "cost term"),
        (lambda m: m.balance.deactivate(), "balance"),
        (lambda m: m.x[0, "X", 1].setub(3), r"x\[0,X,1\]"),
        (with_slack, "soft cannot be solved: it reads slack"),
        (with_penalty, "penalty"),
    ],
)
def test_what_cannot_be_carried_over_is_named(adding, change, name):
    adding(change)
    with pytest.raises(fho.InputError, match=name):
        fho.estimate(GROWTH, growth_run())
