import casadi as ca
import numpy as np
import pytest

from fho.process.symbolic import OFTEN, Batch, Buffered, repeated

UNARY = (ca.exp, ca.log, ca.sqrt, ca.tanh, ca.fabs, ca.sin, lambda x: x**4, lambda x: x**0.25, lambda x: 1 / x)
BINARY = (ca.plus, ca.minus, ca.times, ca.rdivide, ca.power, ca.fmin, lambda a, b: ca.if_else(a < b, a, 2.0))


def random_function(random):
    """With a constant and a plain copy among its results, and with operations that have no value for some rows."""
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    terms = [*x.elements(), *p.elements(), ca.SX(0.0), ca.SX(1.5)]
    for _ in range(40):
        a, b = (terms[k] for k in random.integers(len(terms), size=2))
        terms.append(random.choice(UNARY)(a) if random.random() < 0.3 else random.choice(BINARY)(a, b))
    results = ca.vertcat(*terms)
    return ca.Function("f", [x, p], [ca.densify(ca.vertcat(results, ca.jacobian(results, x)[:, 0]))])


@pytest.mark.parametrize("count", [8, 16, 17, 70])
@pytest.mark.parametrize("seed", range(5))
def test_a_vectorised_function_gives_the_same_digits(seed, count):
    random = np.random.default_rng(seed)
    function = random_function(random)
    plain, vectorised = (Buffered(repeated(function, count, often)) for often in (False, True))
    for own, other in zip(plain.arguments, vectorised.arguments, strict=True):
        own[:] = other[: len(own)] = random.normal(1, 1, len(own))
    plain.run()
    vectorised.run()
    np.testing.assert_array_equal(vectorised.results[0][: len(plain.results[0])], plain.results[0])


def test_a_batch_gives_the_same_once_it_has_been_called_often():
    x, rows = ca.SX.sym("x", 2), np.random.default_rng(0).random((21, 2))
    batch = Batch([x], [[x[0] * x[1], 3.0]])
    for _ in range(OFTEN // len(rows) + 2):
        np.testing.assert_array_equal(batch(len(rows), rows)[0], np.c_[rows.prod(axis=1), np.full(len(rows), 3.0)])
