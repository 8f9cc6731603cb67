"""The loop over events: correct a prediction, fit its interval, and then learn from its error."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from semastream_models.engine.correction.layout import (
    BINS,
    FIRST_OWN,
    MEMORIES,
    PULLS,
    REACH,
    SHARED_SPANS,
    Params,
    Record,
    Running,
    Shape,
    Sums,
)
from semastream_models.engine.correction.response import response_of
from semastream_models.engine.stage import Predicted
from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.numeric.simd import split
from semastream_models.numeric.vectors import add_outer, add_scaled, dot, scale
from semastream_models.state.arrays import DRIFT, ETA, HELD, LOWER, PREDICTED, TAIL, UPDATED, UPPER, VARIANCE, State

_UNTRUSTED_EVENTS = 16
"""Before so many, a kernel's variances are too rough to weigh errors by."""
_MOST_DEVIATIONS = 5.0
"""No one error counts for more, as in the drift kernel."""
_RECENT = 0.7
"""What an individual's recent errors keep at each event. It is the last of MEMORIES, whose count serves here too."""
_CAUTION = 16.0
"""For how many events of no error the cautious feature counts, where the others count one."""
NORMAL_SIZE = math.sqrt(2.0 / math.pi)
"""The mean absolute value of a standard normal, and so the scale of errors under the model."""
_PRIOR_EVENTS = 4.0
"""For how many events that scale counts in the common one."""
_LARGEST, _SMALLEST = 30.0, 1e-9
"""Bounds on an error's size and on a scale, so that neither a wild value nor a constant ruins the scales."""


# The features on which each error is regressed: the errors just before it, everyone's and the individual's


@jit_inline
def _left_after(elapsed: float, span: float) -> float:
    """While no gap is known the span is zero, and only what happened at the same moment is left."""
    return math.exp(-abs(elapsed) / max(span, 1e-100)) if elapsed else 1.0


