"""The logic of the router and the updater, without servers."""

import json
from collections import Counter

import numpy as np
import pytest
from confluent_kafka import KafkaError
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.offset_metadata import OffsetMetadata
from semastream.config import validate
from semastream.errors import FatalError, RetriableError
from semastream.kafka.clients import BrokerError
from semastream.kafka.topic_limits import TopicLimits
from semastream.kafka.topic_watch import TopicWatch
from semastream.metrics import Metrics
from semastream.pipeline.backfill import Throttle
from semastream.pipeline.stalls import StallMonitor
from semastream_models.runtime import Engine
from semastream_models.spec.values import to_time
from tests.service.in_memory import EPOCH, Broker, Pipeline
from tests.service.samples import EVENT, assert_each_once, events

MODEL = {"kind": "sema", "formula": "y ~ x + (1 | id)"}
SENT = events(8, individuals=5)


def started(models=None):
    pipeline = Pipeline(models or {"m": MODEL})
    pipeline.drain(1)
    return pipeline


def offsets(predictions, partition=0):
    return sorted(each["source"]["offset"] for each in predictions if each["source"]["partition"] == partition)


def test_the_router_waits_for_its_updater():
    pipeline = Pipeline({"m": MODEL})
    pipeline.produce(SENT)
    pipeline.router.step()
    assert pipeline.metric("events_total") == 0
    pipeline.drain()
    assert_each_once(pipeline.predictions(), SENT, "m")


def test_a_router_that_crashes_before_its_commit_sends_again_and_the_shards_drop_the_duplicates():
    pipeline = started()
    pipeline.produce(SENT)
    pipeline.router.step()
    pipeline.router.crash()
    pipeline.drain()
    assert pipeline.metric("events_total") == 2 * len(SENT)
    assert_each_once(pipeline.predictions(), SENT, "m")


def test_a_dead_letter_is_committed_with_its_offset():
    pipeline = started()
    pipeline.produce([EVENT, b"broken"])
    pipeline.router.step()
    pipeline.router.crash()
    pipeline.drain()
    assert [value for value, _ in pipeline.dead_letters()] == [b"broken"]
    assert list(pipeline.redis.rejections.values()) == [1]


def test_valid_events_do_not_wait_for_a_dead_letter():
    pipeline = started()
    pipeline.produce([b"broken", *SENT])
    pipeline.router.step()
    pipeline.updater.step()
    assert (len(pipeline.predictions()), pipeline.dead_letters()) == (len(SENT), [])
    pipeline.router.step()
    assert len(pipeline.dead_letters()) == pipeline.metric("rejected_total", reason="invalid_json") == 1


@pytest.mark.parametrize("invalid", [[b"broken"] * 300, [b"x" * 600_000] * 2], ids=["many", "large"])
def test_the_dead_letters_that_wait_are_bounded(invalid):
    pipeline = started()
    pipeline.produce([*invalid, EVENT])
    pipeline.router.step()
    assert len(pipeline.dead_letters()) == len(invalid)


def test_an_event_that_only_a_crashed_router_rejected_is_not_taken_for_a_duplicate():
    pipeline = started()
    pipeline.produce([b"broken", EVENT])
    pipeline.router.step()
    pipeline.updater.step()
    pipeline.updater.end(cleanly=True)
    pipeline.router.crash()
    pipeline.updater.crash()
    # To the next router the first event is valid, as under a mended config.
    pipeline.topics.logs[pipeline.config.kafka.input_topic, 0].clear()
    pipeline.produce([EVENT, EVENT])
    pipeline.drain()
    assert (offsets(pipeline.predictions()), pipeline.dead_letters()) == ([0, 1], [])


def test_the_count_of_dead_letters_outlives_the_offsets():
    pipeline = started()
    pipeline.produce([b"broken"])
    pipeline.drain()
    pipeline.set_offset(1)
    pipeline.router.crash()
    pipeline.produce([b"broken"])
    pipeline.drain()
    assert list(pipeline.redis.rejections.values()) == [2]


def test_an_updater_that_crashes_before_its_snapshot_replays_without_publishing():
    pipeline = started()
    pipeline.produce(SENT)
    pipeline.drain()
    pipeline.redis.headers.clear()
    pipeline.redis.fields.clear()
    pipeline.updater.crash()
    pipeline.produce(SENT)
    pipeline.drain()
    assert_each_once(pipeline.predictions(), SENT + SENT, "m")


def test_a_snapshot_follows_within_the_interval():
    pipeline = started()
    for sent in (SENT, [EVENT]):
        pipeline.produce(sent)
        pipeline.drain()
    pipeline.seconds += 1.5
    assert pipeline.metric("snapshot_age_seconds") == 1.5
    pipeline.seconds += 1
    pipeline.updater.step()
    pipeline.updater.end(cleanly=False)
    marks = [header.snapshot.last_applied_offsets for header in pipeline.redis.headers.values()]
    assert max(offset for own in marks for offset in own.values()) == len(SENT)


