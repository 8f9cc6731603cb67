"""What a model takes from its first data, and valid R that needs it."""

import numpy as np
import pytest

from semastream_models import FormulaError, Learner
from semastream_models.formula import Formula

X = np.random.default_rng(0).normal(5, 2, 300)


def constants(formula, x, **options):
    learner = Learner("sema", formula, **options)
    learner.rows({"y": np.ones(len(x)), "x": x})
    return learner.constants


@pytest.mark.parametrize("call", ["scale(x)", "ns(x, 4)", "poly(x, 2)", "I(x - mean(x))"])
@pytest.mark.parametrize("size", [40, 300])
def test_a_sentinel_sets_no_constants(call, size, caplog):
    clean, spoiled = X[:size], np.append(X[:size], 99999)
    assert constants(f"y ~ {call}", spoiled) == constants(f"y ~ {call}", clean)
    assert "leave out 1 wild value" in caplog.text
    assert constants(f"y ~ {call}", spoiled, outliers="learn") != constants(f"y ~ {call}", clean)


@pytest.mark.parametrize("x", [np.exp(X), np.exp(X) * (X > 8), np.arange(300) == 7], ids=["skewed", "zeros", "rare"])
def test_a_long_tail_is_no_sentinel(x):
    assert constants("y ~ scale(x)", x)["scale(x)"] == pytest.approx({"center": x.mean(), "scale": x.std(ddof=1)})


def test_each_column_of_a_matrix_is_scaled():
    def matrix(formula):
        learner = Learner("sema", formula)
        return learner.rows({"y": X, "x": X})[1].values, learner.engine.spec.design.fixed.names

    (plain, _), (scaled, names) = matrix("y ~ poly(x, 2)"), matrix("y ~ scale(poly(x, 2))")
    assert names[1:] == ("scale(poly(x, 2))1", "scale(poly(x, 2))2")
    np.testing.assert_allclose(scaled, (plain - plain.mean(axis=0)) / plain.std(axis=0, ddof=1), atol=1e-9)


@pytest.mark.parametrize("side", ["(a + 0)/x", "(0 + a)/x", "(a - 1)/x", "(-1 + a)/x"])
def test_the_intercept_is_removed_in_any_sum(side):
    assert Formula.parse(f"y ~ {side}").fixed == (("a",), ("a", "x"))
    with pytest.raises(FormulaError, match="put arithmetic in I"):
        Formula.parse("y ~ a + x/1")


@pytest.mark.parametrize(("weights", "expected"), [("a + b", 5), ("a+b", 5), ("b - a", 1), ("a-b", 7)])
def test_weights_may_be_a_sum_and_a_name_may_have_a_dash(weights, expected):
    _, rows = Learner("sema", "y ~ 1", weights=weights).rows({"y": [1], "a": [2], "b": [3], "a-b": [7]})
    assert rows.weight.tolist() == [expected]
