"""A model whose state is stored elsewhere, with as many of its records in memory as fit.

To whoever stores them, records, sums and parameters are rows of numbers with a layout, and pages are bytes.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import cycle, islice
from typing import NamedTuple, Protocol

import numpy as np

from semastream_models.engine.engine import Engine
from semastream_models.engine.expiry import CHECKS
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.ids import split_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import select
from semastream_models.state.arrays import FREE, INDIVIDUALS, NO_SLOT, SEEN, N

_SLICE_RECORDS, _SLICE_BYTES = 1024, 8_000_000


class Records(NamedTuple):
    numbers: Floats
    attachments: Mapping[int, Mapping[str, bytes]]
    """By row, for the rows that have any: each attachment's name and bytes."""


class Changes(NamedTuple):
    """What is to be written of a shard, besides its sums."""

    ids: list[str]
    records: Records
    erased: list[str]
    pages: dict[str, bytes]


class Store(Protocol):
    """Where a worker's records are kept. Every method may block."""

    @property
    def shards(self) -> Collection[int]:
        """Those that this worker may change."""

    def read(self, ids: Mapping[int, Sequence[str]]) -> Iterable[tuple[int, Ints, Records]]:
        """For each shard, which of the ids asked for have a record, and those records."""

    def scan(self, shard: int, *, once: bool) -> Iterator[tuple[list[str], Records]]:
        """A shard's records in slices. Unless each is wanted only `once`, some may come twice."""

    def find(self, shard: int, text: str) -> Iterable[str]:
        """The ids in a shard that contain a text."""

    def agree_origin(self, offer: Floats) -> Floats:
        """The model's origin: this one, unless another worker has offered one first."""


