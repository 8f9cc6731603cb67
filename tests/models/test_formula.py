from contextlib import suppress
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream_models import Formula, FormulaError, Learner, ModelError
from semastream_models.spec.design import Design
from semastream_models.spec.options import Options
from semastream_models.spec.transforms.compiler import FUNCTIONS

LEVELS = {"f": ["a", "b", "c"], "g": ["u", "v"]}


def design(formula):
    return Design(
        formula, {name: levels for name, levels in LEVELS.items() if name in Formula.parse(formula).variables}
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ x", "(Intercept) x"),
        ("y ~ (1 | id)", "(Intercept)"),
        ("y ~ 0 + x", "x"),
        ("y ~ x - 1", "x"),
        ("y ~ x * z + -x:z + -1", "x z"),
        ("y ~ -1 + f + g", "fa fb fc gv"),
        ("y ~ x:z + w", "(Intercept) w x:z"),
        ("y ~ z + x:z", "(Intercept) z z:x"),
        ("y ~ x * f", "(Intercept) x fb fc x:fb x:fc"),
        ("y ~ f + f:x", "(Intercept) fb fc fa:x fb:x fc:x"),
        ("y ~ f * g", "(Intercept) fb fc gv fb:gv fc:gv"),
        ("y ~ 0 + f:g", "fa:gu fb:gu fc:gu fa:gv fb:gv fc:gv"),
        ("y ~ (x + z) * g - z:g", "(Intercept) x z gv x:gv"),
        ("y ~ x * z * w", "(Intercept) x z w x:z x:w z:w x:z:w"),
        ("y ~ x + x + user.größe", "(Intercept) x user.größe"),
    ],
)
def test_columns_are_those_of_r(formula, names):
    assert design(formula).fixed.names == tuple(names.split())


@pytest.mark.parametrize(
    ("term", "names"), [("x", ("(Intercept)", "x")), ("0 + x", ("x",)), ("x - 1", ("x",)), ("0 + g", ("gu", "gv"))]
)
def test_random_columns(term, names):
    assert design(f"y ~ x + ({term} | id)").random.names == names


def test_backquoted_names():
    formula = Formula.parse("`body weight` ~ `2nd (try)` + (1 | `who | where`)")
    assert (formula.response, formula.variables, formula.group) == ("body weight", ("2nd (try)",), "who | where")


def test_the_matrix_holds_products_and_dummies():
    np.testing.assert_array_equal(design("y ~ x * f").fixed.matrix(np.array([[3.0, 2.0]])), [[1, 3, 0, 1, 0, 3]])


