"""What a config would add to the catalogue, tried against the stored state. This only reads."""

from dataclasses import dataclass

from semastream.codec.catalogue import CatalogueEntries, SpecVersion
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka.topics import Topics
from semastream.pipeline.recovery import resume_model
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.worker.catalogue import Catalogue
from semastream.worker.changes import config_digest, describe_changes, next_version, require_compatible, with_models


@dataclass
class Proposal:
    current: SpecVersion
    version: SpecVersion
    """The current one again, if the config is the one that brought it."""
    additions: CatalogueEntries
    stored: dict[str, SnapshotReader]
    goes_back: bool
    """Whether the config brought an earlier version."""
    history_lost: bool
    """Whether the catalogue is empty, although events have been routed."""

    @property
    def changes(self) -> list[str]:
        return list(describe_changes(self.current, self.version))

    @property
    def has_learned(self) -> bool:
        return any(
            snapshot and snapshot.offset and (snapshot.seen or snapshot.last_applied_offsets)
            for model in self.stored.values()
            for _, snapshot in model.headers
        )


def propose(config: Config, topics: Topics, catalogue: Catalogue, store: RedisStateStore) -> Proposal:
    """Raises FatalError if a model does not fit its stored state, or that state cannot be recovered."""
    # The ends are read first. So whichever worker's start offsets stand, they lie before the model's first event.
    topic_id, held = _shard_topic(config, topics)
    entries, digest = catalogue.read(), config_digest(config)
    current = version = entries.newest
    if digest != current.config_digest:
        version = next_version(current, config, [name for name in config.models if _has_state(config, name, store)])
        _require_no_conflict(current, version, topics)
    stored = {name: SnapshotReader(with_models(config, version.models), name, store) for name in version.models}
    require_shard_count(config, len(held))

    additions = CatalogueEntries(versions={} if version is current else {version.number: version})
    ends = [high for _, high in held.values()]
    saved = {name for name, model in stored.items() if any(snapshot for _, snapshot in model.headers)}
    history_lost = not entries.start_offsets and any(ends)
    for name in version.models:
        # Without a version, the catalogue is the first release's, which knew a model by its start offsets alone.
        known = name in current.models or name in current.removed or name in saved or not current.number
        if not (known and name in entries.start_offsets):
            # A model whose start is forgotten is taken to have been there all along, so that no rebuild is partial.
            forgotten = name in saved or not (saved or current.number)
            additions.start_offsets[name] = [0] * len(ends) if forgotten else ends
        if not (known and entries.shard_topic_ids.get(name)) and topic_id:
            additions.shard_topic_ids[name] = topic_id

    after = CatalogueEntries(
        entries.start_offsets | additions.start_offsets, entries.shard_topic_ids | additions.shard_topic_ids
    )
    # Running workers have moved on meanwhile, so the watermarks must be newer than the snapshots.
    topic_id, held = _shard_topic(config, topics)
    for model in stored.values():
        resume_model(model, after, config.shard_topic, topic_id, held)
    goes_back = version is not current and any(each.config_digest == digest for each in entries.versions.values())
    return Proposal(current, version, additions, stored, goes_back, history_lost)


def _shard_topic(config: Config, topics: Topics) -> tuple[str, dict[int, tuple[int, int]]]:
    """Its id, and each shard's watermarks. One that is yet to be created is empty."""
    for name, found in topics.describe([config.shard_topic]).items():
        return found.id, topics.watermarks(name, range(found.partitions))
    return "to be created", dict.fromkeys(range(config.state.shards), (0, 0))


def _has_state(config: Config, name: str, store: RedisStateStore) -> bool:
    return any(store.exists(name, shard) for shard in range(config.state.shards))


def _require_no_conflict(current: SpecVersion, version: SpecVersion, topics: Topics) -> None:
    """With the workers stopped the stored state decides, so a model that has learned nothing can be mended freely."""
    try:
        require_compatible(current, version)
    except FatalError:
        if topics.running_workers():
            raise


def require_shard_count(config: Config, partitions: int) -> None:
    if partitions != config.state.shards:
        raise FatalError(
            f"state.shards is {config.state.shards}, but the topic {config.shard_topic} has {partitions} partitions. "
            "Put it back, or stop the workers and run `semastream reshard`."
        )
