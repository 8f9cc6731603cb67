"""The checks that every model kind passes."""

import json

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from semastream_models import Learner, ModelError
from semastream_models.engine.engine import Engine
from semastream_models.estimators.registry import KINDS, build, define
from semastream_models.state.arrays import PREDICTED, N
from tests.models.streams import LEVELS, assert_sums_agree, log_loss, numbers, stream, take

MODELS = {
    "sema": {"kind": "sema", "formula": "y ~ x + arm + (1 + x | id)", "levels": LEVELS},
    "sema-paper": {"kind": "sema", "formula": "y ~ x + arm + (1 + x | id)", "levels": LEVELS, "method": "paper"},
    "logistic": {"kind": "logistic", "formula": "yes ~ x + arm + (1 + x | id)", "levels": LEVELS},
    "poisson": {"kind": "poisson", "formula": "count ~ x + arm + (1 + x | id)", "levels": LEVELS},
    "negative_binomial": {"kind": "negative_binomial", "formula": "count ~ x + arm + (1 + x | id)", "levels": LEVELS},
    "ofmlr": {"kind": "ofmlr", "formula": "yes ~ x + arm", "levels": LEVELS, "id": "id"},
    "ofmlr-paper": {"kind": "ofmlr", "formula": "yes ~ x + arm", "levels": LEVELS, "id": "id", "method": "paper"},
    "shrinkage": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"},
    "shrinkage-ml": {"kind": "shrinkage", "formula": "yes ~ (1 | id)", "estimator": "ml"},
}
WITHOUT_ID = {
    "regression": {"kind": "sema", "formula": "y ~ x + arm", "levels": LEVELS},
    "logistic-regression": {"kind": "logistic", "formula": "yes ~ x + arm", "levels": LEVELS},
    "ofmlr-anonymous": {"kind": "ofmlr", "formula": "yes ~ x + arm", "levels": LEVELS},
}
CROSSED = {
    "crossed": {"kind": "sema", "formula": "y ~ x + (1 + x | id) + (1 | arm)"},
    "crossed-poisson": {"kind": "poisson", "formula": "count ~ x + (1 + x | id) + (1 | arm)"},
}
DECAYS = {"steady": {}, "by-count": {"half_life": 300}, "by-time": {"half_life": "5h", "time": "at"}}


def each(models):
    return pytest.mark.parametrize("model", models.values(), ids=models)


keyed, every = each(MODELS), each(MODELS | WITHOUT_ID | CROSSED)
decays = pytest.mark.parametrize("decay", DECAYS.values(), ids=DECAYS)


def response_of(model):
    return model["formula"].split()[0]


def error(model, data, predicted):
    observed = data[response_of(model)]
    return log_loss(observed, predicted) if response_of(model) == "yes" else np.abs(observed - predicted).mean()


def test_the_suite_covers_every_kind():
    assert {model["kind"] for model in MODELS.values()} == set(KINDS)


@every
def test_predicting_and_summarising_work_before_any_event(model):
    learner = Learner(**model)
    predictions = learner.predict(stream(5))
    assert np.isfinite(predictions[:-1]).all()
    assert (predictions.n == 0).all()
    assert json.loads(json.dumps(learner.summary(), allow_nan=False))["n"] == 0
    assert model["kind"] in str(learner)


@every
def test_a_prediction_never_depends_on_its_own_response(model):
    for length in (1, 2, 30):
        data = stream(length)
        other = {**data, "y": data["y"].copy(), "yes": data["yes"].copy(), "count": data["count"].copy()}
        other["y"][-1], other["yes"][-1], other["count"][-1] = 1234.5, 1 - other["yes"][-1], 1234
        first, second = Learner(**model).learn(data), Learner(**model).learn(other)
        np.testing.assert_allclose(first[1:5], second[1:5], atol=1e-9)


@every
def test_predicting_changes_nothing_and_matches_learning(model):
    data, learner = stream(601), Learner(**model)
    learner.learn(take(data, slice(600)))
    before = [array.copy() for array in learner.engine.table.state]
    asked = learner.predict(take(data, [600]))
    learner.summary()
    for array, copy in zip(learner.engine.table.state, before, strict=True):
        np.testing.assert_array_equal(array, copy)
    np.testing.assert_array_equal(asked[1:5], learner.learn(take(data, [600]))[1:5])


