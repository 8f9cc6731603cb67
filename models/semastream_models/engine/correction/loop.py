"""The loop over events: correct a prediction, fit its interval, and then learn from its error."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.engine.correction import errors, scale
from semastream_models.engine.correction.layout import FIRST_OWN, Params, Record, Running, Shape, Sums
from semastream_models.engine.correction.response import response_of
from semastream_models.engine.stage import Predicted
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.numeric.simd import split
from semastream_models.numeric.vectors import add_outer, add_scaled, dot
from semastream_models.state.arrays import DRIFT, ETA, HELD, LOWER, PREDICTED, TAIL, UPDATED, UPPER, VARIANCE, State

_UNTRUSTED_EVENTS = 16
"""Before so many, a kernel's variances are too rough to weigh errors by."""


class _Outcome(NamedTuple):
    """An event as it is learned. Its errors are in the kernel's standard deviations."""

    y: float
    time: float
    elapsed: float  # since the individual's latest event
    root: float  # of the information
    proposed: float
    error: float
    uncorrected: float


@jit_inline
def _learn(shape: Shape, event: _Outcome, record: Record, shard_sums: Floats, params: Params, features: Floats) -> None:
    sums, gap = split(Sums, shard_sums, shape.sums), params.gap[0]
    count, varied = params.running[0], params.running[1]
    # While the response is constant, a kernel's variances have no scale.
    error, uncorrected = (event.error, event.uncorrected) if varied else (0.0, 0.0)
    root = event.root if count >= _UNTRUSTED_EVENTS and varied else 0.0
    score, information = root * errors.tamed(uncorrected), root * root
    add_outer(sums.gram, count * information, features)
    add_scaled(sums.moments, count * score, features)
    sums.gate[0] += count * information * event.proposed**2
    sums.gate[1] += count * score * event.proposed
    if event.elapsed > 0.0:
        sums.gaps[0] += 1.0
        sums.gaps[1] += math.log(event.elapsed)
        params.due[0] *= gap > 0.0  # the first gap gives time its scale, which calls for a solve at once
    if not count:
        params.first[0] = event.y
    for own in range(2):
        running = split(Running, sums.running if own else params.running, shape.running)
        errors.add_shared(running, event.time, gap, score, information)
        scale.add_common(running, scale.common_weight(count), error, uncorrected)
        running.events[0] += 1.0
        running.events[1] += event.y != params.first[0]
    if event.elapsed >= 0.0:
        record.last[0], record.last[1] = event.time, event.y
        errors.add_own(record, features[0], score, information)
    scale.add_size(record, error)


@cache
def loop(family: Likelihood) -> Callable[[Shape, State, Predicted, int, Floats], int]:
    """The kernel that runs from a row until the batch ends or a solve is due. It returns the next row."""
    (slope_of, shift, narrow, furthest), numeric = response_of(family), family.is_own_site

    @batch_kernel
    def run(shape: Shape, state: State, events: Predicted, first: int, features: Floats) -> int:
        params = split(Params, state.params, shape.params)
        running, gap = split(Running, params.running, shape.running), params.gap[0]
        for row in range(first, len(events.y)):
            y, out, slot, count = events.y[row], events.out[row], events.slots[row], running.events[0]
            record, time = split(Record, state.records[slot], shape.record), events.time[row] if shape.timed else count
            elapsed = time - record.last[0] if record.counts[0] else 0.0
            deviation, before = math.sqrt(max(out[VARIANCE], 1e-100)), out[PREDICTED]
            root = max(slope_of(out) / deviation, 1e-100)
            known = errors.write_shared(features, running, time, gap, root * root)
            to_last = errors.tamed((record.last[1] - before) / deviation) / root if record.counts[0] else 0.0
            known *= errors.write_own(features, record, elapsed, gap, to_last)
            proposed = dot(params.coefficients, features)
            by = min(max(params.trust[0] * proposed, -furthest), furthest)
            if by:
                shift(out, by)
                out[ETA] += by
            if shape.crossed:  # its kernel has no drift of its own
                out[DRIFT] = params.trust[0] * dot(params.coefficients[FIRST_OWN:], features[FIRST_OWN:])

            # Where the correction has nothing to go on, errors are as large as they would be without it.
            common, error, place = scale.common_scale(running, 1), (y - out[PREDICTED]) / deviation, 0.0
            gained = max(scale.common_scale(running, 2) / common, 1.0)
            widening = known + (1.0 - known) * gained
            if numeric:
                size = widening * scale.candidate_scale(record, common, int(params.candidate[0]))
                out[LOWER] = out[PREDICTED] + deviation * size * params.bounds[0]
                out[UPPER] = out[PREDICTED] + deviation * size * params.bounds[1]
                out[VARIANCE] *= (size / scale.NORMAL_SIZE) ** 2
                place = 0.0 if math.isnan(y) else scale.place_of(error / size)
                out[TAIL] = math.nan if math.isnan(y) else scale.tail_at(params.cumulative, place)
            else:  # by half as much, since what a correction leaves has heavier tails than the family's
                narrow(out, math.sqrt(widening / gained))
            out[LOWER], out[UPPER] = min(out[LOWER], out[PREDICTED]), max(out[UPPER], out[PREDICTED])

            if math.isnan(y) or out[HELD] or not events.weight[row]:
                out[UPDATED] = out[PREDICTED]
                continue
            shard_sums, state.changed[slot] = state.sums[events.shards[row]], True
            if numeric and running.events[1]:
                sums = split(Sums, shard_sums, shape.sums)
                scale.judge_candidates(sums.losses, record, common, error)
                sums.histogram[int(place)] += count
            event = _Outcome(y, time, elapsed, root, proposed, error, (y - before) / deviation)
            _learn(shape, event, record, shard_sums, params, features)
            if running.events[0] >= params.due[0]:
                return row + 1
        return len(events.y)

    return run
