"""Writing the shards that a worker owns to Redis, and noticing when someone else has."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from semastream.codec.records import RecordCodec, Records
from semastream.codec.snapshots import Snapshot, with_checksums
from semastream.store.redis_store import FencedError, Field, RedisStateStore, new_token, page_field
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.runtime import Ints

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
    """What has changed in a shard."""

    shard: int
    tokens: tuple[bytes, bytes]
    snapshot: Snapshot
    ids: NDArray[Any]
    records: Records
    pages: dict[str, bytes]
    erased: list[str]


class SnapshotWriter:
    """Used by the updater's thread alone, but for the write that `copy` returns."""

    def __init__(self, reader: SnapshotReader, store: RedisStateStore, shard_count: int, clock: Clock) -> None:
        self._reader, self._table, self._store = reader, reader.table, store
        self._shard_count, self._clock = shard_count, clock
        self._owned: dict[int, _Owned] = {}
        self.in_flight = np.zeros(0, dtype=np.int64)
        """The slots that are being written. They must stay in memory until Redis has them."""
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
        changed, copies = np.flatnonzero(self._table.changed), []
        shard_of = self._table.shard_of[changed]
        for shard in filter(shards.__contains__, self._owned):
            slots, pages = changed[shard_of == shard], self._table.dump_pages(shard, changed_only=True)
            if len(slots) or pages or self._owned[shard].is_ahead:
                copies.append(self._copy_shard(shard, slots, pages))

        def write() -> None:
            while copies:
                copy = copies.pop()
                erased: list[str | bytes] = [
                    *copy.erased,
                    *(page_field(name) for name, page in copy.pages.items() if not page),
                ]
                fields = partial(_fields, self._reader.codec, copy)
                self._store.write(self._reader.name, copy.shard, copy.tokens, copy.snapshot, fields, erased)

        return write

    def _copy_shard(self, shard: int, slots: Ints, pages: dict[str, bytes]) -> _Copy:
        table, owned = self._table, self._owned[shard]
        table.changed[slots] = False
        self.in_flight = np.append(self.in_flight, slots)
        self._in_flight_since.append(owned.unsaved_since or self._clock())
        owned.tokens = tokens = owned.tokens[-1], new_token()
        owned.written_offset, owned.unsaved_since = owned.progress.offset, None
        owned.pages = with_checksums(owned.pages, pages)
        occupied = table.occupied(slots)
        kept, erased = slots[occupied], table.ids[slots[~occupied]].tolist()
        records = Records(table.dump_records(kept), table.dump_attachments(kept))
        return _Copy(shard, tokens, self._snapshot(shard, owned), table.ids[kept], records, pages, erased)

    def _snapshot(self, shard: int, owned: _Owned) -> Snapshot:
        reader, progress = self._reader, owned.progress
        heading = reader.codec.schema, owned.revisions, self._shard_count
        offsets = progress.offset, progress.last_applied_offsets, progress.gaps
        return Snapshot.of(reader.engine, shard, *heading, *offsets, owned.pages)

    def mark_written(self) -> None:
        """Note that the last write has landed."""
        for owned in self._owned.values():
            owned.tokens = owned.tokens[-1:]
        self.in_flight, self._in_flight_since = self.in_flight[:0], []


def _fields(codec: RecordCodec, copy: _Copy) -> Iterator[Field]:
    """The pages and the records. Those are encoded as they are sent, to take little memory."""

    def run_from(start: int) -> Iterator[Field]:
        rows, attachments = slice(start, start + _ENCODED_AT_ONCE), copy.records.attachments
        own = {at: attachments[start + at] for at in range(_ENCODED_AT_ONCE) if start + at in attachments}
        encoded = codec.encode(Records(copy.records.numbers[rows], own), copy.snapshot.revisions)
        return zip(copy.ids[rows].tolist(), encoded, strict=True)

    pages = [(page_field(name), page) for name, page in copy.pages.items() if page]
    return chain(pages, chain.from_iterable(map(run_from, range(0, len(copy.ids), _ENCODED_AT_ONCE))))
