"""The loop over a batch's rows, and the steps that each goes through: forecast, publish, update, write the effects.

Each family gets a kernel of its own, with only the parts that it needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.estimators.mixed.single.records import downdate, load_z_rows, renew, solve_effects, solve_k
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit_inline
from semastream_models.numeric.matrices import combine
from semastream_models.numeric.simd import LANES, load, multiply_add, store
from semastream_models.numeric.vectors import (
    add_outer,
    add_scaled,
    copy,
    dot,
    gather_in,
    scale,
    spread_out,
    write_outer,
)
from semastream_models.state.arrays import (
    CLOCK,
    COUNT,
    DETAILS,
    HELD,
    RESIDUAL,
    SEEN,
    UPDATED,
    Batch,
    N,
    State,
    count_event,
    record_at,
)
from semastream_models.state.decay import DecayStep, decay_step, share_in
from semastream_models.state.schedule import parameter_update_is_due

# Beyond this z'Kz, a rank-one update of K would cancel too many digits.
_MAX_LEVERAGE = 1e3


class Forecast(NamedTuple):
    """The linear predictor before the response is seen. Variances are over σ²."""

    mean: float
    population: float
    own_variance: float  # from the individual's effects
    shared_variance: float  # from β


Run = Callable[[KernelLayout, State, Batch, int, Floats, Workspace], int]
Publish = Callable[[KernelLayout, Params, Forecast, Batch, int, Floats, Workspace], None]
Learn = Callable[[KernelLayout, State, Floats, Params, DecayStep, Forecast, Batch, int, Workspace], float]
"""Adds the row that was just forecast, leaves the record loaded, and returns the share by which the evidence grew."""
Forget = Callable[[KernelLayout, State, int, Workspace], None]


@jit_inline
def has_doubled(record: Floats) -> bool:
    """Whether the next event is one of a record's first four, or doubles its count since the last such."""
    count = int(record[N]) + 1
    return count <= 4 or count & (count - 1) == 0


@jit_inline
def is_young(sums: Floats, shard: int, events: int) -> bool:
    """Whether a model has seen fewer events than this, to judge by one shard. It can then afford to renew at each."""
    return bool(sums[shard, SEEN] * len(sums) < events)


@jit_inline
def renewal_is_due(layout: KernelLayout, record: Floats) -> bool:
    """Whether the next event renews its record.

    Decay changes a record's weight against its prior, which no rank-one update can follow.
    """
    return has_doubled(record) or layout.decay.rate > 0.0


@jit_inline
def forecast(
    layout: KernelLayout, record: Floats, params: Params, columns: Floats, kept: float, renewing: bool, work: Workspace
) -> Forecast:
    """Load a record into `work`, and predict from it."""
    parts = record_parts(layout, record)
    load_z_rows(layout, parts.gram, kept, work)
    if renewing:
        solve_k(params, work)
    else:
        spread_out(work.k, parts.k)
    return project(layout, params, columns, work)


@jit_inline
def project(layout: KernelLayout, params: Params, columns: Floats, work: Workspace) -> Forecast:
    """Predict from the loaded record. Leaves w, z, Kz and the innovation w − G_wz K z in `work`, with y as zero."""
    last = layout.width - 1
    copy(work.w[:last], columns)
    work.w[last] = 0.0
    for at in range(len(layout.z)):
        work.z[at] = columns[layout.z[at]]
    combine(work.kz, 0, work.z, work.k, len(layout.z))
    combine(work.e, 0, work.kz, work.gz, layout.width)
    for at in range(0, layout.width, LANES):
        store(work.e, at, multiply_add(-1.0, load(work.e, at), load(work.w, at)))
    write_outer(work.packed, work.e, layout.fixed)
    shared = dot(params.covariance, work.packed)
    for at in range(layout.fixed):
        shared += params.unseen[at] * (columns[at] != 0.0)
    mean = dot(params.beta, work.e) - work.e[last]
    return Forecast(mean, dot(params.beta, columns), max(dot(work.z, work.kz), 0.0), max(shared, 0.0))


@jit_inline
def information_growth(ahead: Forecast, weight: float, params: Params) -> float:
    """The share by which an event grows the information on β. It is 1/n on average, and large for a new level."""
    return float(weight * ahead.shared_variance / (1.0 + weight * ahead.own_variance) / max(params.rank[0], 1.0))


@jit_inline
def add_row(
    layout: KernelLayout, record: Floats, shard_sums: Floats, age: DecayStep, y: float, weight: float, work: Workspace
) -> None:
    """Take a record out of the sums, and add the row that was just forecast to it. It must be renewed next."""
    parts = record_parts(layout, record)
    share = share_in(layout.decay, shard_sums, age.clock)
    sums_parts(layout, shard_sums).weight[0] += age.weight * share
    downdate(layout, record, shard_sums, work)
    scale(parts.gram, age.kept)
    scale(parts.extra, age.kept)
    record[CLOCK], work.w[layout.width - 1] = age.clock, y
    add_outer(parts.gram, weight * age.weight, work.w[: layout.width])
    add_scaled(parts.extra, age.weight, work.extra)


