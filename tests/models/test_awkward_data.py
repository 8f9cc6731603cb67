import numpy as np
import pytest

from semastream_models import Learner
from tests.models.streams import LEVELS, assert_sums_agree, fit_numbers, numbers, stream, take

FORMULA = "y ~ x * arm + (1 + x | id)"


def test_aliased_columns_are_named_and_change_no_prediction():
    data = stream()
    data |= {"twin": data["x"], "constant": np.full(3000, 4.0), "mix": 2 * data["x"] - 3 * (data["arm"] == "b")}
    learner = Learner("sema", "y ~ x + arm + twin + constant + mix + (1 + x | id)", LEVELS)
    plain = Learner("sema", "y ~ x + arm + (1 + x | id)", LEVELS)
    np.testing.assert_allclose(learner.learn(data).predicted[500:], plain.learn(data).predicted[500:], atol=0.05)
    for summary in (learner.summary(), learner.refit()):
        assert summary["aliased"] == ["twin", "constant", "mix"]
        assert summary["se"]["twin"] is None
    assert learner.refit()["loglik"] == pytest.approx(plain.refit()["loglik"])
    assert "Not estimable (aliased, or not seen yet): twin, constant, mix" in str(learner)


def test_duplicate_random_slopes_make_a_singular_fit():
    data, learner = stream(), Learner("sema", "y ~ x + (1 + x + twin | id)")
    got = learner.learn(data | {"twin": data["x"]})
    assert np.abs(got.predicted - data["y"])[1000:].mean() < 0.95
    assert learner.summary()["singular"]
    assert learner.refit()["singular"]


def test_a_level_that_comes_late_blocks_nothing_and_is_learned_at_once():
    data, learner = stream(30_000), Learner("sema", "y ~ x + arm + (1 + x + arm | id)", LEVELS)
    early, late = take(data, data["arm"] != "c"), take(data, data["arm"] == "c")
    assert np.abs(learner.learn(early).predicted - early["y"])[2000:].mean() < 0.85
    assert learner.summary()["aliased"] == ["armc"]
    got = learner.learn(late | {"y": late["y"] + 30})
    assert np.abs(got.predicted - late["y"] - 30)[5:100].mean() < 1.2
    assert learner.summary()["aliased"] == []


def test_no_variance_between_individuals_reaches_least_squares():
    data = stream(spread=0.0)
    fixed = 10 + 1.5 * data["x"] + 0.5 * np.searchsorted(LEVELS["arm"], data["arm"])
    noise = data["y"] - fixed
    data["y"] -= (np.bincount(data["id"], noise) / np.bincount(data["id"]))[data["id"]]
    mixed, plain = Learner("sema", "y ~ x + arm + (1 | id)", LEVELS), Learner("sema", "y ~ x + arm", LEVELS)
    mixed.learn(data)
    plain.learn(data)
    for summary in (mixed.summary(), mixed.refit()):
        assert summary["singular"]
        assert summary["phi"][0][0] == pytest.approx(0, abs=1e-12)
        assert summary["fixed"] == pytest.approx(plain.summary()["fixed"], abs=1e-6)


@pytest.mark.parametrize(
    ("x_scale", "x_shift", "y_scale", "y_shift"),
    [(86400, 1.7e9, 1, 0), (1, 0, 1, 1e9), (1e-6, 0, 1, 0), (1e6, 0, 1e-6, 0)],
)
def test_units_change_no_prediction(x_scale, x_shift, y_scale, y_shift):
    data, tame, wild = stream(), Learner("sema", FORMULA, LEVELS), Learner("sema", FORMULA, LEVELS)
    expected = tame.learn(data)
    got = wild.learn(data | {"x": data["x"] * x_scale + x_shift, "y": data["y"] * y_scale + y_shift})
    np.testing.assert_allclose((got.predicted[1:] - y_shift) / y_scale, expected.predicted[1:], atol=1e-5)
    np.testing.assert_allclose((got.upper[50:] - y_shift) / y_scale, expected.upper[50:], atol=1e-4)
    assert wild.refit()["fixed"]["x:armb"] * x_scale / y_scale == pytest.approx(
        tame.refit()["fixed"]["x:armb"], rel=1e-4
    )
    assert not wild.refit()["singular"]


def test_rising_epoch_seconds_as_a_random_slope():
    data = stream()
    days = (data["at"] - 1.7e9) / 86400
    data["y"] += days * (1 + data["id"] % 3)
    got, expected = (
        Learner("sema", "y ~ x + t + (t | id)").learn(data | {"t": t}).predicted for t in (data["at"], days)
    )
    np.testing.assert_allclose(got, expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["logistic", "ofmlr"])
def test_units_change_no_probability(kind):
    model = {"formula": "yes ~ x + (1 + x | id)"} if kind == "logistic" else {"formula": "yes ~ x", "id": "id"}
    data = stream()
    got, expected = (
        Learner(kind, **model).learn(data | {"x": x}).predicted for x in (data["x"] * 86400 + 1.7e9, data["x"])
    )
    np.testing.assert_allclose(got, expected, atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [{"id": np.arange(3000)}, {"id": np.zeros(3000)}, {"y": np.full(3000, 3.0)}],
    ids=["one row each", "one individual", "constant"],
)
def test_degenerate_data_give_finite_and_sensible_output(change):
    data, learner = stream() | change, Learner("sema", FORMULA, LEVELS)
    got = learner.learn(data)
    assert np.isfinite(
        [*np.ravel(got[:-1]), *numbers([learner.summary(), learner.refit(), learner.refit("reml")])]
    ).all()
    assert np.abs(got.predicted - data["y"])[500:].mean() <= np.abs(data["y"] - data["y"].mean()).mean()
    assert ((got.lower <= data["y"]) & (data["y"] <= got.upper))[500:].mean() > 0.93


@pytest.mark.parametrize("spread", [30, 1000, 30_000])
def test_individuals_that_differ_far_more_than_the_noise(spread):
    data, learner = stream(6000, spread=spread), Learner("sema", FORMULA, LEVELS)
    assert np.abs(learner.learn(data).predicted - data["y"])[3000:].mean() < 0.9
    assert learner.refit()["sigma2"] == pytest.approx(1, rel=0.1)
    assert learner.summary()["phi"][0][0] == pytest.approx(learner.refit()["phi"][0][0], rel=0.1)


@pytest.mark.parametrize("field", ["x", "y"])
def test_forgetting_an_outlier_restores_the_digits_that_it_took(field):
    data, learner, clean = stream(), Learner("sema", FORMULA, LEVELS), Learner("sema", FORMULA, LEVELS)
    clean.learn(data)
    clean.learn(data)
    learner.learn(data)
    learner.learn(take(data, [0]) | {"id": ["typo"], field: [1e14]})
    learner.forget("typo")
    learner.learn(data)
    assert_sums_agree(learner.engine, 1e-7)
    np.testing.assert_allclose(fit_numbers(learner.summary()), fit_numbers(clean.summary()), rtol=0.02, atol=0.01)
