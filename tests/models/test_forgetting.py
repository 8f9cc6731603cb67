"""A forget erases for good, whatever order things come in."""

import numpy as np
import pytest

from semastream_models import Learner, ModelError
from semastream_models.engine.engine import Engine
from semastream_models.engine.sharding import route, spread_over_shards
from semastream_models.spec.columns import ObjectColumn
from semastream_models.spec.encoding import RowEncoder
from semastream_models.spec.rows import Operation, select
from tests.models.streams import fit_numbers, stream, take


class Events:
    def __init__(self, events):
        self.events, self.size = events, len(events)

    def field(self, name):
        return ObjectColumn([event.get(name) for event in self.events])


def apply(engine, *events):
    """As the service does: `at` is Kafka's timestamp."""
    forget, count = np.array(["_op" in event for event in events]), len(engine.table.sums)
    ids, rows, faults = RowEncoder(engine.spec).encode(Events(events), forget)
    assert not faults
    rows.timestamp[:] = [event.get("at", 0) for event in events]
    which, shards = route(engine.spec, ids, rows, count)
    return engine.apply(select(ids, which), rows.take(which), shards)


def forget(**fields):
    return {"_op": "forget", **fields}


@pytest.mark.parametrize("together", [True, False])
def test_an_event_from_before_a_forget_is_predicted_and_leaves_nothing(together):
    engine = Engine(Learner("sema", "y ~ age + x + (1 | id)", remember=["age"]).engine.spec, 4)
    old, trait = {"id": "a", "age": 30, "x": 1, "y": 2, "at": 10}, {"id": "a", "age": 31, "at": 11}
    events = [forget(id="a", at=20), old, trait, old | {"id": "b"}]
    made = [apply(engine, *events)] if together else [apply(engine, event) for event in events]
    assert np.concatenate([each.predicted for each in made]).tolist() == [False, True, False, True]
    assert (engine.individual("a"), engine.individual("b")["n"]) == (None, 1)
    apply(engine, old | {"at": 21})
    assert engine.individual("a")["n"] == 1


def test_a_forget_is_remembered_without_the_id_through_saving_and_resharding_until_it_is_dropped(tmp_path):
    learner, old = Learner("sema", "y ~ (1 | id)"), {"id": "somebody", "y": 2, "at": 10}
    apply(learner.engine, old, forget(id="somebody", at=20))
    learner.save(tmp_path / "model")
    assert b"somebody" not in (tmp_path / "model").read_bytes()
    engine = spread_over_shards(Learner.load(tmp_path / "model").engine, 5)
    assert apply(engine, old).rows.operation.tolist() == [Operation.ASK]
    assert engine.forgets.drop_before(0, np.inf)
    assert apply(engine, old).rows.operation.tolist() == [Operation.OBSERVE]


@pytest.mark.parametrize("terms", ["(1 | school/id)", "(1 | school:id) + (1 | school)"])
def test_the_inner_id_alone_erases_it_in_every_school_and_shard(terms):
    spec, data = Learner("sema", f"y ~ x + {terms}").engine.spec, stream(600, individuals=12)
    data["school"] = np.arange(600) % 5
    engine, others = Engine(spec, 4), Learner("sema", f"y ~ x + {terms}")
    events = [{name: data[name][row].item() for name in ("id", "school", "x", "y")} | {"at": 1} for row in range(600)]
    late = next(event for event in events if event["id"] == 1)
    apply(engine, *events[:300], forget(id=1, at=2), late, *events[300:])
    others.learn(take(data, data["id"] != 1))
    np.testing.assert_allclose(fit_numbers(engine.refit("ml")), fit_numbers(others.refit()), rtol=1e-4)
    assert RowEncoder(spec).takes_forget(Events([forget(school=1), forget(id=1)])).tolist() == [False, True]


def test_the_library_forgets_by_the_inner_id_or_by_the_whole():
    learner = Learner("sema", "y ~ (1 | school/id)")
    learner.learn({"school": list("AABB"), "id": [1, 2, 1, 2], "y": [1.0, 2.0, 3.0, 4.0]})
    learner.forget(1)
    learner.forget((2, "A"))
    assert (learner.summary()["n"], learner.individual((2, "B"))["n"]) == (1, 1)
    with pytest.raises(ModelError, match="named by a and b"):
        Learner("sema", "y ~ (1 | a:b) + (1 | a) + (1 | b)", id="a:b").forget(1)


def test_an_older_event_does_not_overwrite_a_newer_trait():
    engine = Learner("sema", "y ~ age + size + x + (1 | id)", remember=["age", "size"]).engine
    apply(engine, {"id": "a", "age": 41, "at": 20})
    old = apply(engine, {"id": "a", "age": 40, "size": 3, "x": 1, "y": 2, "at": 10})
    assert (old.rows.values[0, 0], engine.individual("a")["traits"]) == (40, {"age": 41, "size": 3})