def batch_room(spec: ModelSpec, cache_bytes: int) -> int:
    """The most events that a batch may hold. Its records stay in memory until it is committed, and are then copied."""
    return max(cache_bytes // (4 * Engine(spec, capacity=0).table.bytes_each), 1)


class Replica:
    """Loads state into an engine, and takes it out again."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self._table = engine, engine.table
        self.layouts, self.shard_count = self._table.layouts, len(self._table.sums)
        self.bytes_each = self._table.bytes_each
        self.slice = min(_SLICE_RECORDS, _SLICE_BYTES // self.bytes_each + 1)
        """How many stored records to scan at a time."""
        self.load_sums, self.load_pages = self._table.load_sums, self._table.load_pages

    def __len__(self) -> int:
        return len(self._table)

    @property
    def seen(self) -> float:
        """How many events the model has learned, over all shards."""
        return float(self._table.sums[:, SEEN].sum())

    def sums(self) -> Floats:
        """A row for each shard."""
        return self._table.dump_sums()

    def params(self) -> Floats:
        return self._table.dump_params()

    def load_params(self, params: Floats) -> None:
        """Go on from stored parameters. A frozen model that has start values keeps to those."""
        engine, started = self.engine, self._table.params.copy()
        self._table.load_params(params)
        if engine.estimator.frozen and getattr(engine.spec.options, "start", None):
            self._table.params[:] = started
        engine.solve()

    def absent(self, ids: Sequence[str]) -> dict[int, list[str]]:
        """By shard, those of some individuals who are not in memory."""
        ids = select(ids, np.flatnonzero(self._table.find(ids) == NO_SLOT))
        shards = self._table.shards_of(ids)
        return {shard: select(ids, np.flatnonzero(shards == shard)) for shard in np.unique(shards).tolist()}

    def load(self, shard: int, ids: Sequence[str], records: Records) -> None:
        """Admit distinct individuals who are not in memory."""
        self._place(self._table.admit(ids, shard), records)

    def _place(self, slots: Ints, records: Records) -> None:
        self._table.load_records(slots, records.numbers)
        self._table.load_attachments(slots, records.attachments)

    def unload(self) -> None:
        """Drop every record from memory."""
        self._table.release(np.flatnonzero(self._table.shard_of[: len(self._table.state.records)] != FREE))

    def changed_pages(self, shard: int) -> dict[str, bytes]:
        """Since the last such call."""
        return self._table.dump_pages(shard, changed_only=True)

    def whole(self, shard: int) -> Changes:
        """All that is in memory of a shard."""
        slots = np.flatnonzero(self._table.shard_of == shard)
        return self._dump(slots, self._table.dump_pages(shard, changed_only=False))

    def _dump(self, slots: Ints, pages: dict[str, bytes]) -> Changes:
        table, occupied = self._table, self._table.occupied(slots)
        kept = slots[occupied]
        records = Records(table.dump_records(kept), table.dump_attachments(kept))
        return Changes(table.ids[kept].tolist(), records, table.ids[slots[~occupied]].tolist(), pages)

    def inherit_traits(self, shard: int, other: "Replica") -> None:
        """Take what another model with the same individuals remembers of those whom it has in memory."""
        if (own := self.engine.traits) is not None and (others := other.engine.traits) is not None:
            slots = np.flatnonzero(other._table.shard_of == shard)
            ids = other._table.ids[slots].tolist()
            own.inherit(self.engine.slots(ids, np.full(len(ids), shard)), list(map(others.describe, slots.tolist())))


class CachedReplica(Replica):
    """A worker's own: it fetches the records that a batch needs, and keeps the most recently used."""

    def __init__(self, engine: Engine, store: Store, max_records: int | None, max_bytes: int) -> None:
        super().__init__(engine)
        engine.source, self._store = self, store
        self._max_records, self._max_bytes = max_records or max_bytes, max_bytes
        self._last_used, self._uses = np.zeros(len(self._table.records), dtype=np.int64), 0
        self._in_flight = np.zeros(0, dtype=np.int64)
        self._to_sweep: Iterator[tuple[list[str], Records]] | None = None
        self._to_check: Iterator[tuple[list[str], Records]] = iter(())
        self._swept_at = self._checked_at = self.seen
        self._sweep_debt = self._next_check = 0.0
        self.hits = self.misses = 0
        """How many events found their records in memory, and how many did not. A caller may reset these."""

    def fetch(self, slots: Ints, absent: Flags) -> None:
        if misses := int(np.count_nonzero(absent)):
            self._fill(np.unique(slots[absent]))
        if (missing := len(self._table.records) - len(self._last_used)) > 0:
            self._last_used = np.pad(self._last_used, (0, missing))
        self._last_used[slots] = self._uses = self._uses + 1
        self.hits, self.misses = self.hits + len(slots) - misses, self.misses + misses

    def _fill(self, slots: Ints) -> None:
        shards = self._table.shard_of[slots]
        by_shard = {shard: slots[shards == shard] for shard in np.unique(shards).tolist()}
        wanted = {shard: self._table.ids[own].tolist() for shard, own in by_shard.items()}
        for shard, found, records in self._store.read(wanted):
            self._place(by_shard[shard][found], records)

    def find(self, shard: int, partial: str) -> Iterable[str]:
        return self._store.find(shard, max(split_level(partial), key=len))

    def agree_origin(self, offer: Floats) -> Floats:
        return self._store.agree_origin(offer)

    def owns(self, shard: int) -> bool:
        return shard in self._store.shards

    @property
    def _capacity(self) -> int:
        """How many records fit, at their present mean size."""
        each = self._table.nbytes // len(self) if len(self) else self._table.bytes_each
        return min(self._max_records, max(self._max_bytes // each, 1))

    def evict(self) -> bool:
        """Drop the least recently used records that the store has. Returns whether the rest fit."""
        capacity, state = self._capacity, self._table.state
        if len(self) > capacity:
            droppable = (state.shard_of != FREE) & ~state.changed
            droppable[self._in_flight] = False
            slots, wanted = np.flatnonzero(droppable), len(self) - capacity * 19 // 20
            if len(slots) > wanted:
                slots = slots[np.argpartition(self._last_used.take(slots, mode="clip"), wanted)[:wanted]]
            self._table.release(slots)
        return len(self) <= capacity

    def crowded_shards(self) -> list[int]:
        """The shards to write now, so that few enough records are changed: those with the most.

        That keeps each copy small, and leaves records that can be evicted.
        """
        state, capacity = self._table.state, self._capacity
        allowed = capacity // (12 if 4 * len(self) > 3 * capacity else 4)
        if (excess := np.count_nonzero(state.changed) - allowed) <= 0:
            return []
        counts = np.bincount(state.shard_of[state.changed])
        order = np.argsort(-counts)
        return list(map(int, order[: np.searchsorted(counts[order].cumsum(), excess) + 1]))

    def take_changes(self, shards: Iterable[int]) -> Iterator[tuple[int, Changes]]:
        """Copy what has changed in some shards. Those records stay in memory until `mark_written`."""
        state = self._table.state
        changed = np.flatnonzero(state.changed)
        shard_of = state.shard_of[changed]
        for shard in shards:
            slots = changed[shard_of == shard]
            state.changed[slots], self._in_flight = False, np.append(self._in_flight, slots)
            yield shard, self._dump(slots, self.changed_pages(shard))

    def mark_written(self) -> None:
        """Also let go of the records that were erased, and have stayed so."""
        table, slots, self._in_flight = self._table, np.unique(self._in_flight), self._in_flight[:0]
        self.engine.release_empty(slots[~table.changed[slots]])

    def _stored_individuals(self, shards: Sequence[int]) -> float:
        return float(self._table.sums[shards, INDIVIDUALS].sum() - self.engine.expiry.retired[shards].sum())

    def repair_sums(self) -> list[int]:
        """Recompute the sums of shards that have lost digits, and return those. It may read a whole shard."""
        table, size = self._table, self._table.records.shape[1]
        worn = list(filter(self.owns, self.engine.estimator.shards_with_cancellation(table.state)))
        for shard in worn:
            whole = np.count_nonzero(table.records[table.shard_of == shard, N]) == self._stored_individuals([shard])
            slices = () if whole else self._store.scan(shard, once=True)
            self.engine.recompute_sums(shard, (own.numbers[table.find(ids) == NO_SLOT, :size] for ids, own in slices))
        return worn

    def sweep_uncached(self, others_learned: float) -> None:
        """Give the records that are not in memory their share of the sweeps, a slice at a time."""
        table, owned = self._table, list(self._store.shards)
        learned, self._swept_at = self.seen - self._swept_at - others_learned, self.seen
        individuals = self._stored_individuals(owned)
        if learned <= 0 or self.engine.spec.id_field is None or individuals <= len(self):
            return
        self._sweep_debt += learned * self.engine.estimator.sweep_rate(table.state) * (1 - len(self) / individuals)
        if self._sweep_debt >= min(self.slice, individuals):
            self._sweep_debt, self._to_sweep = 0.0, self._to_sweep or self._scan(cycle(owned))
            if absent := self.absent(list(dict.fromkeys(next(self._to_sweep)[0]))):
                self._fill(slots := np.concatenate([table.admit(ids, shard) for shard, ids in absent.items()]))
                self.engine.sweep(slots)

    def idle(self) -> tuple[list[str], float]:
        """The next individuals to retire, and the time before which they were last seen.

        Each pass over the stored records keeps well ahead of the stream: twice CHECKS records for each event.
        """
        expiry, ids = self.engine.expiry, list[str]()
        events, self._checked_at = self.seen - self._checked_at, self.seen
        slices = list(islice(self._to_check, 1 + int(2 * CHECKS * events) // self.slice))
        if not slices and expiry.now >= self._next_check and expiry.cutoff > 0.0:
            self._to_check, self._next_check = self._scan(list(self._store.shards)), expiry.next_check
        for scanned, records in slices:
            ids += select(scanned, np.flatnonzero(expiry.last_seen(records.numbers) < expiry.cutoff))
        return ids, expiry.cutoff

    def _scan(self, shards: Iterable[int]) -> Iterator[tuple[list[str], Records]]:
        for shard in shards:
            yield from self._store.scan(shard, once=False)
