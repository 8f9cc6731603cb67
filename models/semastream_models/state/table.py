"""A model's state in memory, and the slot of each individual."""

import zlib
from collections.abc import Mapping, Sequence
from itertools import repeat

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.state.arrays import FREE, NO_SLOT, N, State
from semastream_models.state.attachment import Attachment
from semastream_models.state.layout import Layouts

_INDEX_BYTES = 160  # a short id, its entry in a dict, and its place in the table's own arrays


def shards_of(ids: Sequence[str], shards: int) -> Ints:
    """Each individual's shard: the CRC-32 of the id's UTF-8, modulo the count."""
    return np.fromiter(map(zlib.crc32, map(str.encode, ids)), np.int64, len(ids)) % shards


class Numbers:
    """A record for each slot, sums for each shard, and parameters: an estimator's, or those of a stage after it."""

    def __init__(self, layouts: Layouts, shards: int, capacity: int) -> None:
        self.records = np.zeros((capacity, layouts.record.size))
        self.sums = np.zeros((shards, layouts.sums.size))
        self.params = np.zeros(layouts.params.size)


class Table(Numbers):
    """The estimator's numbers, and beside them the stages'. The arrays grow if `capacity` does not suffice.

    What is stored of an individual or a shard is the estimator's numbers followed by each stage's.
    """

    def __init__(self, layouts: Layouts, shards: int = 1, capacity: int = 1024) -> None:
        super().__init__(layouts, shards, capacity)
        self.layouts = layouts
        """Of what is stored."""
        self.stages: dict[str, Numbers] = {}
        self.attachments: dict[str, Attachment] = {}
        self.shard_of = np.full(capacity, FREE, dtype=np.int64)
        self.changed = np.zeros(capacity, dtype=np.bool_)
        self.ids = np.full(capacity, None, dtype=object)
        self._slots: dict[str, int] = {}
        self._free: list[int] = []
        self._used = 0

    def __len__(self) -> int:
        return len(self._slots)

    def add_stage(self, name: str, layouts: Layouts, since_format: int) -> None:
        """Make room for a stage's numbers. State from an earlier format has zeros there."""
        self.stages[name] = Numbers(layouts, len(self.sums), len(self.records))
        pairs = zip(self.layouts, layouts, strict=True)
        self.layouts = Layouts._make(own.followed_by(since_format, name, added) for own, added in pairs)

    @property
    def _parts(self) -> list[Numbers]:
        return [self, *self.stages.values()]

    @property
    def state(self) -> State:
        """Views of the estimator's arrays, good until the next `admit`."""
        return self.state_of(self)

    def state_of(self, part: Numbers) -> State:
        used = self._used
        return State(part.records[:used], self.shard_of[:used], self.changed[:used], part.sums, part.params)

    def globals(self, part: Numbers | None = None) -> State:
        """A copy of the sums and parameters, with no records: enough for a summary."""
        part = self if part is None else part
        empty = part.records[:0].copy(), self.shard_of[:0].copy(), self.changed[:0].copy()
        return State(*empty, part.sums.copy(), part.params.copy())

    @property
    def free_slots(self) -> list[int]:
        """The slots that were released, in the order that decides their reuse."""
        return list(self._free)

    def restore_slots(self, ids: Sequence[str | None], shards: Ints, free_slots: Sequence[int]) -> None:
        """Give an empty table with room enough the very slots of another. Sweeps go by slot, so their order matters."""
        self.ids[: len(ids)], self.shard_of[: len(ids)] = ids, shards
        self._slots = {individual: slot for slot, individual in enumerate(ids) if individual is not None}
        self._free, self._used = list(free_slots), len(ids)

    def shards_of(self, ids: Sequence[str]) -> Ints:
        return shards_of(ids, len(self.sums)) if len(self.sums) > 1 else np.zeros(len(ids), dtype=np.int64)

    def find(self, ids: Sequence[str]) -> Ints:
        """Each individual's slot, or NO_SLOT."""
        return np.fromiter(map(self._slots.get, ids, repeat(NO_SLOT)), np.int64, len(ids))

    def admit(self, ids: Sequence[str], shards: Ints | int) -> Ints:
        """Give empty records to distinct individuals that have no slot."""
        reused = min(len(ids), len(self._free))
        slots = self._free[len(self._free) - reused :]
        del self._free[len(self._free) - reused :]
        slots += range(self._used, self._used + len(ids) - reused)
        self._used += len(ids) - reused
        if self._used > len(self.records):
            self._grow(max(self._used, 2 * len(self.records)))
        self._slots.update(zip(ids, slots, strict=True))
        admitted = np.array(slots, dtype=np.int64)
        for part in self._parts:
            part.records[admitted[:reused]] = 0.0
        self.shard_of[admitted] = shards
        self.ids[admitted] = ids
        return admitted

    def release(self, slots: Ints) -> None:
        """Drop records from memory. Their contributions stay in the sums."""
        for individual in self.ids[slots].tolist():
            del self._slots[individual]
        for attachment in self.attachments.values():
            attachment.release(slots)
        self.ids[slots] = None
        self.shard_of[slots] = FREE
        self.changed[slots] = False
        self._free += slots.tolist()

    def erase(self, slots: Ints) -> None:
        """Empty some records, and leave the sums as they are."""
        for part in self._parts:
            part.records[slots] = 0.0
        for attachment in self.attachments.values():
            attachment.release(slots)
        self.changed[slots] = True

    def learned_slots(self) -> Ints:
        """The slots whose records hold an event."""
        return learned_slots(self.state)

    def occupied(self, slots: Ints) -> Flags:
        """Which of these slots have anything worth keeping: an event in the record, or an attachment."""
        occupied: Flags = self.records[slots, N] > 0
        for attachment in self.attachments.values():
            occupied |= attachment.occupied(slots)
        return occupied

    @property
    def bytes_each(self) -> int:
        """How much memory an individual takes without attachments."""
        return 8 * self.layouts.record.size + _INDEX_BYTES

    @property
    def nbytes(self) -> int:
        """Roughly how much memory the individuals take."""
        return len(self) * self.bytes_each + sum(each.nbytes for each in self.attachments.values())

    def dump_records(self, slots: Ints) -> Floats:
        return np.hstack([part.records.take(slots, axis=0) for part in self._parts])

    def load_records(self, slots: Ints, stored: Floats) -> None:
        for part in self._parts:
            part.records[slots], stored = np.hsplit(stored, [part.records.shape[1]])

    def dump_sums(self) -> Floats:
        """A row for each shard."""
        return np.hstack([part.sums for part in self._parts])

    def load_sums(self, shard: int, stored: Floats) -> None:
        for part in self._parts:
            part.sums[shard], stored = np.split(stored, [part.sums.shape[1]])

    def dump_params(self) -> Floats:
        return np.concatenate([part.params for part in self._parts])

    def load_params(self, stored: Floats) -> None:
        for part in self._parts:
            part.params[:], stored = np.split(stored, [len(part.params)])

    def dump_attachments(self, slots: Ints) -> dict[int, dict[str, bytes]]:
        """The attachments' bytes by name, for each position in `slots` that has any."""
        dumped: dict[int, dict[str, bytes]] = {}
        for name, attachment in self.attachments.items():
            if len(rows := np.flatnonzero(attachment.occupied(slots))):
                for row, stored in zip(rows.tolist(), attachment.dump(slots[rows]), strict=True):
                    dumped.setdefault(row, {})[name] = stored
        return dumped

    def load_attachments(self, slots: Ints, dumped: Mapping[int, Mapping[str, bytes]]) -> None:
        for name, attachment in self.attachments.items():
            if rows := [row for row, own in dumped.items() if name in own]:
                attachment.load(slots[rows], [dumped[row][name] for row in rows])

    def dump_pages(self, shard: int, *, changed_only: bool) -> dict[str, bytes]:
        """The pages of every attachment, each named ATTACHMENT/PAGE."""
        return {
            f"{name}/{page}": stored
            for name, attachment in self.attachments.items()
            for page, stored in attachment.dump_pages(shard, changed_only=changed_only).items()
        }

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        for name, attachment in self.attachments.items():
            prefix = f"{name}/"
            if own := {page.removeprefix(prefix): stored for page, stored in pages.items() if page.startswith(prefix)}:
                attachment.load_pages(shard, own)

    def _grow(self, capacity: int) -> None:
        extra = capacity - len(self.records)
        for part in self._parts:
            # Unlike np.pad, this touches no memory before it is used.
            old, part.records = part.records, np.zeros((capacity, part.records.shape[1]))
            part.records[: len(old)] = old
        self.shard_of = np.pad(self.shard_of, (0, extra), constant_values=FREE)
        self.changed = np.pad(self.changed, (0, extra))
        self.ids = np.append(self.ids, np.full(extra, None, dtype=object))


def learned_slots(state: State) -> Ints:
    """The slots whose records hold an event."""
    return np.flatnonzero((state.shard_of != FREE) & (state.records[:, N] > 0))
