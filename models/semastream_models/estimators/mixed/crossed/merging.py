"""Kernel parts that keep a record's cells few.

Each event is appended as a cell of its own. A renewal merges the cells that have the same levels, by Givens rotations,
into at most one for each distinct column of Z. What the rotations leave over has zeros in all those columns, so its
cross-products can be added up for good. An event that is not Gaussian is merged only when its site is frozen.
"""

import math

from semastream_models.estimators.mixed.crossed.layout import (
    RAW_CONSTANT,
    RAW_Y,
    SHARES,
    WEIGHT,
    KernelLayout,
    Workspace,
)
from semastream_models.numeric.jit import Floats, Ints, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy
from semastream_models.state.arrays import N

_END = -1


@jit
def find_leaders(cells: Floats, first: int, last: int, table: Ints, leaders: Ints) -> None:
    """For each cell, the earliest that equals it in the columns from `first` up to `last`. `table` is a hash table."""
    size = 2
    while size < 2 * len(cells):
        size *= 2
    for at in range(size):
        table[at] = _END
    for cell in range(len(cells)):
        key = 0
        for column in range(first, last):
            key = (key + int(cells[cell, column]) + 1) * 1_640_531_527 & 0x7FFFFFFF
        at = (key ^ key >> 15) & (size - 1)
        while table[at] != _END and not _agree(cells, table[at], cell, first, last):
            at = (at + 1) & (size - 1)
        if table[at] == _END:
            table[at] = cell
        leaders[cell] = table[at]


@jit_inline
def _agree(cells: Floats, one: int, other: int, first: int, last: int) -> bool:
    same = True
    for column in range(first, last):
        same &= cells[one, column] == cells[other, column]
    return same


@jit_inline
def keeps_events(layout: KernelLayout) -> bool:
    """Whether responses differ from their sites."""
    return bool(layout.cell_raw < layout.cell_parts[1])


@jit_inline
def is_revised(layout: KernelLayout, cell: Floats) -> bool:
    """Whether a cell is one event, whose site is still revised."""
    return keeps_events(layout) and not math.isnan(cell[layout.cell_raw + RAW_Y])


@jit_inline
def freeze(layout: KernelLayout, record: Floats, cell: Floats) -> None:
    if is_revised(layout, cell):
        record[layout.record.frozen_constant] += cell[layout.cell_raw + RAW_CONSTANT]
        cell[layout.cell_raw + RAW_Y] = math.nan


@jit_inline
def _freeze_old_events(layout: KernelLayout, record: Floats, cells: Floats, leaders: Ints, counts: Ints) -> None:
    for cell in range(len(cells)):
        counts[cell] = 0
    for cell in range(len(cells) - 1, -1, -1):
        counts[leaders[cell]] += 1
        if counts[leaders[cell]] > layout.window:
            freeze(layout, record, cells[cell])


@jit_inline
def _rotate(layout: KernelLayout, pivot: Floats, cell: Floats, column: int) -> None:
    """Make one column of `cell` zero, and keep the two cells' weighted cross-products."""
    if cell[layout.cell_w + column] == 0.0:
        return
    pivot_scale, cell_scale = math.sqrt(pivot[WEIGHT]), math.sqrt(cell[WEIGHT])
    upper, lower = pivot_scale * pivot[layout.cell_w + column], cell_scale * cell[layout.cell_w + column]
    length = math.sqrt(upper * upper + lower * lower)
    cosine, sine = (upper / length, lower / length) if length > 1e-140 else (1.0, 0.0)
    for at in range(layout.cell_w, layout.cell_w + layout.width):
        upper, lower = pivot_scale * pivot[at], cell_scale * cell[at]
        pivot[at], cell[at] = cosine * upper + sine * lower, cosine * lower - sine * upper
    pivot[WEIGHT] = cell[WEIGHT] = 1.0
    cell[layout.cell_w + column] = 0.0


@jit_inline
def _absorb(layout: KernelLayout, record: Floats, pivot: Floats, cell: Floats) -> None:
    """Hand over all that is left of a cell after its rotations."""
    add_outer(record[layout.record.remainder :], cell[WEIGHT], cell[layout.cell_w : layout.cell_w + layout.width])
    add_scaled(pivot[layout.cell_parts[1] :], 1.0, cell[layout.cell_parts[1] :])
    pivot[N] += cell[N]


@jit
def merge(layout: KernelLayout, record: Floats, cells: Floats, work: Workspace) -> int:
    """Merge what can be merged, in place. The cells must have one clock. Returns how many are left."""
    leaders, heads, following = work.leader[0], work.links[0], work.links[1]
    find_leaders(cells, SHARES, SHARES + layout.factors - 1, work.table, leaders)
    if len(cells) > layout.window:
        _freeze_old_events(layout, record, cells, leaders, heads)
    kept = 0
    for index in range(len(cells)):
        cell, last, depth = cells[index], _END, 0
        heads[index] = _END
        if not is_revised(layout, cell):
            pivot = heads[leaders[index]]
            while pivot != _END:
                _rotate(layout, cells[pivot], cell, layout.pivots[depth])
                last, pivot, depth = pivot, following[pivot], depth + 1
            if depth == len(layout.pivots):
                _absorb(layout, record, cells[last], cell)
                continue
            following[kept] = _END
            if last == _END:
                heads[leaders[index]] = kept
            else:
                following[last] = kept
        if kept < index:
            copy(cells[kept], cell)
        kept += 1
    return kept
