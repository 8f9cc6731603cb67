"""Fields that an individual sends once are remembered."""

import numpy as np
import pytest

from semastream_models import Learner
from semastream_models.spec.rows import Operation
from tests.models.streams import fit_numbers, stream

FORMULA = "y ~ log(age) + plan + x + I(x * age) + (1 | id)"
LEVELS = {"plan": ["basic", "plus"]}


def learner(formula=FORMULA, **options):
    return Learner("sema", formula, LEVELS, remember=["age", "plan"], **options)


def applied(model, *events, operation=None):
    columns = {name: [event.get(name) for event in events] for name in ("id", "age", "plan", "x", "y")}
    ids, rows = model.rows(columns)
    if operation is not None:
        rows.operation[:] = operation
    return model.engine.apply(ids, rows)


@pytest.mark.parametrize("apart", [False, True], ids=["on the first event", "in an event of their own"])
def test_traits_sent_once_give_the_fit_of_traits_on_every_event(apart):
    data, full, sparse, known = stream(600), [], [], {}
    for row, (who, x, y) in enumerate(zip(*(data[name].tolist() for name in ("id", "x", "y")), strict=True)):
        traits = {"age": 20 + who + row // 300, "plan": LEVELS["plan"][who % 2]}
        news = {name: value for name, value in traits.items() if known.get(who, {}).get(name) != value}
        known[who], event = traits, {"id": who, "x": x, "y": y}
        full.append(event | traits)
        sparse += [{"id": who, **news}, event] if apart and news else [event | news]
    expected, model = Learner("sema", FORMULA, LEVELS), learner()
    expected.learn(full)
    for start in range(0, len(sparse), 170):
        model.learn(sparse[start : start + 170])
    assert (model.summary()["n"], model.skipped) == (600, 0)
    np.testing.assert_allclose(fit_numbers(model.refit()), fit_numbers(expected.refit()), rtol=1e-5)


def test_traits_show_in_a_lookup_survive_saving_and_go_with_a_forget(tmp_path):
    model = learner()
    traits = applied(model, {"id": "a", "age": 40}, {"id": "a", "plan": "plus"})
    assert (traits.predicted.tolist(), traits.faults) == ([False, False], {})
    model.save(tmp_path / "model")
    model = Learner.load(tmp_path / "model")
    assert (model.individual("a")["n"], model.individual("a")["traits"]) == (0, {"age": 40, "plan": "plus"})
    model.forget("a")
    assert model.individual("a") is None
    assert "is missing" in applied(model, {"id": "a", "x": 1, "y": 2}).faults[0]


def test_an_event_that_lacks_a_trait_is_named_and_changes_nothing():
    model = learner()
    faults = applied(model, {"id": "a", "age": 40, "x": 1, "y": 2}).faults
    assert faults == {0: "'plan' is missing, and none is remembered for this individual"}
    assert (model.summary()["n"], model.individual("a")) == (0, None)


def test_values_for_which_a_term_is_not_defined_are_not_remembered():
    model = learner("y ~ plan + log(age - x) + (1 | id)")
    event = {"id": "a", "x": 30, "y": 2}
    made = applied(model, event | {"age": 40, "plan": "plus"}, event | {"plan": "basic", "x": 50}, event)
    assert (made.predicted.tolist(), model.individual("a")["traits"]["plan"]) == ([True, False, True], "plus")
    assert "not defined" in made.faults[1]


def test_a_default_stands_in_until_the_trait_arrives_and_is_counted():
    model, event = learner(defaults={"plan": "basic"}), {"id": "a", "age": 40, "x": 1, "y": 2}
    assert applied(model, event, event, event | {"plan": "plus"}, event).predicted.all()
    assert model.engine.defaulted == {"plan": 2}


def test_a_late_event_is_learned_with_its_own_traits_and_leaves_the_newer_ones():
    model, event = learner(), {"id": "a", "age": 40, "plan": "basic", "x": 1, "y": 2}
    applied(model, event | {"plan": "plus"})
    late = applied(model, event, operation=Operation.LATE)
    assert late.rows.values.tolist() == applied(learner(), event).rows.values.tolist()
    assert (model.individual("a")["n"], model.individual("a")["traits"]["plan"]) == (2, "plus")


def test_clearing_traits_keeps_what_was_learned():
    model, event = learner(), {"id": "a", "age": 40, "plan": "basic", "x": 1, "y": 2}
    applied(model, event)
    applied(model, event | {"y": None}, operation=Operation.CLEAR_TRAITS)
    assert (model.individual("a")["n"], model.individual("a")["traits"]) == (1, {})


def test_asking_for_a_prediction_uses_traits_and_stores_none():
    model = learner()
    model.learn(
        [{"id": who, "age": 20 + who, "plan": "plus", "x": x, "y": who + x} for who in range(9) for x in (1, 2)]
    )
    stated = model.predict([{"id": 3, "age": 23, "plan": "plus", "x": 1}, {"id": 3, "age": 80, "x": 1}]).predicted
    assert model.predict([{"id": 3, "x": 1}]).predicted[0] == stated[0] != stated[1]