@pytest.mark.parametrize(
    ("formula", "at", "problem"),
    [
        ("y ~ Log(x)", "Log", r"did you mean log\(\)"),
        ("y ~ __import__('os')", "__import__", "is not supported"),
        ("y ~ x^2", "^", r"write a power as I\(x\^2\)"),
        ("y ~ x^0.5", "^", "whole number"),
        ("y ~ x/10", "10", r"arithmetic in I\(\)"),
        ("y ~ (1 | a + b)", "+", r"\(1 \| a\) \+ \(1 \| b\)"),
        ("y ~ 1 | a | b", "|", "its own parentheses"),
        ("y ~ poly(x, 2, row = TRUE)", "TRUE", "takes x, degree, raw"),
        ("y ~ ns(x, df = z)", "z", "only constants"),
        ("y ~ x:offset(z)", "offset", "can only be added"),
        ("y ~ log(poly(x, 2))", "poly", "several columns"),
        ("y ~ d$x", "$", "without the data frame"),
        ("y ~ x + y:z", "y:z", "response cannot also"),
        ("cbind(a, b, c) ~ x", "cbind", "two counts"),
        ("y ~ x * (1 | id)", "(", "can only be added"),
        ("y ~ .", ".", "a dot"),
        ("y ~ 2 + x", "2", "only 0 and 1"),
        ("body weight ~ x", "weight", "backquotes"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ 0", "0", "no terms"),
    ],
)
def test_unsupported_syntax_is_pointed_at(formula, at, problem):
    with pytest.raises(FormulaError, match=problem) as caught:
        Formula.parse(formula)
    assert caught.value.position == formula.index(at)
    assert str(caught.value).splitlines()[-1].index("^") == 2 + formula.index(at)


@pytest.mark.parametrize(
    ("formula", "levels", "problem"),
    [
        ("y ~ " + "*".join("abcdefghijklmnopqrstuvwx"), {}, "more than 256 terms"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, {}, "nest 16 deep"),
        ("y ~ f", {"f": list(map(str, range(300)))}, "300 fixed effects, and the limit is 200"),
        ("y ~ (f | id)", {"f": list(map(str, range(17)))}, "17 random effects"),
        ("y ~ f + fb", {"f": ["a", "b"]}, "both be named 'fb'"),
        ("y ~ f", {"f": ["a", "a"]}, "twice"),
        ("y ~ x", {"f": ["a"]}, "not a covariate"),
    ],
)
def test_limits_and_clashes_are_refused(formula, levels, problem):
    with pytest.raises(ModelError, match=problem):
        Design(formula, levels)


@pytest.mark.parametrize(
    ("formula", "shifted"),
    [("y ~ t * f", True), ("y ~ 0 + f + f:t", True), ("y ~ 0 + t", False), ("y ~ t + (0 + t | id)", False)],
)
def test_a_variable_is_centred_only_where_the_model_stays_the_same(formula, shifted):
    own = design(formula)
    values = np.random.default_rng(0).integers(3, size=(50, len(own.variables))).astype(float)
    centring = own.centring(np.full(len(own.variables), 2.0))
    assert centring.origin[own.variables.index("t")] == 2.0 * shifted
    np.testing.assert_allclose(own.fixed.matrix(values, centring.origin), own.fixed.matrix(values) @ centring.fixed)


pieces = st.sampled_from(
    ["x", "z", "f", "`a b`", "1", "0", "+", "-", "*", ":", "(", ")", "|", " ", "(1|id)", "+x", "*z"]
)


@pytest.mark.thorough
@settings(max_examples=1500)
@given(st.lists(pieces, max_size=10).map(lambda parts: "y ~ " + "".join(parts)) | st.text(max_size=20))
def test_any_text_is_refused_cleanly_or_survives_a_round_trip(text):
    try:
        formula = Formula.parse(text)
    except FormulaError:
        return
    again = Formula.parse(str(formula))
    assert (set(map(frozenset, again.fixed)), again.random, again.group) == (
        set(map(frozenset, formula.fixed)),
        formula.random,
        formula.group,
    )


def factors(formula, **options):
    own = Design(formula, options=Options(**options))
    return [(factor.name, factor.fields, factor.columns.names, factor.blocks) for factor in own.factors]


ONE = ("(Intercept)",)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ 1 | g", [("g", ("g",), ONE, (1,))]),
        ("y ~ (x || g)", [("g", ("g",), (*ONE, "x"), (1, 1))]),
        ("y ~ ((1 | g) + (0 + x + log(x) | g))", [("g", ("g",), (*ONE, "x", "log(x)"), (1, 2))]),
        ("y ~ (1 | a) + (0 + x | b)", [("a", ("a",), ONE, (1,)), ("b", ("b",), ("x",), (1,))]),
        ("y ~ g + (1 | factor(g))", [("factor(g)", ("g",), ONE, (1,))]),
        ("y ~ (1 | a:b) + (0 + x | b:a)", [("a:b", ("a", "b"), (*ONE, "x"), (1, 1))]),
        ("y ~ (1 | a) + (1 | a:b)", [("a:b", ("a", "b"), ONE, (1,)), ("a", ("a",), ONE, (1,))]),
        (
            "y ~ (1 | a/b/c)",
            [("c:(b:a)", ("c", "b", "a"), ONE, (1,)), ("b:a", ("b", "a"), ONE, (1,)), ("a", ("a",), ONE, (1,))],
        ),
    ],
)
def test_random_terms_are_those_of_lme4(formula, expected):
    assert factors(formula) == expected
    assert factors(str(Formula.parse(formula))) == expected


@pytest.mark.parametrize(("named", "first"), [(None, "item"), ("a", "a"), ("b", "b:a"), ("a:b", "b:a")])
def test_id_chooses_the_individual(named, first):
    assert factors("y ~ (1 | item) + (1 | a/b)", id=named)[0][0] == first


