"""A model as its snapshots have it. Nothing here writes to Redis."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence

import numpy as np

from semastream.codec.envelope import UnreadableError
from semastream.codec.records import RecordCodec
from semastream.codec.snapshots import Snapshot, with_checksums
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.store import chunks
from semastream.store.redis_store import WAYS_BACK, RedisStateStore, ShardHeader
from semastream_models.runtime import Engine, Floats, Ints, Records, Replica, select, shown


def shard_count(config: Config, name: str) -> int:
    """How many shards a model uses."""
    return 1 if config.models[name].spec.options.sequential else config.state.shards


class SnapshotReader:
    """An engine with every shard's sums and the latest parameters. Records are loaded on request."""

    def __init__(self, config: Config, name: str, store: RedisStateStore, capacity: int = 16) -> None:
        spec = config.models[name].spec
        self.name = name
        self.engine = Engine(spec, shard_count(config, name), capacity)
        self.replica = Replica(self.engine)
        self.codec = RecordCodec(spec)
        self._store = store
        self._shards = config.state.shards
        self._pages: list[dict[str, int]] = [{} for _ in range(self.replica.shard_count)]
        self._page_tokens: dict[int, bytes] = {}
        self.chunked: dict[str, chunks.Checksums] = {}
        """By id, the chunks of the large records that were read."""
        self.headers = self.read_headers()
        """As they were when the reader was made, or last refreshed."""
        self._load_snapshots()

    def _load_snapshots(self) -> None:
        snapshots = {shard: each.snapshot for shard, each in enumerate(self.headers) if each.snapshot}
        if len(origins := _origins(self.headers)) > 1:
            raise FatalError(
                f"the shards of {self.name} in Redis come from different runs: their origins differ. {WAYS_BACK}"
            )
        if origins:
            self.require_origin(np.array(origins.pop()))
        for shard, snapshot in snapshots.items():
            self._load_shard(shard, snapshot)
        self._page_tokens = {shard: each.token for shard, each in enumerate(self.headers)}
        if self.engine.origin is not None:
            self.replica.load_params(self.codec.params(max(snapshots.values(), key=lambda each: each.seen)))

    def refresh(self) -> bool:
        """Drop the records and all changes, and catch up with Redis. False if the state was reset or lost meanwhile."""
        headers, changed = self.read_headers(), False
        if any(old.snapshot and not new.snapshot for old, new in zip(self.headers, headers, strict=True)):
            return False
        if _origins(headers) != (set() if self.engine.origin is None else {tuple(self.engine.origin)}):
            return False
        self.replica.unload()
        for shard, checksums in enumerate(self._pages):
            if pages := self.replica.changed_pages(shard):
                checksums |= dict.fromkeys(pages, -1)
                changed = True
        if changed or [each.token for each in headers] != [each.token for each in self.headers]:
            self.headers = headers
            self._load_snapshots()
        return True

    def read_headers(self) -> list[ShardHeader]:
        """Read the snapshots, and refuse those that do not fit the config."""
        headers = self._store.snapshots(self.name, self.replica.shard_count)
        return [each._replace(snapshot=self._checked(each.snapshot)) for each in headers]

    def _checked(self, snapshot: Snapshot | None) -> Snapshot | None:
        if snapshot is None:
            return None
        if snapshot.shards != self._shards:
            raise FatalError(
                f"state.shards is {self._shards}, but the stored state has {snapshot.shards} shards. "
                "Put it back, or stop the workers and run `semastream reshard`."
            )
        if snapshot.schema != self.codec.schema:
            if snapshot.origin is None and not snapshot.seen and not snapshot.pages:
                return None
            self.codec.schema.require_grown_from(snapshot.schema, self.name)
        return snapshot

    def follow(self, headers: Sequence[ShardHeader], *, skip: Container[int]) -> None:
        """Take in newer snapshots of all shards but some, and solve the parameters again if they differ."""
        before = self.replica.sums()
        for shard, (_, snapshot) in enumerate(headers):
            if shard not in skip and snapshot:
                if snapshot.origin:
                    self.require_origin(np.array(snapshot.origin))
                self._load_shard(shard, snapshot)
        if not np.array_equal(before, self.replica.sums()):
            self.engine.solve()

    def require_origin(self, origin: Floats) -> None:
        if self.engine.origin is None:
            self.engine.anchor(origin)
        elif not np.array_equal(origin, self.engine.origin):
            raise RetriableError(f"another worker has given {self.name} another origin, after Redis lost the first")

    def _load_shard(self, shard: int, snapshot: Snapshot) -> None:
        self.replica.load_sums(shard, self.codec.sums(snapshot))
        self._load_pages(shard, snapshot)

    def _load_pages(self, shard: int, snapshot: Snapshot) -> None:
        """Those that have changed. One that is newer than the snapshot is read again next time."""
        known = self._pages[shard]
        if changed := [name for name in known | snapshot.pages if known.get(name) != snapshot.pages.get(name)]:
            pages = self._store.read_pages(self.name, shard, changed)
            self.replica.load_pages(shard, pages)
            self._pages[shard] = with_checksums(known, pages)

    @property
    def written_at(self) -> float | None:
        """When the latest snapshot was written, in epoch seconds."""
        return max((each.snapshot.written_at for each in self.headers if each.snapshot), default=None)

    def load(self, ids: Sequence[str]) -> None:
        """Admit those of some distinct individuals that have a record. Workers may be writing meanwhile."""
        wanted = self.replica.absent(ids)
        for shard, token, found, records in self.read(wanted):
            if len(found):
                if token != self._page_tokens[shard]:
                    self._catch_up(shard)
                    self._page_tokens[shard] = token
                self.replica.load(shard, select(wanted[shard], found), records)

    def load_all(self, advance: Callable[[int], object]) -> None:
        """Admit every record. While workers run, this sees each record at some moment of the scan."""
        for shard in range(self.replica.shard_count):
            for ids, records in self.scan(shard, once=True):
                self._catch_up(shard)
                self.replica.load(shard, ids, records)
                advance(len(ids))

    def _catch_up(self, shard: int) -> None:
        """A record that was just read may refer to what its shard's pages have gained since the snapshot."""
        if snapshot := self._store.snapshot(self.name, shard):
            self._load_pages(shard, snapshot)

    def read(
        self, ids: Mapping[int, Sequence[str]], verify: Callable[[dict[int, bytes]], object] = bool
    ) -> Iterator[tuple[int, bytes, Ints, Records]]:
        """For each shard: its token, which of the ids have a record, and those. `verify` first sees the tokens."""
        replies = self._store.read(self.name, ids)
        verify({shard: token for shard, (token, _) in replies.items()})
        for shard, (token, replied) in replies.items():
            found = np.flatnonzero([record is not None for record in replied])
            stored = [record for record in replied if record is not None]
            yield shard, token, found, self._decode(shard, select(ids[shard], found), stored)

    def scan(self, shard: int, *, once: bool) -> Iterator[tuple[list[str], Records]]:
        for stored in self._store.scan_all(self.name, shard, self.replica.slice, once=once):
            ids = [individual.decode(errors="replace") for individual in stored]
            yield ids, self._decode(shard, ids, list(stored.values()))

    def _decode(self, shard: int, ids: Sequence[str], stored: Sequence[bytes]) -> Records:
        records = self._decode_checked(shard, ids, stored)
        if not (large := [row for row, own in records.attachments.items() if chunks.checksums_in(own)]):
            return records
        numbers, attachments = records.numbers.copy(), dict(records.attachments)
        for row in large:
            numbers[row], attachments[row] = self._with_chunks(shard, ids[row], stored[row])
        return Records(numbers, attachments)

    def _with_chunks(self, shard: int, individual: str, stored: bytes) -> tuple[Floats, dict[str, bytes]]:
        """If its owner writes a record between the two reads, it is read again."""
        (numbers,), attachments = self._decode_checked(shard, [individual], [stored])
        checksums = chunks.checksums_in(own := attachments.get(0, {}))
        pages = (
            self._store.read_pages(self.name, shard, list(chunks.page_names(individual, checksums)))
            if checksums
            else {}
        )
        if (whole := chunks.joined(individual, own, pages)) is not None:
            self.chunked.setdefault(individual, checksums)  # a write that is under way knows better
            return numbers, whole
        (again,) = self._store.read(self.name, {shard: [individual]})[shard][1]
        if again == stored:
            with self._store.reading(f"the record of {shown(individual)}", self.name, shard):
                raise UnreadableError("is corrupt: the checksum of a chunk is wrong")
        return (0.0 * numbers, {}) if again is None else self._with_chunks(shard, individual, again)

    def _decode_checked(self, shard: int, ids: Sequence[str], stored: Sequence[bytes]) -> Records:
        revisions = self.codec.revisions_after(self.headers[shard].snapshot)
        try:
            return self.codec.decode(stored, revisions)
        except UnreadableError:
            for individual, record in zip(ids, stored, strict=True):
                with self._store.reading(f"the record of {shown(individual)}", self.name, shard):
                    self.codec.decode([record], revisions)
            raise


def _origins(headers: Sequence[ShardHeader]) -> set[tuple[float, ...]]:
    return {tuple(each.snapshot.origin) for each in headers if each.snapshot and each.snapshot.origin}
