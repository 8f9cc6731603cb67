"""Kernel parts that solve for the effects: a level's from its sums, and an individual's from their cells.

The symbols are those of layout.py.
"""

import math

from semastream_models.estimators.mixed.crossed.layout import (
    LAST_SEEN,
    LENGTH,
    LEVEL_BODY,
    NO_LEVEL,
    PAGE,
    SHARES,
    START,
    UNSEEN,
    WEIGHT,
    Cells,
    KernelLayout,
    Levels,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.merging import find_leaders
from semastream_models.numeric.jit import Floats, jit, jit_inline, jit_view
from semastream_models.numeric.vectors import add_scaled, copy, dot, fill
from semastream_models.state.arrays import CLOCK, N
from semastream_models.state.decay import Decay, decay_factor, share_in


@jit_view
def cells_of(store: Cells, slot: int) -> Floats:
    start = store.extents[slot, START]
    return store.rows[start : start + store.extents[slot, LENGTH]]


@jit_inline
def first_column(layout: KernelLayout, factor: int) -> int:
    """Where another factor's columns start among those of Z, which is also where its shifts do."""
    return int(layout.z_edges[factor] - layout.z_edges[1])


@jit_inline
def size_of(layout: KernelLayout, factor: int) -> int:
    return int(layout.z_edges[factor + 1] - layout.z_edges[factor])


@jit_inline
def weight_left(decay: Decay, then: float, now: float) -> float:
    return decay_factor(decay, then, now) if decay.rate > 0.0 else 1.0


@jit
def _invert(root: Floats, root_step: int, s: Floats, s_step: int, kept: float, out: Floats, work: Floats) -> float:
    """out = Λ (I + kept · Λ'SΛ)⁻¹ Λ'. Λ and S are flat, with so many steps from row to row. Returns the determinant."""
    size, factor, half, determinant = len(out), work[0], work[1], 1.0
    for row in range(size):
        for column in range(size):
            half[row, column] = 0.0
            for at in range(size):
                half[row, column] += kept * s[row * s_step + at] * root[at * root_step + column]
    for column in range(size):
        for row in range(column, size):
            value = 1.0 * (row == column)
            for at in range(size):
                value += root[at * root_step + row] * half[at, column]
            for at in range(column):
                value -= factor[row, at] * factor[column, at]
            factor[row, column] = math.sqrt(max(value, 1.0)) if row == column else value / factor[column, column]
        determinant *= factor[column, column] ** 2
    for row in range(size):
        for column in range(size):
            value = root[column * root_step + row]
            for at in range(row):
                value -= factor[row, at] * half[at, column]
            half[row, column] = value / factor[row, row]
    for row in range(size):
        for column in range(size):
            out[row, column] = 0.0
            for at in range(size):
                out[row, column] += half[at, row] * half[at, column]
    return determinant


@jit_inline
def posterior_variance(
    layout: KernelLayout, params: Floats, factor: int, s: Floats, step: int, kept: float, out: Floats, work: Floats
) -> float:
    """out = (kept · S + Γ⁻¹)⁻¹ for a factor, which stays defined when Γ is singular. Returns |I + kept · ΓS|."""
    corner = layout.params.root + layout.z_edges[factor] * (len(layout.z) + 1)
    if len(out) > 1:
        return _invert(params[corner:], len(layout.z), s, step, kept, out, work)
    gamma = params[corner] * params[corner]
    determinant = 1.0 + gamma * kept * max(s[0], 0.0)
    out[0, 0] = gamma / determinant
    return float(determinant)


@jit_inline
def solve_level(
    layout: KernelLayout, params: Floats, factor: int, total: Floats, now: float, p: Floats, c: Floats, work: Floats
) -> None:
    """Write a level's P, and the coefficients about which records expand it: C = PT, less the shift of its factor."""
    size, span, first = len(p), layout.span, first_column(layout, factor)
    kept = weight_left(layout.decay, total[CLOCK], now)
    posterior_variance(layout, params, factor, total[LEVEL_BODY:], size + span, kept, p, work)
    for row in range(size):
        for column in range(span):
            c[row, column] = kept * p[row, 0] * total[LEVEL_BODY + size + column]
        for at in range(1, size):
            add_scaled(c[row], kept * p[row, at], total[LEVEL_BODY + at * (size + span) + size :])
        # M is the identity in the shifts' columns, so each step changes only its own shift, to one or zero.
        for shift in range(layout.shifts):
            excess = c[row, layout.width + shift] - (shift == first + row)
            add_scaled(c[row], -excess, params[layout.params.shift + shift * span :])


@jit_inline
def level_of(levels: Levels, shard: int, cell: Floats, factor: int) -> int:
    share = int(cell[SHARES + factor - 1])
    return int(levels.level_of[shard, share]) if 0 <= share < levels.level_of.shape[1] else NO_LEVEL


@jit_inline
def claim_share(levels: Levels, shard: int, level: int) -> int:
    """The number of a shard's share of a level. If it has none, there must be a vacant one."""
    if levels.share_of[level, shard] == NO_LEVEL:
        share = levels.first_vacant[shard]
        while levels.level_of[shard, share] != NO_LEVEL:
            share += 1
        levels.level_of[shard, share], levels.share_of[level, shard] = level, share
        levels.first_vacant[shard] = share + 1
        levels.used[shard] += 1
    return int(levels.share_of[level, shard])


@jit_inline
def _add(decay: Decay, sums: Floats, clock: float, change: Floats, sign: float, events: float) -> None:
    weight = sign * share_in(decay, sums, clock) if decay.rate > 0.0 else sign
    add_scaled(sums[LEVEL_BODY : LEVEL_BODY + len(change)], weight, change)
    sums[N] += events


@jit_inline
def add_to_level(
    decay: Decay, levels: Levels, shard: int, share: int, clock: float, change: Floats, sign: float, events: float
) -> None:
    """Change a shard's share of a level, and the level's total with it."""
    _add(decay, levels.shares[shard, share], clock, change, sign, events)
    _add(decay, levels.totals[levels.level_of[shard, share]], clock, change, sign, events)
    levels.changed[shard, share // PAGE] = True


@jit_inline
def note_seen(levels: Levels, shard: int, share: int) -> None:
    """A level has an event at the stream's time."""
    now = levels.last_seen[UNSEEN]
    levels.marks[shard, share, LAST_SEEN] = levels.last_seen[levels.level_of[shard, share]] = now


@jit
def detach(layout: KernelLayout, levels: Levels, shard: int, cell: Floats, factor: int) -> None:
    """Take a cell out of its level of a factor. A share or a total that is left without events is emptied exactly."""
    share, level = int(cell[SHARES + factor - 1]), level_of(levels, shard, cell, factor)
    part = cell[layout.cell_parts[factor] : layout.cell_parts[factor + 1]]
    add_to_level(layout.level_decay, levels, shard, share, cell[CLOCK], part, -1.0, -cell[N])
    fill(part, 0.0)
    cell[SHARES + factor - 1] = NO_LEVEL
    if levels.totals[level, N] <= 0.0:
        fill(levels.totals[level], 0.0)
    if levels.shares[shard, share, N] <= 0.0:
        fill(levels.shares[shard, share], 0.0)
        fill(levels.marks[shard, share], 0.0)
        levels.level_of[shard, share] = levels.share_of[level, shard] = NO_LEVEL
        levels.first_vacant[shard] = min(levels.first_vacant[shard], share)
        levels.used[shard] -= 1


@jit_inline
def z_of(layout: KernelLayout, cell: Floats, factor: int, column: int) -> float:
    """A cell's value in one of a factor's columns."""
    return float(cell[layout.cell_w + layout.z[layout.z_edges[factor] + column]])


@jit_inline
def subtract_level(layout: KernelLayout, e: Floats, w: Floats, factor: int, signs: int, c: Floats) -> None:
    """Give a row of the span its probes for one factor, and take away the part of its level, whose C is `c`."""
    first = first_column(layout, factor)
    for column in range(len(c)):
        z, bits = w[layout.z[layout.z_edges[factor] + column]], signs
        for probe in range(layout.width + layout.shifts + first + column, layout.span, layout.shifts):
            e[probe] += z if bits & 0x10000 else -z
            bits >>= 1
        add_scaled(e, -z, c[column])


@jit
def load_cells(
    layout: KernelLayout, cells: Floats, levels: Levels, shard: int, params: Floats, now: float, work: Workspace
) -> None:
    """Fill work.e for every cell, and work.c and work.p for the leaders. A cell without a level has no leader."""
    for index in range(len(cells)):
        for column in range(layout.span):
            work.e[index, column] = cells[index, layout.cell_w + column] if column < layout.width else 0.0
    for factor in range(1, layout.factors):
        first, leaders = first_column(layout, factor), work.leader[factor]
        last = first + size_of(layout, factor)
        find_leaders(cells, SHARES + factor - 1, SHARES + factor, work.table, leaders)
        for index in range(len(cells)):
            level = level_of(levels, shard, cells[index], factor)
            if level == NO_LEVEL:
                leaders[index] = NO_LEVEL
                continue
            c = work.c[leaders[index], first:last]
            if leaders[index] == index:
                p = work.p[index, first:last]
                solve_level(layout, params, factor, levels.totals[level], now, p, c, work.matrices)
            subtract_level(layout, work.e[index], cells[index, layout.cell_w :], factor, levels.signs[level], c)


@jit_inline
def solve_b(work: Workspace) -> None:
    """work.b = KG"""
    for row in range(len(work.k)):
        fill(work.b[row], 0.0)
        for at in range(len(work.k)):
            add_scaled(work.b[row], work.k[row, at], work.g[at])


@jit
def fit_individual(layout: KernelLayout, cells: Floats, params: Floats, clock: float, work: Workspace) -> float:
    """From the loaded cells as they weigh at `clock`, fill work.s, g, k, b and n. Returns |I + ΓS|."""
    size = len(work.k)
    fill(work.s, 0.0)
    for row in range(size):
        fill(work.g[row], 0.0)
    for index in range(len(cells)):
        cell = cells[index]
        weight = cell[WEIGHT] * weight_left(layout.decay, cell[CLOCK], clock)
        for row in range(size):
            u = weight * z_of(layout, cell, 0, row)
            add_scaled(work.g[row], u, work.e[index])
            for column in range(size):
                work.s[row * size + column] += u * z_of(layout, cell, 0, column)
            for factor in range(1, layout.factors):
                first, leader = first_column(layout, factor), work.leader[factor, index]
                for column in range(size_of(layout, factor)):
                    work.n[index, first + column, row] = 0.0
                    if leader != NO_LEVEL:
                        work.n[leader, first + column, row] += u * z_of(layout, cell, factor, column)
    determinant = posterior_variance(layout, params, 0, work.s, size, 1.0, work.k, work.matrices)
    solve_b(work)
    return determinant


@jit_inline
def load_record(layout: KernelLayout, record: Floats, params: Floats, kept: float, work: Workspace) -> None:
    """Fill work.k and work.b from the record alone, where the other factors' effects are as its cells last saw them."""
    size = len(work.k)
    posterior_variance(layout, params, 0, record[layout.record.s :], size, kept, work.k, work.matrices)
    for row in range(size):
        for column in range(layout.span):
            work.g[row, column] = kept * record[layout.record.g + row * layout.span + column]
    solve_b(work)


@jit_inline
def subtract_individual(layout: KernelLayout, out: Floats, e: Floats, w: Floats, work: Workspace) -> float:
    """out = e − B'u for a row w, and work.ku = Ku. Returns u'Ku."""
    copy(out, e)
    variance = 0.0
    for row in range(len(work.k)):
        add_scaled(out, -w[layout.z[row]], work.b[row])
        work.ku[row] = 0.0
        for column in range(len(work.k)):
            work.ku[row] += work.k[row, column] * w[layout.z[column]]
        variance += work.ku[row] * w[layout.z[row]]
    return max(variance, 0.0)


@jit_inline
def level_variance(layout: KernelLayout, w: Floats, factor: int, leader: int, p: Floats, work: Workspace) -> float:
    """What a level's uncertainty adds to that of a row's linear predictor, after `subtract_individual`.

    If the level's effect were larger, the individual's would be smaller by what their cells of that level imply. So
    the row's z counts as z − N Ku, which is left in work.z.
    """
    first, z = first_column(layout, factor), work.z[layout.z_edges[factor] : layout.z_edges[factor + 1]]
    for column in range(len(z)):
        z[column] = w[layout.z[layout.z_edges[factor] + column]]
        if leader != NO_LEVEL:
            z[column] -= dot(work.ku, work.n[leader, first + column])
    variance = 0.0
    for row in range(len(z)):
        variance += z[row] * dot(z, p[row])
    return max(variance, 0.0)
