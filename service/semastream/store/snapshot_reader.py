"""A model as its snapshots have it. Nothing here writes to Redis."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from semastream.codec.envelope import UnreadableError
from semastream.codec.events.values import shown
from semastream.codec.records import RecordCodec, Snapshot, from_bytes
from semastream.config import Config
from semastream.errors import FatalError
from semastream.store.redis_store import WAYS_BACK, RedisStateStore, ShardHeader
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.arrays import SEEN
from semastream_models.state.table import Table


def shard_count(config: Config, name: str) -> int:
    """How many shards a model uses."""
    return 1 if config.models[name].spec.template.serial else config.state.shards


def shards_of(ids: Sequence[str], shards: int) -> Ints:
    """Each individual's shard: the CRC-32 of the id's UTF-8, modulo the count."""
    return np.fromiter(map(zlib.crc32, map(str.encode, ids)), np.int64, len(ids)) % shards


class SnapshotReader:
    """Every shard's sums and the latest parameters, with records loaded on request."""

    def __init__(self, config: Config, name: str, store: RedisStateStore, capacity: int = 16) -> None:
        definition = config.models[name].spec
        self.name = name
        self.table = Table(definition, shard_count(config, name), capacity)
        self.codec = RecordCodec(definition)
        self._store = store
        self._shards = config.state.shards
        self.stored = self.fetch()

        snapshots = {shard: each.snapshot for shard, each in enumerate(self.stored) if each.snapshot}
        origins = {tuple(snapshot.origin) for snapshot in snapshots.values() if snapshot.origin}
        if len(origins) > 1:
            raise FatalError(
                f"the shards of {name} in Redis come from different runs: their origins differ. {WAYS_BACK}"
            )
        if origins:
            self.table.anchor(np.array(origins.pop()))
            for shard, snapshot in snapshots.items():
                self.table.sums[shard] = self.codec.sums(snapshot)
            if not (self.table.model.frozen and getattr(definition.options, "start", None)):
                self.table.params[:] = self.codec.params(max(snapshots.values(), key=lambda each: each.seen))
            self.table.model.solve(self.table.state)

    def fetch(self) -> list[ShardHeader]:
        """Read the snapshots, and refuse those that do not fit the config."""
        stored = self._store.snapshots(self.name, len(self.table.sums))
        return [each._replace(snapshot=self._checked(each.snapshot)) for each in stored]

    def _checked(self, snapshot: Snapshot | None) -> Snapshot | None:
        if snapshot is None:
            return None
        if snapshot.shards != self._shards:
            raise FatalError(
                f"state.shards is {self._shards}, but the stored state has {snapshot.shards} shards. "
                "The count is fixed for the life of a deployment: put it back, or choose a new `name`."
            )
        if snapshot.identity != self.codec.identity:
            if snapshot.origin is None and not from_bytes(snapshot.sums)[SEEN]:
                return None
            self.codec.identity.require_grown_from(snapshot.identity, self.name)
        return snapshot

    @property
    def written_at(self) -> float | None:
        """When the latest snapshot was written, in epoch seconds."""
        return max((each.snapshot.written_at for each in self.stored if each.snapshot), default=None)

    def load(self, ids: Sequence[str]) -> dict[int, bytes]:
        """Admit distinct individuals that have no slot, with their records if any. Returns the shards' tokens."""
        shards = shards_of(ids, len(self.table.sums))
        slots = self.table.admit(ids, shards)
        slots_by_shard = {shard: slots[shards == shard] for shard in np.unique(shards).tolist()}
        wanted = {shard: self.table.ids[own].tolist() for shard, own in slots_by_shard.items()}
        replies = self._store.read(self.name, wanted)
        for shard, (_, records) in replies.items():
            found = [at for at, record in enumerate(records) if record is not None]
            stored = [record for record in records if record is not None]
            self.table.records[slots_by_shard[shard][found]] = self.decode(
                shard, [wanted[shard][at] for at in found], stored
            )
        return {shard: token for shard, (token, _) in replies.items()}

    def load_all(self, advance: Callable[[int], object]) -> None:
        """Admit every record. While workers run, this sees each record at some moment of the scan."""
        for shard in range(len(self.table.sums)):
            for ids, records in self.scan(shard):
                slots = self.table.admit(ids, shard)
                self.table.records[slots] = records
                advance(len(ids))

    def scan(self, shard: int) -> Iterator[tuple[list[str], Floats]]:
        for stored in self._store.scan_all(self.name, shard):
            ids = [individual.decode(errors="replace") for individual in stored]
            yield ids, self.decode(shard, ids, list(stored.values()))

    def decode(self, shard: int, ids: Iterable[str], stored: Sequence[bytes]) -> Floats:
        revisions = self.codec.revisions_after(self.stored[shard].snapshot)
        try:
            return self.codec.decode(stored, revisions)
        except UnreadableError:
            for individual, record in zip(ids, stored, strict=True):
                with self._store.reading(f"the record of {shown(individual)}", self.name, shard):
                    self.codec.decode([record], revisions)
            raise
