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
from tests.models.streams import LEVELS, assert_sums_agree, log_loss, stream, take

# Each family of the mixed models, with the column of `stream` that it takes and its options.
FAMILIES = {
    "sema": ("y", {"kind": "sema"}),
    "logistic": ("yes", {"kind": "logistic"}),
    "poisson": ("count", {"kind": "poisson"}),
    "negative_binomial": ("count", {"kind": "negative_binomial"}),
    "gamma": ("amount", {"kind": "gamma"}),
    "tweedie": ("spent", {"kind": "tweedie"}),
    "beta": ("share", {"kind": "beta"}),
    "ordinal": ("stars", {"kind": "ordinal", "levels": LEVELS | {"stars": ["1", "2", "3", "4"]}}),
    "probit": ("yes", {"kind": "logistic", "link": "probit"}),
    "cloglog": ("yes", {"kind": "logistic", "link": "cloglog"}),
    "zero-inflated": ("count", {"kind": "poisson", "zero_inflated": True}),
}
STRUCTURES = {"": " + (1 + x | id)", "-regression": "", "-crossed": " + (1 + x | id) + (1 | g)"}
# Each family compiles its own kernels, so CI takes those that other tests have compiled.
IN_CI = {
    *("sema", "logistic", "poisson", "negative_binomial", "sema-regression", "logistic-regression"),
    *("sema-crossed", "poisson-crossed", "sema-paper", "sema-drift"),
}


def mixed(family, structure=""):
    response, options = FAMILIES[family]
    return {"formula": f"{response} ~ x + arm{STRUCTURES[structure]}", "levels": LEVELS, **options}


MIXTURE = {"kind": "ofmlr", "formula": "yes ~ x + arm", "levels": LEVELS}
MODELS = {family: mixed(family) for family in FAMILIES} | {
    "sema-paper": mixed("sema") | {"method": "paper"},
    "ofmlr": MIXTURE | {"id": "id"},
    "ofmlr-paper": MIXTURE | {"id": "id", "method": "paper"},
    "shrinkage": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"},
    "shrinkage-ml": {"kind": "shrinkage", "formula": "yes ~ (1 | id)", "estimator": "ml"},
}
WITHOUT_ID = {f"{family}-regression": mixed(family, "-regression") for family in FAMILIES} | {
    "ofmlr-anonymous": MIXTURE
}
CROSSED = {f"{family}-crossed": mixed(family, "-crossed") for family in FAMILIES}
DRIFTING = {f"{family}-drift": mixed(family) | {"drift": True, "time": "at"} for family in FAMILIES}
DECAYS = {"steady": {}, "by-count": {"half_life": 300}, "by-time": {"half_life": "5h", "time": "at"}}


SLOW = [pytest.mark.slow]


def each(models):
    cases = [
        pytest.param(model, id=name, marks=[] if name in IN_CI or model["kind"] in ("ofmlr", "shrinkage") else SLOW)
        for name, model in models.items()
    ]
    return pytest.mark.parametrize("model", cases)


keyed, fading = each(MODELS), each(MODELS | WITHOUT_ID | CROSSED)
every, with_individuals = each(MODELS | WITHOUT_ID | CROSSED | DRIFTING), each(MODELS | CROSSED | DRIFTING)
decays = pytest.mark.parametrize("decay", DECAYS.values(), ids=DECAYS)


def response_of(model):
    return model["formula"].split()[0]


def another(response, value):
    """A response far from this one."""
    return {"yes": 1 - value, "share": 1 - value, "stars": 5 - value}.get(response, 1234)


def raised(data):
    """The same events with high responses."""
    highest = {"y": 25.0, "yes": 1.0, "count": 12.0, "amount": 12.0, "spent": 12.0, "share": 0.95, "stars": 4}
    return data | {name: np.full(len(data["id"]), value) for name, value in highest.items()}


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
        other = {name: column.copy() for name, column in data.items()}
        other[response_of(model)][-1] = another(response_of(model), data[response_of(model)][-1])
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


@fading
@decays
def test_a_batch_equals_row_by_row(model, decay):
    data, single = stream(250), Learner(**model, **decay)
    whole = Learner(**model, **decay).learn(data)
    rows = [single.learn(take(data, [row])) for row in range(250)]
    for field, together in zip(zip(*rows, strict=True), whole, strict=True):
        np.testing.assert_allclose(np.concatenate(field), together, rtol=1e-6, atol=1e-8)


@with_individuals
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


