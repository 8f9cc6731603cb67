"""The kernels that Python calls."""

import math

from semastream_models.estimators.mixed.crossed.arrays import LENGTH, START, Cells, Levels
from semastream_models.estimators.mixed.crossed.families import expected, interval, residual
from semastream_models.estimators.mixed.crossed.layout import (
    RAW_CONSTANT,
    RAW_OFFSET,
    RAW_WEIGHT,
    RAW_Y,
    KernelLayout,
    Workspace,
)
from semastream_models.estimators.mixed.crossed.moments import write_explained
from semastream_models.estimators.mixed.crossed.renewal import renew
from semastream_models.estimators.mixed.crossed.residuals import fit_individual, load_cells
from semastream_models.estimators.mixed.crossed.sites import first_site
from semastream_models.estimators.mixed.crossed.steps import (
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
from semastream_models.families.base import Site
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, fill
from semastream_models.state.arrays import (
    HELD,
    LOWER,
    POPULATION,
    PREDICTED,
    RESIDUAL,
    UPDATED,
    UPPER,
    Batch,
    State,
    count_event,
)
from semastream_models.state.decay import DecayStep, decay_step, latest_clock, share_in
from semastream_models.state.schedule import parameter_update_is_due

# A record is renewed when one in so many of its cells is new, so that an event costs that many visits to cells.
_RENEWAL = 2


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
    """Start work.change with what an event of decayed weight `share` adds to its record, but for h."""
    at, change, weight, w = layout.record, work.change, share * batch.weight[row], work.vectors[0, : layout.width]
    fill(change, 0.0)
    change[0] = share
    copy(w, batch.columns[row])
    w[layout.width - 1] = batch.y[row] - layout.y_origin
    raw = layout.cell_raw
    if raw < layout.cell_parts[1]:
        cell[raw + RAW_Y], cell[raw + RAW_WEIGHT] = batch.y[row], weight
        cell[raw + RAW_OFFSET] = batch.offset[row]
        change[at.constant - at.weight] = cell[raw + RAW_CONSTANT] = site.constant
        add_powers(change[at.powers - at.weight : at.h - at.weight], weight, w)
    else:
        change[at.constant - at.weight] = 0.5 * share * math.log(batch.weight[row])
        record[at.frozen_constant] += change[at.constant - at.weight]
    add_outer(change[at.gram - at.weight :], weight, w)


@jit_inline
def _information_growth(layout: KernelLayout, params: Floats, ahead: Forecast, weight: float) -> float:
    """The share by which an event grows the information on β, or that on the variances if it is more."""
    leverage = weight * ahead.shared_variance / (1.0 + weight * (ahead.own_variance + ahead.level_variance))
    return float(max(leverage / max(params[layout.params.rank], 1.0), 1.0 / (1.0 + params[layout.params.events])))


@batch_kernel
def load_individual(
    layout: KernelLayout, cells: Floats, levels: Levels, shard: int, params: Floats, now: float, work: Workspace
) -> None:
    """Leave an individual's K and B in `work`, under their levels' current effects, and Σ N'PN in its matrices."""
    load_cells(layout, cells, levels, shard, params, now, work)
    fit_individual(layout, cells, params, now, work)
    write_explained(layout, len(cells), work.matrices[0], work)


@jit_inline
def _publish(layout: KernelLayout, params: Floats, ahead: Forecast, batch: Batch, row: int) -> None:
    out, shift, shared = (
        batch.out[row],
        layout.y_origin + batch.offset[row],
        min(ahead.shared_variance, layout.max_shared_variance),
    )
    mean, effects = shift + ahead.mean, ahead.own_variance + ahead.level_variance
    dispersion = params[layout.params.dispersion] * params[layout.params.inflation]
    out[PREDICTED] = expected(layout.family, mean, effects + shared)
    lower, upper = interval(layout.family, batch.weight[row], mean, effects + ahead.shared_variance, dispersion)
    out[LOWER], out[UPPER] = min(lower, out[PREDICTED]), max(upper, out[PREDICTED])
    stranger = stranger_variance(layout, params, batch.columns[row])
    out[POPULATION] = expected(layout.family, shift + ahead.population, stranger + shared)
    out[RESIDUAL] = residual(
        layout.family, batch.y[row], batch.weight[row], mean, effects + ahead.shared_variance, dispersion
    )


@jit_inline
def _learn(
    layout: KernelLayout,
    state: State,
    batch: Batch,
    row: int,
    ahead: Forecast,
    age: DecayStep,
    store: Cells,
    levels: Levels,
    work: Workspace,
) -> None:
    slot, shard, params, at = batch.slots[row], batch.shards[row], state.params, layout.record
    record, sums, shift = state.records[slot], state.sums[shard], layout.y_origin + batch.offset[row]
    variance = ahead.own_variance + ahead.level_variance + ahead.shared_variance
    weight = max(age.weight * batch.weight[row], 1e-100)
    site = first_site(layout, batch.y[row], weight, shift + ahead.mean, variance, params[layout.params.dispersion])
    cell = store.rows[append_cell(store, slot)]
    age_record(layout, record, age)
    start_cell(layout, cell, batch.columns[row], site.response - shift, site.precision, age.clock)
    _describe_event(layout, record, cell, batch, row, site, age.weight, work)
    add_event(layout, record, cell, levels, shard, params, batch.columns[row], ahead.own_variance, work)
    add_scaled(record[at.weight : at.mass], 1.0, work.change)
    share = share_in(layout.decay, sums, age.clock)
    add_scaled(sums[layout.decay.first : layout.decay.first + len(work.change)], share, work.change)
    count_event(state, record, slot, shard, _information_growth(layout, params, ahead, site.precision))
    record[at.fresh] += 1.0


@batch_kernel
def run(
    layout: KernelLayout, state: State, batch: Batch, start: int, store: Cells, levels: Levels, work: Workspace
) -> int:
    """From a row until the batch ends, a parameter update is due, an event is held or there is no room for one."""
    for row in range(start, len(batch.y)):
        slot, shard, out, columns = batch.slots[row], batch.shards[row], batch.out[row], batch.columns[row]
        record, extent, params = state.records[slot], store.extents[slot], state.params
        if not _has_room(layout, store, levels, slot, shard, work):
            return row
        age = decay_step(layout.decay, state.sums, record, batch.time[row])
        now = max(latest_clock(state.sums), age.clock) if layout.decay.rate > 0.0 else 0.0
        if batch.forget[row]:
            forget(layout, state, slot, store, levels, latest_clock(state.sums), work)
        else:
            cells = store.rows[extent[START] : extent[START] + extent[LENGTH]]
            ahead = forecast(layout, record, cells, levels, shard, params, columns, age, now, work)
            _publish(layout, params, ahead, batch, row)
            out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]
            if batch.weight[row] > 0.0 and not (math.isnan(batch.y[row]) or out[HELD]):
                _learn(layout, state, batch, row, ahead, age, store, levels, work)
                if _RENEWAL * record[layout.record.fresh] >= extent[LENGTH] or extent[LENGTH] > layout.max_cells:
                    renew(layout, state, slot, store, levels, now, work)
                age = DecayStep(age.clock, 1.0, 1.0)
                ahead = forecast(layout, record, cells[:0], levels, shard, params, columns, age, now, work)
            write_effects(layout, record, levels, params, columns, out, work)
            variance = (
                ahead.own_variance + ahead.level_variance + min(ahead.shared_variance, layout.max_shared_variance)
            )
            out[UPDATED] = expected(layout.family, layout.y_origin + batch.offset[row] + ahead.mean, variance)
        if out[HELD] or parameter_update_is_due(layout.decay, state):
            return row + 1
    return len(batch.y)


@batch_kernel
def sweep(layout: KernelLayout, state: State, slots: Ints, store: Cells, levels: Levels, work: Workspace) -> None:
    now = latest_clock(state.sums)
    for slot in slots:
        renew(layout, state, slot, store, levels, now, work)
