"""The steps that one event goes through: forecast, add_event, write_effects. No record's size slows them."""

from typing import NamedTuple

from semastream_models.estimators.mixed.crossed.effects import (
    add_to_level,
    claim_share,
    detach,
    first_column,
    fit_individual,
    level_of,
    level_variance,
    load_cells,
    load_record,
    note_seen,
    posterior_variance,
    size_of,
    solve_level,
    subtract_individual,
    subtract_level,
    weight_left,
)
from semastream_models.estimators.mixed.crossed.layout import (
    LENGTH,
    LEVEL_BODY,
    NO_LEVEL,
    ROOM,
    SHARES,
    START,
    UNSEEN,
    WEIGHT,
    Cells,
    KernelLayout,
    Levels,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.renewal import add_record
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill, quadratic, scale
from semastream_models.state.arrays import CLOCK, COUNT, DETAILS, N, State, erase_record
from semastream_models.state.decay import DecayStep

FEW_CELLS = EVENT = 4
"""The most cells that a forecast reads afresh. The next row of the workspace is the event's."""
INNOVATION = 1
"""The row of work.vectors in which a forecast leaves the event's span, less all that the effects explain."""


class Forecast(NamedTuple):
    """The linear predictor before the response is seen. Variances are over σ²."""

    mean: float
    population: float
    own_variance: float  # from the individual's effects
    variance: float  # from the effects of all factors
    shared_variance: float  # from β


@jit_inline
def level_in(layout: KernelLayout, row: Floats, factor: int) -> int:
    return int(row[layout.width + factor - 1])


@jit
def forecast(
    layout: KernelLayout,
    record: Floats,
    cells: Floats,
    levels: Levels,
    shard: int,
    params: Floats,
    row: Floats,
    age: DecayStep,
    now: float,
    work: Workspace,
) -> Forecast:
    """Predict from the record alone, or from its cells if it looks nested: if it has few, which hold several events."""
    if not (0 < len(cells) <= FEW_CELLS and (len(cells) <= len(layout.pivots) or len(cells) < record[N])):
        cells = cells[:0]
        load_record(layout, record, params, age.kept, work)
    else:
        load_cells(layout, cells, levels, shard, params, now, work)
        fit_individual(layout, cells, params, age.clock, work)
    e, innovation, at = work.e[EVENT], work.vectors[INNOVATION], layout.params
    for column in range(layout.span):
        e[column] = row[column] if column < layout.width else 0.0
    for factor in range(1, layout.factors):
        level, first = level_in(layout, row, factor), first_column(layout, factor)
        p, c = work.p[EVENT, first : first + size_of(layout, factor)], work.c[EVENT, first:]
        solve_level(layout, params, factor, levels.totals[max(level, UNSEEN)], now, p, c, work.matrices)
        if level != NO_LEVEL:
            subtract_level(layout, e, row, factor, levels.signs[level], c[: len(p)])
    own, others = subtract_individual(layout, innovation, e, row, work), 0.0
    for factor in range(1, layout.factors):
        leader = NO_LEVEL
        for index in range(len(cells)):
            if level_of(levels, shard, cells[index], factor) == level_in(layout, row, factor):
                leader = work.leader[factor, index]
        others += level_variance(layout, row, factor, leader, work.p[EVENT, first_column(layout, factor) :], work)
    shared = max(quadratic(params[at.covariance :], innovation), 0.0)
    for column in range(layout.fixed):
        shared += params[at.unseen + column] * (row[column] != 0.0)
    population = dot(row[: layout.fixed], params[at.beta :])
    return Forecast(-dot(innovation, params[at.combination :]), population, own, own + others, shared)


@jit_inline
def stranger_variance(layout: KernelLayout, params: Floats, row: Floats) -> float:
    """z'Γz over all factors."""
    size, total = len(layout.z), 0.0
    for column in range(size):
        projected = 0.0
        for at in range(size):
            projected += row[layout.z[at]] * params[layout.params.root + at * size + column]
        total += projected * projected
    return total


@jit_inline
def write_effects(
    layout: KernelLayout, record: Floats, levels: Levels, params: Floats, row: Floats, out: Floats, work: Workspace
) -> None:
    """Write the counts and the effects of the last forecast, in the user's units."""
    combination, size = params[layout.params.combination : layout.params.combination + layout.span], len(work.k)
    for at in range(len(layout.z)):
        work.z[at] = dot(combination, work.b[at] if at < size else work.c[EVENT, at - size])
    out[COUNT] = record[N]
    for factor in range(layout.factors):
        if factor:
            level = max(level_in(layout, row, factor), UNSEEN)
            out[DETAILS + layout.z_edges[factor] + factor - 1] = levels.totals[level, N]
        for at in range(layout.z_edges[factor], layout.z_edges[factor + 1]):
            out[DETAILS + at + factor] = dot(layout.to_user[at], work.z) + 0.0


@jit_inline
def room_needed(store: Cells, slot: int) -> int:
    """How many free rows it takes to give a slot one more cell. A slot that is full moves, and gets a half to spare."""
    extent = store.extents[slot]
    return int(extent[LENGTH] * 3 // 2 + 2) if extent[LENGTH] == extent[ROOM] else 0


@jit_inline
def append_cell(store: Cells, slot: int) -> int:
    """Give a slot one more cell, and return its row."""
    extent = store.extents[slot]
    room = room_needed(store, slot)
    if room:
        for index in range(extent[LENGTH]):
            copy(store.rows[store.end[0] + index], store.rows[extent[START] + index])
        extent[START], extent[ROOM] = store.end[0], room
        store.end[0] += room
    extent[LENGTH] += 1
    return int(extent[START] + extent[LENGTH] - 1)


@jit_inline
def start_cell(layout: KernelLayout, cell: Floats, row: Floats, y: float, weight: float, clock: float) -> None:
    fill(cell, 0.0)
    cell[N], cell[CLOCK], cell[WEIGHT] = 1.0, clock, weight
    copy(cell[layout.cell_w : layout.cell_w + layout.width], row)
    cell[layout.cell_w + layout.width - 1] = y


@jit_inline
def age_record(layout: KernelLayout, record: Floats, age: DecayStep) -> None:
    """Move a record's clock on. What it adds to its shard's sums stays the same."""
    if age.kept < 1.0:
        scale(record[layout.record.frozen_constant :], age.kept)
    record[CLOCK] = age.clock


@jit_inline
def _joint_variance(layout: KernelLayout, row: Floats, work: Workspace) -> float:
    """The forecast's variance from those of the event's levels that can learn."""
    variance = 0.0
    for factor in range(1, layout.factors):
        if level_in(layout, row, factor) != NO_LEVEL:
            z = work.z[layout.z_edges[factor] : layout.z_edges[factor + 1]]
            for at in range(len(z)):
                variance += z[at] * dot(z, work.p[EVENT, first_column(layout, factor) + at])
    return max(variance, 0.0)


@jit
def add_event(
    layout: KernelLayout,
    record: Floats,
    cell: Floats,
    levels: Levels,
    shard: int,
    params: Floats,
    row: Floats,
    own_variance: float,
    work: Workspace,
) -> None:
    """Add the cell that was just forecast to its levels and its record, as a Kalman filter would.

    The record's other cells stay as they are until its next renewal. The cell's part of h is added to work.change.
    """
    at, span, weight = layout.record, layout.span, cell[WEIGHT]
    e, residual, target = work.e[EVENT], work.vectors[INNOVATION], work.vectors[2]
    h = work.change[at.h - at.weight : at.evidence - at.weight]
    e[layout.width - 1] += cell[layout.cell_w + layout.width - 1]
    residual[layout.width - 1] += cell[layout.cell_w + layout.width - 1]
    gain = weight / (1.0 + weight * own_variance)
    inflation = 1.0 + gain * _joint_variance(layout, row, work)
    add_outer(params[layout.params.h :], gain / inflation, residual)
    scale(residual, 1.0 / inflation)

    unlinked = 1.0
    for factor in range(1, layout.factors):
        cell[SHARES + factor - 1] = NO_LEVEL
        level = level_in(layout, row, factor)
        if level == NO_LEVEL:
            continue
        z, first = work.z[layout.z_edges[factor] : layout.z_edges[factor + 1]], first_column(layout, factor)
        part = cell[layout.cell_parts[factor] : layout.cell_parts[factor + 1]]
        copy(target, residual)
        for column in range(len(z)):
            move = gain * dot(z, work.p[EVENT, first + column])
            add_scaled(e, -move * row[layout.z[layout.z_edges[factor] + column]], residual)
            add_scaled(target, z[column], work.c[EVENT, first + column])
            add_scaled(target, z[column] * move, residual)
        for column in range(len(z)):
            start = column * (len(z) + span)
            add_scaled(part[start : start + len(z)], gain * z[column], z)
            add_scaled(part[start + len(z) : start + len(z) + span], gain * z[column], target)
        add_outer(h, gain, target)
        unlinked -= 1.0
        params[layout.params.levels + factor - 1] += levels.totals[level, N] == 0.0
        cell[SHARES + factor - 1] = share = claim_share(levels, shard, level)
        add_to_level(layout.level_decay, levels, shard, share, cell[CLOCK], part, 1.0, 1.0)
        if layout.expire_after:
            levels.last_seen[UNSEEN] = max(levels.last_seen[UNSEEN], row[-1])
            note_seen(levels, shard, share)
    if unlinked != 0.0:
        add_outer(h, gain * unlinked, residual)

    size = len(work.k)
    for one in range(size):
        u = weight * row[layout.z[one]]
        add_scaled(record[at.g + one * span : at.g + (one + 1) * span], u, e)
        for other in range(size):
            record[at.s + one * size + other] += u * row[layout.z[other]]


@jit_inline
def _add_explained(
    layout: KernelLayout, params: Floats, factor: int, total: Floats, now: float, sign: float, work: Workspace
) -> None:
    """Add a level's T'PT to the h of the parameters."""
    size, kept = size_of(layout, factor), weight_left(layout.decay, total[CLOCK], now)
    p, step, t = work.p[EVENT, :size], size + layout.span, work.vectors[0]
    posterior_variance(layout, params, factor, total[LEVEL_BODY:], step, kept, p, work.matrices)
    # P is a sum of outer products, which Cholesky's steps peel off one by one.
    for row in range(size):
        pivot = p[row, row]
        if pivot > 0.0:
            fill(t, 0.0)
            for at in range(row, size):
                add_scaled(t, kept * p[row, at], total[LEVEL_BODY + at * step + size :])
            add_outer(params[layout.params.h :], sign / pivot, t)
            for at in range(row + 1, size):
                add_scaled(p[at, :size], -p[row, at] / pivot, p[row])


@jit
def forget(
    layout: KernelLayout, state: State, slot: int, store: Cells, levels: Levels, now: float, work: Workspace
) -> None:
    """Erase an individual, and take their part out of their shard's sums and out of every level that they met."""
    record, shard, params, extent = state.records[slot], state.shard_of[slot], state.params, store.extents[slot]
    for index in range(extent[START], extent[START] + extent[LENGTH]):
        for factor in range(1, layout.factors):
            level = level_of(levels, shard, store.rows[index], factor)
            if level != NO_LEVEL:
                _add_explained(layout, params, factor, levels.totals[level], now, 1.0, work)
                detach(layout, levels, shard, store.rows[index], factor)
                _add_explained(layout, params, factor, levels.totals[level], now, -1.0, work)
                params[layout.params.levels + factor - 1] -= levels.totals[level, N] == 0.0
    extent[LENGTH] = 0
    h = record[layout.record.h : layout.record.evidence]
    add_scaled(params[layout.params.h : layout.params.h + len(h)], -weight_left(layout.decay, record[CLOCK], now), h)
    add_record(layout, record, state.sums[shard], -1.0)
    erase_record(state, slot)
