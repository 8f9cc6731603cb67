"""The compiled loops that Python calls. Those that learn are compiled for one family."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.estimators.mixed.crossed.effects import cells_of, fit_individual, load_cells
from semastream_models.estimators.mixed.crossed.layout import (
    LENGTH,
    RAW_CONSTANT,
    RAW_OFFSET,
    RAW_WEIGHT,
    RAW_Y,
    Cells,
    KernelLayout,
    Levels,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.merging import keeps_events
from semastream_models.estimators.mixed.crossed.renewal import close_renewal, open_renewal, write_explained
from semastream_models.estimators.mixed.crossed.sites import own_parameters, site_revision, tamed
from semastream_models.estimators.mixed.crossed.steps import (
    EVENT,
    INNOVATION,
    Forecast,
    add_event,
    age_record,
    append_cell,
    forecast,
    forget,
    room_needed,
    start_cell,
    stranger_variance,
    write_effects,
)
from semastream_models.estimators.priors import add_powers
from semastream_models.families.base import MAX_VARIANCE, Likelihood, Site, clip_eta
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, fill
from semastream_models.state.arrays import HELD, RESIDUAL, UPDATED, Batch, State, count_event
from semastream_models.state.decay import DecayStep, decay_step, latest_clock, share_in
from semastream_models.state.schedule import parameter_update_is_due, surprise

# A record is renewed when one in so many of its cells is new, so that an event costs that many visits to cells.
_RENEWAL = 2


class Loops(NamedTuple):
    run: Callable[[KernelLayout, State, Batch, int, Cells, Levels, Workspace], int]
    """From a row until the batch ends, a parameter update is due, an event is held or there is no room for one."""
    sweep: Callable[[KernelLayout, State, Ints, Cells, Levels, Workspace], None]


class Forecasts(NamedTuple):
    """What `forecast` finds, with a row for each of a batch."""

    mean: Floats
    innovation: Floats  # (row, span)
    z: Floats  # (row, column of any factor)
    covariance: Floats  # (row, column of any factor, column of its factor): K or P


@jit_inline
def _has_room(layout: KernelLayout, store: Cells, levels: Levels, slot: int, shard: int, work: Workspace) -> bool:
    return bool(
        store.end[0] + room_needed(store, slot) <= len(store.rows)
        and store.extents[slot, LENGTH] < len(work.e)
        and levels.used[shard] + layout.factors <= levels.level_of.shape[1]
    )


@jit_inline
def _describe_event(
    layout: KernelLayout,
    record: Floats,
    cell: Floats,
    batch: Batch,
    row: int,
    site: Site,
    share: float,
    work: Workspace,
) -> None:
    """Write into work.change what an event of decayed weight `share` adds to its record, up to h."""
    at, change, weight, w = layout.record, work.change, share * batch.weight[row], work.vectors[0, : layout.width]
    change[0] = share
    copy(w, batch.columns[row])
    w[layout.width - 1] = batch.y[row] - layout.y_origin
    raw = layout.cell_raw
    if keeps_events(layout):
        cell[raw + RAW_Y], cell[raw + RAW_WEIGHT] = batch.y[row], weight
        cell[raw + RAW_OFFSET] = batch.offset[row]
        change[at.constant - at.weight] = cell[raw + RAW_CONSTANT] = site.constant
        add_powers(change[at.powers - at.weight : at.h - at.weight], weight, w)
    else:
        change[at.constant - at.weight] = 0.5 * share * math.log(batch.weight[row])
        record[at.frozen_constant] += change[at.constant - at.weight]
    add_outer(change[at.gram - at.weight :], weight, w)


@jit_inline
def _learn(
    layout: KernelLayout,
    state: State,
    batch: Batch,
    row: int,
    ahead: Forecast,
    age: DecayStep,
    site: Site,
    store: Cells,
    levels: Levels,
    work: Workspace,
) -> None:
    """Add an event that was just forecast as a cell. work.change must hold its evidence, and nothing else."""
    slot, shard, params, at = batch.slots[row], batch.shards[row], state.params, layout.record
    record, sums, shift = state.records[slot], state.sums[shard], layout.y_origin + batch.offset[row]
    cell = store.rows[append_cell(store, slot)]
    age_record(layout, record, age)
    start_cell(layout, cell, batch.columns[row], site.response - shift, site.precision, age.clock)
    _describe_event(layout, record, cell, batch, row, site, age.weight, work)
    add_event(layout, record, cell, levels, shard, params, batch.columns[row], ahead.own_variance, work)
    add_scaled(record[at.weight : at.mass], 1.0, work.change)
    share = share_in(layout.decay, sums, age.clock)
    add_scaled(sums[layout.decay.first : layout.decay.first + len(work.change)], share, work.change)
    leverage = site.precision * ahead.shared_variance / (1.0 + site.precision * ahead.variance)
    growth = max(leverage / max(params[layout.params.rank], 1.0), surprise(state, batch.out[row, RESIDUAL]))
    count_event(state, record, slot, shard, growth)
    record[at.fresh] += 1.0


@jit_inline
def _is_due(layout: KernelLayout, record: Floats, cells: int) -> bool:
    """Whether to renew a record. An event that may not be kept is merged at once."""
    forbidden = keeps_events(layout) and layout.window == 0
    return bool(_RENEWAL * record[layout.record.fresh] >= cells or cells > layout.max_cells or forbidden)


@cache
def loops_for(family: Likelihood) -> Loops:
    publish, mean_of, site_of, tally = family.publish, family.mean, family.site, family.parameters.tally
    revise, max_shared = site_revision(family), family.max_shared_variance

    @jit
    def renew(
        layout: KernelLayout, state: State, slot: int, store: Cells, levels: Levels, now: float, work: Workspace
    ) -> None:
        open_renewal(layout, state, slot, store, levels, now, work)
        cells = cells_of(store, slot)
        if keeps_events(layout):
            revise(layout, state.records[slot], cells, state.params, work)
        close_renewal(layout, state, slot, cells, levels, now, work)

    @jit_inline
    def first_site(
        layout: KernelLayout, y: float, weight: float, mean: float, variance: float, own: Floats, work: Workspace
    ) -> Site:
        """From an event's forecast. Starts work.change with its evidence."""
        at = layout.record
        fill(work.change, 0.0)
        if not keeps_events(layout):
            return Site(weight, y, 0.0)
        mean, variance = clip_eta(mean), min(variance, MAX_VARIANCE)
        site = site_of(y, weight, mean, variance, own, work.evidence)
        tally(work.change[at.evidence - at.weight :][: layout.totals], 1.0, work.evidence)
        return tamed(site, mean, variance)

    @jit_inline
    def step(
        layout: KernelLayout, state: State, batch: Batch, row: int, store: Cells, levels: Levels, work: Workspace
    ) -> None:
        slot, shard, out, columns = batch.slots[row], batch.shards[row], batch.out[row], batch.columns[row]
        record, params, y, weight = state.records[slot], state.params, batch.y[row], batch.weight[row]
        age, own = decay_step(layout.decay, state.sums, record, batch.time[row]), own_parameters(layout, params)
        now, shift = max(latest_clock(state.sums), age.clock), layout.y_origin + batch.offset[row]
        ahead = forecast(layout, record, cells_of(store, slot), levels, shard, params, columns, age, now, work)
        copy(work.own, own)
        work.own[0] *= params[layout.params.inflation]
        mean, population = shift + ahead.mean, shift + ahead.population
        stranger = stranger_variance(layout, params, columns)
        publish(out, y, weight, mean, ahead.variance, population, stranger, ahead.shared_variance, work.own)
        out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]
        if weight > 0.0 and not (math.isnan(y) or out[HELD]):
            weight = max(age.weight * weight, 1e-100)
            site = first_site(layout, y, weight, mean, ahead.variance + ahead.shared_variance, own, work)
            _learn(layout, state, batch, row, ahead, age, site, store, levels, work)
            if _is_due(layout, record, store.extents[slot, LENGTH]):
                renew(layout, state, slot, store, levels, now, work)
            age = DecayStep(age.clock, 1.0, 1.0)
            ahead = forecast(layout, record, store.rows[:0], levels, shard, params, columns, age, now, work)
        write_effects(layout, record, levels, params, columns, out, work)
        out[UPDATED] = mean_of(shift + ahead.mean, ahead.variance + min(ahead.shared_variance, max_shared), own)

    @batch_kernel
    def run(
        layout: KernelLayout, state: State, batch: Batch, start: int, store: Cells, levels: Levels, work: Workspace
    ) -> int:
        for row in range(start, len(batch.y)):
            if not _has_room(layout, store, levels, batch.slots[row], batch.shards[row], work):
                return row
            if batch.forget[row]:
                forget(layout, state, batch.slots[row], store, levels, latest_clock(state.sums), work)
            else:
                step(layout, state, batch, row, store, levels, work)
            if batch.out[row, HELD] or parameter_update_is_due(layout.decay, state):
                return row + 1
        return len(batch.y)

    @batch_kernel
    def sweep(layout: KernelLayout, state: State, slots: Ints, store: Cells, levels: Levels, work: Workspace) -> None:
        for slot in slots:
            renew(layout, state, slot, store, levels, latest_clock(state.sums), work)

    return Loops(run, sweep)