def test_a_stopping_updater_finishes_what_was_routed_and_no_more():
    pipeline = started()
    for finished in (False, True):
        pipeline.produce(SENT)
        pipeline.router.step()
        assert pipeline.updater.stage.has_finished() == finished
        pipeline.updater.step()


def test_an_offset_that_was_committed_for_a_deleted_topic_is_not_used():
    pipeline = started()
    pipeline.produce(SENT)
    pipeline.set_offset(5, OffsetMetadata(topic_id="deleted").encode(5))
    pipeline.router.crash()
    pipeline.drain()
    assert_each_once(pipeline.predictions(), SENT, "m")


def test_a_partition_that_has_switched_waits_for_its_version():
    pipeline = started()
    pipeline.change({"m": MODEL, "new": MODEL}, load=False)
    pipeline.set_offset(0, OffsetMetadata(version=2).encode(0))
    pipeline.router.crash()
    pipeline.produce(SENT)
    pipeline.drain()
    assert pipeline.predictions() == []
    pipeline.load()
    pipeline.drain()
    assert_each_once(pipeline.predictions("new"), SENT, "new")


def test_an_updater_waits_for_the_version_that_a_packet_names():
    pipeline = started()
    behind = pipeline.catalogue.loaded
    pipeline.change({"m": MODEL, "new": MODEL})
    pipeline.produce(SENT)
    pipeline.router.step()
    pipeline.catalogue.loaded = behind
    pipeline.drain()
    assert pipeline.predictions() == []
    pipeline.load()
    pipeline.drain()
    for name in ("m", "new"):
        assert_each_once(pipeline.predictions(name), SENT, name)


@pytest.mark.parametrize("applied", [False, True])
def test_what_a_crashed_router_had_sent_is_sent_again_under_its_version(applied):
    pipeline = started({"m": MODEL | {"when": {"arm": "b"}}})
    pipeline.produce([EVENT] * 3)
    pipeline.router.step(2)
    pipeline.router.crash()
    if applied:
        pipeline.updater.step()
    pipeline.change({"m": MODEL | {"when": {"arm": "a"}}})
    pipeline.drain()
    assert offsets(pipeline.predictions()) == [0, 1]
    assert [about["source.offset"] for _, about in pipeline.dead_letters()] == ["2"]


STEPS = st.sampled_from(["produce"] * 2 + ["route", "update"] * 3 + ["tick", "router crashes", "updater crashes"])


