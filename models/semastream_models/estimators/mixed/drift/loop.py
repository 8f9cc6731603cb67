"""The loops over events and records. Each family gets its own.

A record is filtered under a setting of its own, and its prediction is taken to the current θ to first order. Once the
two are too far apart for that, the record is renewed. One that still has its events takes their evidence back, and
filters them again. An older one is moved, and its evidence stays as it was given.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.estimators.mixed.drift.filter import WILD, forecast, learner, move, start
from semastream_models.estimators.mixed.drift.layout import (
    COUNTS,
    KEPT_EVENTS,
    OFFSET,
    OMEGA2,
    OWN,
    TIME,
    WEIGHT,
    Params,
    Shape,
    Sums,
    Workspace,
    Y,
    params_parts,
    sums_parts,
)
from semastream_models.estimators.priors import add_powers
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill, quadratic
from semastream_models.state.arrays import (
    CLOCK,
    COUNT,
    DETAILS,
    DRIFT,
    HELD,
    RESIDUAL,
    UPDATED,
    Batch,
    N,
    State,
    count_event,
    erase_record,
)
from semastream_models.state.decay import Decay
from semastream_models.state.schedule import parameter_update_is_due

STALE = 1e-3
"""The squared distance between two settings, in an event's information, up to which a tangent will do: a variance
that is off by 5%."""


class Loops(NamedTuple):
    run: Callable[[Shape, Decay, State, Batch, int, Workspace], int]
    sweep: Callable[[Shape, State, Ints, Workspace], None]
    weigh: Callable[[Shape, Floats, Ints, Workspace], None]


@jit_inline
def _is_stale(params: Params, work: Workspace) -> bool:
    distance = 0.0
    for at in range(1, len(params.metric)):
        distance += params.metric[at] * (params.setting[at] - work.setting[at]) ** 2
    return bool(distance > STALE or params.setting[COUNTS] != work.setting[COUNTS] or not work.record[N])


@jit_inline
def _current(dual: Floats, params: Params, work: Workspace) -> float:
    """A dual's value at the current θ."""
    value: float = dual[0]
    for at in range(1, len(dual)):
        value += dual[at] * (params.setting[at] - work.setting[at])
    return value


@jit_inline
def _add_moments(sums: Sums, event: Floats, gap: float, sign: float) -> None:
    weight = sign * event[WEIGHT]
    sums.weight[0] += sign
    add_outer(sums.gram, weight, event[: Y + 1])
    add_powers(sums.powers, weight, event)
    sums.offset[0] += weight * event[OFFSET]
    if gap > 0.0:
        sums.gaps[0] += sign
        sums.gaps[1] += sign * math.log(gap)


@jit_inline
def _keep(shape: Shape, work: Workspace) -> None:
    """Keep the event that was just learned, or drop them all if it is one too many."""
    count = int(work.record[N])
    if count <= KEPT_EVENTS:
        for at in range(len(shape.kept)):
            work.events[count - 1, at] = work.event[shape.kept[at]]
    elif count == KEPT_EVENTS + 1:
        for at in range(KEPT_EVENTS):
            fill(work.events[at], 0.0)