@batch_kernel
def load_individual(
    layout: KernelLayout, cells: Floats, levels: Levels, shard: int, params: Floats, now: float, work: Workspace
) -> None:
    """Leave an individual's K and B in `work`, under their levels' current effects, and Σ N'PN in its matrices."""
    load_cells(layout, cells, levels, shard, params, now, work)
    fit_individual(layout, cells, params, now, work)
    write_explained(layout, len(cells), work.matrices[0], work)


@batch_kernel
def forecast_all(
    layout: KernelLayout,
    state: State,
    rows: Floats,
    times: Floats,
    slots: Ints,
    store: Cells,
    levels: Levels,
    out: Forecasts,
    work: Workspace,
) -> None:
    """Forecast each row as `run` would, but for its offset."""
    size = len(work.k)
    for row, slot in enumerate(slots):
        record, cells, columns = state.records[slot], cells_of(store, slot), rows[row]
        age = decay_step(layout.decay, state.sums, record, times[row])
        now = max(latest_clock(state.sums), age.clock)
        ahead = forecast(layout, record, cells, levels, state.shard_of[slot], state.params, columns, age, now, work)
        out.mean[row] = layout.y_origin + ahead.mean
        copy(out.innovation[row], work.vectors[INNOVATION])
        for at in range(len(layout.z)):
            out.z[row, at] = columns[layout.z[at]] if at < size else work.z[at]
            covariance = work.k[at] if at < size else work.p[EVENT, at - size]
            copy(out.covariance[row, at, : len(covariance)], covariance)
