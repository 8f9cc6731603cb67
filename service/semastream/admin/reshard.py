"""Changing the shard count of a deployment whose workers are stopped.

1. Copy. Each model's new shards are written beside the old, under other keys. Nothing is lost by starting over.
2. Switch. The shard topic is created anew, and the copies take the old shards' place. Each step can be repeated.

Meanwhile a plan in Redis says which of the two is under way, and keeps workers and other commands out.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing

import msgspec
from confluent_kafka import TopicPartition

from semastream.admin.stored_state import Confirm, require_no_workers, with_stored_levels
from semastream.admin.transfer import stored_shard
from semastream.codec.catalogue import NOT_REBUILDABLE, CatalogueEntries
from semastream.codec.envelope import decode_envelope, encode_envelope
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.topics import TopicDescription, Topics, committed
from semastream.pipeline.recovery import resume_model
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader, shard_count
from semastream.worker.catalogue import Catalogue
from semastream.worker.changes import settings_of, with_models
from semastream_models.runtime import spread_over_shards

_KEPT_SETTINGS = ("retention.ms", "retention.bytes", "max.message.bytes")

Progress = Callable[[str], AbstractContextManager[Callable[[int], object]]]
"""Shows how many records of a model have been read."""
LastApplied = dict[int, int]
"""For each source id, the offset in the input of the last event that any shard of a model reflects."""


class _Plan(msgspec.Struct, frozen=True):
    before: int
    after: int
    topic_settings: dict[str, str]
    copies: dict[str, int]
    """The models that have state, and how many shards each will use."""
    switching: bool = False


def reshard(config: Config, confirm: Confirm, progress: Progress) -> int:
    """Give the deployment the config's shard count. Returns the count that it had."""
    topics = Topics(config)
    require_no_workers(topics)
    with closing(RedisStateStore(config, resharding=True)) as store:
        plan = decode_envelope(stored, _Plan) if (stored := store.resharding()) else None
        if plan is not None and not plan.switching:
            _end(store, plan)
            plan = None
        if plan is None:
            shard_topic = _shard_topic(config, topics)
            if shard_topic.partitions == config.state.shards:
                return shard_topic.partitions
            plan = _copy(config, topics, store, shard_topic, confirm, progress)
        if plan.after != config.state.shards:
            raise FatalError(f"the change to {plan.after} shards must be finished first: set state.shards to that")
        _switch_kafka(config, topics, plan)
        _switch_redis(store, plan)
        _end(store, plan)
    return plan.before


def _shard_topic(config: Config, topics: Topics) -> TopicDescription:
    found = topics.describe([config.shard_topic], operations=True).get(config.shard_topic)
    if found is None:
        raise FatalError(f"the topic {config.shard_topic} does not exist, so there is nothing to reshard")
    return found


def _copy_name(model: str) -> str:
    return f"{model}:resharded"


def _copy(
    config: Config,
    topics: Topics,
    store: RedisStateStore,
    shard_topic: TopicDescription,
    confirm: Confirm,
    progress: Progress,
) -> _Plan:
    if shard_topic.operations is not None and "DELETE" not in shard_topic.operations:
        raise FatalError(f"the ACLs do not allow Delete on the topic {config.shard_topic}, which is created anew")
    entries = Catalogue(config, topics).read()
    old = _as_stored(config, shard_topic.partitions, entries, store)
    applied = _require_drained(old, topics, store, entries, shard_topic.id)
    confirm(f"Go from {old.state.shards} shards to {config.state.shards}? Earlier backups will no longer fit.")

    new, settings = old.model_copy(update={"state": config.state}), topics.settings(config.shard_topic)
    kept = {key: settings[key] for key in _KEPT_SETTINGS if key in settings}
    plan = _Plan(old.state.shards, new.state.shards, kept, {name: shard_count(new, name) for name in applied})
    store.set_resharding(encode_envelope(plan))
    try:
        for name, last in applied.items():
            with progress(name) as advance:
                (reader := SnapshotReader(old, name, store)).load_all(advance)
            engine = spread_over_shards(reader.engine, plan.copies[name])
            for shard in range(plan.copies[name]):
                snapshot, fields = stored_shard(engine, shard, plan.after, offset=0)
                snapshot = msgspec.structs.replace(snapshot, last_applied_offsets=last)
                store.replace(_copy_name(name), shard, snapshot, fields)
        # A worker may have slipped in before the plan was there.
        require_no_workers(topics)
        if _require_drained(old, topics, store, entries, shard_topic.id) != applied:
            raise FatalError("a worker has run meanwhile: try again")
    except BaseException:
        _end(store, plan)
        raise
    store.set_resharding(encode_envelope(plan := msgspec.structs.replace(plan, switching=True)))
    return plan


