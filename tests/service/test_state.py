"""The cache and the store on real Redis, without Kafka."""

import time
from concurrent.futures import Future, wait
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semastream.codec.envelope import UnreadableError, decode_envelope, encode_envelope
from semastream.codec.records import RecordCodec
from semastream.codec.snapshots import Snapshot
from semastream.config import validate
from semastream.errors import FatalError, RetriableError
from semastream.metrics import Metrics
from semastream.pipeline.shard_progress import ShardProgress
from semastream.store.connection import check_eviction
from semastream.store.owned_model import OwnedModel
from semastream.store.redis_store import SNAPSHOT, FencedError, RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.store.snapshot_scheduler import SnapshotScheduler
from semastream_models import Learner
from semastream_models.runtime import Operation, Records
from semastream_models.simulate import mixture
from semastream_models.state.table import shards_of
from tests.chaos.faults.redis import LossyProxy
from tests.models.streams import assert_sums_agree, fit_numbers, stream, take
from tests.service.samples import LINEAR


@pytest.fixture
def own(own_redis):
    """Makes what an updater holds: some shards of one model."""

    def make(model=LINEAR, shards=range(4), cache_size=1000, interval=3600, clock=time.monotonic):
        config = validate(
            {"redis": {"url": own_redis.url}, "state": {"shards": 4, "cache_size": cache_size}, "models": {"m": model}}
        )
        store = RedisStateStore(config)
        owned = OwnedModel(config, "m", store, Metrics(), 100, clock)
        owned.claim(progress := {shard: ShardProgress(0) for shard in shards})
        commits = [Future()]
        commits[0].set_result(None)
        scheduler = SnapshotScheduler([owned], interval, lambda: commits[-1], clock)
        scheduler.save()

        def learn(data, forget=False):
            ids, rows = Learner(**model).rows(data)
            rows.operation[:] = Operation.FORGET if forget else Operation.OBSERVE
            for start in range(0, len(ids), 100):
                part = slice(start, start + 100)
                owned.engine.apply(ids[part], rows.take(part), shards_of(ids[part], 4))
                scheduler.poll()
                assert len(owned.engine.table) <= cache_size

        def stored():
            scheduler.save()
            whole = SnapshotReader(config, "m", store)
            whole.load_all(lambda _: None)
            return whole.engine

        return SimpleNamespace(
            config=config,
            store=store,
            model=owned,
            progress=progress,
            scheduler=scheduler,
            commits=commits,
            learn=learn,
            stored=stored,
        )

    return make


def assert_holds(engine, *parts):
    learner = Learner(**LINEAR)
    for data in parts:
        learner.learn(data)
    assert_sums_agree(engine, 1e-7)
    np.testing.assert_allclose(fit_numbers(engine.refit("ml")), fit_numbers(learner.refit()), rtol=1e-7)
    return learner.refit()


def test_a_small_cache_loses_nothing_and_still_sweeps(own):
    data, owner = stream(8000, individuals=800), own(cache_size=50)
    owner.learn(data)
    engine = owner.stored()
    exact, live = assert_holds(engine, data), engine.summary()
    assert all(abs(live["fixed"][term] - value) < 0.25 * exact["se"][term] for term, value in exact["fixed"].items())


def test_a_forget_deletes_the_record_and_restores_lost_digits(own):
    data, owner = stream(2000, individuals=200), own(cache_size=20)
    typo = take(data, [0]) | {"id": ["typo"], "y": [1e14]}
    owner.learn(data)
    owner.learn(typo)
    owner.scheduler.save()
    key = owner.store.key("m", shards_of(["typo"], 4)[0])
    assert owner.store.client.hexists(key, "typo")
    owner.learn(typo, forget=True)
    owner.learn(data)
    assert_holds(owner.stored(), data, data)
    assert not owner.store.client.hexists(key, "typo")


