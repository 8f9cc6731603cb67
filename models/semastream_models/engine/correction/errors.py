"""The features on which each error is regressed: the errors just before it, everyone's and the individual's."""

import math

from semastream_models.engine.correction.layout import FIRST_OWN, SHARED_SPANS, Record, Running
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.numeric.vectors import scale

_MOST_DEVIATIONS = 5.0
"""No one error counts for more, as in the drift kernel."""
_RECENT = 0.7
"""What an individual's recent errors keep at each event. It is the last of MEMORIES, whose count serves here too."""
_CAUTION = 16.0
"""For how many events of no error the cautious feature counts, where the others count one."""


@jit_inline
def _left_after(elapsed: float, span: float) -> float:
    """While no gap is known the span is zero, and only what happened at the same moment is left."""
    return math.exp(-abs(elapsed) / max(span, 1e-100)) if elapsed else 1.0


@jit_inline
def tamed(deviations: float) -> float:
    return min(max(deviations, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)


@jit_inline
def write_shared(features: Floats, running: Running, time: float, gap: float, information: float) -> float:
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
def write_own(features: Floats, record: Record, elapsed: float, gap: float, to_last: float) -> float:
    """Write the individual's features. They hold for a typical gap, and then fade. Returns how much is left."""
    own, left = features[FIRST_OWN:], _left_after(max(abs(elapsed) - gap, 0.0), SHARED_SPANS[-1] * gap)
    own[0], own[1] = record.shared[0], record.shared[1] / max(record.counts[-1], 1.0)
    own[2], own[3], own[4] = record.errors[0], record.errors[1] / max(record.errors[2], 1e-300), to_last
    scale(own, left)
    return left


@jit_inline
def add_shared(running: Running, time: float, gap: float, score: float, information: float) -> None:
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
def add_own(record: Record, shared: float, score: float, information: float) -> None:
    record.shared[0], record.shared[1] = shared, _RECENT * record.shared[1] + shared
    record.errors[0] = score / information if information else 0.0
    record.errors[1] = _RECENT * record.errors[1] + score
    record.errors[2] = _RECENT * record.errors[2] + information
