"""Moving a model between a deployment and a saved learner's file."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import tomli_w

from semastream.admin.stored_state import Confirm, restart_model, with_stored_levels
from semastream.codec.records import RecordCodec
from semastream.codec.snapshots import Snapshot, with_checksums
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader, shard_count
from semastream.store.snapshot_writer import fields
from semastream_models import ModelError
from semastream_models.runtime import Engine, Replica, load, spread_over_shards


def read_model(config: Config, name: str, advance: Callable[[int], object] | None = None) -> Engine:
    """A model from Redis, with the records that a summary needs. Given `advance`, with every record."""
    _require_model(config, name)
    with closing(RedisStateStore(config)) as store:
        reader = SnapshotReader(with_stored_levels(config, store), name, store)
        reader.load(reader.engine.held_ids()) if advance is None else reader.load_all(advance)
    return reader.engine


def import_model(config: Config, name: str, path: Path, confirm: Confirm) -> Engine:
    """Replace a model's state by a saved learner's. It goes on from there with the next event."""
    _require_model(config, name)
    try:
        saved = load(path).engine
        if differences := StateSchema.of(config.models[name].spec).differences_from(StateSchema.of(saved.spec)):
            raise FatalError(
                f"models.{name} is not the model in {path}: {'; '.join(differences)}.\n"
                f"This table fits the file:\n\n{_as_toml(name, saved)}"
            )
        engine = spread_over_shards(saved, shard_count(config, name))
    except ModelError as error:
        raise FatalError(str(error)) from None
    with closing(RedisStateStore(config)) as store:
        has_state = any(store.exists(name, shard) for shard in range(config.state.shards))
        offsets = restart_model(config, name, rebuildable=False, confirm=confirm if has_state else bool)
        for shard in range(shard_count(config, name)):
            store.replace(name, shard, *stored_shard(engine, shard, config.state.shards, offsets[shard]))
    return engine


def stored_shard(engine: Engine, shard: int, shards: int, offset: int) -> tuple[Snapshot, dict[bytes, bytes]]:
    """A shard as Redis is to hold it, from an engine that has all its records."""
    codec, replica = RecordCodec(engine.spec), Replica(engine)
    whole, heading = replica.whole(shard), (codec.schema, codec.revisions_after(None), shards)
    snapshot = Snapshot.of(replica, shard, *heading, offset, {}, {}, with_checksums({}, whole.pages))
    written = fields(codec, snapshot, whole)
    return snapshot, {name.encode() if isinstance(name, str) else name: value for name, value in written}


def _as_toml(name: str, engine: Engine) -> str:
    spec = engine.spec
    options = spec.options.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    table = {"kind": spec.kind, "formula": spec.design.text, "levels": spec.design.levels, **options}
    return tomli_w.dumps({"models": {name: table}})


def _require_model(config: Config, name: str) -> None:
    if name not in config.models:
        raise FatalError(f"the config has no model {name!r}: it has {', '.join(config.models)}")
