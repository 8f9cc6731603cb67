"""A model in a worker: an engine for the shards that the worker owns, whose records come from Redis."""

import time
from collections.abc import Mapping

import numpy as np

from semastream.config import Config
from semastream.metrics import Metrics
from semastream.store.cache import RecordCache
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import SnapshotReader
from semastream.store.snapshot_writer import Clock, Progress, SnapshotWriter
from semastream_models.runtime import INDIVIDUALS, NO_SLOT, SEEN, Flags, Floats, Ints, N, build, select

_SWEEP_SLICE = 1024


class OwnedModel:
    """The engine's `RecordSource`. Every method may block on Redis, and is for the updater's thread alone."""

    def __init__(
        self,
        config: Config,
        name: str,
        store: RedisStateStore,
        metrics: Metrics,
        headroom: int,
        clock: Clock = time.monotonic,
    ) -> None:
        """`headroom` is how many records one batch may bring beyond the cache's size."""
        limits, record_bytes = config.state, 8 * build(config.models[name].spec).record.size
        capacity = min(limits.cache_size, limits.cache_bytes // record_bytes) + headroom + 2 * _SWEEP_SLICE
        self.name, self._store = name, store
        self.reader = SnapshotReader(config, name, store, capacity)
        self.writer = SnapshotWriter(self.reader, store, limits.shards, clock)
        self.engine, self._table = self.reader.engine, self.reader.table
        self.engine.source = self
        self._cache = RecordCache(self._table, limits.cache_size, limits.cache_bytes)
        self.miss_rate = 0.0
        """The share of the last events whose records were not in memory."""
        self._swept_at, self._sweep_debt, self._sweep_place = self.seen, 0.0, (0, 0)
        self._hits, self._misses = (metrics.cache_lookups.labels(name, result) for result in ("hit", "miss"))
        self._cached = metrics.cached.labels(name)

    @property
    def seen(self) -> float:
        """How many events the model has learned, over all shards."""
        return float(self._table.sums[:, SEEN].sum())

    def claim(self, progress: Mapping[int, Progress]) -> None:
        """Take over these shards, from the next snapshot on."""
        for shard, own in progress.items():
            self.writer.claim(shard, own)

    def fetch(self, slots: Ints, absent: Flags) -> None:
        if misses := int(np.count_nonzero(absent)):
            self.reader.fill(np.unique(slots[absent]), self.writer.verify)
        self._cache.touch(slots)
        self._hits.inc(len(slots) - misses)
        self._misses.inc(misses)
        self.miss_rate = misses / max(len(slots), 1)

    def owns(self, shard: int) -> bool:
        return shard in self.writer.shards

    def agree_origin(self, offer: Floats) -> Floats:
        schema = self.reader.codec.schema
        return self._store.agree_origin(self.name, schema.before([1] * len(schema.levels)).digest(), offer)

    def evict(self) -> bool:
        """Drop records that Redis has. Returns whether the cache is now within its size."""
        fits = self._cache.evict(self.writer.in_flight)
        self._cached.set(len(self._table))
        return fits

    def crowded_shards(self) -> list[int]:
        """The shards to write now, so that few enough records are changed: those with the most.

        That keeps each copy small, and leaves records that can be evicted.
        """
        state, capacity = self._table.state, self._cache.capacity
        allowed = capacity // (12 if 4 * len(self._table) > 3 * capacity else 4)
        if (excess := np.count_nonzero(state.changed) - allowed) <= 0:
            return []
        counts = np.bincount(state.shard_of[state.changed])
        order = np.argsort(-counts)
        return list(map(int, order[: np.searchsorted(counts[order].cumsum(), excess) + 1]))

    def sync(self) -> None:
        """Take in the other workers' sums, and check that this worker's shards are as it left them."""
        headers, owned, before = self.reader.read_headers(), self.writer.shards, self.seen
        self.writer.verify({shard: headers[shard].token for shard in owned})
        self.reader.follow(headers, skip=owned)
        self._swept_at += self.seen - before
        if self.engine.origin is not None:
            self.reader.require_origin(self.agree_origin(self.engine.origin))

    def repair_sums(self) -> None:
        """Recompute the sums of shards that have lost digits. Rare, and then it may read the whole shard."""
        table = self._table
        for shard in set(self.engine.estimator.shards_with_cancellation(table.state)).intersection(self.writer.shards):
            whole = np.count_nonzero(table.records[table.shard_of == shard, N]) == table.sums[shard, INDIVIDUALS]
            slices = () if whole else self.reader.scan(shard)
            self.engine.recompute_sums(shard, (own.numbers[table.find(ids) == NO_SLOT] for ids, own in slices))
            self.writer.verify({shard: self._store.read(self.name, {shard: []})[shard][0]})
            self.writer.mark_unsaved(shard)

    def sweep_uncached(self) -> None:
        """Give the records that are only in Redis their share of the sweeps, a slice at a time."""
        table, estimator, owned = self._table, self.engine.estimator, self.writer.shards
        learned, self._swept_at = self.seen - self._swept_at, self.seen
        individuals = table.sums[owned, INDIVIDUALS].sum()
        if not learned or estimator.id_field is None or individuals <= len(table):
            return
        self._sweep_debt += learned * estimator.sweep_rate(table.state) * (1 - len(table) / individuals)
        if self._sweep_debt >= min(_SWEEP_SLICE, individuals):
            self._sweep_debt = 0.0
            turn, cursor = self._sweep_place
            cursor, found = self._store.scan(self.name, owned[turn % len(owned)], cursor, _SWEEP_SLICE)
            self._sweep_place = (turn + (cursor == 0), cursor)
            ids = [individual.decode(errors="replace") for individual in found]
            if ids := select(ids, np.flatnonzero(table.find(ids) == NO_SLOT)):
                slots = table.admit(ids, table.shards_of(ids))
                self.reader.fill(slots, self.writer.verify)
                self.engine.sweep(slots)
