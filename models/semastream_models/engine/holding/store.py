"""All that holding remembers, as an attachment: so it is stored with the records and sums that it belongs to."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from operator import attrgetter
from typing import Self

import numpy as np

from semastream_models.engine.holding.events import KeptEvent
from semastream_models.engine.holding.scales import Scales
from semastream_models.numeric.jit import Flags, Ints
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.state.arrays import NO_SLOT
from semastream_models.state.attachment import Attachment
from semastream_models.state.table import Table

KEPT, LEAST_KEPT_IN_SHARD = 8192, 512
"""How many held events a model keeps raw. The others are only counted."""
_MOST_JUMPS = 256
_AS_LIST = attrgetter(*KeptEvent.__slots__)
_ORDER = attrgetter("order")


@dataclass
class _Shard:
    early: list[KeptEvent] = field(default_factory=list)
    """Events from the warm-up. A shard that has any has learned nothing."""
    held: list[KeptEvent] = field(default_factory=list)
    discarded: int = 0
    """Held events that there was no room to keep."""
    jumps: dict[str, tuple[float, bool]] = field(default_factory=dict)
    """For individuals whose jump is believed: their count at its last event, and whether it was upwards."""

    def dump(self) -> bytes:
        if not (self.early or self.held or self.discarded or self.jumps):
            return b""
        early, held = (list(map(_AS_LIST, events)) for events in (self.early, self.held))
        return json.dumps([early, held, self.discarded, self.jumps], separators=(",", ":")).encode()

    @staticmethod
    def load(page: bytes) -> "_Shard":
        if not page:
            return _Shard()
        early, held, discarded, jumps = json.loads(page)
        return _Shard([KeptEvent(*each) for each in early], [KeptEvent(*each) for each in held], discarded, jumps)


class HeldStore(Attachment):
    """Each shard has a page of events, and a copy of its worker's scales. Beside a record is only a count."""

    def __init__(self, spec: ModelSpec, table: Table) -> None:
        self.scales = Scales(spec)
        self.shards = [_Shard() for _ in table.sums]
        self.counts: dict[int, int] = {}
        """By slot, the events that are early or held."""
        self.early_version = 0
        """Rises whenever the early events change other than by one more."""
        self._table = table
        self._room = max(KEPT // len(self.shards), LEAST_KEPT_IN_SHARD)
        self._order = self._loaded_scales = 0
        self._changed: set[int] = set()
        self._scales_written: dict[int, int] = {}
        self._clock_written: dict[int, float] = {}

    @property
    def total(self) -> int:
        return sum(len(shard.held) + shard.discarded for shard in self.shards)

    def next_order(self) -> int:
        self._order += 1
        return self._order

    def early(self) -> list[KeptEvent]:
        return sorted([event for shard in self.shards for event in shard.early], key=_ORDER)

    def held(self) -> list[KeptEvent]:
        """Oldest first."""
        return sorted(chain.from_iterable(shard.held for shard in self.shards), key=_ORDER)

    def take_out_absent(self) -> list[KeptEvent]:
        """Remove and return the held events whose individuals are not in memory."""
        keyed = [event for event in self.held() if event.id is not None]
        absent = list(compress(keyed, self._table.find([str(event.id) for event in keyed]) == NO_SLOT))
        self.remove(absent, np.zeros(0, dtype=np.int64))
        return absent

    def edit(self, shard: int) -> _Shard:
        self._changed.add(shard)
        return self.shards[shard]

    def add_early(self, event: KeptEvent, slot: int) -> None:
        self.edit(event.shard).early.append(event)
        self._count(slot, 1)

    def remove_early(self, events: Sequence[KeptEvent], slots: Ints) -> None:
        """Take out all the early events of some shards."""
        for shard in {event.shard for event in events}:
            self.edit(shard).early = []
        for slot in slots.tolist():
            self._count(slot, -1)

    def add(self, event: KeptEvent, slot: int) -> None:
        shard = self.edit(event.shard)
        shard.held.append(event)
        self._count(slot, 1)
        if len(shard.held) > self._room:
            self._make_room(shard)

    def _make_room(self, shard: _Shard) -> None:
        """Discard an eighth: the oldest of the individuals who have most, so that a broken device crowds nobody out."""
        later: Counter[str | int] = Counter()
        rank = {}
        for event in reversed(shard.held):
            later[event.owner] += 1
            rank[event] = (max(later[event.owner], 8), -event.order)
        kept = sorted(shard.held, key=rank.__getitem__)[: self._room * 7 // 8]
        shard.discarded += len(shard.held) - len(kept)
        shard.held = sorted(kept, key=_ORDER)

    def remove(self, events: Sequence[KeptEvent], slots: Ints) -> None:
        """Take out events that have been learned."""
        gone = set(events)
        for shard in map(self.edit, {event.shard for event in events}):
            shard.held = [event for event in shard.held if event not in gone]
        for slot in slots.tolist():
            self._count(slot, -1)

    def note_jump(self, event: KeptEvent, count: float) -> None:
        jumps = self.edit(event.shard).jumps
        jumps.pop(str(event.id), None)
        jumps[str(event.id)] = count, event.excess > 0.0
        if len(jumps) > _MOST_JUMPS:
            del jumps[next(iter(jumps))]

    def forget(self, slot: int) -> None:
        individual, shard = self._table.ids[slot], int(self._table.shard_of[slot])
        if slot in self.counts or individual in self.shards[shard].jumps:
            own, count = self.edit(shard), self.counts.get(slot, 0)
            early, held = ([event for event in kept if event.id != individual] for kept in (own.early, own.held))
            self.early_version += len(early) < len(own.early)
            own.discarded -= count - (len(own.early) - len(early)) - (len(own.held) - len(held))
            own.early, own.held = early, held
            own.jumps.pop(individual, None)
            self._count(slot, -count)

    def _count(self, slot: int, change: int) -> None:
        if slot != NO_SLOT:
            if count := max(self.counts.pop(slot, 0) + change, 0):
                self.counts[slot] = count
            self._table.changed[slot] = True

    @property
    def nbytes(self) -> int:
        return 100 * len(self.counts)

    def occupied(self, slots: Ints) -> Flags:
        if not self.counts:
            return super().occupied(slots)
        return np.fromiter(map(self.counts.__contains__, slots.tolist()), np.bool_, len(slots))

    def dump(self, slots: Ints) -> Sequence[bytes]:
        return [self.counts[slot].to_bytes(8, "little") for slot in slots.tolist()]

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        self.counts.update(zip(slots.tolist(), (int.from_bytes(count, "little") for count in stored), strict=True))

    def release(self, slots: Ints) -> None:
        for slot in slots.tolist() if self.counts else ():
            self.counts.pop(slot, None)

    def copy_from(self, other: Self, old_slots: Ints, slots: Ints) -> None:
        self.load_pages(0, {**other.dump_pages(0, changed_only=False), "events": b""})
        self.load(slots[occupied := other.occupied(old_slots)], other.dump(old_slots[occupied]))
        self._order = other._order

        def shard_of(individual: str | None) -> int:
            return 0 if individual is None else int(self._table.shards_of([individual])[0])

        for slot, count in self.counts.items():
            self.edit(int(self._table.shard_of[slot])).discarded += count
        for events, kept in ((other.early(), attrgetter("early")), (other.held(), attrgetter("held"))):
            for event in events:
                shard = self.edit(number := shard_of(event.id))
                kept(shard).append(replace(event, shard=number))
                shard.discarded -= event.id is not None
        for old in other.shards:
            self.edit(0).discarded += 0 if len(slots) else old.discarded
            for individual, jump in old.jumps.items():
                self.edit(shard_of(individual)).jumps[individual] = jump
        self.early_version += 1

    def dump_pages(self, shard: int, *, changed_only: bool) -> Mapping[str, bytes]:
        pages = {}
        if shard in self._changed or not changed_only:
            pages["events"] = self.shards[shard].dump()
        if self.scales.ready and not (changed_only and self._scales_written.get(shard) == self.scales.next_review):
            pages["scales"] = self.scales.dump()
        if self.scales.latest > (self._clock_written.get(shard, -np.inf) if changed_only else -np.inf):
            pages["clock"] = repr(self.scales.latest).encode()
        if changed_only:
            self._changed.discard(shard)
            self._clock_written[shard] = self.scales.latest
            self._scales_written[shard] = self.scales.next_review
        return pages

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        if "events" in pages:
            old, new = self.shards[shard], _Shard.load(pages["events"])
            self.shards[shard] = new
            self.early_version += bool(old.early or new.early)
            self._order = max([self._order, *map(_ORDER, new.early), *map(_ORDER, new.held)])
        if (clock := float(pages.get("clock") or "-inf")) > self.scales.latest:
            self.scales.latest, self._clock_written = clock, dict.fromkeys(range(len(self.shards)), clock)
        if page := pages.get("scales"):
            # Once a worker has counted events of its own, it gives them up only for far more.
            before = self.scales.events
            untouched = before == self._loaded_scales
            self.scales.load(page, -1 if not self.scales.ready else before if untouched else 2 * before)
            if untouched or self.scales.events != before:
                self._loaded_scales = self.scales.events
