"""A model as its snapshots have it. Nothing here writes to Redis."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence

import numpy as np

from semastream.codec.envelope import UnreadableError
from semastream.codec.records import RecordCodec, Records
from semastream.codec.snapshots import Snapshot, from_bytes, with_checksums
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.store.redis_store import WAYS_BACK, RedisStateStore, ShardHeader
from semastream_models.runtime import FREE, NO_SLOT, SEEN, Engine, Floats, Ints, select, shards_of, shown

__all__ = ["SnapshotReader", "shard_count", "shards_of"]


def shard_count(config: Config, name: str) -> int:
    """How many shards a model uses."""
    return 1 if config.models[name].spec.options.sequential else config.state.shards


class SnapshotReader:
    """An engine with every shard's sums and the latest parameters. Records are loaded on request."""

    def __init__(self, config: Config, name: str, store: RedisStateStore, capacity: int = 16) -> None:
        spec = config.models[name].spec
        self.name = name
        self.engine = Engine(spec, shard_count(config, name), capacity)
        self.table = self.engine.table
        self.codec = RecordCodec(spec)
        self._store = store
        self._shards = config.state.shards
        self._pages: list[dict[str, int]] = [{} for _ in self.table.sums]
        self.headers = self.read_headers()
        """As they were when the reader was made, or last refreshed."""
        self._load_snapshots()

    def _load_snapshots(self) -> None:
        snapshots = {shard: each.snapshot for shard, each in enumerate(self.headers) if each.snapshot}
        origins = {tuple(snapshot.origin) for snapshot in snapshots.values() if snapshot.origin}
        if len(origins) > 1:
            raise FatalError(
                f"the shards of {self.name} in Redis come from different runs: their origins differ. {WAYS_BACK}"
            )
        if origins:
            self.require_origin(np.array(origins.pop()))
        for shard, snapshot in snapshots.items():
            self._load_shard(shard, snapshot)
        if self.engine.origin is not None:
            if not (self.engine.estimator.frozen and getattr(self.engine.spec.options, "start", None)):
                self.table.load_params(self.codec.params(max(snapshots.values(), key=lambda each: each.seen)))
            self.engine.solve()

    def refresh(self) -> bool:
        """Drop the records and all changes, and catch up with Redis. False if the state was reset or lost meanwhile."""
        table, headers = self.table, self.read_headers()
        if any(old.snapshot and not new.snapshot for old, new in zip(self.headers, headers, strict=True)):
            return False
        origins = {tuple(each.snapshot.origin) for each in headers if each.snapshot and each.snapshot.origin}
        if origins != (set() if self.engine.origin is None else {tuple(self.engine.origin)}):
            return False
        changed = bool(table.changed.any())
        table.release(np.flatnonzero(table.shard_of != FREE))
        for shard, checksums in enumerate(self._pages):
            if pages := table.dump_pages(shard, changed_only=True):
                checksums |= dict.fromkeys(pages, -1)
                changed = True
        if changed or [each.token for each in headers] != [each.token for each in self.headers]:
            self.headers = headers
            self._load_snapshots()
        return True

    def read_headers(self) -> list[ShardHeader]:
        """Read the snapshots, and refuse those that do not fit the config."""
        headers = self._store.snapshots(self.name, len(self.table.sums))
        return [each._replace(snapshot=self._checked(each.snapshot)) for each in headers]

    def _checked(self, snapshot: Snapshot | None) -> Snapshot | None:
        if snapshot is None:
            return None
        if snapshot.shards != self._shards:
            raise FatalError(
                f"state.shards is {self._shards}, but the stored state has {snapshot.shards} shards. "
                "The count is fixed for the life of a deployment: put it back, or choose a new `name`."
            )
        if snapshot.schema != self.codec.schema:
            if snapshot.origin is None and not from_bytes(snapshot.sums)[SEEN] and not snapshot.pages:
                return None
            self.codec.schema.require_grown_from(snapshot.schema, self.name)
        return snapshot

    def follow(self, headers: Sequence[ShardHeader], *, skip: Container[int]) -> None:
        """Take in newer snapshots of all shards but some, and solve the parameters again if they differ."""
        before = self.table.sums.copy()
        for shard, (_, snapshot) in enumerate(headers):
            if shard not in skip and snapshot:
                if snapshot.origin:
                    self.require_origin(np.array(snapshot.origin))
                self._load_shard(shard, snapshot)
        if not np.array_equal(before, self.table.sums):
            self.engine.solve()

    def require_origin(self, origin: Floats) -> None:
        if self.engine.origin is None:
            self.engine.anchor(origin)
        elif not np.array_equal(origin, self.engine.origin):
            raise RetriableError(f"another worker has given {self.name} another origin, after Redis lost the first")

    def _load_shard(self, shard: int, snapshot: Snapshot) -> None:
        self.table.load_sums(shard, self.codec.sums(snapshot))
        self._load_pages(shard, snapshot)

    def _load_pages(self, shard: int, snapshot: Snapshot) -> None:
        """Those that have changed. A page that is newer than the snapshot is read again next time."""
        known = self._pages[shard]
        if changed := [name for name in known | snapshot.pages if known.get(name) != snapshot.pages.get(name)]:
            pages = self._store.read_pages(self.name, shard, changed)
            self.table.load_pages(shard, pages)
            self._pages[shard] = with_checksums(known, pages)

    @property
    def written_at(self) -> float | None:
        """When the latest snapshot was written, in epoch seconds."""
        return max((each.snapshot.written_at for each in self.headers if each.snapshot), default=None)

    def load(self, ids: Sequence[str]) -> None:
        """Admit those of some distinct individuals that have a record. Workers may be writing meanwhile."""
        ids = select(ids, np.flatnonzero(self.table.find(ids) == NO_SLOT))
        shards = self.table.shards_of(ids)
        wanted = {shard: select(ids, np.flatnonzero(shards == shard)) for shard in np.unique(shards).tolist()}
        for shard, (_, records) in self._store.read(self.name, wanted).items():
            if found := {own: record for own, record in zip(wanted[shard], records, strict=True) if record is not None}:
                self._catch_up(shard)
                self._place(self.table.admit(list(found), shard), self._decode(shard, found, list(found.values())))

    def load_all(self, advance: Callable[[int], object]) -> None:
        """Admit every record. While workers run, this sees each record at some moment of the scan."""
        for shard in range(len(self.table.sums)):
            for ids, records in self.scan(shard):
                self._catch_up(shard)
                self._place(self.table.admit(ids, shard), records)
                advance(len(ids))

    def _catch_up(self, shard: int) -> None:
        """A record that was just read may refer to what its shard's pages have gained since the snapshot."""
        if snapshot := self._store.snapshot(self.name, shard):
            self._load_pages(shard, snapshot)

    def fill(self, slots: Ints, verify: Callable[[dict[int, bytes]], None]) -> None:
        """Read the records, if any, of slots that were just admitted. `verify` first sees the shards' tokens."""
        shards = self.table.shard_of[slots]
        slots_by_shard = {shard: slots[shards == shard] for shard in np.unique(shards).tolist()}
        wanted = {shard: self.table.ids[own].tolist() for shard, own in slots_by_shard.items()}
        replies = self._store.read(self.name, wanted)
        verify({shard: token for shard, (token, _) in replies.items()})
        for shard, (_, replied) in replies.items():
            found = np.flatnonzero([record is not None for record in replied])
            stored = [record for record in replied if record is not None]
            self._place(slots_by_shard[shard][found], self._decode(shard, select(wanted[shard], found), stored))

    def scan(self, shard: int) -> Iterator[tuple[list[str], Records]]:
        for stored in self._store.scan_all(self.name, shard):
            ids = [individual.decode(errors="replace") for individual in stored]
            yield ids, self._decode(shard, ids, list(stored.values()))

    def _place(self, slots: Ints, records: Records) -> None:
        self.table.load_records(slots, records.numbers)
        self.table.load_attachments(slots, records.attachments)

    def _decode(self, shard: int, ids: Iterable[str], stored: Sequence[bytes]) -> Records:
        revisions = self.codec.revisions_after(self.headers[shard].snapshot)
        try:
            return self.codec.decode(stored, revisions)
        except UnreadableError:
            for individual, record in zip(ids, stored, strict=True):
                with self._store.reading(f"the record of {shown(individual)}", self.name, shard):
                    self.codec.decode([record], revisions)
            raise