def _as_stored(config: Config, shards: int, entries: CatalogueEntries, store: RedisStateStore) -> Config:
    """The config with the old count, and with every model that has state or gets events, removed ones too."""
    running = entries.newest.models | entries.newest.removed
    with_state = [name for name in entries.start_offsets if any(store.exists(name, at) for at in range(shards))]
    known = settings_of(config) | running
    for name in set(with_state) - known.keys():
        raise FatalError(f"{name} has state but is not in the config: add it, or run `semastream reset {name}`")
    old = config.model_copy(update={"state": config.state.model_copy(update={"shards": shards})})
    return with_stored_levels(with_models(old, {name: known[name] for name in [*running, *with_state]}), store)


def _require_drained(
    old: Config, topics: Topics, store: RedisStateStore, entries: CatalogueEntries, topic_id: str
) -> dict[str, LastApplied]:
    """The snapshots must reflect the whole shard topic, and no router may have anything to send again.

    Each shard tells duplicates by offsets of its own, which cannot be merged while any are still to come.
    """
    held, routers = topics.watermarks(old.shard_topic, range(old.state.shards)), list(_router_offsets(old, topics))
    remedy = f"Start a worker with state.shards = {old.state.shards}, let it catch up, and stop it with SIGTERM."
    applied: dict[str, LastApplied] = {}
    for name in old.models:
        last = applied[name] = {}
        shards = resume_model(SnapshotReader(old, name, store), entries, old.shard_topic, topic_id, held)
        for shard, own in shards.items():
            if own.offset < held[shard][1]:
                raise FatalError(f"shard {shard} of {name} has yet to learn events in {old.shard_topic}. {remedy}")
            last |= {source: max(at, last.get(source, at)) for source, at in own.last_applied_offsets.items()}
        if any(own.backfills or last.get(own.source_id, -1) >= offset for offset, own in routers):
            raise FatalError(f"a worker was killed, or a backfill is not finished. {remedy}")
    return applied


def _router_offsets(config: Config, topics: Topics) -> Iterable[tuple[int, OffsetMetadata]]:
    with topics.reader(config.name) as reader:
        for topic, found in topics.describe(config.kafka.input_topics).items():
            for each in committed(reader, topic, range(found.partitions)).values():
                if metadata := OffsetMetadata.decode(each.metadata or "", each.offset):
                    yield each.offset, metadata


def _switch_kafka(config: Config, topics: Topics, plan: _Plan) -> None:
    topic = config.shard_topic
    if topics.partitions().get(topic, plan.after) != plan.after:
        topics.delete(topic)
    topics.create(topic, plan.after, topics.wanted()[topic][1] | plan.topic_settings)
    topics.watermarks(topic, range(plan.after))  # which waits for the leaders
    # Kafka drops a deleted topic's offsets in its own time. One that lingered would keep predictions unpublished.
    with topics.reader(config.updater_group) as reader:
        reader.commit(offsets=[TopicPartition(topic, shard, 0) for shard in range(plan.after)], asynchronous=False)
    catalogue = Catalogue(config, topics)
    models = list(catalogue.read().start_offsets)
    moved = CatalogueEntries(
        start_offsets={name: [NOT_REBUILDABLE if name in plan.copies else 0] * plan.after for name in models},
        shard_topic_ids=dict.fromkeys(models, _shard_topic(config, topics).id),
        gaps=dict.fromkeys(models, time.time()),
    )
    catalogue.write(moved)


def _switch_redis(store: RedisStateStore, plan: _Plan) -> None:
    for name, shards in plan.copies.items():
        for shard in range(shards):
            if store.exists(_copy_name(name), shard):
                store.rename(_copy_name(name), name, shard)
            elif (snapshot := store.snapshot(name, shard)) is None or snapshot.shards != plan.after:
                _end(store, plan)
                raise FatalError(
                    f"Redis has lost the copy of shard {shard} of {name}. Delete the shard topic, put state.shards "
                    f"back to {plan.before}, and restore a backup with --accept-gap."
                )
    for name, shards in plan.copies.items():
        store.drop_shards(name, range(shards, plan.before))


def _end(store: RedisStateStore, plan: _Plan) -> None:
    for name, shards in plan.copies.items():
        store.drop_shards(_copy_name(name), range(shards))
    store.set_resharding(None)
