"""The cells of the individuals in memory, side by side in one array."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from semastream_models.estimators.mixed.crossed.layout import (
    LENGTH,
    LEVEL_BODY,
    NO_LEVEL,
    RETIRED,
    ROOM,
    SHARES,
    START,
    Cells,
    Labels,
)
from semastream_models.estimators.mixed.crossed.levels import LevelTable
from semastream_models.estimators.mixed.options import LinearOptions
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.state.arrays import CLOCK, N
from semastream_models.state.attachment import Attachment
from semastream_models.state.table import Table

_SPARE = 256


class CellStore(Attachment):
    """An individual's bytes are their cells. A shard's pages are its shares of the levels."""

    def __init__(self, labels: Labels, table: Table, rate: float, options: LinearOptions) -> None:
        self.levels, self._table, self._rate = LevelTable(labels, len(table.sums), rate, options), table, rate
        self._labels, self._revision, self._layout = labels, labels.revision, labels.cell()
        self.arrays = Cells(np.zeros((_SPARE, self._layout.size)), np.zeros((0, 3), np.int64), np.zeros(1, np.int64))

    @property
    def nbytes(self) -> int:
        return int(self.arrays.extents[:, ROOM].sum()) * self.arrays.rows.strides[0] * 3 // 2

    def extents(self, slots: Ints) -> Ints:
        """START, LENGTH and ROOM of each slot."""
        self.cover(int(slots.max(initial=-1)) + 1)
        return self.arrays.extents[slots]

    def cover(self, slots: int) -> None:
        """Have an extent for each of so many slots."""
        if (missing := slots - len(extents := self.arrays.extents)) > 0:
            self.arrays = self.arrays._replace(extents=np.pad(extents, ((0, max(missing, len(extents))), (0, 0))))

    def gather(self, slots: Ints) -> tuple[Floats, Ints]:
        """A copy of the cells of these slots, and how many each has."""
        extents = self.extents(slots)
        return self.arrays.rows[_ranges(extents[:, START], extents[:, LENGTH])], extents[:, LENGTH]

    def add_up_cells(self, shard: int) -> Floats:
        """What a shard's cells in memory make of its shares, each as of the clock that the share has."""
        cells, _ = self.gather(np.flatnonzero(self._table.shard_of == shard))
        shares = np.zeros_like(self.levels.arrays.shares[shard])
        shares[:, CLOCK] = self.levels.arrays.shares[shard, :, CLOCK]
        for factor in range(1, len(self._labels.factors)):
            linked = cells[cells[:, SHARES + factor - 1] != NO_LEVEL]
            numbers, parts = linked[:, SHARES + factor - 1].astype(np.int64), linked[:, self._layout[f"part {factor}"]]
            weights = np.exp(-self._rate * np.maximum(shares[numbers, CLOCK] - linked[:, CLOCK], 0.0))
            np.add.at(shares[:, N], numbers, linked[:, N])
            np.add.at(shares[:, LEVEL_BODY : LEVEL_BODY + parts.shape[1]], numbers, weights[:, None] * parts)
        # The cells of retired individuals are gone.
        retired = self.levels.arrays.marks[shard, :, RETIRED:].any(axis=1, keepdims=True)
        return np.asarray(np.where(retired, self.levels.arrays.shares[shard], shares))

    def make_room(self, cells: int) -> None:
        """Leave so many rows free at the end. If they are not, close the gaps, in a new array with a half to spare."""
        rows, extents, end = self.arrays
        if end[0] + cells <= len(rows):
            return
        starts, end[0] = extents[:, ROOM].cumsum() - extents[:, ROOM], extents[:, ROOM].sum()
        moved = np.zeros(((end[0] + cells) * 3 // 2 + _SPARE, rows.shape[1]))
        for part in np.array_split(np.arange(len(extents)), 1 + end[0] // 32_768):
            lengths = extents[part, LENGTH]
            moved[_ranges(starts[part], lengths)] = rows.take(_ranges(extents[part, START], lengths), axis=0)
        extents[:, START] = starts
        self.arrays = Cells(moved, extents, end)

    def occupied(self, slots: Ints) -> Flags:
        return self.extents(slots)[:, LENGTH] > 0

    def dump(self, slots: Ints) -> Sequence[bytes]:
        rows, revision = self.arrays.rows, self._revision
        stored, size = rows.astype("<f8", copy=False).data.cast("B"), rows.strides[0]
        bounds = size * self.extents(slots)[:, [START, LENGTH]].cumsum(axis=1)
        return [revision + stored[start:end] for start, end in bounds.tolist()]

    def load(self, slots: Ints, stored: Sequence[bytes]) -> None:
        bodies = list(map(self._body, stored))
        rows = np.frombuffer(b"".join(bodies), "<f8").reshape(-1, self._layout.size)
        self._place(slots, rows, np.fromiter(map(len, bodies), np.int64, len(bodies)) // (8 * self._layout.size))

    def _place(self, slots: Ints, rows: Floats, lengths: Ints) -> None:
        rooms = lengths + 1  # for the event that they are loaded for
        self.cover(int(slots.max(initial=-1)) + 1)
        self.make_room(int(rooms.sum()))
        starts = self.arrays.end[0] + rooms.cumsum() - rooms
        self.arrays.rows[_ranges(starts, lengths)] = rows
        self.arrays.extents[slots] = np.column_stack([starts, lengths, rooms])
        self.arrays.end[0] += rooms.sum()

    def release(self, slots: Ints) -> None:
        self.arrays.extents[slots[slots < len(self.arrays.extents)]] = 0

    def copy_from(self, other: Self, old_slots: Ints, slots: Ints) -> None:
        """Each shard gets a share of the levels that its individuals have met. The retired ones' go to the first."""
        levels, retired = self.levels, other.levels.retired()
        for shard in reversed(range(len(self._table.sums))):
            own = (self._table.shard_of[slots] == shard) & other.occupied(old_slots)
            cells, lengths = other.gather(old_slots[own])
            shares = cells[:, self._layout["shares"]]
            met = other.levels.of_shares(other._table.shard_of[old_slots[own]].repeat(lengths)[:, None], shares)
            distinct = np.union1d(met[met != NO_LEVEL], np.flatnonzero(retired * (shard == 0)))
            shares[:] = np.where(met == NO_LEVEL, NO_LEVEL, np.searchsorted(distinct, met))
            levels.copy_shares(other.levels, distinct, shard)
            self._place(slots[own], cells, lengths)
            levels.replace_sums(shard, self.add_up_cells(shard))
        if len(kept := np.flatnonzero(retired[distinct])):
            arrays, old, sums = levels.arrays, distinct[kept], levels.arrays.shares[0].copy()
            sums[kept] += other.levels.arrays.totals[old] - arrays.totals[arrays.level_of[0, kept]]
            arrays.marks[0, kept, RETIRED] = retired[old]
            levels.replace_sums(0, sums)

    def retire(self, slots: Ints, before: float) -> tuple[Ints, Floats]:
        """Leave the parts of these individuals of one shard to their levels. Returns what `LevelTable.retire` does."""
        cells, _ = self.gather(slots)
        shares = cells[:, self._layout["shares"]].astype(np.int64)
        linked, events = shares != NO_LEVEL, np.broadcast_to(cells[:, [N]], shares.shape)
        return self.levels.retire(int(self._table.shard_of[slots[0]]), shares[linked], events[linked], before)

    def dump_pages(self, shard: int, *, changed_only: bool) -> Mapping[str, bytes]:
        return self.levels.dump_pages(shard, changed_only=changed_only)

    def load_pages(self, shard: int, pages: Mapping[str, bytes]) -> None:
        self.levels.load_pages(shard, pages)

    def _body(self, stored: bytes) -> bytes | memoryview:
        """The stored cells in today's layout."""
        body = memoryview(stored)[1 + stored[0] :]
        if stored.startswith(self._revision):
            return body
        old = self._labels.at(stored[: 1 + stored[0]]).cell()
        return self._layout.migrate(np.frombuffer(body, "<f8").reshape(-1, old.size), old).astype("<f8").tobytes()


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    """The numbers of several ranges, one range after another."""
    return np.asarray(np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum()))
