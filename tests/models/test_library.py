"""The library, as someone with pandas or Polars uses it."""

from copy import deepcopy
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from river import checks
from sklearn.utils.estimator_checks import check_estimator

from semastream_models import Learner, MissingValueError, ModelError
from semastream_models.adapters import river, sklearn

FORMULA = "kg ~ scale(dose) + diet + I(weekday(at) > 5) + (1 | person)"


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    person, dose, diet = random.integers(12, size=60), random.normal(50, 9, 60), random.choice(["old", "new"], 60)
    at = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(60) * 7, unit="h")
    kg = 70 + 2 * person + 0.1 * dose + (diet == "old") + random.normal(size=60)
    columns = {"person": person + 2**60, "dose": dose, "diet": diet, "at": at, "kg": kg}
    return pd.DataFrame(columns, index=np.arange(60) * 2)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes().astype({"diet": "category"}),
        lambda frame: frame.assign(at=frame["at"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        lambda frame: pl.from_pandas(frame).cast({"diet": pl.Categorical, "at": pl.Date}),
    ],
)
def test_every_form_of_the_data_gives_the_same_rows(frame, convert):
    frame["person"] = frame["person"].astype("Int64")
    learner = Learner("sema", FORMULA)
    (ids, rows), (expected_ids, expected) = learner.rows(convert(frame)), Learner("sema", FORMULA).rows(frame)
    np.testing.assert_equal(rows, expected)
    assert (ids, len(set(ids)), learner.levels) == (expected_ids, 12, {"diet": ["new", "old"]})


@pytest.mark.parametrize(
    "column", [pd.Categorical(["b", "a"], ["b", "c", "a"]), pl.Series(["b", "a"], dtype=pl.Enum(["b", "c", "a"]))]
)
def test_a_categorical_column_declares_its_levels(column):
    learner = Learner("sema", "y ~ f")
    learner.learn({"f": column, "y": [1, 2]})
    assert learner.levels == {"f": ["b", "c", "a"]}


def test_the_first_batch_fixes_levels_and_constants_only_if_it_is_learned(frame):
    learner = Learner("sema", FORMULA)
    learner.predict(frame[:20])
    with pytest.raises(ModelError, match="in row 0 it is 'heavy'"):
        learner.learn(frame[:30].assign(kg="heavy"))
    learner.learn(frame[:40])
    learner.learn(frame[40:])
    first = frame["dose"][:40]
    assert learner.constants == {"scale(dose)": pytest.approx({"center": first.mean(), "scale": first.std()})}
    with pytest.raises(ModelError, match="'keto' is not a declared level of 'diet', in row 0"):
        learner.learn(frame.assign(diet="keto"))


def test_a_stray_word_among_numbers_makes_no_factor():
    with pytest.raises(ModelError, match="in row 2 it is 'oops'"):
        Learner("sema", "y ~ x").learn({"x": ["1.5", "2.5", "oops"], "y": [1, 2, 3]})


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, lambda frame: frame.to_dict("records")])
def test_rows_with_a_missing_value_are_skipped_and_counted(frame, convert):
    frame, formula = frame.astype({"person": "Int64"}), "kg ~ dose + diet + at + (1 | person)"
    for row, name in zip([3, 5, 7, 9], ["person", "dose", "diet", "at"], strict=True):
        frame.loc[frame.index[row], name] = None
    learner, clean = Learner("sema", formula), Learner("sema", formula)
    predictions = learner.learn(convert(frame))
    assert np.flatnonzero(predictions.skipped).tolist() == [3, 5, 7, 9]
    np.testing.assert_array_equal(predictions.predicted[~predictions.skipped], clean.learn(frame.dropna()).predicted)
    assert learner.summary() == clean.summary() | {"skipped": 4}
    with pytest.raises(MissingValueError, match="'person' holds a value that is missing, in row 3"):
        learner.learn(convert(frame), missing="raise")


def test_truths_can_be_ids():
    assert Learner("sema", "y ~ (1 | id)").rows({"id": [True, False], "y": [1, 2]})[0] == ["true", "false"]


def test_a_stranger_needs_no_id(frame):
    learner = Learner("sema", FORMULA)
    learner.learn(frame)
    predictions = learner.predict(frame.drop(columns=["person", "kg"]))
    np.testing.assert_array_equal(predictions.predicted, learner.predict(frame).population)
    assert predictions.to_frame()["id"].isna().all()