@every
@decays
def test_a_batch_equals_row_by_row(model, decay):
    data, single = stream(250), Learner(**model, **decay)
    whole = Learner(**model, **decay).learn(data)
    rows = [single.learn(take(data, [row])) for row in range(250)]
    for field, together in zip(zip(*rows, strict=True), whole, strict=True):
        np.testing.assert_allclose(np.concatenate(field), together, rtol=1e-6, atol=1e-8)


@keyed
def test_individual_predictions_beat_the_population(model):
    data = stream()
    predictions = Learner(**model).learn(data)
    assert (predictions.lower <= predictions.predicted).all()
    assert (predictions.predicted <= predictions.upper).all()
    made = [predictions.updated[1000:], predictions.predicted[1000:], predictions.population[1000:]]
    errors = [error(model, take(data, slice(1000, None)), own) for own in made]
    assert errors[0] < errors[1] < 0.92 * errors[2]


@keyed
@decays
def test_sums_agree_with_records_through_forgets_and_late_events(model, decay):
    data, learner = stream(), Learner(**model, **decay)
    data["at"] += np.random.default_rng(1).normal(0, 20_000, 3000)
    for part in range(6):
        learner.learn(take(data, slice(500 * part, 500 * part + 500)))
        learner.forget(part)
    assert_sums_agree(learner.engine)
    assert learner.summary()["n"] == learner.engine.table.records[:, N].sum() < 3000


@keyed
def test_a_forgotten_individual_is_a_stranger(model):
    data, learner = stream(), Learner(**model)
    learner.learn(data)
    assert learner.individual(7)["n"] == (data["id"] == 7).sum()
    learner.forget(7.0)
    learner.forget("never seen")
    assert learner.individual("7") is None
    assert (learner.summary()["n"], learner.summary()["individuals"]) == ((data["id"] != 7).sum(), 59)
    asked = learner.predict(take(data, data["id"] == 7))
    np.testing.assert_allclose(asked.predicted, asked.population)


@keyed
def test_forgetting_everyone_leaves_a_working_model(model):
    data, learner = stream(200, individuals=5), Learner(**model)
    learner.learn(data)
    for individual in range(5):
        learner.forget(individual)
    assert json.loads(json.dumps(learner.summary(), allow_nan=False))["individuals"] == 0
    assert np.isfinite(learner.learn(data)[:-1]).all()


@each({name: model for name, model in MODELS.items() if "paper" not in name})
@decays
def test_shards_give_what_one_shard_gives(model, decay):
    data, learner = stream(), Learner(**model, **decay)
    ids, rows = learner.rows(data)
    engine = Engine(learner.engine.spec, shards=4)
    sharded = engine.apply(ids, rows, data["id"] % 4).out
    np.testing.assert_allclose(sharded[1500:, PREDICTED], learner.learn(data).predicted[1500:], atol=0.01)
    assert_sums_agree(engine)


@each({name: model for name, model in (MODELS | WITHOUT_ID).items() if "levels" in model})
def test_an_appended_level_migrates_exactly(model):
    data = stream()
    early = take(data, data["arm"] != "c")
    old = Learner(**model | {"levels": {"arm": ["a", "b"]}})
    old.learn(early)
    grown = Learner(**model)
    was, now = old.engine, grown.engine
    now.anchor(was.origin)
    held = np.flatnonzero(was.table.shard_of == 0)
    now.table.records[now.table.admit(was.table.ids[held].tolist(), 0)] = now.estimator.record.migrate(
        was.table.records[held], was.estimator.record
    )
    now.table.sums[:], now.table.params[:] = (
        now.estimator.sums.migrate(was.table.sums, was.estimator.sums),
        now.estimator.params.migrate(was.table.params, was.estimator.params),
    )
    np.testing.assert_allclose(grown.predict(early)[:-1], old.predict(early)[:-1], rtol=1e-10)
    assert np.isfinite(grown.learn(data)[:-1]).all()
    if now.estimator.id_field:
        assert_sums_agree(now)


@keyed
def test_frozen_parameters_stay_while_individuals_learn(model):
    data, trained, frozen = stream(), Learner(**model), Learner(**model, learn="individuals")
    trained.learn(data)
    trained.engine.estimator = build(define(**model, learn="individuals"), trained.engine.origin)
    frozen.engine = trained.engine
    stranger = take(data, [0]) | {"id": ["new"]}
    before = frozen.predict(stranger)
    frozen.learn(data | {"y": data["y"] + 50, "yes": np.ones(3000), "count": data["count"] + 20})
    assert frozen.predict(stranger).predicted == before.predicted
    assert frozen.predict(take(data, [0])).predicted > before.predicted


