"""What the correction keeps.

An event's *score* and *information* are about a shift of its linear predictor. Where sums should favour the recent
past, an event's weight grows with the count of events before it. Unlike fading, that lets shards add up.
"""

from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats, Ints
from semastream_models.state.layout import SCALAR, Layout, Layouts, grid, triangle

_SHARED = ("brief", "middling", "long", "cautious")
FEATURES = (*_SHARED, "last shared", "recent shared", "last error", "recent error", "last value")
"""The population's recent error, and from FIRST_OWN on what the individual's past adds to it."""
FIRST_OWN = len(_SHARED)
SHARED_SPANS = np.array([1 / 16, 1 / 2, 4.0])
"""How long the population's errors are remembered, in typical gaps between an individual's events."""

MEMORIES, PULLS = np.array([1.0, 0.95, 0.7]), np.array([1.0, 4.0, 16.0])
"""The candidates for an individual's scale: what is kept of their errors at each event, and for how many events the
common scale counts. The common scale itself is the last candidate."""
BINS, REACH = 96, 6.0
"""The histogram of errors over their scale is even in asinh, from −REACH to REACH."""


class Record(NamedTuple):
    last: Floats  # their latest event's time and response
    shared: Floats  # the first feature at their last event, and its fading sum
    errors: Floats  # their last error, and the fading sums of the score and the information
    sizes: Floats  # for each memory, the sum of their absolute standardised errors,
    counts: Floats  # and their count


class Running(NamedTuple):
    """The sums that each event needs to be up to date. The parameters have their total over the shards."""

    events: Floats  # how many, and how many of those differed from the first
    common: Floats  # the weights, and the absolute standardised errors with and without the correction
    clock: Floats
    shared: Floats  # for each span, the score and the information, faded to the clock


class Sums(NamedTuple):
    running: Floats
    gaps: Floats  # how many were positive, and the sum of their logarithms
    gram: Floats  # of the features
    moments: Floats  # of the features with the score
    gate: Floats  # the same two for the correction that was proposed
    losses: Floats  # of each candidate scale
    histogram: Floats


class Params(NamedTuple):
    running: Floats
    first: Floats  # response
    due: Floats  # the count of events at which to solve again
    gap: Floats  # the geometric mean, or zero
    coefficients: Floats
    trust: Floats  # the share of the proposed correction that is made
    candidate: Floats
    bounds: Floats  # of the 95% interval, in scales
    cumulative: Floats  # the distribution function at the edges of the bins


class Shape(NamedTuple):
    timed: bool
    crossed: bool
    record: Ints  # this and the rest are the edges of blocks
    running: Ints
    sums: Ints
    params: Ints


RUNNING = Layout(events=range(2), common=range(3), clock=SCALAR, shared=grid(range(len(SHARED_SPANS)), range(2)))
LAYOUTS = Layouts(
    Layout(last=range(2), shared=range(2), errors=range(3), sizes=range(len(MEMORIES)), counts=range(len(MEMORIES))),
    Layout(
        running=range(RUNNING.size),
        gaps=range(2),
        gram=triangle(FEATURES),
        moments=FEATURES,
        gate=range(2),
        losses=range(len(MEMORIES) * len(PULLS) + 1),
        histogram=range(BINS),
    ),
    Layout(
        running=range(RUNNING.size),
        first=SCALAR,
        due=SCALAR,
        gap=SCALAR,
        coefficients=FEATURES,
        trust=SCALAR,
        candidate=SCALAR,
        bounds=range(2),
        cumulative=range(BINS + 1),
    ),
)