def test_predictions_are_a_tuple_and_make_a_frame(frame):
    predictions = Learner("sema", FORMULA).learn(frame)
    _, predicted, *_, details = predictions
    table = predictions.to_frame()
    assert table.index.equals(frame.index)
    np.testing.assert_array_equal(table[["predicted", "effects.(Intercept)"]], np.column_stack([predicted, details]))
    assert Learner("sema", FORMULA).learn(pl.from_pandas(frame)).to_frame().equals(predictions.to_polars())
    assert Learner("sema", FORMULA).learn(frame[:0]).to_frame().shape == (0, table.shape[1])


def test_effects_has_a_row_for_each_individual(frame):
    learner = Learner("sema", FORMULA)
    learner.learn(frame)
    effects = pd.DataFrame(learner.effects()).set_index("person")
    own = learner.individual(2**60)
    assert len(effects) == 12
    assert effects.loc[str(2**60)].tolist() == [own["n"], own["effects"]["(Intercept)"], own["se"]["(Intercept)"]]


def test_the_coefficients_of_cells_without_main_effects_are_against_the_last_cell(frame):
    learner, frame["half"] = Learner("sema", "kg ~ diet:half"), ["first", "second"] * 30
    learner.learn(frame)
    means = frame.groupby(["half", "diet"])["kg"].mean().to_numpy()
    assert list(learner.refit()["fixed"].values()) == pytest.approx([means[-1], *(means - means[-1])], abs=1e-6)