@jit_inline
def update(
    layout: KernelLayout,
    record: Floats,
    shard_sums: Floats,
    params: Params,
    age: DecayStep,
    y: float,
    weight: float,
    renewing: bool,
    work: Workspace,
) -> None:
    """Add the row that was just forecast to its record and to the sums. Leaves the record loaded in `work`."""
    leverage = weight * dot(work.z, work.kz)
    if renewing or not 0.0 <= leverage <= _MAX_LEVERAGE:
        add_row(layout, record, shard_sums, age, y, weight, work)
        renew(layout, record, shard_sums, params, work)
        return
    # Nothing decays here. Under an unchanged working Γ, K and W'RW move by one outer product, as in a Kalman filter.
    parts, sums = record_parts(layout, record), sums_parts(layout, shard_sums)
    sums.weight[0] += 1.0
    for at in range(len(work.extra)):
        parts.extra[at] += work.extra[at]
        sums.extra[at] += work.extra[at]
    work.w[layout.width - 1] = y
    gain = weight / (1.0 + leverage)
    work.e[layout.width - 1] += y
    write_outer(work.packed, work.w, layout.width)
    add_scaled(parts.gram, weight, work.packed)
    add_scaled(sums.gram, weight, work.packed)
    write_outer(work.packed, work.e, layout.width)
    add_scaled(sums.h, gain, work.packed)
    sums.fit[0] += math.log1p(leverage)
    sums.fit[1] += gain * dot(work.z, work.kz)
    for row in range(len(layout.z)):
        sums.fit[1] -= gain * work.kz[row] * dot(work.kz, work.s[row])
        add_scaled(work.k[row], -gain * work.kz[row], work.kz)
        add_scaled(work.gz[row], weight * work.z[row], work.w)
    gather_in(parts.k, work.k)


@jit_inline
def write_effects(layout: KernelLayout, record: Floats, params: Params, out: Floats, work: Workspace) -> float:
    """Write the count and the effects of the record that is loaded in `work`. Returns z'b."""
    solve_effects(layout, params, work)
    out[COUNT] = record[N]
    for at in range(len(layout.z)):
        out[DETAILS + at] = dot(layout.to_user[at], work.effects)
    return dot(work.z, work.effects)


@jit_inline
def _stranger_variance(params: Params, work: Workspace) -> float:
    """z'Γz"""
    size, total = len(work.k), 0.0
    for column in range(size):
        projected = 0.0
        for row in range(size):
            projected += work.z[row] * params.root[row * size + column]
        total += projected * projected
    return total


@jit_inline
def _own_variance(work: Workspace) -> float:
    """z'Kz"""
    total = 0.0
    for at in range(len(work.k)):
        total += work.z[at] * dot(work.z, work.k[at])
    return max(total, 0.0)


def publisher(family: Likelihood) -> Publish:
    """The part that writes a row's forecast on the response's scale."""
    write = family.publish

    @jit_inline
    def publish(
        layout: KernelLayout, params: Params, ahead: Forecast, batch: Batch, row: int, own: Floats, work: Workspace
    ) -> None:
        out, y, weight, shift = batch.out[row], batch.y[row], batch.weight[row], layout.y_origin + batch.offset[row]
        mean, population, stranger = shift + ahead.mean, shift + ahead.population, _stranger_variance(params, work)
        write(out, y, weight, mean, ahead.own_variance, population, stranger, ahead.shared_variance, own)

    return publish


def row_loop(family: Likelihood, learn: Learn, forget: Forget) -> Run:
    """The kernel that runs from a row until the batch ends, a parameter update is due or an event is held."""
    publish, mean_of, most = publisher(family), family.mean, family.max_shared_variance

    @batch_kernel
    def run(layout: KernelLayout, state: State, batch: Batch, start: int, own: Floats, work: Workspace) -> int:
        params = params_parts(layout, state.params)
        for row in range(start, len(batch.y)):
            slot, out = batch.slots[row], batch.out[row]
            if batch.forget[row]:
                forget(layout, state, slot, work)
            else:
                record = record_at(state, slot, work.record)
                age = decay_step(layout.decay, state.sums, record, batch.time[row])
                renewing = renewal_is_due(layout, record)
                ahead = forecast(layout, record, params, batch.columns[row], age.kept, renewing, work)
                publish(layout, params, ahead, batch, row, own, work)
                out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]
                if batch.weight[row] > 0.0 and not (math.isnan(batch.y[row]) or out[HELD]):
                    growth = learn(layout, state, record, params, age, ahead, batch, row, work)
                    count_event(state, record, slot, batch.shards[row], growth)
                mean = ahead.population + write_effects(layout, record, params, out, work)
                variance = _own_variance(work) + min(ahead.shared_variance, most)
                out[UPDATED] = mean_of(layout.y_origin + batch.offset[row] + mean, variance, own)
            if out[HELD] or parameter_update_is_due(layout.decay, state):
                return row + 1
        return len(batch.y)

    return run


@batch_kernel
def forecast_all(
    layout: KernelLayout,
    state: State,
    columns: Floats,
    time: Floats,
    slots: Ints,
    found: tuple[Floats, Floats, Floats],
    work: Workspace,
) -> None:
    """Write each row's mean, the part of its x that the effects do not absorb, and its individual's K."""
    params, (mean, innovation, k) = params_parts(layout, state.params), found
    for row in range(len(slots)):
        record = record_at(state, slots[row], work.record)
        kept = decay_step(layout.decay, state.sums, record, time[row]).kept
        mean[row] = forecast(layout, record, params, columns[row], kept, renewal_is_due(layout, record), work).mean
        copy(innovation[row], work.e)
        for at in range(len(layout.z)):
            copy(k[row, at], work.k[at])
