"""Which records stay in memory: the most recently used."""

import numpy as np

from semastream_models.runtime import FREE, Ints, Table


class RecordCache:
    def __init__(self, table: Table, max_records: int, max_bytes: int) -> None:
        self._table, self._max_records, self._max_bytes = table, max_records, max_bytes
        self._last_used = np.zeros(len(table.records), dtype=np.int64)
        self._uses = 0

    @property
    def capacity(self) -> int:
        """How many records fit, at their present mean size."""
        return min(self._max_records, max(self._max_bytes * max(len(self._table), 1) // max(self._table.nbytes, 1), 1))

    def touch(self, slots: Ints) -> None:
        if (missing := len(self._table.records) - len(self._last_used)) > 0:
            self._last_used = np.pad(self._last_used, (0, missing))
        self._uses += 1
        self._last_used[slots] = self._uses

    def evict(self, pinned: Ints) -> bool:
        """Drop the least recently used records that are neither changed nor pinned. Returns whether the rest fit."""
        table, capacity = self._table, self.capacity
        if len(table) > capacity:
            droppable = (table.shard_of != FREE) & ~table.changed
            droppable[pinned] = False
            slots, wanted = np.flatnonzero(droppable), len(table) - capacity * 19 // 20
            if len(slots) > wanted:
                slots = slots[np.argpartition(self._last_used[slots], wanted)[:wanted]]
            table.release(slots)
        return len(table) <= capacity