@pytest.mark.thorough
@settings(max_examples=15)
@given(st.lists(STEPS, max_size=15), st.lists(STEPS, max_size=25), st.booleans())
def test_whatever_crashes_around_a_change_each_model_has_one_cut(before, after, backfill):
    pipeline, sent = started({"m": MODEL, "old": MODEL}), []

    def produce(count=4):
        for event in events(len(sent) + count, individuals=6)[-count:]:
            pipeline.produce([event], partition=len(sent) % 2)
            sent.append(event)

    actions = {
        "produce": produce,
        "route": lambda: pipeline.router.step(3),
        "update": lambda: pipeline.updater.step(2),
        "tick": lambda: setattr(pipeline, "seconds", pipeline.seconds + 1),
        "router crashes": pipeline.router.crash,
        "updater crashes": pipeline.updater.crash,
        "change": lambda: pipeline.change({"m": MODEL, "new": MODEL | {"backfill": backfill}}),
    }
    for step in ["produce", *before, "change", *after]:
        actions[step]()
    pipeline.drain(rounds=3 + len(sent) // 6)
    produce(12)
    pipeline.drain()

    assert_each_once(pipeline.predictions(), sent, "m")
    for partition in (0, 1):
        everything, old, new = (offsets(pipeline.predictions(name), partition) for name in ("m", "old", "new"))
        assert (old, new) == (everything[: len(old)], everything[-len(new) :])
        assert len(old) + len(new) <= len(everything) if backfill else old + new == everything
    if backfill:
        learned = {each["id"]: each["n"] for each in sorted(pipeline.predictions("new"), key=lambda each: each["n"])}
        assert learned.items() <= Counter(str(event["id"]) for event in sent).items()


@pytest.mark.parametrize("waits", [(0.01, 0.01, 0.01, 0.08), (0.3, 0.3, 0.3, 2.4)], ids=["near brokers", "far brokers"])
def test_a_backfill_gains_in_slices_that_wait_for_the_updaters_and_shrink_when_they_are_slow(waits):
    pipeline = started()
    throttle, slices = Throttle(pipeline.config, pipeline.topics, pipeline.clock), []
    for seconds in waits:
        throttle.spend(throttle.allowance())
        pipeline.produce([EVENT])
        pipeline.router.step()
        assert throttle.allowance() == 0
        pipeline.seconds += seconds
        pipeline.updater.step()
        slices.append(throttle.allowance())
    assert slices == pytest.approx([1024, 2048, 4096, 1024], abs=1)


def test_an_event_whose_trait_is_unknown_is_dead_lettered_once_and_a_trait_alone_gets_no_prediction():
    pipeline = started({"m": {"formula": "y ~ x + z + (1 | id)", "remember": ["x"]}})
    bare = {"id": "p1", "y": 2.0, "z": 0.0}
    pipeline.produce([bare, {"id": "p1", "x": 1.0}, bare])
    for _ in range(2):
        pipeline.drain()
        pipeline.updater.crash()
    ((value, about),) = pipeline.dead_letters()
    assert (json.loads(value), about["reason"], about["source.offset"]) == (bare, "missing_field", "0")
    assert offsets(pipeline.predictions()) == [2]


def test_a_held_event_is_counted_by_its_reason():
    pipeline = started()
    pipeline.produce([*events(300, individuals=10), EVENT | {"y": 1e9}])
    pipeline.drain()
    assert pipeline.metric("held_total", model="m", reason="response") == 1


def test_a_prediction_that_cannot_fit_is_dead_lettered_once_with_the_events_own_bytes():
    pipeline, large = started(), EVENT | {"id": "p" * 250}
    pipeline.produce([EVENT, large])
    for _ in range(2):
        pipeline.updater.stage.outputs[0].update({"max.message.bytes": "800"})
        pipeline.drain()
        pipeline.updater.crash()
    assert [(json.loads(value), about["model"]) for value, about in pipeline.dead_letters()] == [(large, "m")]
    assert len(pipeline.predictions()) == 1


@given(
    st.integers(0, 2**60 - 1),
    st.integers(0, 2**62),
    st.dictionaries(st.sampled_from(["a", "b.c-d"]), st.integers(0, 9)),
)
def test_offset_metadata_is_read_back_only_at_its_own_offset(source_id, offset, backfills):
    metadata = OffsetMetadata(source_id, 3, "a+b/c", 2, backfills)
    assert OffsetMetadata.decode(metadata.encode(offset), offset) == metadata
    assert OffsetMetadata.decode(metadata.encode(offset), offset + 1) is None


def test_the_first_releases_offset_metadata_keeps_its_bytes():
    assert OffsetMetadata.decode("stream 1f at 7, 2 rejected", 7) == OffsetMetadata(31, 2)
    assert OffsetMetadata(31, 2).encode(7) == "stream 1f at 7, 2 rejected"


def test_a_topic_is_confirmed_by_its_id_a_few_times_a_second():
    broker, now = Broker(), [0.0]
    watch = TopicWatch(validate({"models": {"m": MODEL}}), broker, ["events"], lambda: now[0])
    broker.topic_id = "second"
    watch.confirm()
    now[0] = 0.25
    with pytest.raises(RetriableError, match="events was deleted and created again"):
        watch.confirm()


@pytest.mark.parametrize("code", [KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD])
def test_a_refusal_is_never_retried_without_end(code):
    kafka = validate({"models": {"m": MODEL}}).kafka
    refused, other = TopicLimits(kafka, "out"), TopicLimits(kafka, "out.rejected")
    fault = BrokerError("ProduceRequest for out [0] with 1 message(s) failed", KafkaError(code))
    with pytest.raises(FatalError, match="the topic out refuses"):  # noqa: PT012
        for _ in range(20):
            other.learn_from(fault)
            refused.learn_from(fault)
            refused.update({})
    assert (other.needs_key, other.message_bytes) == (False, TopicLimits(kafka, "any").message_bytes)


def test_a_stall_is_work_that_waits_while_no_offset_is_committed():
    metrics, now = Metrics(), [1.0]
    monitor = StallMonitor("updater", metrics, lambda: now[0])
    for moving in range(3):
        now[0] += 10
        monitor.update({0: (0, 9), 1: (0, 9), 2: (0, 9), 3: (4, 4)}, {0: 5, 1: moving, 2: 9})
    stalled = {each.labels["partition"]: each.value for each in metrics.stalled.collect()[0].samples}
    assert stalled == {"0": 20, "1": 0, "all": 0}
    assert (monitor.lag(None), monitor.lag([0])) == (11, 4)


def break_model(monkeypatch, kind, method="apply"):
    """Make every engine of one kind fail, once it has changed its state."""
    working = getattr(Engine, method)

    def failing(engine, *arguments):
        result = working(engine, *arguments)
        if engine.spec.kind == kind:
            raise np.linalg.LinAlgError("singular")
        return result

    monkeypatch.setattr(Engine, method, failing)


@pytest.mark.parametrize("method", ["apply", "deferred_summary"])
def test_a_model_that_fails_is_set_aside_by_name_and_catches_up_once_mended(method, monkeypatch, caplog):
    pipeline = started({"m": MODEL, "rate": {"kind": "shrinkage", "formula": "yes ~ (1 | id)"}})
    pipeline.produce(SENT)
    pipeline.wait(3)
    break_model(monkeypatch, "shrinkage", method)
    pipeline.wait(2)
    for _ in range(2):
        pipeline.produce(SENT)
        pipeline.wait(5)
        assert [pipeline.metric("model_set_aside", model=name) for name in ("m", "rate")] == [0, 1]
        pipeline.updater.crash()
    assert "the model rate failed in" in caplog.text
    assert_each_once(pipeline.predictions(), 3 * SENT, "m")
    assert_each_once(pipeline.predictions("rate"), SENT, "rate")

    monkeypatch.undo()
    for _ in range(3):
        pipeline.updater.step(2)
        pipeline.updater.crash()
    pipeline.produce(SENT)
    pipeline.wait(3)
    for name in ("m", "rate"):
        assert_each_once(pipeline.predictions(name), 4 * SENT, name)
        assert pipeline.metric("model_set_aside", model=name) == 0


def test_an_event_that_two_models_refuse_for_a_missing_trait_gets_one_letter():
    model = {"formula": "y ~ x + z + (1 | id)", "remember": ["x"]}
    pipeline = started({"m": model, "n": model})
    pipeline.produce([{"id": "p1", "y": 2.0, "z": 0.0}])
    pipeline.drain()
    assert [about["model"] for _, about in pipeline.dead_letters()] == ["m,n"]


def test_a_dead_letter_counts_only_against_the_models_that_lost_its_event():
    pipeline = started({"m": MODEL, "other": {"formula": "y ~ z + (1 | id)", "remember": ["z"]}})
    pipeline.produce([EVENT, EVENT | {"z": "bad"}, b"broken"])
    pipeline.wait(5)
    assert pipeline.redis.refusals == {"m": 1, "other": 3}


def test_a_forget_reaches_a_model_that_is_out_of_the_config():
    pipeline = started({"m": MODEL, "away": MODEL})
    for models, event in (({"m": MODEL}, EVENT), ({"m": MODEL, "away": MODEL}, {"_op": "forget", "id": "p1"})):
        pipeline.produce([event])
        pipeline.wait(2)
        pipeline.change(models)
        pipeline.wait(2)
    pipeline.produce([EVENT])
    pipeline.wait(2)
    assert [each["n"] for each in pipeline.predictions("away")] == [1, 1]


@pytest.mark.parametrize("forget_in", [0, 1])
def test_a_backfill_does_not_bring_back_someone_who_was_forgotten_in_another_partition(forget_in):
    pipeline = started()
    pipeline.produce([EVENT] * 7, partition=1 - forget_in)
    pipeline.wait(2)
    pipeline.produce([{"_op": "forget", "id": "p1"}], partition=forget_in)
    pipeline.wait(2)
    pipeline.change({"m": MODEL, "new": MODEL | {"backfill": True}})
    pipeline.wait(8)
    pipeline.produce([EVENT], partition=1 - forget_in)
    pipeline.wait(2)
    assert [each["n"] for each in pipeline.predictions("new")] == [1]


def test_no_event_happens_after_its_message_but_a_forecast_may():
    pipeline = started({"m": MODEL | {"time": "at", "half_life": "1d", "fields": ["time"]}})
    pipeline.produce([EVENT | {"at": EPOCH + 30}, EVENT | {"at": EPOCH + 1e6}, EVENT | {"at": EPOCH + 1e6, "y": None}])
    pipeline.drain()
    assert [to_time(each["time"]) - EPOCH for each in pipeline.predictions()] == [30, 1, 1e6]
    assert pipeline.metric("substituted_total", model="m", field="at", setting="timestamp") == 1


def test_the_idle_are_retired_by_way_of_the_shard_topic_so_that_a_replay_retires_them_too():
    pipeline, sent = started({"m": MODEL | {"expire_after": "1h"}}), events(300, individuals=10)
    pipeline.produce(sent)
    pipeline.wait(4)
    pipeline.seconds += 7200
    pipeline.produce([EVENT | {"id": "regular"}])
    for wiped in (False, True):
        pipeline.wait(8)
        assert [key for own in pipeline.redis.fields.values() for key in own if isinstance(key, str)] == ["regular"]
        assert pipeline.updater.stage.summaries["m"][1]()["n"] == len(sent) + 1
        assert pipeline.metric("retired_total", model="m") == len({event["id"] for event in sent})
        if not wiped:
            pipeline.redis.headers.clear()
            pipeline.redis.fields.clear()
            pipeline.updater.crash()
