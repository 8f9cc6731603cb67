"""Reading, restoring and resetting the models' state from outside a worker."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import msgspec

from semastream.admin.backup import check_backup, restore_backup, written_at
from semastream.codec.catalogue import NOT_REBUILDABLE, CatalogueEntries, SpecVersion
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.topics import TopicDescription, Topics
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import shard_count
from semastream.worker.catalogue import Catalogue
from semastream.worker.changes import keep_levels, settings_of, with_models
from semastream.worker.proposal import require_shard_count

_FOLLOWED_WITHIN = 3.0
"""Seconds in which running workers let go of a model that has left the catalogue."""

Confirm = Callable[[str], object]
"""Asks a question, and raises unless the answer is yes."""


def with_stored_levels(config: Config, store: RedisStateStore) -> Config:
    """The config with any levels that a later one has appended, so that an earlier config can read the state."""
    models = settings_of(config)
    for name in models:
        for _, snapshot in store.snapshots(name, shard_count(config, name)):
            models[name] = keep_levels(models[name], snapshot.schema.levels if snapshot else {})
    return config if models == settings_of(config) else with_models(config, models)


def restore(config: Config, path: Path, confirm: Confirm, *, accept_gap: bool) -> tuple[int, list[str]]:
    """Replace the state of the backup's models. Returns the number of records, and the models."""
    offsets = check_backup(config, path)
    topics, shard_topic = _internal_topics(config)
    require_no_workers(topics)
    catalogue, shards = Catalogue(config, topics), range(config.state.shards)
    entries, held = catalogue.read(), topics.watermarks(config.shard_topic, shards)
    # A shard topic that has never been read belongs to a new Kafka cluster, in which the backup is the start.
    unread = not topics.group_offsets(config.updater_group, config.shard_topic, shards)
    additions, moments = _move_to(shard_topic, list(offsets), entries), written_at(path) if entries.gaps else {}
    for model, own in offsets.items():
        recreated = model in additions.gaps or moments.get(model, 0.0) < entries.gaps.get(model, 0.0)
        starts = additions.start_offsets[model] = list(entries.start_offsets.get(model, [0] * len(shards)))
        for shard in range(shard_count(config, model)):
            offset, (low, high) = own.get(shard, starts[shard]), held[shard]
            if recreated or not low <= offset <= high:
                if not (accept_gap or (unread and offset > high and not recreated)):
                    raise FatalError(_gap(model, shard, offset, held, recreated=recreated))
                starts[shard], own[shard] = NOT_REBUILDABLE if shard in own else low, low
    with closing(RedisStateStore(config)) as store:
        if any(store.exists(model, shard) for model in offsets for shard in shards):
            confirm(f"Replace the stored state of {', '.join(offsets)}?")
        count = restore_backup(store, path, offsets)
    catalogue.write(additions)
    return count, list(offsets)


def _move_to(shard_topic: TopicDescription, models: Sequence[str], entries: CatalogueEntries) -> CatalogueEntries:
    """The entries which say that these models' offsets count in the shard topic as it is now."""
    gaps = {model: time.time() for model in models if entries.counts_elsewhere(model, shard_topic.id)}
    return CatalogueEntries(shard_topic_ids=dict.fromkeys(models, shard_topic.id), gaps=gaps)


def _gap(model: str, shard: int, offset: int, held: Mapping[int, tuple[int, int]], *, recreated: bool) -> str:
    low, high = held[shard]
    now = "has been deleted and created again" if recreated else f"holds only offsets {low} to {high}"
    return (
        f"the backup has shard {shard} of {model} at offset {offset}, and the shard topic {now}. "
        "Add --accept-gap to go on without the events in between."
    )


def reset(config: Config, model: str, confirm: Confirm) -> None:
    if model not in (known := {*config.models, *Catalogue(config, Topics(config)).read().start_offsets}):
        raise FatalError(f"there is no model {model!r}: there are {', '.join(sorted(known))}")
    restart_model(config, model, confirm=confirm)


def restart_model(config: Config, model: str, *, rebuildable: bool = True, confirm: Confirm = bool) -> list[int]:
    """Drop a model's state, disown its events so far, and take it out of the catalogue. Returns the shards' ends.

    Workers may run if the model gets no events. If its next state will not come from the shard topic alone, it is not
    `rebuildable`.
    """
    topics, shard_topic = _internal_topics(config)
    catalogue = Catalogue(config, topics)
    current = catalogue.read().newest
    if model in current.models or not current.number:
        require_no_workers(topics, f", or first take {model} out of their config" if current.number else "")
    with closing(RedisStateStore(config)) as store:
        confirm(f"Drop all that {model} has learned?")
        ends = [high for _, high in topics.watermarks(config.shard_topic, range(config.state.shards)).values()]
        starts = ends if rebuildable else [NOT_REBUILDABLE] * len(ends)
        additions = _move_to(shard_topic, [model], catalogue.entries)
        additions.start_offsets[model] = starts
        if model in current.models | current.removed:
            additions.versions[current.number + 1] = _without_model(current, model)
        if not catalogue.write(additions):
            raise FatalError("a worker has changed the models meanwhile: try again")
        if additions.versions and topics.running_workers():
            time.sleep(_FOLLOWED_WITHIN)
        store.drop(model)
    return ends


def _without_model(version: SpecVersion, model: str) -> SpecVersion:
    """The next version. If the last config had the model, the first worker to start with it appends it again."""
    digest = "" if model in version.models else version.config_digest
    tables = {
        key: {name: value for name, value in getattr(version, key).items() if name != model}
        for key in ("models", "removed", "backfills")
    }
    return msgspec.structs.replace(version, number=version.number + 1, config_digest=digest, **tables)


def _internal_topics(config: Config) -> tuple[Topics, TopicDescription]:
    """Create the two internal topics if they are missing, and describe the shard topic."""
    topics = Topics(config)
    for name, (partitions, settings) in topics.wanted().items():
        if name in (config.shard_topic, config.models_topic) and not topics.describe([name]):
            topics.create(name, partitions, settings)
    shard_topic = topics.describe([config.shard_topic])[config.shard_topic]
    require_shard_count(config, shard_topic.partitions)
    return topics, shard_topic


def require_no_workers(topics: Topics, alternative: str = "") -> None:
    if count := topics.running_workers():
        raise FatalError(
            f"{count} of the workers are running: stop them first{alternative}. "
            "One that was killed counts for twenty seconds more."
        )
