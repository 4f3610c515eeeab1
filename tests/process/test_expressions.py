import math

import casadi as ca
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fho import InputError
from fho.nlp.statement import PYOMO
from fho.process.expressions import MAX_DEPTH, MAX_LENGTH, parse
from fho.process.symbolic import CASADI

QUICK = settings(derandomize=True, deadline=None, max_examples=200, database=None)
VALUES = {"E": 1.3, "S": 0.7, "N": 2.1, "μ": 0.4}

texts = st.recursive(
    st.sampled_from([*VALUES, "2", "0.5", "1e-1", ".25", "3."]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{} / (1 + ({})**2)".format, inner, inner),
        st.builds("{}".format, st.sampled_from(["-S**2", "2**-S", "N**S**2", "E / S / N", "E - S - N", "--E"])),
        st.builds("tanh({}) * exp(-S) + log(N) * sqrt(E)".format, inner),
        st.builds("(-({}))".format, inner),
    ),
    max_leaves=8,
)


@QUICK
@given(texts)
def test_every_kind_of_value_agrees_with_python(text):
    expected, expression = pytest.approx(eval(text, vars(math) | VALUES), rel=1e-9, abs=1e-9), parse(text)
    assert expression.evaluate(VALUES) == expected
    assert float(expression.evaluate({name: ca.SX(x) for name, x in VALUES.items()}, CASADI)) == expected
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(VALUES), initialize=VALUES)
    assert pyo.value(expression.evaluate(dict(m.x.items()), PYOMO)) == expected


@QUICK
@given(st.text(max_size=20) | st.text("SE()+-*/., 1e[]_'minexp", max_size=20))
def test_any_text_parses_or_is_refused(text):
    try:
        assert parse(text).text == text
    except InputError as error:
        assert str(error).startswith("cannot read")


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("text", "exact"), [("min(a, b)", 2), ("max(a, b, 0)", 3), ("abs(a - b)", 1)])
def test_smooth_corners_are_close_in_any_unit(text, exact, unit):
    assert parse(text).evaluate({"a": 2 * unit, "b": 3 * unit}) / unit == pytest.approx(exact, rel=1e-4)


def test_an_amount_that_overshoots_zero_meets_no_pole_and_no_complex_root():
    assert parse("S / (0.1 + S) + sqrt(S)").evaluate({"S": -0.1}, amounts=["S"]) == pytest.approx(-0.5)


def test_words_of_python_are_ordinary_names():
    assert parse("lambda * E + pi").names == {"lambda", "E", "pi"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("erf(S)", 'function "erf" is not allowed'),
        ("S.real", "not allowed"),
        ("S[0]", "not allowed"),
        ("S^2", r"Write a power as \*\*"),
        ("2 S", "not allowed"),
        ("(S", "ends too early"),
        ("exp(S, E)", "one argument"),
        ("1e999", "too large"),
        ("(" * (MAX_DEPTH + 1) + "S" + ")" * (MAX_DEPTH + 1), "nested over"),
        ("S+" * MAX_LENGTH + "S", "characters"),
    ],
    ids=lambda x: x[:20],
)
def test_what_is_outside_the_grammar_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize("text", ["9**9**9**9", "1 / 0", "log(0)"])
def test_a_constant_without_a_value_is_refused(text):
    with pytest.raises(InputError, match="no finite value"):
        parse(text).evaluate({})