def test_dates_are_days():
    days = [date(2024, 1, day) for day in range(1, 30)]
    learner = Learner("sema", "y ~ day")
    learner.learn({"day": days, "y": [0.5 * day.day + 0.01 * (day.day % 2) for day in days]})
    assert learner.refit()["fixed"]["day"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(("values", "levels"), [(["yes", "no"], {}), ([2, 1], {"y": ["1", "2"]})])
def test_a_response_of_two_values(values, levels):
    learner = Learner("logistic", "y ~ 1")
    learner.learn({"y": [values[0], values[0], values[0], values[1]] * 50})
    assert learner.predict({"id": [1]}).predicted == pytest.approx(0.75, abs=0.02)
    assert (learner.levels, len(learner.notes)) == (levels, len(levels))


def test_refit_takes_either_letter_case_and_nothing_else(frame):
    learner = Learner("sema", FORMULA)
    learner.learn(frame)
    assert learner.refit("REML") == learner.refit("reml") != learner.refit("ML")
    with pytest.raises(ModelError, match='choose "ml" or "reml"'):
        learner.refit("restricted")


def test_predictions_go_on_from_an_adopted_refit(frame):
    learner = Learner("sema", "kg ~ dose + (1 | person)")
    learner.learn(frame[:40])
    fit = learner.refit("reml", adopt=True)
    assert learner.predict({"dose": [0, 1]}).predicted == pytest.approx(np.cumsum(list(fit["fixed"].values())))


def test_kept_events_make_a_binary_refit_that_of_glm():
    x = np.arange(400) % 2
    learner = Learner("logistic", "y ~ x", keep_events=True)
    learner.learn({"x": x, "y": np.arange(400) < np.where(x, 300, 100)})
    assert list(learner.refit()["fixed"].values()) == pytest.approx([-np.log(3), 2 * np.log(3)], abs=0.01)


def test_traits_sent_once_give_the_same_fit_and_predicting_remembers_nothing(frame):
    frame["age"] = 30 + frame["person"] % 7
    formula = "kg ~ log(age) + dose + (1 | person)"
    whole, learner = Learner("sema", formula), Learner("sema", formula, remember=["age"])
    whole.learn(frame)
    learner.learn(frame[["person", "age"]].drop_duplicates())
    learner.predict(frame.assign(age=99))
    learner.learn(frame.drop(columns="age"))
    assert learner.refit()["fixed"] == pytest.approx(whole.refit()["fixed"])
    assert learner.learn({"person": ["new"], "dose": [50], "kg": [80]}).skipped.all()
    assert learner.skipped == 1


@pytest.mark.parametrize("cut", [0, 40])
def test_a_saved_learner_keeps_what_it_inferred(frame, tmp_path, cut):
    frame.loc[4, "dose"] = None
    learner = Learner("sema", FORMULA)
    learner.learn(frame[:cut])
    learner.save(tmp_path / "model")
    loaded = Learner.load(str(tmp_path / "model"))
    copied, expected = deepcopy(learner), learner.learn(frame[cut:]).predicted
    np.testing.assert_array_equal(loaded.learn(frame[cut:]).predicted, expected)
    np.testing.assert_array_equal(copied.learn(frame[cut:]).predicted, expected)
    assert (loaded.summary(), loaded.constants) == (learner.summary(), learner.constants)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", [sklearn.MixedRegressor(), sklearn.MixedClassifier()], ids=repr)
def test_scikit_learn_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


@pytest.mark.thorough
@pytest.mark.parametrize("adapter", [river.MixedRegressor, pytest.param(river.MixedClassifier, marks=pytest.mark.slow)])
def test_river_checks(adapter):
    checks.check_estimator(adapter(**next(adapter._unit_test_params())))


@pytest.mark.parametrize(
    "left", ["log(price)", "sqrt(price)", "I(1 / price)", "I(price^2)", "log(price / area)", "scale(log1p(price))"]
)
def test_a_regressor_predicts_in_the_units_of_its_target(left):
    random = np.random.default_rng(0)
    shops = pd.DataFrame({"shop": random.integers(10, size=200), "area": random.uniform(1, 1.01, 200)})
    price = np.exp(5 + random.normal(size=10)[shops["shop"]] / 2 + random.normal(size=200) / 20)
    model = sklearn.MixedRegressor(f"{left} ~ (1 | shop)").fit(shops, price)
    assert model.score(shops, price) > 0.95
    if left == "log(price)":
        np.testing.assert_allclose(model.predict(shops), np.exp(model.learner_.predict(shops).predicted), rtol=1e-9)
        online = river.MixedRegressor(model.formula)
        for shop, paid in zip(shops["shop"], price, strict=True):
            online.learn_one({"shop": shop}, paid)
        assert online.predict_one({"shop": 3}) == pytest.approx(price[shops["shop"] == 3].mean(), rel=0.03)


def test_a_regressor_says_if_its_left_side_has_no_inverse():
    shops = pd.DataFrame({"shop": [1, 2, 3] * 4})
    with pytest.raises(ModelError, match=r"floor\(price\) cannot be turned back into price"):
        sklearn.MixedRegressor("floor(price) ~ (1 | shop)").fit(shops, np.arange(12) + 0.2).predict(shops)


def test_a_classifier_answers_with_the_labels_that_it_was_taught():
    visitors, acts = pd.DataFrame({"visitor": [0, 1] * 30}), ["buy", "leave"] * 30
    formula = 'I(act == "buy") ~ (1 | visitor)'
    assert sklearn.MixedClassifier(formula).fit(visitors, acts).predict(visitors[:2]).tolist() == acts[:2]
    online = river.MixedClassifier(formula)
    for visitor, act in zip(visitors.to_dict("records"), acts, strict=True):
        online.learn_one(visitor, act)
    assert [online.predict_one({"visitor": visitor}) for visitor in (0, 1)] == acts[:2]


@pytest.mark.slow
def test_ordered_classes_keep_their_labels():
    model = river.MixedClassifier("stars ~ (1 | user)", "ordinal", {"stars": [1, 2, 3]})
    for visit in range(60):
        model.learn_one({"user": visit % 3}, 1 + visit % 3)
    assert [model.predict_one({"user": user}) for user in range(3)] == [1, 2, 3]


@pytest.mark.parametrize(
    ("texts", "terms"),
    [
        (["AA", "Aa", "aa"] * 10, ["gAa", "gAA"]),
        (["true", "false"] * 15, ["gtrue"]),
        (["male", "female"] * 14 + ["Male", "female"], ["gmale"]),
    ],
)
def test_frequent_spellings_are_levels_of_their_own_and_a_rare_one_is_a_slip(texts, terms):
    learner = Learner("sema", "y ~ g")
    learner.learn({"g": texts, "y": range(30)})
    assert list(learner.summary()["fixed"])[1:] == terms
