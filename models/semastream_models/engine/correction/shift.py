"""The correction proper: a regression of each error on those that came just before, everyone's and the individual's."""

import math

from semastream_models.engine.correction.layout import SHARED_SPANS, Record, Running
from semastream_models.numeric.jit import Floats, jit_inline

_RECENT = 0.7
"""What an individual's recent errors keep at each event. It is the last of MEMORIES, whose count serves here too."""
_CAUTION = 16.0
"""For how many events of no error the cautious feature counts, where the others count one."""


@jit_inline
def left_after(elapsed: float, span: float) -> float:
    """While no gap is known the span is zero, and only what happened at the same moment is left."""
    return math.exp(-abs(elapsed) / max(span, 1e-100)) if elapsed else 1.0


@jit_inline
def write_features(
    features: Floats, running: Running, record: Record, time: float, gap: float, information: float, own: float
) -> float:
    """`own` is how much of the individual's past is left. Returns how much is known of the present moment, up to 1."""
    known = 0.0
    for at in range(len(SHARED_SPANS)):
        left = left_after(time - running.clock[0], SHARED_SPANS[at] * gap)
        score, weight = left * running.shared[2 * at], left * running.shared[2 * at + 1]
        features[at] = score / (weight + information)
        if at == 0:
            features[3], known = score / (weight + _CAUTION * information), weight / (weight + information)
    features[4], features[5] = own * record.shared[0], own * record.shared[1] / max(record.counts[-1], 1.0)
    features[6], features[7] = own * record.errors[0], own * record.errors[1] / max(record.errors[2], 1e-300)
    return known


@jit_inline
def add_shared(running: Running, time: float, gap: float, score: float, information: float) -> None:
    """A late event counts for what would be left of it by now."""
    elapsed = time - running.clock[0] if running.events[0] else 0.0
    for at in range(len(SHARED_SPANS)):
        left = left_after(elapsed, SHARED_SPANS[at] * gap)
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