def test_an_id_that_is_no_grouping_factor_is_refused():
    with pytest.raises(ModelError, match="id is 'c', but the formula groups by 'a' and 'b'"):
        factors("y ~ (1 | a) + (1 | b)", id="c")


def test_a_shift_never_mixes_independent_random_terms():
    centring = Design("y ~ x + z + (x || g) + (z | h)").centring(np.array([5.0, 7.0]))
    np.testing.assert_array_equal(centring.origin, [0.0, 7.0])
    np.testing.assert_array_equal(centring.random, np.eye(2))


def test_levels_that_are_numbers_belong_to_the_factor_alone():
    own = Design("y ~ factor(day) + (day | id)", {"day": ["1", "2", "3"]})
    assert (own.fixed.names[1:], own.random.names[1:]) == (("factor(day)2", "factor(day)3"), ("day",))


def test_no_level_can_be_appended_where_it_would_change_the_others():
    levels = {"f": ["a", "b"], "g": ["u", "v"], "factor(k)": ["1", "2"], "y": ["no", "yes"]}
    assert Design("y ~ ordered(k) + relevel(f, 2) + C(g, sum)", levels).closed_levels == {"g", "factor(k)", "y"}


def random_expression(random, depth):
    if depth == 0 or random.random() < 0.25:
        return random.choice(
            ["x", "z", "f", "g", "k", "0", "1", "2", "3", "1e300", "0.5", "Inf", "TRUE", '"a"', "`a b`"]
        )
    parts = [random_expression(random, depth - 1) for _ in range(3)]
    if random.random() < 0.5:
        symbol = random.choice(["+", "+", "+", "-", "*", ":", "/", "^", "|", "||", "%in%", "==", ">", "&", "%%"])
        return random.choice(["({} {} {})", "{} {} {}", "-{} {} {}"]).format(parts[0], symbol, parts[1])
    function = random.choice([*FUNCTIONS, "offset", "cbind"])
    keywords = ["", "", *(f"{name} = " for name in FUNCTIONS.get(function, ("",))[0].split() if name != "...")]
    arguments = [parts[0], *(random.choice(keywords) + part for part in parts[1:])]
    return f"{function}({', '.join(arguments[: random.choice([0, 1, 1, 1, 2, 2, 3])])})"


@pytest.mark.thorough
def test_random_formulas_give_rows_or_a_model_error():
    random, numbers = Random(1), np.random.default_rng(1)
    columns = {name: numbers.normal(size=30) for name in ("y", "x", "z", "a b", "Inf", "TRUE")}
    columns |= {"f": list("abc") * 10, "g": list("uv") * 15, "k": [1, 2, 3, 4, 5] * 6}
    encoded = 0
    for _ in range(1500):
        text = f"{'y' if random.random() < 0.9 else random_expression(random, 2)} ~ {random_expression(random, 3)}"
        if random.random() < 0.1:
            text = text[: (cut := random.randrange(len(text)))] + random.choice("(),=`'\\ ") + text[cut + 1 :]
        try:
            formula = Formula.parse(text)
        except FormulaError:
            continue
        assert Formula.parse(str(formula)).nodes.keys() <= formula.nodes.keys(), text
        with suppress(ModelError):
            _, rows = Learner("sema", text).rows(columns)
            assert np.isfinite(rows.values).all(), text
            encoded += 1
    assert encoded > 150


@pytest.mark.parametrize(
    "text",
    [
        "y ~ I(" + "x + " * 2000 + "x)",
        "y ~ " + "-" * 5000 + "x",
        "y ~ I(" + "x^" * 4000 + "x)",
        "y ~ (1 | " + "a/" * 4000 + "a)",
        "y ~ (" + "+".join("abcdefghijklmnopqrstuvwx") + ")^99999999",
        "y ~ poly(x, 1e9)",
        "y ~ I(x %in% 1:1e12)",
        "y ~ interaction(" + "hour(at), " * 100 + "hour(at))",
        "x + " * 2000 + "x ~ z",
        "y ~ " + "x + " * 3000,
    ],
    ids=lambda text: text[:24],
)
def test_what_is_too_large_is_refused(text):
    with pytest.raises(FormulaError):
        Formula.parse(text)
