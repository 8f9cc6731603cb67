"""The loop over a batch's rows, for every family. Each gets a kernel of its own, with only the parts that it needs."""

import math
from collections.abc import Callable

from semastream_models.estimators.mixed.single.layout import KernelLayout, Params, Workspace, params_parts
from semastream_models.estimators.mixed.single.steps import Forecast, forecast, renewal_is_due, write_effects
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.numeric.vectors import dot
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
    record_at,
)
from semastream_models.state.decay import DecayStep, decay_step
from semastream_models.state.schedule import parameter_update_is_due

Run = Callable[[KernelLayout, State, Batch, int, Workspace], int]
Publish = Callable[[KernelLayout, Params, Forecast, Batch, int, Workspace], None]
Learn = Callable[[KernelLayout, State, Floats, Params, DecayStep, Forecast, Batch, int, Workspace], float]
"""Adds the row that was just forecast, leaves the record loaded, and returns the share by which the evidence grew."""
Forget = Callable[[KernelLayout, State, int, Workspace], None]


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


def publisher(family: Likelihood, dispersion_of: Callable[[Params], float]) -> Publish:
    """The part that writes a forecast on the response's scale, with its 95% interval and its residual."""
    expected, interval, residual, most = family.expected, family.interval, family.residual, family.max_shared_variance

    @jit_inline
    def publish(layout: KernelLayout, params: Params, ahead: Forecast, batch: Batch, row: int, work: Workspace) -> None:
        out, shift, dispersion = batch.out[row], layout.y_origin + batch.offset[row], dispersion_of(params)
        mean, variance = shift + ahead.mean, ahead.own_variance + ahead.shared_variance
        shared = min(ahead.shared_variance, most)
        out[PREDICTED] = expected(mean, ahead.own_variance + shared)
        lower, upper = interval(batch.weight[row], mean, variance, dispersion)
        out[LOWER], out[UPPER] = min(lower, out[PREDICTED]), max(upper, out[PREDICTED])
        out[POPULATION] = expected(shift + ahead.population, _stranger_variance(params, work) + shared)
        out[RESIDUAL] = residual(batch.y[row], batch.weight[row], mean, variance, dispersion)

    return publish


def row_loop(family: Likelihood, publish: Publish, learn: Learn, forget: Forget) -> Run:
    """The kernel that runs from a row until the batch ends, a parameter update is due or an event is held."""
    expected, most = family.expected, family.max_shared_variance

    @batch_kernel
    def run(layout: KernelLayout, state: State, batch: Batch, start: int, work: Workspace) -> int:
        params = params_parts(layout, state.params)
        for row in range(start, len(batch.y)):
            slot, out = batch.slots[row], batch.out[row]
            if batch.forget[row]:
                forget(layout, state, slot, work)
            else:
                record = record_at(state, slot, work.record)
                age, renewing = (
                    decay_step(layout.decay, state.sums, record, batch.time[row]),
                    renewal_is_due(layout, record),
                )
                ahead = forecast(layout, record, params, batch.columns[row], age.kept, renewing, work)
                publish(layout, params, ahead, batch, row, work)
                out[HELD] = abs(out[RESIDUAL]) > batch.tolerance[row]
                if batch.weight[row] > 0.0 and not (math.isnan(batch.y[row]) or out[HELD]):
                    growth = learn(layout, state, record, params, age, ahead, batch, row, work)
                    count_event(state, record, slot, batch.shards[row], growth)
                mean = ahead.population + write_effects(layout, record, params, out, work)
                variance = _own_variance(work) + min(ahead.shared_variance, most)
                out[UPDATED] = expected(layout.y_origin + batch.offset[row] + mean, variance)
            if out[HELD] or parameter_update_is_due(layout.decay, state):
                return row + 1
        return len(batch.y)

    return run