@every
def test_the_weight_of_the_data_levels_off_under_a_half_life(model):
    learner = Learner(**model, half_life=100)
    learner.learn(stream())
    assert learner.engine.table.sums[0, learner.engine.estimator.sums["weight"]] == pytest.approx(1 / (1 - 0.5**0.01))


@keyed
def test_old_data_fades_in_the_individual(model):
    data = stream()
    early = take(data, data["id"] == 3) | {
        "y": np.full((data["id"] == 3).sum(), 25.0),
        "yes": np.ones((data["id"] == 3).sum()),
        "count": np.full((data["id"] == 3).sum(), 12.0),
    }
    gaps = []
    for decay in ({}, {"half_life": 200}):
        learner = Learner(**model, **decay)
        learner.learn(take(data, data["id"] != 3))
        learner.learn(early)
        learner.learn(take(data, data["id"] != 3))
        asked = learner.predict(early)
        gaps.append(np.abs(asked.predicted - asked.population).mean())
    assert gaps[1] < 0.05 * gaps[0]


@each({name: model for name, model in (MODELS | WITHOUT_ID | CROSSED).items() if "paper" not in name})
@pytest.mark.thorough
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_wild_events_planted_at_random_leave_the_last_predictions_as_they_were(model, seed):
    random, data = np.random.default_rng([seed, len(str(model))]), stream(1500, seed=seed)
    wild = {"at": [1.7e9 + 3650 * 86400, 4e9]} | ({"x": [9999, -999, 1.7e9]} if " x " in model["formula"] else {})
    wild |= {"y": {"y": [9999, -1e6]}, "count": {"count": [99_999, 1e9]}}.get(response_of(model), {})
    spoiled = {name: column.copy() for name, column in data.items()}
    for row in (random.integers(3), random.integers(3, 200), random.integers(200, 900)):
        field = random.choice(list(wild))
        spoiled[field][row] = random.choice(wild[field])
    scores = []
    for events, held in ((data, 0), (spoiled, 3)):
        learner = Learner(**model, **DECAYS["by-time"] | {"half_life": "2d"})
        got, summary = learner.learn(events), learner.summary()
        assert (summary["n"], summary["held"]) == (1500 - held, held)
        last = slice(1000, None)
        scores.append([error(model, take(data, last), got.predicted[last]), (got.upper - got.lower)[last].mean()])
    # A mixture's intervals depend on which of its candidates serves, and one event more or less can tip that.
    compared = 1 if model["kind"] == "ofmlr" else 2
    np.testing.assert_allclose(scores[1][:compared], scores[0][:compared], rtol=0.02)


extremes = st.sampled_from([0.0, 1.0, -1.0, 1e-300, 1e-30, 1e15, -1e15, 1.7e9]) | st.floats(-1e15, 1e15)
events = st.tuples(
    st.integers(0, 3), extremes, st.sampled_from(LEVELS["arm"]), extremes, st.booleans(), st.floats(0, 7e9)
)


@every
@settings(max_examples=30)
@given(rows=st.lists(events, min_size=1, max_size=40), decay=st.sampled_from(list(DECAYS.values())))
def test_no_output_is_ever_nan_or_infinite(model, rows, decay):
    data, learner = (
        dict(zip(("id", "x", "arm", "y", "yes", "at"), zip(*rows, strict=True), strict=True)),
        Learner(**model, **decay),
    )
    data["count"] = np.floor(np.abs(data["y"]))
    for _ in range(2):
        predictions = learner.learn(data)
        assert np.isfinite(predictions[:-1]).all()
        assert np.isfinite(predictions.details[:, :1]).all()
    for summary in (learner.summary(), learner.refit(), learner.engine.describe()):
        assert np.isfinite(numbers(summary)).all()
    assert str(learner)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [np.nan]}, "'x' holds a value that is missing"),
        ({"x": [1e16]}, "beyond ±1e\\+15"),
        ({"x": ["tall"]}, "'x' must hold numbers"),
        ({"arm": ["z"]}, "'z' is not a declared level of 'arm'"),
        ({"yes": [2]}, "must be 0 or 1"),
        ({"id": [None]}, "is missing"),
        ({"x": [1, 2]}, "one length"),
    ],
)
def test_bad_data_is_named_and_changes_nothing(change, message):
    learner = Learner(**MODELS["logistic"])
    with pytest.raises(ModelError, match=message):
        learner.learn(stream(1) | change)
    assert learner.summary()["n"] == 0