@with_individuals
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


@each({name: model for name, model in (MODELS | WITHOUT_ID).items() if model.get("levels")})
def test_an_appended_level_migrates_exactly(model):
    data = stream()
    early = take(data, data["arm"] != "c")
    old = Learner(**model | {"levels": model["levels"] | {"arm": ["a", "b"]}})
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
    frozen.learn(raised(data))
    assert frozen.predict(stranger).predicted == before.predicted
    assert frozen.predict(take(data, [0])).predicted > before.predicted


@fading
def test_the_weight_of_the_data_levels_off_under_a_half_life(model):
    learner = Learner(**model, half_life=100)
    learner.learn(stream())
    assert learner.engine.table.sums[0, learner.engine.estimator.sums["weight"]] == pytest.approx(1 / (1 - 0.5**0.01))


@keyed
def test_old_data_fades_in_the_individual(model):
    data = stream()
    early = raised(take(data, data["id"] == 3))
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


EXTREMES = {
    "x": (0.0, 1e-300, 1e-45, 1e7, 1.7e9, 1e15, -1e15),
    "y": (0.0, 1e-300, 1e-45, 1e7, 1e15, -1e15),
    "count": (0.0, 1e3, 1e9, 1e15),
    "amount": (1e-30, 1e9, 1e15),
    "spent": (0.0, 1e-30, 1e15),
    "share": (1e-12, 1 - 1e-12),
    "yes": (0.0, 1.0),
    "stars": (1, 4),
    "w": (1e-40, 1e6, 1e15),
    "o": (-700.0, 50.0, 700.0, 1e15, -1e15),
    "at": (0.0, 1.8e9, 7e9),
}


def spells_of_extremes(model, random):
    """Short streams in which a few fields are extreme, for some events or for all."""
    for _ in range(5):
        events = int(random.choice([2, 20, 120]))
        data = stream(events, 30, random.integers(2**32)) | {"w": np.ones(events), "o": np.zeros(events)}
        odd = random.random(events) < random.choice([0.02, 0.3, 1.0])
        for field in random.choice([response_of(model), "x", "w", "o", "at"], random.integers(4), replace=False):
            data[field] = np.where(odd, random.choice(EXTREMES[field]), data[field])
        yield data


def survive_extremes(model, seed):
    random = np.random.default_rng([seed, len(str(model))])
    if not model.get("drift"):
        model = model | list(DECAYS.values())[random.integers(len(DECAYS))]
    if model["kind"] not in ("ofmlr", "shrinkage") and "method" not in model and random.random() < 0.5:
        model = model | {"formula": model["formula"] + " + offset(o)", "weights": "w"}
    learner = Learner(**model, outliers=random.choice(["learn", "hold"], p=[0.8, 0.2]))
    for data in spells_of_extremes(model, random):
        predictions = learner.learn(data)
        assert np.isfinite(predictions[:6]).all()
        assert np.isfinite(predictions.details[:, :1]).all()
        json.dumps([learner.summary(), learner.engine.describe()], allow_nan=False)
        if learner.engine.spec.id_field:
            json.dumps(learner.individual(data["id"][0]), allow_nan=False)
            for individual in random.permutation(30)[: random.choice([0, 0, 5, 29, 30])]:
                learner.forget(individual)
    assert str(learner)
    return learner


@every
def test_extreme_values_and_forgets_raise_nothing_and_leave_every_output_finite(model):
    for seed in range(3):
        learner = survive_extremes(model, seed)
    json.dumps(learner.refit(), allow_nan=False)


@every
def test_a_belief_is_that_of_the_predictions_and_changes_nothing(model):
    data, learner = stream(800), Learner(**model)
    learner.learn(data)
    asked = stream(300, 70, seed=1) | {"at": np.full(300, data["at"][-1])}
    before = learner.predict(asked).predicted
    belief, _ = learner.engine.belief(*learner.rows(asked, learning=False))
    z = np.random.default_rng(0).normal(size=(300, 400))
    means = belief.response(belief.mean[:, None] + np.sqrt(belief.variance)[:, None] * np.hstack([z, -z])).mean(axis=1)
    assert np.corrcoef(np.log(means + 20), np.log(before + 20))[0, 1] > 0.97
    assert np.median(np.abs(means / before - 1)) < 0.06
    assert belief.variance.min() > 0
    np.testing.assert_array_equal(learner.predict(asked).predicted, before)