@cache
def loops(family: Likelihood) -> Loops:
    exact, publish, mean_of, most = family.is_own_site, family.publish, family.mean, family.max_shared_variance
    learn = learner(family)

    @jit
    def absorb(shape: Shape, event: Floats, sign: float, wild: float, work: Workspace) -> float:
        gap = forecast(shape, event, work)
        learn(shape, event, work.pending, sign, wild, work)
        return gap

    @jit
    def replay(shape: Shape, sign: float, moments: float, work: Workspace) -> None:
        """Filter the kept events again. `pending` gains their evidence and moments, times these signs."""
        count, work.record[N] = int(work.record[N]), 0.0
        start(shape, work)
        for event in range(count):
            for at in range(len(shape.kept)):
                work.replayed[shape.kept[at]] = work.events[event, at]
            gap = absorb(shape, work.replayed, sign, WILD, work)
            if moments:
                _add_moments(sums_parts(shape, work.pending), work.replayed, gap, moments)

    @jit
    def renew(shape: Shape, setting: Floats, work: Workspace) -> None:
        fill(work.pending, 0.0)
        if work.record[N] <= KEPT_EVENTS:
            replay(shape, -1.0, 0.0, work)
            copy(work.setting, setting)
            replay(shape, 1.0, 0.0, work)
        elif work.setting[COUNTS]:
            move(shape, setting, work)
        else:
            copy(work.setting, setting)
            start(shape, work)

    @jit_inline
    def forget(shape: Shape, state: State, slot: int, work: Workspace) -> None:
        if work.record[N] <= KEPT_EVENTS:
            fill(work.pending, 0.0)
            replay(shape, -1.0, -1.0, work)
            add_scaled(state.sums[state.shard_of[slot]], 1.0, work.pending)
        erase_record(state, slot)

    @jit_inline
    def observe(shape: Shape, state: State, params: Params, batch: Batch, row: int, work: Workspace) -> None:
        slot, out, event, effects = batch.slots[row], batch.out[row], work.event, len(shape.z)
        shift = shape.y_origin + batch.offset[row] if exact else 0.0
        copy(event[:Y], batch.columns[row])
        event[Y], event[WEIGHT] = batch.y[row] - shift, batch.weight[row]
        event[TIME] = batch.time[row] if shape.timed else work.record[N]
        event[OFFSET] = 0.0 if exact else batch.offset[row]
        stale = _is_stale(params, work)
        if stale:
            renew(shape, params.setting, work)
        gap = forecast(shape, event, work)

        own = params.setting[shape.dual + OWN : shape.dual + OWN + shape.own]
        unit = 1.0 / own[0] if exact else 1.0  # the family takes variances over σ²
        mean, variance = shift + _current(work.eta, params, work), max(_current(work.variance, params, work), 0.0)
        population = shift + event[OFFSET] + dot(params.setting[shape.beta : shape.dual], event)
        stranger = quadratic(params.phi, work.loading[:effects]) + params.setting[shape.dual + OMEGA2]
        shared = max(quadratic(params.covariance, work.eta[shape.beta :]), 0.0)
        for at in range(len(params.unseen)):
            shared += params.unseen[at] * (event[at] != 0.0)
        y, weight = batch.y[row], event[WEIGHT]
        publish(out, y, weight, mean, unit * variance, population, unit * stranger, unit * shared, own)
        out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]

        if weight > 0.0 and not (math.isnan(y) or out[HELD]):
            shard = batch.shards[row]
            sums = state.sums[shard]
            gain, shrink = learn(shape, event, sums, 1.0, WILD, work)
            mean, variance = mean + variance * gain, max(variance * (1.0 - variance * shrink), 0.0)
            _add_moments(sums_parts(shape, sums), event, gap, 1.0)
            _keep(shape, work)
            if stale:
                add_scaled(sums, 1.0, work.pending)
            if shape.timed:
                sums[CLOCK] = max(sums[CLOCK], event[TIME])
            # The first gap, and the first response that differs, give θ a scale. That calls for a solve at once.
            news = (gap > 0.0 and not params.gaps[0]) or (event[Y] != 0.0 and not params.setting[COUNTS])
            count_event(state, state.records[slot], slot, shard, news + shared * shrink / max(len(params.unseen), 1))
            copy(state.records[slot], work.record)

        out[UPDATED] = mean_of(mean, unit * (variance + min(shared, most)), own)
        out[COUNT], out[DRIFT] = work.record[N], _current(work.mean[effects], params, work)
        for at in range(effects):
            work.loading[at] = _current(work.mean[at], params, work)
        for at in range(effects):
            out[DETAILS + at] = dot(shape.to_user[at], work.loading)

    @batch_kernel
    def run(shape: Shape, decay: Decay, state: State, batch: Batch, first: int, work: Workspace) -> int:
        params = params_parts(shape, state.params)
        for row in range(first, len(batch.y)):
            slot = batch.slots[row]
            copy(work.record, state.records[slot])
            if batch.forget[row]:
                forget(shape, state, slot, work)
            else:
                observe(shape, state, params, batch, row, work)
            if batch.out[row, HELD] or parameter_update_is_due(decay, state):
                return row + 1
        return len(batch.y)

    @batch_kernel
    def sweep(shape: Shape, state: State, slots: Ints, work: Workspace) -> None:
        """Renew those of these records that are stale."""
        params = params_parts(shape, state.params)
        for slot in slots:
            copy(work.record, state.records[slot])
            if _is_stale(params, work):
                renew(shape, params.setting, work)
                add_scaled(state.sums[state.shard_of[slot]], 1.0, work.pending)
                copy(state.records[slot], work.record)
                state.changed[slot] = True

    @batch_kernel
    def weigh(shape: Shape, events: Floats, slots: Ints, work: Workspace) -> None:
        """Make `pending` the undamped evidence of events that are sorted by slot, under the workspace's setting."""
        fill(work.pending, 0.0)
        for row in range(len(slots)):
            if row == 0 or slots[row] != slots[row - 1]:
                work.record[N] = 0.0
                start(shape, work)
            absorb(shape, events[row], 1.0, math.inf, work)

    return Loops(run, sweep, weigh)
