"""A model with its state in memory, and the slot of each individual."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from semastream_models.estimators.registry import ModelSpec
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.arrays import FREE, NO_SLOT, Rows, State


def first_origin(rows: Rows) -> Floats | None:
    """The origin that these rows offer: the first of them that has a response."""
    learned = np.flatnonzero(~np.isnan(rows.y))
    return np.append(rows.values[learned[0]], rows.y[learned[0]]) if len(learned) else None


class Table:
    """Records in one contiguous array, which grows if `capacity` does not suffice."""

    def __init__(self, spec: ModelSpec, shards: int = 1, capacity: int = 1024) -> None:
        self.spec = spec
        self.model = spec.build()
        self.origin: Floats | None = None
        self.sums = np.zeros((shards, self.model.sums.size))
        self.params = self.model.initial_params()
        self.records = np.zeros((capacity, self.model.record.size))
        self.shard_of = np.full(capacity, FREE, dtype=np.int64)
        self.changed = np.zeros(capacity, dtype=np.bool_)
        self.ids = np.full(capacity, None, dtype=object)
        self._slots: dict[str, int] = {}
        self._free: list[int] = []
        self._used = 0

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def state(self) -> State:
        """Views of the arrays, good until the next `admit`."""
        used = self._used
        return State(self.records[:used], self.shard_of[:used], self.changed[:used], self.sums, self.params)

    def globals(self) -> State:
        """A copy of the sums and parameters, with no records: enough for a summary."""
        return State(
            self.records[:0].copy(),
            self.shard_of[:0].copy(),
            self.changed[:0].copy(),
            self.sums.copy(),
            self.params.copy(),
        )

    def anchor(self, origin: Floats) -> None:
        """Fix the origin, before anything is learned."""
        self.origin = origin
        self.model = self.spec.build(origin)
        self.params = self.model.initial_params()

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
        self.records[admitted[:reused]] = 0.0
        self.shard_of[admitted] = shards
        self.ids[admitted] = ids
        return admitted

    def release(self, slots: Ints) -> None:
        """Drop records from memory. Their contributions stay in the sums."""
        for individual in self.ids[slots].tolist():
            del self._slots[individual]
        self.ids[slots] = None
        self.shard_of[slots] = FREE
        self.changed[slots] = False
        self._free += slots.tolist()

    def recount(self, shard: int, absent: Iterable[Floats] = ()) -> None:
        """Recount a shard, and solve the parameters again."""
        self.model.recount(self.state, shard, absent)
        self.model.solve(self.state)

    def _grow(self, capacity: int) -> None:
        extra = capacity - len(self.records)
        self.records = np.pad(self.records, ((0, extra), (0, 0)))
        self.shard_of = np.pad(self.shard_of, (0, extra), constant_values=FREE)
        self.changed = np.pad(self.changed, (0, extra))
        self.ids = np.append(self.ids, np.full(extra, None, dtype=object))
