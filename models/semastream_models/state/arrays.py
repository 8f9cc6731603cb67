"""The arrays that every kernel works on, and the bookkeeping that all model kinds share."""

from typing import NamedTuple

from semastream_models.numeric.jit import Flags, Floats, Ints, jit, jit_inline, jit_view
from semastream_models.numeric.vectors import fill
from semastream_models.state.layout import SCALAR

# A record, a shard's sums and the parameters start with these blocks. Nothing in a header fades.
RECORD_HEADER = {"n": SCALAR, "clock": SCALAR}
SUMS_HEADER = {**RECORD_HEADER, "individuals": SCALAR, "seen": SCALAR}
PARAMS_HEADER = {"information_growth": SCALAR, "pending": SCALAR, "solved_at": SCALAR, "sweep_cursor": SCALAR}

N = 0  # events learned and not forgotten; a record with none is empty, and all zeros
CLOCK = 1
INDIVIDUALS = 2
SEEN = 3  # events ever learned: a forget does not lower it

INFORMATION_GROWTH = 0  # the share by which the evidence has grown since the last parameter update
PENDING = 1  # events learned since then
SOLVED_AT = 2  # the clock then
SWEEP_CURSOR = 3

# The columns of the array of predictions. The model's details (effects or membership) follow from DETAILS on.
# After them, each grouping factor besides the individual has its level's count and effects.
COUNT, PREDICTED, LOWER, UPPER, POPULATION, UPDATED, HELD, RESIDUAL = range(8)
ETA = 8  # the mean of the linear predictor, offset included, before the response is seen
ETA_VARIANCE = 9
VARIANCE = 10  # of the response about PREDICTED
DRIFT = 11  # the individual's present departure from their stable level
TAIL = 12  # the two-sided probability of a response so far from its prediction
DETAILS = 13

HELD_REASONS = ("response", "covariate", "time")
"""What the column HELD says, counting from one. It is zero for an event that was not held."""

NO_SLOT = -1
FREE = -1


class Batch(NamedTuple):
    """Rows as a kernel takes them."""

    columns: Floats
    """The model's columns, about the origin."""
    y: Floats
    time: Floats
    forget: Flags
    weight: Floats
    offset: Floats
    tolerance: Floats
    """The largest standardised residual that is learned. At a larger one, a kernel sets HELD and returns."""
    slots: Ints
    shards: Ints
    out: Floats
    """Where the predictions go."""


class State(NamedTuple):
    """All that a model has learned, as far as one process holds it."""

    records: Floats
    """One row per slot: the individuals that are in memory."""
    shard_of: Ints
    """Each slot's shard, or FREE."""
    changed: Flags
    """Set for every record that a kernel writes to."""
    sums: Floats
    """One row per shard. Rows of other workers' shards are copies of their latest snapshots."""
    params: Floats
    """The global parameters."""


@jit_view
def record_at(state: State, slot: int, spare: Floats) -> Floats:
    """The record in a slot. An event without a slot is an individual of its own, and gets `spare`, emptied."""
    if slot != NO_SLOT:
        record: Floats = state.records[slot]
        return record
    fill(spare, 0.0)
    return spare


@jit_inline
def count_event(state: State, record: Floats, slot: int, shard: int, growth: float) -> None:
    """Count a learned event, and the share by which it grew the evidence."""
    state.sums[shard, INDIVIDUALS] += record[N] == 0.0
    state.sums[shard, N] += 1.0
    state.sums[shard, SEEN] += 1.0
    state.params[PENDING] += 1.0
    state.params[INFORMATION_GROWTH] += growth
    record[N] += 1.0
    if slot != NO_SLOT:
        state.changed[slot] = True


@jit
def erase_record(state: State, slot: int) -> None:
    """Uncount and empty a record whose contribution has been taken back."""
    if state.records[slot, N] > 0.0:
        shard_sums = state.sums[state.shard_of[slot]]
        state.params[INFORMATION_GROWTH] += state.records[slot, N] / shard_sums[N]
        shard_sums[N] -= state.records[slot, N]
        shard_sums[INDIVIDUALS] -= 1.0
        fill(state.records[slot], 0.0)
        state.changed[slot] = True
