"""A model in a worker: the shards that it owns, a bounded cache of their records, and their snapshots."""

import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semastream.codec.records import RecordCodec, Snapshot, to_bytes
from semastream.config import Config
from semastream.errors import RetriableError
from semastream.metrics import Metrics
from semastream.store.redis_store import FencedError, RedisStateStore, new_token
from semastream.store.snapshot_reader import SnapshotReader
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.arrays import FREE, INDIVIDUALS, NO_SLOT, SEEN, N, Rows, State
from semastream_models.state.table import first_origin

_SWEEP_SLICE = 1024
_ENCODED_AT_ONCE = 512


class Cache:
    """Used by the updater's thread alone, but for the write that `snapshot` returns."""

    def __init__(self, config: Config, name: str, store: RedisStateStore, metrics: Metrics, headroom: int) -> None:
        self._size = config.state.cache_size
        self._stored = SnapshotReader(config, name, store, self._size + headroom + 2 * _SWEEP_SLICE)
        self._store, self._shard_count = store, config.state.shards
        self.name, self.table = name, self._stored.table
        self.offsets: dict[int, int] = {}
        """For each shard that is owned, the first offset of the shard topic that has not been applied."""
        self.marks: dict[int, dict[int, int]] = {}
        """For each shard that is owned and each stream of input, the offset of the last event that was applied."""
        # The tokens that a read may find: two while a write is under way.
        self._tokens: dict[int, tuple[bytes, ...]] = {}
        self._written: dict[int, int | None] = {}
        self._changed_at: dict[int, float] = {}
        self._in_flight: list[Ints] = []
        self._in_flight_since: list[float] = []
        self._last_used = np.zeros(len(self.table.records), dtype=np.int64)
        self._uses = 0
        self.miss_rate = 0.0
        """The share of the last events whose records were not in memory."""
        self._sweep_debt, self._sweep_place = 0.0, (0, 0)
        self._hits, self._misses = (metrics.cache_lookups.labels(name, result) for result in ("hit", "miss"))
        self._cached = metrics.cached.labels(name)

    def claim(self, shards: Sequence[int], model_start_offsets: Callable[[], Mapping[str, Sequence[int]]]) -> None:
        """Take over those of the shards that the model uses, from the next snapshot on."""
        for shard in shards:
            if shard < len(self.table.sums):
                token, snapshot = self._stored.stored[shard]
                self.offsets[shard] = snapshot.offset if snapshot else model_start_offsets()[self.name][shard]
                self.marks[shard] = dict(snapshot.marks) if snapshot else {}
                self._tokens[shard], self._written[shard] = (token,), None

    def had_snapshot(self, shard: int) -> bool:
        return self._stored.stored[shard].snapshot is not None

    def apply(self, ids: Sequence[str] | None, rows: Rows, shards: Ints) -> Floats:
        """Predict and learn. Blocks on Redis for records that are not in memory."""
        if self.table.origin is None and (offer := first_origin(rows)) is not None:
            self.table.anchor(self._agree_origin(offer))
        slots = np.full(len(shards), NO_SLOT) if ids is None else self._slots(ids)
        out = self.table.model.update(self.table.state, rows, slots, shards)
        self._sweep_absent(int(np.count_nonzero(~np.isnan(rows.y))))
        return out

    def _slots(self, ids: Sequence[str]) -> Ints:
        slots = self.table.find(ids)
        absent = [ids[row] for row in np.flatnonzero(slots == NO_SLOT).tolist()]
        if absent:
            self._load(list(dict.fromkeys(absent)))
            slots[slots == NO_SLOT] = self.table.find(absent)
        self._hits.inc(len(ids) - len(absent))
        self._misses.inc(len(absent))
        self.miss_rate = len(absent) / len(ids)
        self._uses += 1
        self._last_used[slots] = self._uses
        return slots

    def _load(self, ids: Sequence[str]) -> None:
        self._verify(self._stored.load(ids))
        if (missing := len(self.table.records) - len(self._last_used)) > 0:
            self._last_used = np.pad(self._last_used, (0, missing))

    def _verify(self, tokens: Mapping[int, bytes]) -> None:
        for shard, token in tokens.items():
            if token not in self._tokens[shard]:
                raise FencedError(self.name, shard)

    def _absent(self, shards: Sequence[int]) -> float:
        """How many individuals of these shards are only in Redis."""
        state = self.table.state
        held = np.count_nonzero(state.records[np.isin(state.shard_of, shards), N])
        return float(state.sums[shards, INDIVIDUALS].sum() - held) if self.table.model.id_field else 0.0

    def _sweep_absent(self, learned: int) -> None:
        """Give the records that are only in Redis their share of the sweeps, a slice at a time."""
        model, owned = self.table.model, list(self.offsets)
        individuals = self.table.sums[owned, INDIVIDUALS].sum()
        if model.id_field is None or individuals <= len(self.table):
            return
        self._sweep_debt += learned * model.sweep_rate(self.table.state) * (1 - len(self.table) / individuals)
        if self._sweep_debt >= min(_SWEEP_SLICE, individuals):
            self._sweep_debt = 0.0
            turn, cursor = self._sweep_place
            cursor, found = self._store.scan(self.name, owned[turn % len(owned)], cursor, _SWEEP_SLICE)
            self._sweep_place = (turn + (cursor == 0), cursor)
            ids = [individual.decode(errors="replace") for individual in found]
            if ids := [
                individual for individual, slot in zip(ids, self.table.find(ids), strict=True) if slot == NO_SLOT
            ]:
                self._load(ids)
                slots = self.table.find(ids)
                model.sweep(self.table.state, slots[self.table.records[slots, N] > 0])

    def mend(self) -> None:
        """Recount the sums of shards that have lost digits. Rare, and then it may read the whole shard."""
        for shard in self.table.model.shards_with_cancellation(self.table.state):
            if shard in self.offsets:
                slices = self._stored.scan(shard) if self._absent([shard]) else ()
                self.table.recount(shard, (records[self.table.find(ids) == NO_SLOT] for ids, records in slices))
                self._verify({shard: self._store.read(self.name, {shard: []})[shard][0]})
                self._written[shard] = None

    def evict(self) -> bool:
        """Drop the least recently used records that Redis has. Returns whether the cache is now within its size."""
        if len(self.table) > self._size:
            state = self.table.state
            clean = (state.shard_of != FREE) & ~state.changed
            for slots in self._in_flight:
                clean[slots] = False
            slots, wanted = np.flatnonzero(clean), len(self.table) - self._size * 19 // 20
            if len(slots) > wanted:
                slots = slots[np.argpartition(self._last_used[slots], wanted)[:wanted]]
            self.table.release(slots)
        self._cached.set(len(self.table))
        return len(self.table) <= self._size

    def crowded_shards(self) -> list[int]:
        """The shards to write now, so that few enough records are changed: those with the most.

        That keeps each copy small, and leaves records that can be evicted.
        """
        state, share = self.table.state, 12 if 4 * len(self.table) > 3 * self._size else 4
        if (excess := np.count_nonzero(state.changed) - self._size // share) <= 0:
            return []
        counts = np.bincount(state.shard_of[state.changed])
        order = np.argsort(-counts)
        return list(map(int, order[: np.searchsorted(counts[order].cumsum(), excess) + 1]))

    def unsaved_since(self) -> float | None:
        """When the oldest change that Redis lacks was first noticed here, on the monotonic clock."""
        for shard, offset in self.offsets.items():
            if offset != self._written[shard] and shard not in self._changed_at:
                self._changed_at[shard] = time.monotonic()
        return min([*self._changed_at.values(), *self._in_flight_since], default=None)

    def snapshot(self, shards: Container[int]) -> Callable[[], None]:
        """Copy what has changed in some shards. Run the returned write on any thread, and then call `settle`."""
        state, codec, parts = self.table.state, self._stored.codec, []
        changed = np.flatnonzero(state.changed)
        shard_of = state.shard_of[changed]
        for shard in filter(shards.__contains__, self.offsets):
            slots = changed[shard_of == shard]
            if len(slots) or self.offsets[shard] != self._written[shard]:
                state.changed[slots] = False
                self._in_flight.append(slots)
                self._in_flight_since.append(self._changed_at.pop(shard, time.monotonic()))
                self._tokens[shard], self._written[shard] = (self._tokens[shard][-1], new_token()), self.offsets[shard]
                snapshot = self._snapshot_of(shard, state)
                parts.append((shard, self._tokens[shard], snapshot, self.table.ids[slots], state.records[slots]))

        def write() -> None:
            while parts:
                shard, (old, new), snapshot, ids, records = parts.pop()
                changed = partial(_encoded, codec, snapshot, ids, records)
                self._store.write(self.name, shard, (old, new), snapshot, changed, ids[records[:, N] == 0].tolist())

        return write

    def _snapshot_of(self, shard: int, state: State) -> Snapshot:
        codec, origin = self._stored.codec, self.table.origin
        return Snapshot(
            identity=codec.identity,
            revisions=codec.revisions_after(self._stored.stored[shard].snapshot),
            shards=self._shard_count,
            offset=self.offsets[shard],
            origin=None if origin is None else origin.tolist(),
            sums=to_bytes(state.sums[shard]),
            params=to_bytes(state.params),
            seen=self.seen,
            written_at=time.time(),
            marks=dict(self.marks[shard]),
        )

    def settle(self) -> None:
        """Note that the last write has landed."""
        self._tokens = {shard: tokens[-1:] for shard, tokens in self._tokens.items()}
        self._in_flight, self._in_flight_since = [], []

    @property
    def seen(self) -> float:
        return float(self.table.sums[:, SEEN].sum())

    def sync(self) -> None:
        """Take in the other workers' sums, and check that this worker's shards are as it left them."""
        stored, before = self._stored.fetch(), self.table.sums.copy()
        self._verify({shard: stored[shard].token for shard in self.offsets})
        for shard, (_, snapshot) in enumerate(stored):
            if shard not in self.offsets and snapshot and snapshot.origin:
                if self.table.origin is None:
                    self.table.anchor(np.array(snapshot.origin))
                self._require_origin(np.array(snapshot.origin))
                self.table.sums[shard] = self._stored.codec.sums(snapshot)
        if self.table.origin is not None:
            self._require_origin(self._agree_origin(self.table.origin))
        if not np.array_equal(before, self.table.sums):
            self.table.model.solve(self.table.state)

    def _agree_origin(self, offer: Floats) -> Floats:
        identity = self._stored.codec.identity
        return self._store.agree_origin(self.name, identity.before([1] * len(identity.levels)).digest(), offer)

    def _require_origin(self, origin: Floats) -> None:
        if self.table.origin is None or not np.array_equal(origin, self.table.origin):
            raise RetriableError(f"another worker has given {self.name} another origin, after Redis lost the first")


def _encoded(codec: RecordCodec, snapshot: Snapshot, ids: NDArray[Any], records: Floats) -> Iterator[tuple[str, bytes]]:
    """The records that are not empty, with their ids. They are encoded as they are sent, to take little memory."""
    kept = np.flatnonzero(records[:, N] > 0)
    runs = (kept[start : start + _ENCODED_AT_ONCE] for start in range(0, len(kept), _ENCODED_AT_ONCE))
    return chain.from_iterable(
        zip(ids[run].tolist(), codec.encode(records[run], snapshot.revisions), strict=True) for run in runs
    )
