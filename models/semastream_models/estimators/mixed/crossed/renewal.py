"""Kernel parts that compute again all that a record contributes: to its levels, and to its shard's sums.

As a function of its levels' coefficients, a record's E'V⁻¹E is a quadratic. Its contribution keeps that quadratic's
value and slope at the current coefficients, and the diagonal blocks of its curvature. So an error in stale
coefficients enters squared, and there is none if the individual is nested in the only other factor.
"""

import math

from semastream_models.estimators.mixed.crossed.arrays import LENGTH, START, Cells, Levels
from semastream_models.estimators.mixed.crossed.layout import (
    NO_LEVEL,
    RAW_CONSTANT,
    RAW_WEIGHT,
    SHARES,
    WEIGHT,
    KernelLayout,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.level_sums import (
    add_to_level,
    detach,
    first_column,
    level_of,
    size_of,
    solve_level,
    weight_left,
)
from semastream_models.estimators.mixed.crossed.merging import freeze, is_revised, merge
from semastream_models.estimators.mixed.crossed.moments import add_record, write_cross_products, write_moments
from semastream_models.estimators.mixed.crossed.residuals import (
    fit_individual,
    load_cells,
    solve_b,
    z_of,
)
from semastream_models.estimators.mixed.crossed.sites import revise_sites
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_scaled, copy, dot, fill, scale
from semastream_models.state.arrays import CLOCK, State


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
def _fold(
    layout: KernelLayout, record: Floats, cells: Floats, levels: Levels, shard: int, params: Floats, work: Workspace
) -> None:
    """Cut loaded cells loose from their levels, whose present effects become an offset. They then merge into one."""
    combination = params[layout.params.combination : layout.params.combination + layout.span]
    for index in range(len(cells)):
        cell = cells[index]
        freeze(layout, record, cell)
        for factor in range(1, layout.factors):
            leader = work.leader[factor, index]
            if leader != NO_LEVEL:
                for column in range(size_of(layout, factor)):
                    effect = dot(combination, work.c[leader, first_column(layout, factor) + column])
                    cell[layout.cell_w + layout.width - 1] -= effect * z_of(layout, cell, factor, column)
                detach(layout, levels, shard, cell, factor)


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
def renew(
    layout: KernelLayout, state: State, slot: int, store: Cells, levels: Levels, now: float, work: Workspace
) -> None:
    """The record's cells must fit the workspace."""
    record, shard, params, extent = state.records[slot], state.shard_of[slot], state.params, store.extents[slot]
    add_record(layout, record, state.sums[shard], -1.0)
    cells = store.rows[extent[START] : extent[START] + extent[LENGTH]]
    _bring_forward(layout, cells, record[CLOCK])
    while True:
        cells = cells[: merge(layout, record, cells, work)]
        load_cells(layout, cells, levels, shard, params, now, work)
        if len(cells) <= layout.max_cells:
            break
        _fold(layout, record, cells[: len(cells) - layout.max_cells // 2], levels, shard, params, work)
    extent[LENGTH] = len(cells)

    record[layout.record.constant] = record[layout.record.frozen_constant]
    determinant = fit_individual(layout, cells, params, record[CLOCK], work)
    if layout.cell_raw < layout.cell_parts[1]:
        revise_sites(layout, record, cells, params, work)
        determinant = fit_individual(layout, cells, params, record[CLOCK], work)
    for factor in range(1, layout.factors):
        _step_factor(layout, cells, levels, shard, params, now, factor, work)
    write_cross_products(layout, record, cells, work)
    write_moments(layout, record, len(cells), params, math.log(determinant), work)
    add_record(layout, record, state.sums[shard], 1.0)
    record[layout.record.fresh] = 0.0
    state.changed[slot] = True
