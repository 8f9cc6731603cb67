"""Kernel parts that load a record into the workspace, under the other factors' current effects."""

from semastream_models.estimators.mixed.crossed.arrays import Levels
from semastream_models.estimators.mixed.crossed.layout import NO_LEVEL, SHARES, WEIGHT, KernelLayout, Workspace
from semastream_models.estimators.mixed.crossed.level_sums import (
    first_column,
    level_of,
    posterior_variance,
    size_of,
    solve_level,
    weight_left,
)
from semastream_models.estimators.mixed.crossed.merging import find_leaders
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_scaled, copy, dot, fill
from semastream_models.state.arrays import CLOCK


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
