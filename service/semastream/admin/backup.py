"""Backups: a heading, one sealed entry for each shard of each model behind its length, and a length of zero.

Each shard is read in one atomic call and carries its own offset. The shards need not be copied at the same moment,
because after a restore each is brought up to date from the shard topic.
"""

import os
import struct
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import msgspec

from semastream.codec.envelope import UnreadableError, decode_envelope, encode_envelope
from semastream.codec.snapshots import Snapshot
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError
from semastream.store.redis_store import SNAPSHOT, RedisStateStore, pages_among, records_among
from semastream.store.snapshot_reader import SnapshotReader

_MAGIC = b"semastream backup\n"
_LENGTH = struct.Struct("<Q")


class _Entry(msgspec.Struct):
    model: str
    shard: int
    snapshot: Snapshot
    records: dict[bytes, bytes]
    """The fields of the shard's hash: its records and its pages."""


def write_backup(config: Config, store: RedisStateStore, path: Path, advance: Callable[[int], object]) -> int:
    """Copy every model in the config. The file appears only when it is whole. Returns the number of records."""
    partial, count = path.with_name(path.name + ".partial"), 0
    try:
        with partial.open("wb") as file:
            file.write(_MAGIC)
            for model in config.models:
                stored = SnapshotReader(config, model, store)
                for shard in range(len(stored.headers)):
                    if fields := store.dump(model, shard):
                        with store.reading(f"the snapshot of {model}", model, shard):
                            snapshot = decode_envelope(fields.get(SNAPSHOT, b""), Snapshot)
                        sealed = encode_envelope(
                            _Entry(model, shard, snapshot, (records := records_among(fields)) | pages_among(fields))
                        )
                        file.writelines([_LENGTH.pack(len(sealed)), sealed])
                        count += len(records)
                    advance(1)
            file.write(_LENGTH.pack(0))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return count


def check_backup(config: Config, path: Path) -> dict[str, dict[int, int]]:
    """Read a backup through, and refuse it unless it is whole and fits the config. Returns each shard's offset."""
    offsets: dict[str, dict[int, int]] = {}
    for entry in _entries(path):
        if entry.model in config.models:
            if entry.snapshot.shards != config.state.shards:
                raise FatalError(
                    f"state.shards is {config.state.shards}, but {path} has {entry.snapshot.shards} shards"
                )
            StateSchema.of(config.models[entry.model].spec).require_grown_from(entry.snapshot.schema, entry.model)
            offsets.setdefault(entry.model, {})[entry.shard] = entry.snapshot.offset
    if not offsets:
        raise FatalError(f"{path} holds no state for any model in the config")
    return offsets


def written_at(path: Path) -> dict[str, float]:
    """When each model's latest snapshot in a backup was written, in epoch seconds."""
    moments = sorted((entry.snapshot.written_at, entry.model) for entry in _entries(path))
    return {model: moment for moment, model in moments}


def restore_backup(store: RedisStateStore, path: Path, offsets: Mapping[str, Mapping[int, int]]) -> int:
    """Replace these models' state by the backup's, standing at these offsets. Returns the number of records."""
    for model in offsets:
        store.drop(model)
    count = 0
    for entry in _entries(path):
        if entry.model in offsets:
            snapshot = msgspec.structs.replace(entry.snapshot, offset=offsets[entry.model][entry.shard])
            store.replace(entry.model, entry.shard, snapshot, entry.records)
            count += len(records_among(entry.records))
    return count


def _entries(path: Path) -> Iterator[_Entry]:
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise FatalError(f"{path} is not a semastream backup")
        try:
            while len(heading := file.read(_LENGTH.size)) == _LENGTH.size:
                if not (length := _LENGTH.unpack(heading)[0]):
                    return
                yield decode_envelope(file.read(min(length, size)), _Entry)
            raise UnreadableError("is corrupt: it is cut short")
        except UnreadableError as error:
            raise FatalError(f"the backup {path} {error}") from None
