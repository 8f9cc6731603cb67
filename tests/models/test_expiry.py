"""Idle individuals are retired: their records go, and what they taught stays."""

import numpy as np
import pytest

from semastream_models import Learner, ModelError
from semastream_models.engine.sharding import spread_over_shards
from semastream_models.spec.rows import Operation
from tests.models.streams import stream, take


def visitors(events=4000):
    """Each comes for five events, a minute apart."""
    data, who = stream(events), np.arange(events) // 5
    noise = np.random.default_rng(1).normal(size=(2, events))
    return data | {"id": who, "y": 1.5 * data["x"] + 2 * noise[0, who] + noise[1]}


@pytest.mark.parametrize("options", [{}, {"half_life": "1d"}], ids=["steady", "fading"])
def test_under_churn_the_records_level_off_and_the_estimates_stay(options):
    data, model = visitors(), {"kind": "sema", "formula": "y ~ x + (1 | id)", "time": "at", **options}
    keeping, expiring = Learner(**model), Learner(**model, expire_after="10h")
    keeping.learn(data)
    expiring.learn(data)
    assert 120 <= len(expiring.engine.table) <= 151
    assert expiring.individual(0) is None
    kept, live = keeping.summary(), expiring.summary()
    assert (live["n"], live["individuals"]) == (4000, 800)
    assert live["fixed"] == pytest.approx(kept["fixed"], abs=0.02)
    assert live["phi"][0] == pytest.approx(kept["phi"][0], rel=0.05)

    spread = spread_over_shards(spread_over_shards(expiring.engine, 3), 2)
    expiring.engine.recompute_sums(0)
    for engine in (expiring.engine, spread):
        assert engine.summary()["n"] == 4000
        assert engine.summary()["fixed"] == pytest.approx(live["fixed"], rel=1e-6)


def test_how_rows_are_cut_into_batches_makes_no_difference():
    data = visitors(1500)
    whole, parts = (Learner("sema", "y ~ x + (1 | id)", time="at", expire_after="2h") for _ in range(2))
    made = [parts.learn(take(data, slice(at, at + 77))).predicted for at in range(0, 1500, 77)]
    np.testing.assert_allclose(np.concatenate(made), whole.learn(data).predicted, rtol=1e-9)


def test_a_request_to_retire_spares_whoever_has_come_back_since():
    learner = Learner("sema", "y ~ (1 | id)", expire_after=100, outliers="learn")
    ids, rows = learner.rows({"id": list("aba"), "y": [1.0, 2.0, 3.0]})
    learner.engine.apply(ids, rows._replace(timestamp=np.array([10.0, 20.0, 200.0])))
    retire = learner.engine.spec.blank_rows(2, Operation.RETIRE)
    assert not learner.engine.apply(["a", "b"], retire._replace(time=np.full(2, 100.0))).predicted.any()
    assert (learner.individual("a")["n"], learner.individual("b")) == (2, None)


def test_the_first_events_of_a_slow_stream_are_not_lost():
    learner = Learner("sema", "y ~ (1 | id)", time="at", expire_after="1h")
    learner.learn({"id": range(9), "y": [1.0, 2.0, 3.0] * 3, "at": 1.7e9 + 3000 * np.arange(9)})
    assert learner.summary()["n"] == 9


def test_a_forecast_or_a_wild_time_retires_nobody():
    data, learner = stream(2000), Learner("sema", "y ~ x + (1 | id)", time="at", expire_after="1d")
    learner.learn(data)
    learner.learn([{"id": 1, "x": 0, "at": 1.8e9, "y": None}, {"id": 2, "x": 0, "at": 4e9, "y": 10}])
    assert len(learner.engine.table) == 60


def test_a_model_without_individuals_is_refused():
    with pytest.raises(ModelError, match="expire_after needs individuals"):
        Learner("sema", "y ~ x", expire_after="1d")
