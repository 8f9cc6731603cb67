"""Kernel parts that compute again all that a record contributes: to its levels, and to its shard's sums.

As a function of its levels' coefficients, a record's E'V⁻¹E is a quadratic. Its contribution keeps that quadratic's
value and slope at the current coefficients, and the diagonal blocks of its curvature. So an error in stale
coefficients enters squared, and there is none if the individual is nested in the only other factor.
"""

import math

from semastream_models.estimators.mixed.crossed.effects import (
    add_to_level,
    detach,
    first_column,
    fit_individual,
    level_of,
    load_cells,
    note_seen,
    size_of,
    solve_b,
    solve_level,
    weight_left,
    z_of,
)
from semastream_models.estimators.mixed.crossed.layout import (
    LENGTH,
    NO_LEVEL,
    RAW_CONSTANT,
    RAW_WEIGHT,
    SHARES,
    START,
    UNSEEN,
    WEIGHT,
    Cells,
    KernelLayout,
    Levels,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.merging import freeze, is_revised, keeps_events, merge
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill, scale
from semastream_models.state.arrays import CLOCK, State
from semastream_models.state.decay import share_in


@jit_inline
def _bring_forward(layout: KernelLayout, cells: Floats, clock: float) -> None:
    """Let the cells decay until `clock`."""
    for index in range(len(cells)):
        cell = cells[index]
        if cell[CLOCK] < clock:
            kept = weight_left(layout.decay, cell[CLOCK], clock)
            cell[CLOCK] = clock
            cell[WEIGHT] *= kept
            scale(cell[layout.cell_parts[1] :], kept)
            if is_revised(layout, cell):
                cell[layout.cell_raw + RAW_WEIGHT] *= kept
                cell[layout.cell_raw + RAW_CONSTANT] *= kept


@jit_inline
def _is_idle(layout: KernelLayout, levels: Levels, shard: int, cell: Floats, factor: int) -> bool:
    """Of a cell's level. One that was never timed counts as seen now."""
    level = level_of(levels, shard, cell, factor)
    if levels.last_seen[level] == 0.0:
        note_seen(levels, shard, int(cell[SHARES + factor - 1]))
    return bool(levels.last_seen[level] < levels.last_seen[UNSEEN] - layout.expire_after)


@jit
def _fold(
    layout: KernelLayout,
    record: Floats,
    cells: Floats,
    levels: Levels,
    shard: int,
    params: Floats,
    now: float,
    work: Workspace,
) -> None:
    """Cut cells loose from idle levels, and the older ones from all levels if there are too many. They can then merge.

    What the level's other events say of its effect becomes an offset, and the doubt about that becomes noise.
    """
    combination = params[layout.params.combination : layout.params.combination + layout.span]
    surplus = len(cells) - layout.max_cells // 2 if len(cells) > layout.max_cells else 0
    for index in range(len(cells) if layout.expire_after else surplus):
        cell = cells[index]
        for factor in range(1, layout.factors):
            level, size = level_of(levels, shard, cell, factor), size_of(layout, factor)
            if level == NO_LEVEL or not (index < surplus or _is_idle(layout, levels, shard, cell, factor)):
                continue
            freeze(layout, record, cell)
            detach(layout, levels, shard, cell, factor)
            p, c, variance = work.p[0, :size], work.c[0, :size], 0.0
            solve_level(layout, params, factor, levels.totals[level], now, p, c, work.matrices)
            for row in range(size):
                z = z_of(layout, cell, factor, row)
                cell[layout.cell_w + layout.width - 1] -= z * dot(combination, c[row])
                for column in range(size):
                    variance += z * p[row, column] * z_of(layout, cell, factor, column)
            cell[WEIGHT] /= 1.0 + cell[WEIGHT] * max(variance, 0.0)


@jit_inline
def _gradients(layout: KernelLayout, cells: Floats, factor: int, work: Workspace) -> None:
    """work.part = [Z'Z | Z'V⁻¹E] over the cells of each level, in its leader's row."""
    size, residual = size_of(layout, factor), work.vectors[0]
    for index in range(len(cells)):
        cell, leader = cells[index], work.leader[factor, index]
        if leader == index:
            fill(work.part[index], 0.0)
        if leader != NO_LEVEL:
            copy(residual, work.e[index])
            for row in range(len(work.k)):
                add_scaled(residual, -z_of(layout, cell, 0, row), work.b[row])
            for row in range(size):
                z, start = cell[WEIGHT] * z_of(layout, cell, factor, row), row * (size + layout.span)
                for column in range(size):
                    work.part[leader, start + column] += z * z_of(layout, cell, factor, column)
                add_scaled(work.part[leader, start + size : start + size + layout.span], z, residual)


@jit_inline
def _complete_part(layout: KernelLayout, part: Floats, n: Floats, c: Floats, work: Workspace) -> None:
    """Turn [Z'Z | Z'V⁻¹E] into [D | T], with D = Z'Z − NKN' and T = Z'V⁻¹E + DC."""
    size = len(c)
    for row in range(size):
        start = row * (size + layout.span)
        for at in range(len(work.k)):
            work.ku[at] = dot(work.k[at], n[row])
        for column in range(size):
            part[start + column] -= dot(work.ku, n[column])
            add_scaled(part[start + size : start + size + layout.span], part[start + column], c[column])


@jit_inline
def _step_factor(
    layout: KernelLayout,
    cells: Floats,
    levels: Levels,
    shard: int,
    params: Floats,
    now: float,
    factor: int,
    work: Workspace,
) -> None:
    """Replace the record's contribution to each of its levels of a factor, and follow their coefficients' move."""
    _gradients(layout, cells, factor, work)
    size, first = size_of(layout, factor), first_column(layout, factor)
    for index in range(len(cells)):
        cell, leader = cells[index], work.leader[factor, index]
        if leader == NO_LEVEL:
            continue
        c, old = work.c[leader, first : first + size], cell[layout.cell_parts[factor] : layout.cell_parts[factor + 1]]
        new = work.part[index, : len(old)]
        if leader == index:
            _complete_part(layout, new, work.n[index, first : first + size], c, work)
        for at in range(len(old)):
            value = new[at] if leader == index else 0.0
            new[at], old[at] = value - old[at], value
        add_to_level(layout.level_decay, levels, shard, int(cell[SHARES + factor - 1]), cell[CLOCK], new, 1.0, 0.0)

    # From here, a leader's row of work.part holds the move of its C.
    for index in range(len(cells)):
        cell, leader = cells[index], work.leader[factor, index]
        if leader == NO_LEVEL:
            continue
        c, move = work.c[leader, first : first + size], work.part[leader]
        if leader == index:
            total = levels.totals[level_of(levels, shard, cell, factor)]
            for row in range(size):
                copy(move[row * layout.span : (row + 1) * layout.span], c[row])
            solve_level(layout, params, factor, total, now, work.p[index, first : first + size], c, work.matrices)
            for row in range(size):
                add_scaled(move[row * layout.span : (row + 1) * layout.span], -1.0, c[row])
                for at in range(len(work.k)):
                    add_scaled(work.g[at], work.n[index, first + row, at], move[row * layout.span :])
        for row in range(size):
            add_scaled(work.e[index], z_of(layout, cell, factor, row), move[row * layout.span :])
    solve_b(work)


@jit
def add_record(layout: KernelLayout, record: Floats, shard_sums: Floats, sign: float) -> None:
    """Add a record to its shard's sums, or with a sign of −1 take it back."""
    share, summed = sign * share_in(layout.decay, shard_sums, record[CLOCK]), record[layout.record.weight :]
    sums, peaks = shard_sums[layout.decay.first : -layout.width], shard_sums[-layout.width :]
    gram, h = sums[layout.record.gram - layout.record.weight :], sums[layout.record.h - layout.record.weight :]
    for column in range(layout.width):
        # A wild value that has been forgotten lives on in the h of the records that met its level, until their renewal.
        square = column * (column + 3) // 2
        peaks[column] = max(peaks[column], gram[square], 0.0 if keeps_events(layout) else abs(h[square]))
    add_scaled(sums, share, summed)


@jit_inline
def _add_product(packed: Floats, factor: float, left: Floats, right: Floats) -> None:
    """packed += factor · (left right' + right left') / 2"""
    start = 0
    for row in range(len(left)):
        by_right, by_left = 0.5 * factor * left[row], 0.5 * factor * right[row]
        for column in range(row + 1):
            packed[start + column] += by_right * right[column] + by_left * left[column]
        start += row + 1


@jit_inline
def _write_cross_products(layout: KernelLayout, record: Floats, cells: Floats, work: Workspace) -> None:
    """h = E'V⁻¹E + Σ C'(2T − DC): the value of the record's quadratic where every coefficient is zero."""
    at, span, slope = layout.record, layout.span, work.vectors[0]
    h = record[at.h : at.evidence]
    fill(h, 0.0)
    add_scaled(h[: at.s - at.remainder], 1.0, record[at.remainder :])
    copy(record[at.s : at.g], work.s)
    for row in range(len(work.k)):
        copy(record[at.g + row * span : at.g + (row + 1) * span], work.g[row])
        _add_product(h, -1.0, work.g[row], work.b[row])
    for index in range(len(cells)):
        add_outer(h, cells[index, WEIGHT], work.e[index])
        for factor in range(1, layout.factors):
            if work.leader[factor, index] != index:
                continue
            size, first = size_of(layout, factor), first_column(layout, factor)
            for row in range(size):
                part = cells[index, layout.cell_parts[factor] + row * (size + span) :]
                copy(slope, part[size:])
                for column in range(size):
                    add_scaled(slope, -0.5 * part[column], work.c[index, first + column])
                _add_product(h, 2.0, work.c[index, first + row], slope)


@jit_inline
def write_explained(layout: KernelLayout, cells: int, out: Floats, work: Workspace) -> None:
    """out = Σ N'PN over the record's levels."""
    size = len(work.k)
    for row in range(size):
        fill(out[row], 0.0)
    for factor in range(1, layout.factors):
        first, columns = first_column(layout, factor), size_of(layout, factor)
        for index in range(cells):
            if work.leader[factor, index] != index:
                continue
            for one in range(columns):
                for other in range(columns):
                    for row in range(size):
                        weight = work.p[index, first + one, other] * work.n[index, first + one, row]
                        add_scaled(out[row, :size], weight, work.n[index, first + other])


@jit_inline
def _write_moments(
    layout: KernelLayout, record: Floats, cells: int, params: Floats, log_determinant: float, work: Workspace
) -> None:
    """What Fisher scoring needs for the individual's Φ. With J = I − SK: U'V⁻¹ = JU', A = JS and AΓA = A − JSJ'."""
    at, size = layout.record, len(work.k)
    complement, explained, score = work.matrices[0], work.matrices[1], work.ku
    write_explained(layout, cells, explained, work)
    combination = params[layout.params.combination : layout.params.combination + layout.span]
    fill(record[at.mass :], 0.0)
    record[at.mass], record[at.cells], record[at.fit] = 1.0, cells, log_determinant
    for row in range(size):
        for column in range(size):
            complement[row, column] = (row == column) - dot(work.k[column], work.s[row * size :])
        record[at.fit + 1] += 1.0 - complement[row, row]
    pair = 0
    for row in range(size):
        score[row] = 0.0
        for one in range(size):
            score[row] += complement[row, one] * dot(combination, work.g[one])
        for column in range(row + 1):
            record[at.a + pair] = dot(complement[row, :size], work.s[column * size :])
            for one in range(size):
                for other in range(size):
                    inner = work.s[one * size + other] - explained[one, other]
                    record[at.b + pair] += complement[row, one] * inner * complement[column, other]
            pair += 1
    add_outer(record[at.uu :], 1.0, score)
    add_outer(record[at.aa :], 1.0, record[at.a : at.b])


@jit
def open_renewal(
    layout: KernelLayout, state: State, slot: int, store: Cells, levels: Levels, now: float, work: Workspace
) -> None:
    """Take a record out of its shard's sums, merge its cells and load them. They must fit the workspace."""
    record, shard, params, extent = state.records[slot], state.shard_of[slot], state.params, store.extents[slot]
    add_record(layout, record, state.sums[shard], -1.0)
    cells = store.rows[extent[START] : extent[START] + extent[LENGTH]]
    _bring_forward(layout, cells, record[CLOCK])
    cells = cells[: merge(layout, record, cells, work)]
    if layout.expire_after or len(cells) > layout.max_cells:
        _fold(layout, record, cells, levels, shard, params, now, work)
        cells = cells[: merge(layout, record, cells, work)]
    load_cells(layout, cells, levels, shard, params, now, work)
    extent[LENGTH] = len(cells)
    record[layout.record.constant] = record[layout.record.frozen_constant]


@jit
def close_renewal(
    layout: KernelLayout, state: State, slot: int, cells: Floats, levels: Levels, now: float, work: Workspace
) -> None:
    """Give the levels and the shard's sums the new contribution of the loaded cells."""
    record, shard, params = state.records[slot], state.shard_of[slot], state.params
    determinant = fit_individual(layout, cells, params, record[CLOCK], work)
    for factor in range(1, layout.factors):
        _step_factor(layout, cells, levels, shard, params, now, factor, work)
    _write_cross_products(layout, record, cells, work)
    _write_moments(layout, record, len(cells), params, math.log(determinant), work)
    add_record(layout, record, state.sums[shard], 1.0)
    record[layout.record.fresh] = 0.0
    state.changed[slot] = True
