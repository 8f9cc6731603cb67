"""The kernel of the default SEMA."""

import math

from semastream_models.estimators.mixed.single.layout import KernelLayout, Params, Workspace
from semastream_models.estimators.mixed.single.loop import publisher, row_loop
from semastream_models.estimators.mixed.single.records import forget
from semastream_models.estimators.mixed.single.steps import (
    Forecast,
    information_growth,
    is_young,
    renewal_is_due,
    update,
)
from semastream_models.families.base import Z95
from semastream_models.families.gaussian import GAUSSIAN
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.state.arrays import INDIVIDUALS, SEEN, Batch, N, State
from semastream_models.state.decay import DecayStep, events_seen

# Each of the first events is followed by a parameter update. Among few individuals, early ones hasten the next too.
_FIRST_EVENTS, _EARLY_EVENTS, _EARLY_HASTE = 16, 400, 3.0
# Up to so many events, each one renews its record, so that the moments for the variances never lag.
_YOUNG = 4000

# With prior weights, a record's `extra` block holds its number of events and the sum of their weights' logarithms.
WEIGHT_SUMS = ("events", "log weight")
EVENTS, LOG_WEIGHT = range(2)


@jit_inline
def _interval_variance(params: Params) -> float:
    """σ², widened for the error in its estimate."""
    return float(params.half_width[0] / Z95) ** 2


@jit_inline
def _learn(
    layout: KernelLayout,
    state: State,
    record: Floats,
    params: Params,
    age: DecayStep,
    ahead: Forecast,
    batch: Batch,
    row: int,
    work: Workspace,
) -> float:
    y, weight = batch.y[row] - layout.y_origin - batch.offset[row], batch.weight[row]
    shard_sums = state.sums[batch.shards[row]]
    if len(work.extra):
        work.extra[EVENTS], work.extra[LOG_WEIGHT] = 1.0, math.log(weight)
    renewing = renewal_is_due(layout, record) or is_young(state.sums, batch.shards[row], _YOUNG)
    update(layout, record, shard_sums, params, age, y, weight, renewing, work)
    growth = information_growth(ahead, weight * age.weight, params)
    seen = shard_sums[SEEN] if shard_sums[SEEN] >= _EARLY_EVENTS else events_seen(state.sums)
    if seen < _FIRST_EVENTS:
        return 1.0
    return growth * _EARLY_HASTE if seen < _EARLY_EVENTS and shard_sums[N] > 2.0 * shard_sums[INDIVIDUALS] else growth


publish = publisher(GAUSSIAN, _interval_variance)
run_rows = row_loop(GAUSSIAN, publish, _learn, forget)