def test_a_forget_of_the_inner_id_finds_records_that_are_only_in_redis(own):
    model, data = {"kind": "sema", "formula": "y ~ x + (1 | arm/id)"}, stream(2000, individuals=100)
    owner = own(model, cache_size=20)
    owner.learn(data)
    owner.scheduler.save()
    owner.model.engine.forget("7")
    stored = owner.stored()
    assert stored.summary()["n"] == np.count_nonzero(data["id"] != 7)
    assert (stored.individual("7:a"), stored.individual("77:a") is None) == (None, False)


def test_the_idle_are_found_in_redis_and_their_records_deleted(own):
    owner = own({"kind": "sema", "formula": "y ~ x + (1 | id)", "time": "at", "expire_after": "10h"}, cache_size=50)
    data = stream(4000) | {"id": np.arange(4000) // 2}
    for start in range(0, 4000, 50):
        owner.learn(take(data, slice(start, start + 50)))
        for _ in range(4):
            ids, before = owner.model.idle()
            rows = owner.model.engine.spec.blank_rows(len(ids), Operation.RETIRE)
            owner.model.engine.apply(ids, rows._replace(time=np.full(len(ids), before)))
    stored = owner.stored()
    assert 300 <= len(stored.table) <= 425
    assert (stored.summary()["n"], stored.individual("0"), stored.individual("1999")["n"]) == (4000, None, 2)


def test_a_new_model_starts_from_the_traits_that_another_remembers(own_redis):
    old = {"formula": "y ~ age + plan + x + (1 | id)", "levels": {"plan": ["a", "b"]}, "remember": ["age", "plan"]}
    new = {"formula": "y ~ plan + x + (1 | id)", "levels": {"plan": ["b", "a"]}, "remember": ["plan"]}
    config = validate({"redis": {"url": own_redis.url}, "state": {"shards": 2}, "models": {"old": old, "new": new}})

    def start(name):
        owned = OwnedModel(config, name, RedisStateStore(config), Metrics(), 100)
        owned.claim({shard: ShardProgress(0) for shard in range(2)})
        return owned

    first = start("old")
    first.engine.apply(*Learner("sema", **old).rows([{"id": n, "age": 30, "plan": "ab"[n % 2]} for n in range(3000)]))
    first.writer.copy({0, 1})()
    second = start("new")
    made = second.engine.apply(*Learner("sema", **new).rows([{"id": n, "x": 1, "y": None} for n in range(3001)]))
    assert list(made.faults) == [3000]
    assert [second.engine.individual(who)["traits"] for who in "01"] == [{"plan": "a"}, {"plan": "b"}]
    second.writer.copy({0, 1})()


def test_an_event_of_a_bot_writes_a_chunk_of_its_record_and_a_forget_leaves_none(own):
    model = {"kind": "sema", "formula": "y ~ x + (1 | id) + (1 | item)"}
    data = stream(12_020) | {"item": np.arange(12_020) // 2}
    data["id"] = np.where(np.arange(12_020) % 2, -1, data["id"])
    first = own(model)
    first.learn(take(data, slice(12_000)))
    first.scheduler.save()
    owner, written = own(model), []
    for row in range(12_001, 12_020, 2):
        before = owner.store.client.info()["total_net_input_bytes"]
        owner.learn(take(data, [row]))
        owner.scheduler.save()
        written.append(owner.store.client.info()["total_net_input_bytes"] - before)
    key = owner.store.key("m", shards_of(["-1"], 4)[0])
    chunks = dict(owner.store.client.hscan_iter(key, b"\xff* -1"))
    assert np.median(written) < sum(map(len, chunks.values())) / 8
    assert owner.stored().individual("-1")["n"] == 6010
    assert owner.stored().refit("ml")["n"] == 12_010

    name, chunk = next(iter(chunks.items()))
    owner.store.client.hset(key, name, chunk[::-1])
    with pytest.raises(FatalError, match=r"the record of '-1' .* a chunk is wrong"):
        owner.stored()
    owner.model.engine.forget("-1")
    assert owner.stored().refit("ml")["n"] == 6000
    assert not list(owner.store.client.hscan_iter(key, b"*-1"))


def test_records_of_two_revisions_live_side_by_side(own):
    data = stream(3000, individuals=300)
    early, late = take(data, data["arm"] != "c"), take(data, np.flatnonzero(data["arm"] == "c")[:50])
    old = own(LINEAR | {"levels": {"arm": ["a", "b"]}})
    old.learn(early)
    old.scheduler.save()
    grown = own()
    grown.learn(late)
    assert_holds(grown.stored(), early, late)
    with pytest.raises(FatalError, match="levels can only be appended"):
        old.model.sync()


def test_a_former_owner_can_neither_write_nor_read(own):
    data, former = stream(), own()
    own()
    with pytest.raises(FencedError):
        former.learn(data)
    former.progress[0].advance(1)
    with pytest.raises(FencedError):
        former.scheduler.save()


def test_a_write_that_arrives_twice_counts_once(own):
    owner = own()
    token, snapshot = owner.store.snapshots("m", 1)[0]
    for _ in range(2):
        owner.store.write("m", 0, (token, b"next"), snapshot, {"a": b"1"}.items)
    owner.store.write("m", 0, (b"next", b"last"), snapshot, {"a": b"2"}.items)
    with pytest.raises(FencedError):
        owner.store.write("m", 0, (token, b"next"), snapshot, {"a": b"1"}.items)
    assert owner.store.client.hget(owner.store.key("m", 0), "a") == b"2"


def test_a_write_whose_reply_is_lost_counts_once(own, own_redis):
    token, snapshot = own().store.snapshots("m", 1)[0]
    with LossyProxy(own_redis.port) as proxy:
        store = RedisStateStore(validate({"redis": {"url": proxy.url}, "models": {"m": LINEAR}}))
        proxy.armed.set()
        store.write("m", 0, (token, b"next"), snapshot, {"a": b"1"}.items)
        assert not proxy.armed.is_set()
        assert store.read("m", {0: ["a"]}) == {0: (b"next", [b"1"])}


def test_a_new_owner_that_comes_during_a_write_stops_all_of_it(own):
    former = own()
    token, snapshot = former.store.snapshots("m", 1)[0]

    def records():
        yield from ((f"early {at}", b"1") for at in range(2000))
        own()
        yield "late", b"1"

    with pytest.raises(FencedError):
        former.store.write("m", 0, (token, b"next"), snapshot, records)
    assert former.store.scan("m", 0, 0, 10_000) == (0, {})


@pytest.mark.parametrize("succeeds", [True, False])
def test_a_snapshot_waits_for_the_commit_that_it_reflects(own, succeeds):
    owner = own()
    owner.commits.append(Future())
    owner.learn(stream(100, individuals=10))  # the first events start a snapshot at once
    assert not wait([owner.scheduler._write], timeout=0.3).done
    if succeeds:
        owner.commits[-1].set_result(None)
        assert owner.stored().table.sums[:, 0].sum() == 100
    else:
        owner.commits[-1].set_exception(RetriableError("aborted"))
        with pytest.raises(RetriableError, match="aborted"):
            owner.scheduler.save()
        assert not own().model.seen


def test_the_shards_are_written_in_turn_and_each_within_the_interval(own):
    now = 100.0
    owner, written = own(interval=4, clock=lambda: now), []
    for progress in owner.progress.values():
        progress.advance(7)
    assert owner.scheduler.unsaved_since() == 100
    for now in (100.5, 101.1, 101.2, 103.1, 104.1):  # noqa: B007 - the clock reads it
        owner.scheduler.poll()
        owner.scheduler._await_write()
        offsets = [each.snapshot.offset for each in owner.store.snapshots("m", 4)]
        written.append((offsets.count(7), owner.scheduler.unsaved_since()))
    assert written == [(0, 100), (1, 100), (1, 100), (3, 100), (4, None)]


def test_workers_that_began_apart_come_to_agree_on_origin_classes_and_labels(own):
    scenario = mixture(individuals=2000, seed=1)
    owners = [own(scenario.model, shards, cache_size=5000) for shards in ([0, 1], [2], [3])]
    for _ in range(15):
        data = scenario.draw(3000)
        for owner in owners:
            owner.learn(take(data, np.isin(shards_of(data["visitor"].tolist(), 4), list(owner.progress))))
        for step in (lambda owner: owner.scheduler.save(), lambda owner: owner.model.sync()):
            list(map(step, owners))
    bests = [owner.model.engine.summary()["best"] for owner in owners]
    assert bests[0]["coefficients"] == bests[1]["coefficients"] == bests[2]["coefficients"]
    assert sorted(bests[0]["weights"]) == pytest.approx([0.3, 0.7], abs=0.03)


@pytest.mark.parametrize(
    ("field", "damage", "message"),
    [
        (b"7", lambda stored: stored[:-9] + b"\x55" + stored[-8:], "the record of '7' in the Redis key .* is corrupt"),
        (b"7", lambda stored: stored[:-8], "the record of '7' .* wrong length"),
        (b"7", lambda stored: b"\x09" + stored[1:], "has format 9, and this release reads up to 3"),
        (SNAPSHOT, lambda stored: stored[:-1], "the snapshot of m .* is corrupt"),
        (SNAPSHOT, lambda stored: b"\x04" + stored[1:], "has format 4"),
    ],
)
def test_damaged_state_is_refused_by_name(own, field, damage, message):
    owner = own()
    owner.learn(stream())
    owner.scheduler.save()
    key = owner.store.key("m", shards_of(["7"], 4)[0])
    owner.store.client.hset(key, field, damage(owner.store.client.hget(key, field)))
    with pytest.raises(FatalError, match=f"(?s){message}.*semastream restore"):
        own().learn(stream())


def test_an_evicting_policy_is_refused_and_a_forbidden_config_is_warned_of(own_redis, caplog):
    own_redis.client.config_set("maxmemory-policy", "allkeys-lru")
    with pytest.raises(FatalError, match="allkeys-lru, which deletes state"):
        check_eviction(own_redis.client)
    own_redis.client.execute_command("ACL", "SETUSER", "default", "-config")
    check_eviction(own_redis.client)
    assert "forbids CONFIG" in caplog.text


def test_a_reader_follows_what_is_written_until_the_state_is_dropped(own):
    owner, data = own(), stream()
    owner.learn(data)
    reader = SnapshotReader(owner.config, "m", owner.store)
    owner.learn(data)
    whole = owner.stored()
    reader.load(["7"])
    assert reader.refresh()
    reader.load(["7"])
    assert (reader.engine.summary(), reader.engine.individual("7")) == (whole.summary(), whole.individual("7"))
    owner.store.drop("m")
    assert not reader.refresh()


CODEC = RecordCodec(Learner(**LINEAR).engine.spec)
RECORD = np.random.default_rng(0).normal(size=(1, Learner(**LINEAR).engine.table.layouts.record.size))
damages = st.tuples(st.integers(0, 400), st.integers(0, 4), st.binary(max_size=4))


@settings(max_examples=500)
@given(damages)
def test_the_readers_take_only_what_was_written(damage):
    at, cut, inserted = damage
    snapshot = Snapshot(CODEC.schema, [[3]], 4, 7, None, b"x" * 300, b"", 0.0, 0.0, {5: 9})
    readers = {
        CODEC.encode(Records(RECORD, {0: {"held": b"some bytes"}}), [[3]])[0]: lambda stored: CODEC.decode(
            [stored], [[3]]
        ).numbers.tolist(),
        encode_envelope(snapshot): lambda stored: decode_envelope(stored, Snapshot),
    }
    for (whole, read), expected in zip(readers.items(), (RECORD.tolist(), snapshot), strict=True):
        assert read(whole) == expected
        if (damaged := whole[:at] + inserted + whole[at + cut :]) != whole:
            with pytest.raises(UnreadableError):
                read(damaged)