def codes(summary):
    """Those of the model's own warnings. The scores rightly find fault with a formula that leaves out a factor."""
    of_scores = ("drifting", "poor_coverage", "miscalibrated", "overdispersed")
    return [warning["code"] for warning in summary["warnings"] if warning["code"] not in of_scores]


@each({f"{family}-crossed": CROSSED[f"{family}-crossed"] for family in FAMILIES})
def test_no_one_and_two_factors_give_the_same_keys_and_warnings(model):
    response, data = response_of(model), stream(300)
    troubles = {
        "": data,
        "constant_response": raised(data),
        "few_groups": data | {"id": data["id"] % 3},
        "too_few_rows": take(data, slice(40)) | {"id": np.arange(40)},
    }
    for trouble, events in troubles.items():
        keys = set()
        for structure, terms in STRUCTURES.items():
            learner = Learner(**model | {"formula": f"{response} ~ x + arm{terms}"})
            learner.learn(events)
            fits = [learner.summary(), *([] if trouble else [learner.refit("reml")])]
            keys.add(tuple(map(tuple, fits)))
            if trouble and (structure != "-regression" or trouble == "constant_response"):
                assert codes(fits[0]).count(trouble) == 1
            elif not trouble:
                assert list(map(codes, fits)) == [[], ["refit_unavailable"] * (model["kind"] != "sema")]
        assert len(keys) == 1


@each({name: (MODELS | CROSSED | DRIFTING)[name] for name in ("sema", "logistic", "poisson-crossed", "sema-drift")})
@pytest.mark.parametrize("fault", [np.linalg.LinAlgError, np.nan])
def test_a_solve_that_fails_keeps_the_last_good_parameters_and_an_adoption_changes_nothing(model, fault, monkeypatch):
    data, learner = stream(3000), Learner(**model)
    learner.learn(take(data, slice(600)))
    fit, kernel = learner.refit(), learner.engine.estimator.kernel
    before = kernel.current(learner.engine.state.params.copy())

    def fail(state, before=None):
        state.params[kernel.params.edges[4] :] = np.nan
        if fault is not np.nan:
            raise fault

    with monkeypatch.context() as patch:
        patch.setattr(kernel, "solve", fail)
        patch.setattr(kernel, "follow_up", fail)
        assert np.isfinite(learner.learn(take(data, slice(600, 700))).predicted).all()
        np.testing.assert_array_equal(kernel.current(learner.engine.state.params).beta, before.beta)
        assert learner.engine.failed_solves > 0
        assert "solve_failed" in codes(learner.summary())
        arrays = [*learner.engine.state, *kernel.changed_by_sweeps()]
        copies = [array.copy() for array in arrays]
        with pytest.raises(ModelError, match="the live ones stay"):
            learner.engine.adopt(fit)
        for array, copy in zip(arrays, copies, strict=True):
            np.testing.assert_array_equal(array, copy)
    learner.learn(take(data, slice(700, None)))
    assert "solve_failed" not in codes(learner.summary())


@each({name: model for name, model in (MODELS | WITHOUT_ID | CROSSED).items() if name.split("-")[0] in FAMILIES})
@pytest.mark.parametrize("covariates", ["x + arm", "1"])
def test_a_refit_can_be_adopted(model, covariates):
    formula = model["formula"].replace("x + arm", covariates).replace("1 + x", "1")
    levels = {name: own for name, own in model["levels"].items() if name in formula}
    data, learner = stream(400, 20), Learner(**model | {"formula": formula, "levels": levels})
    learner.learn(data)
    before = learner.predict(data).predicted
    learner.refit(adopt=True)
    assert np.median(np.abs(learner.predict(data).predicted / before - 1)) < 0.05


@pytest.mark.parametrize("terms", ["(1 | id)", "(1 | id) + (1 | g)"])
def test_intervals_follow_the_errors_of_a_fixed_population(terms):
    random, at = np.random.default_rng(0), np.arange(5000)
    data = {"id": at % 50, "g": random.integers(12, size=5000)}
    y = 12 * random.normal(size=50)[at % 50] + random.normal(size=5000) * np.where(at < 500, 0.3, 1)
    made = Learner("sema", f"y ~ {terms}").learn(data | {"y": y})
    assert ((made.lower <= y) & (y <= made.upper))[1000:].mean() > 0.91
    made = Learner("sema", f"y ~ {terms}", outliers="learn").learn(data | {"y": random.normal(size=5000) * (at >= 800)})
    assert (made.upper - made.lower)[802:].min() > 1e-3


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
