"""Intervals for a number: each individual's own scale of errors, and the distribution of errors in those scales."""

import math

from semastream_models.engine.correction.layout import BINS, MEMORIES, PULLS, REACH, Record, Running
from semastream_models.numeric.jit import Floats, jit_inline

NORMAL_SIZE = math.sqrt(2.0 / math.pi)
"""The mean absolute value of a standard normal, and so the scale of errors under the model."""
_PRIOR_EVENTS, _LARGEST, _SMALLEST = 4.0, 30.0, 1e-9


@jit_inline
def common_weight(events: float) -> float:
    """The common scale remembers the latest eighth of the stream, and eight events at the least."""
    return (events + 64.0) ** 8


@jit_inline
def common_scale(running: Running, which: int) -> float:
    prior = _PRIOR_EVENTS * common_weight(running.events[0])
    return float((running.common[which] + prior * NORMAL_SIZE) / (running.common[0] + prior))


@jit_inline
def candidate_scale(record: Record, common: float, candidate: int) -> float:
    memory, pull = candidate // len(PULLS), PULLS[candidate % len(PULLS)]
    own = (pull * common + record.sizes[memory]) / (pull + record.counts[memory]) if memory < len(MEMORIES) else common
    return float(max(own, _SMALLEST))


@jit_inline
def judge_candidates(losses: Floats, record: Record, common: float, error: float) -> None:
    """By the log density of Student's t with four degrees of freedom, so that one wild error does not decide."""
    for candidate in range(len(losses)):
        scale = candidate_scale(record, common, candidate)
        excess = 1.0 + min(error * error / (4.0 * scale * scale), 1e50)
        losses[candidate] += math.log(scale * excess * excess * math.sqrt(excess))


@jit_inline
def add_size(record: Record, error: float) -> None:
    for at in range(len(MEMORIES)):
        record.sizes[at] = MEMORIES[at] * record.sizes[at] + min(abs(error), _LARGEST)
        record.counts[at] = MEMORIES[at] * record.counts[at] + 1.0


@jit_inline
def add_common(running: Running, weight: float, error: float, uncorrected: float) -> None:
    running.common[0] += weight
    running.common[1] += weight * min(abs(error), _LARGEST)
    running.common[2] += weight * min(abs(uncorrected), _LARGEST)


@jit_inline
def place_of(scales: float) -> float:
    """Where an error of so many scales lies in the histogram: a bin, and the share of it."""
    return min(max((math.asinh(scales) + REACH) * (BINS / 2 / REACH), 0.0), BINS - 1e-9)


@jit_inline
def tail_at(cumulative: Floats, place: float) -> float:
    at = int(place)
    below = cumulative[at] + (place - at) * (cumulative[at + 1] - cumulative[at])
    return float(2.0 * min(below, 1.0 - below))
