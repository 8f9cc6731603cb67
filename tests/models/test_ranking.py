"""Candidates are ranked by what the model expects, or by what it is unsure of."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.exploring import Items, OneByOne, share_won
from semastream_models import Learner, MissingValueError, ModelError
from semastream_models.engine import ranking
from semastream_models.estimators.base import Belief

CROSSED = "y ~ price + (1 | user) + (1 | item)"
CANDIDATES = [{"item": item, "price": 1 + at % 3} for at, item in enumerate([*range(8), "new", "newer"])]


def visits(count=600):
    random = np.random.default_rng(0)
    user, item, price = random.integers(30, size=count), random.integers(8, size=count), random.uniform(1, 3, count)
    y = random.normal(size=30)[user] + random.normal(0, 0.2, 8)[item] - 0.1 * price + random.normal(size=count)
    return {"user": user, "item": item, "price": price, "y": y, "age": 20 + user, "at": 60.0 * np.arange(count)}


def taught(formula=CROSSED, kind="sema", count=600, **options):
    learner, data = Learner(kind, formula, **options), visits(count)
    responses = {"sema": data["y"], "poisson": np.rint(np.exp(data["y"] / 2))}
    learner.learn(data | {"y": responses.get(kind, data["y"] > 0)})
    return learner


@pytest.fixture(scope="module")
def learner():
    return taught()


@pytest.mark.parametrize("value", [None, "price"])
def test_without_exploring_the_order_is_that_of_the_predictions(learner, value):
    predicted = learner.predict([{"user": 3} | each for each in CANDIDATES])
    worth = predicted.predicted * [each.get(value, 1) for each in CANDIDATES]
    ranked = learner.rank({"user": 3}, CANDIDATES, top=4, value=value)
    assert ranked["index"].tolist() == np.argsort(-worth, kind="stable")[:4].tolist()
    for name, expected in (
        ("score", worth),
        *((name, getattr(predicted, name)) for name in ("predicted", "lower", "upper")),
    ):
        np.testing.assert_allclose(ranked[name], expected[ranked["index"]])
    assert ranked["propensity"].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("formula", "kind", "options"),
    [
        (CROSSED, "sema", {"count": 30}),
        (CROSSED, "logistic", {}),
        ("y ~ (1 | item)", "shrinkage", {}),
        ("y ~ price", "ofmlr", {"id": "user"}),
        ("y ~ price + (1 | item)", "poisson", {}),
        ("y ~ price * age + (price | user)", "sema", {"remember": ["age"]}),
        ("y ~ price + (price | user)", "sema", {"drift": True, "time": "at"}),
    ],
)
@pytest.mark.parametrize("explore", ["thompson", "ucb"])
def test_exploring_is_repeatable_and_learns_nothing(formula, kind, options, explore):
    learner, context = taught(formula, kind, **options), {"user": 3, "at": 40_000}
    before = learner.summary(), len(learner.engine.table)
    first, again, other = (learner.rank(context, CANDIDATES, explore=explore, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert (first["score"].tolist() == other["score"].tolist()) == (explore == "ucb")
    assert sorted(first["index"]) == list(range(10))
    assert (np.diff(first["score"]) <= 0).all()
    assert first["propensity"].sum() == pytest.approx(1)
    assert first["propensity"][0] > 0
    assert (learner.summary(), len(learner.engine.table)) == before


@pytest.mark.parametrize("value", [None, "price"])
@pytest.mark.parametrize("seeds", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_propensities_are_the_frequencies_of_being_first(learner, value, seeds):
    runs = [learner.rank({"user": 3}, CANDIDATES, explore="thompson", seed=seed, value=value) for seed in range(seeds)]
    frequencies = np.bincount([run["index"][0] for run in runs], minlength=10) / seeds
    chances = runs[0]["propensity"][np.argsort(runs[0]["index"])]
    errors = np.sqrt((chances * (1 - chances) + 1 / seeds) * (1 / seeds + 1 / 16_384))
    assert (np.abs(frequencies - chances) <= 3.5 * errors).all()
    assert frequencies.max() < 0.9


def test_what_is_unknown_about_the_user_reorders_nothing():
    items = (np.arange(3), np.array([[0.1], [0.2], [0.6]]))
    known, unknown = (
        Belief(np.array([0.5, 0.0, -0.2]), [items, (np.zeros(3, int), np.full((3, 1), user))], expit) for user in (0, 3)
    )
    for seed in range(50):
        orders = [ranking.draw(each, None, np.random.default_rng(seed)).argsort() for each in (known, unknown)]
        np.testing.assert_equal(*orders)
    assert [ranking.upper_bounds(each, None).argsort().tolist() for each in (known, unknown)] == [[1, 0, 2]] * 2


@pytest.mark.parametrize("explore", ["thompson", "ucb"])
def test_a_model_that_has_learned_nothing_ranks_at_random(explore):
    runs = [Learner("sema", CROSSED).rank({}, CANDIDATES[:4], explore=explore, seed=seed) for seed in range(30)]
    assert {run["index"][0] for run in runs} == {0, 1, 2, 3}
    assert runs[0]["propensity"].tolist() == [0.25] * 4


def test_candidates_that_are_alike_share_their_chance(learner):
    runs = [learner.rank({"user": 3}, [CANDIDATES[0]] * 2, explore="thompson", seed=seed) for seed in range(12)]
    assert {run["index"][0] for run in runs} == {0, 1}
    np.testing.assert_allclose(runs[0]["propensity"], 0.5)


def test_a_candidate_overrides_the_context_and_none_is_no_error(learner):
    ranked = learner.rank({"item": 1, "price": 3}, [{"price": None}, {"price": -50}])
    assert ranked["predicted"] == pytest.approx(learner.predict({"item": [1, 1], "price": [-50, 3]}).predicted)
    assert learner.rank({}, [], explore="thompson")["index"].tolist() == []


@pytest.mark.parametrize(
    ("second", "settings", "message"),
    [
        ({"item": 2, "price": "cheap"}, {}, "'price' must hold numbers.* row 1"),
        ({"price": 2}, {}, "'item' .* missing, in row 1"),
        ({"item": 2, "price": 2}, {"value": "margin"}, "'margin' .* missing, in row 1"),
        ({}, {"top": 0}, "'top' is wrong"),
        ({}, {"explore": "greedy"}, "'explore' is wrong.*thompson"),
        ({}, {"seed": -1}, "'seed' is wrong"),
    ],
)
def test_bad_input_is_named(learner, second, settings, message):
    with pytest.raises(ModelError, match=message):
        learner.rank({"user": 3}, [{"item": 1, "price": 1, "margin": 1}, second], **settings)


def test_a_stranger_must_bring_their_traits():
    with pytest.raises(MissingValueError, match="row 0, 'age' is missing"):
        taught("y ~ price + age + (1 | user)", remember=["age"]).rank({"user": "nobody"}, CANDIDATES)


@pytest.mark.slow
def test_exploring_wins_more_clicks():
    won = {explore: share_won(Items, OneByOne, explore, seed=0, requests=5000) for explore in ("none", "thompson")}
    assert won["thompson"] > won["none"] + 0.1