@jit_inline
def _tamed(deviations: float) -> float:
    return min(max(deviations, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)


@jit_inline
def _write_shared(features: Floats, running: Running, time: float, gap: float, information: float) -> float:
    """Write the population's features. Returns how much is known of the present moment, up to 1."""
    known = 0.0
    for at in range(len(SHARED_SPANS)):
        left = _left_after(time - running.clock[0], SHARED_SPANS[at] * gap)
        score, weight = left * running.shared[2 * at], left * running.shared[2 * at + 1]
        features[at] = score / (weight + information)
        if at == 0:
            features[FIRST_OWN - 1] = score / (weight + _CAUTION * information)
            known = weight / (weight + information)
    return known


@jit_inline
def _write_own(features: Floats, record: Record, elapsed: float, gap: float, to_last: float) -> float:
    """Write the individual's features. They hold for a typical gap, and then fade. Returns how much is left."""
    own, left = features[FIRST_OWN:], _left_after(max(abs(elapsed) - gap, 0.0), SHARED_SPANS[-1] * gap)
    own[0], own[1] = record.shared[0], record.shared[1] / max(record.counts[-1], 1.0)
    own[2], own[3], own[4] = record.errors[0], record.errors[1] / max(record.errors[2], 1e-300), to_last
    scale(own, left)
    return left


@jit_inline
def _add_shared(running: Running, time: float, gap: float, score: float, information: float) -> None:
    """A late event counts for what would be left of it by now."""
    elapsed = time - running.clock[0] if running.events[0] else 0.0
    for at in range(len(SHARED_SPANS)):
        left = _left_after(elapsed, SHARED_SPANS[at] * gap)
        old, new = (left, 1.0) if elapsed >= 0.0 else (1.0, left)
        running.shared[2 * at] = old * running.shared[2 * at] + new * score
        running.shared[2 * at + 1] = old * running.shared[2 * at + 1] + new * information
    if elapsed >= 0.0:
        running.clock[0] = time


@jit_inline
def _add_own(record: Record, shared: float, score: float, information: float) -> None:
    record.shared[0], record.shared[1] = shared, _RECENT * record.shared[1] + shared
    record.errors[0] = score / information if information else 0.0
    record.errors[1] = _RECENT * record.errors[1] + score
    record.errors[2] = _RECENT * record.errors[2] + information


# Intervals for a number: each individual's own scale of errors, and the distribution of errors in those scales


@jit_inline
def _common_weight(events: float) -> float:
    """The common scale remembers the latest eighth of the stream, and eight events at the least."""
    return (events + 64.0) ** 8


@jit_inline
def _common_scale(running: Running, which: int) -> float:
    prior = _PRIOR_EVENTS * _common_weight(running.events[0])
    return float((running.common[which] + prior * NORMAL_SIZE) / (running.common[0] + prior))


@jit_inline
def _candidate_scale(record: Record, common: float, candidate: int) -> float:
    memory, pull = candidate // len(PULLS), PULLS[candidate % len(PULLS)]
    own = (pull * common + record.sizes[memory]) / (pull + record.counts[memory]) if memory < len(MEMORIES) else common
    return float(max(own, _SMALLEST))


@jit_inline
def _judge_candidates(losses: Floats, record: Record, common: float, error: float) -> None:
    """By the log density of Student's t with four degrees of freedom, so that one wild error does not decide."""
    for candidate in range(len(losses)):
        size = _candidate_scale(record, common, candidate)
        excess = 1.0 + min(error * error / (4.0 * size * size), 1e50)
        losses[candidate] += math.log(size * excess * excess * math.sqrt(excess))


@jit_inline
def _add_size(record: Record, error: float) -> None:
    for at in range(len(MEMORIES)):
        record.sizes[at] = MEMORIES[at] * record.sizes[at] + min(abs(error), _LARGEST)
        record.counts[at] = MEMORIES[at] * record.counts[at] + 1.0


@jit_inline
def _add_common(running: Running, weight: float, error: float, uncorrected: float) -> None:
    running.common[0] += weight
    running.common[1] += weight * min(abs(error), _LARGEST)
    running.common[2] += weight * min(abs(uncorrected), _LARGEST)


@jit_inline
def _place_of(scales: float) -> float:
    """Where an error of so many scales lies in the histogram: a bin, and the share of it. NaN gets the first."""
    place = (math.asinh(scales) + REACH) * (BINS / 2 / REACH)
    return min(place, BINS - 1e-9) if place > 0.0 else 0.0


@jit_inline
def _tail_at(cumulative: Floats, place: float) -> float:
    at = int(place)
    below = cumulative[at] + (place - at) * (cumulative[at + 1] - cumulative[at])
    return float(2.0 * min(below, 1.0 - below))


# An event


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
    score, information = root * _tamed(uncorrected), root * root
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
        _add_shared(running, event.time, gap, score, information)
        _add_common(running, _common_weight(count), error, uncorrected)
        running.events[0] += 1.0
        running.events[1] += event.y != params.first[0]
    if event.elapsed >= 0.0:
        record.last[0], record.last[1] = event.time, event.y
        _add_own(record, features[0], score, information)
    _add_size(record, error)


@cache
def loop(family: Likelihood) -> Callable[[Shape, State, Predicted, int, Floats], int]:
    """The kernel that runs from a row until the batch ends or a solve is due. It returns the next row."""
    (slope_of, shift, stretch, furthest), numeric = response_of(family), family.is_own_site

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
            known = _write_shared(features, running, time, gap, root * root)
            to_last = _tamed((record.last[1] - before) / deviation) / root if record.counts[0] else 0.0
            known *= _write_own(features, record, elapsed, gap, to_last)
            proposed = dot(params.coefficients, features)
            by = min(max(params.trust[0] * proposed, -furthest), furthest)
            if by:
                shift(out, by)
                out[ETA] += by
            if shape.crossed:  # its kernel has no drift of its own
                out[DRIFT] = params.trust[0] * dot(params.coefficients[FIRST_OWN:], features[FIRST_OWN:])

            # Where the correction has nothing to go on, errors are as large as they would be without it.
            common, error, place = _common_scale(running, 1), (y - out[PREDICTED]) / deviation, 0.0
            gained = max(_common_scale(running, 2) / common, 1.0)
            widening = known + (1.0 - known) * gained
            if numeric:
                size = widening * _candidate_scale(record, common, int(params.candidate[0]))
                out[LOWER] = out[PREDICTED] + deviation * size * params.bounds[0]
                out[UPPER] = out[PREDICTED] + deviation * size * params.bounds[1]
                out[VARIANCE] *= (size / NORMAL_SIZE) ** 2
                place = _place_of(error / size)
                out[TAIL] = math.nan if math.isnan(y) else _tail_at(params.cumulative, place)
            else:
                # Such an interval has no histogram to go by, so it goes only half the way that the mean errors say:
                # wider where they exceed the kernel's variances, and narrower for what the correction gains.
                stretch(out, math.sqrt(max(gained * common / NORMAL_SIZE, 1.0) * widening / gained))
            out[LOWER], out[UPPER] = min(out[LOWER], out[PREDICTED]), max(out[UPPER], out[PREDICTED])

            if math.isnan(y) or out[HELD] or not events.weight[row]:
                out[UPDATED] = out[PREDICTED]
                continue
            shard_sums, state.changed[slot] = state.sums[events.shards[row]], True
            if numeric and running.events[1]:
                sums = split(Sums, shard_sums, shape.sums)
                _judge_candidates(sums.losses, record, common, error)
                sums.histogram[int(place)] += count
            event = _Outcome(y, time, elapsed, root, proposed, error, (y - before) / deviation)
            _learn(shape, event, record, shard_sums, params, features)
            if running.events[0] >= params.due[0]:
                return row + 1
        return len(events.y)

    return run
