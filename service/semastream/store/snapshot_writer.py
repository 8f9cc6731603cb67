"""Writing the shards that a worker owns to Redis, and noticing when someone else has."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple, Protocol

from semastream.codec.records import RecordCodec
from semastream.codec.snapshots import Snapshot, with_checksums
from semastream.store.chunks import split
from semastream.store.redis_store import FencedError, Field, RedisStateStore, new_token, page_field
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.runtime import CachedReplica, Changes, Records

Clock = Callable[[], float]
"""Gives monotonic seconds."""

_ENCODED_AT_ONCE = 512


class Progress(Protocol):
    """How far a shard has come, as its snapshot records that."""

    @property
    def offset(self) -> int: ...

    @property
    def last_applied_offsets(self) -> Mapping[int, int]: ...

    @property
    def gaps(self) -> Mapping[int, Collection[int]]: ...


@dataclass
class _Owned:
    progress: Progress
    tokens: tuple[bytes, ...]
    """The tokens that a read may find: two while a write is under way."""
    revisions: list[list[int]]
    pages: dict[str, int]
    written_offset: int | None = None
    unsaved_since: float | None = None

    @property
    def is_ahead(self) -> bool:
        return self.progress.offset != self.written_offset


class _Copy(NamedTuple):
    shard: int
    tokens: tuple[bytes, bytes]
    snapshot: Snapshot
    changes: Changes


class SnapshotWriter:
    """Used by the updater's thread alone, but for the write that `copy` returns."""

    def __init__(
        self, reader: SnapshotReader, replica: CachedReplica, store: RedisStateStore, shard_count: int, clock: Clock
    ) -> None:
        self._reader, self._replica, self._store = reader, replica, store
        self._shard_count, self._clock = shard_count, clock
        self._owned: dict[int, _Owned] = {}
        self._in_flight_since: list[float] = []

    @property
    def shards(self) -> list[int]:
        return list(self._owned)

    def claim(self, shard: int, progress: Progress) -> None:
        """Take over a shard. Its former owner is fenced out by the next snapshot."""
        token, snapshot = self._reader.headers[shard]
        revisions = self._reader.codec.revisions_after(snapshot)
        self._owned[shard] = _Owned(progress, (token,), revisions, snapshot.pages if snapshot else {})

    def verify(self, tokens: Mapping[int, bytes]) -> None:
        """Raise FencedError unless these shards are as this worker left them."""
        for shard, token in tokens.items():
            if token not in self._owned[shard].tokens:
                raise FencedError(self._reader.name, shard)

    def mark_unsaved(self, shard: int) -> None:
        """Have a shard written although its offset has not moved."""
        self._owned[shard].written_offset = None

    def unsaved_since(self) -> float | None:
        """When the oldest change that Redis lacks was first noticed here."""
        for owned in self._owned.values():
            if owned.is_ahead and owned.unsaved_since is None:
                owned.unsaved_since = self._clock()
        times = [owned.unsaved_since for owned in self._owned.values() if owned.unsaved_since is not None]
        return min(times + self._in_flight_since, default=None)

    def copy(self, shards: Container[int]) -> Callable[[], None]:
        """Copy what has changed in some shards. Run the returned write on any thread, and then call `mark_written`."""
        copies = [
            self._copy_shard(shard, changes)
            for shard, changes in self._replica.take_changes(filter(shards.__contains__, self._owned))
            if changes.ids or changes.erased or changes.pages or self._owned[shard].is_ahead
        ]

        def write() -> None:
            while copies:
                shard, tokens, snapshot, changes = copies.pop()
                emptied = [page_field(name) for name, page in changes.pages.items() if not page]
                written = partial(fields, self._reader.codec, snapshot, changes)
                self._store.write(self._reader.name, shard, tokens, snapshot, written, [*changes.erased, *emptied])

        return write

    def _copy_shard(self, shard: int, changes: Changes) -> _Copy:
        owned, progress = self._owned[shard], self._owned[shard].progress
        self._in_flight_since.append(owned.unsaved_since or self._clock())
        owned.tokens = tokens = owned.tokens[-1], new_token()
        owned.written_offset, owned.unsaved_since = progress.offset, None
        owned.pages = with_checksums(owned.pages, changes.pages)
        heading = self._reader.codec.schema, owned.revisions, self._shard_count
        offsets = progress.offset, progress.last_applied_offsets, progress.gaps
        snapshot = Snapshot.of(self._replica, shard, *heading, *offsets, owned.pages)
        return _Copy(shard, tokens, snapshot, split(changes, self._reader.chunked))

    def mark_written(self) -> None:
        """Note that the last write has landed."""
        for owned in self._owned.values():
            owned.tokens = owned.tokens[-1:]
        self._in_flight_since = []
        self._replica.mark_written()


def fields(codec: RecordCodec, snapshot: Snapshot, changes: Changes) -> Iterator[Field]:
    """The pages and the records. Those are encoded as they are sent, to take little memory."""

    def run_from(start: int) -> Iterator[Field]:
        rows, (numbers, attachments) = slice(start, start + _ENCODED_AT_ONCE), changes.records
        own = {at: attachments[start + at] for at in range(_ENCODED_AT_ONCE) if start + at in attachments}
        return zip(changes.ids[rows], codec.encode(Records(numbers[rows], own), snapshot.revisions), strict=True)

    pages = [(page_field(name), page) for name, page in changes.pages.items() if page]
    return chain(pages, chain.from_iterable(map(run_from, range(0, len(changes.ids), _ENCODED_AT_ONCE))))
