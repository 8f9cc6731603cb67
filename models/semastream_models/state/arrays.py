"""The arrays that every kernel works on, and the bookkeeping that all model kinds share.

Decay: a record and a shard's sums each carry the clock reading at which their weights hold. A shard's sums equal the
contributions of its records, each decay_factor from the record's clock to the shard's.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints, jit, jit_inline, jit_view, lean_kernel
from semastream_models.numeric.simd import LANES, prefetch
from semastream_models.numeric.vectors import add_scaled, fill, scale
from semastream_models.state.layout import SCALAR

# A record, a shard's sums and the parameters start with these blocks. Nothing in a header fades.
RECORD_HEADER = {"n": SCALAR, "clock": SCALAR}
SUMS_HEADER = {**RECORD_HEADER, "individuals": SCALAR, "seen": SCALAR}
PARAMS_HEADER = {"information_growth": SCALAR, "pending": SCALAR, "solved_at": SCALAR, "sweep_cursor": SCALAR}

N = 0  # events learned and not forgotten; a record with none is empty, and all zeros
CLOCK = 1
INDIVIDUALS = 2
SEEN = 3  # events ever learned: a forget does not lower it

INFORMATION_GROWTH = 0  # the share by which the evidence has grown since the last checkpoint
PENDING = 1  # events learned since then
SOLVED_AT = 2  # the clock then
SWEEP_CURSOR = 3

# A checkpoint is due when the evidence has grown by this share. It is no round figure, so that rounding cannot tip it.
UPDATE_GROWTH = 0.0307
MAX_UPDATE_GAP = 16_384
# Before so many events the estimates are rough anyway, and the share is larger: five times as large at most.
_SETTLED = 1000.0

# The columns of the array of predictions. The model's details (effects or membership) follow from DETAILS on.
COUNT, PREDICTED, LOWER, UPPER, POPULATION, UPDATED, DETAILS = range(7)

NO_SLOT = -1
FREE = -1


class Rows(NamedTuple):
    """A batch of events as numbers, all of them finite but for a missing response."""

    values: Floats
    """One column per variable of the design. A factor's value is the position of its level."""
    y: Floats
    """The response. NaN asks for a prediction only."""
    time: Floats
    """Seconds, for a model that fades over a time field. Otherwise zeros."""
    forget: Flags
    """Rows that erase their individual. Their y is NaN, and their other numbers are zero."""

    @staticmethod
    def blank(count: int, variables: int) -> "Rows":
        """Rows of zeros that ask for a prediction."""
        return Rows(np.zeros((count, variables)), np.full(count, np.nan), np.zeros(count), np.zeros(count, np.bool_))

    def take(self, which: Ints | Flags | slice) -> "Rows":
        """A selection of the rows."""
        return Rows(self.values[which], self.y[which], self.time[which], self.forget[which])


class Batch(NamedTuple):
    """Rows as a kernel takes them."""

    columns: Floats
    """The model's columns, about the origin."""
    y: Floats
    time: Floats
    forget: Flags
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


class Decay(NamedTuple):
    """How old data loses weight."""

    rate: float
    """ln 2 / half-life, or zero."""
    by_time: bool
    """Whether the clock is the events' time field, and not their count."""
    first: int
    """Where the sums that fade begin."""


class DecayStep(NamedTuple):
    """What an event's place in time does to its record."""

    clock: float
    """The record's clock after the event."""
    kept: float
    """The weight left of what the record held."""
    weight: float
    """The weight of the event: below one if the record has seen a later one."""


@lean_kernel
def decay_factor(decay: Decay, then: float, now: float) -> float:
    """The weight left at `now` of what weighed one at `then`."""
    return math.exp(-decay.rate * (now - then)) if now > then else 1.0


@lean_kernel
def latest_clock(sums: Floats) -> float:
    """The clock of the shard that is furthest ahead."""
    now = 0.0
    for shard in range(len(sums)):
        now = max(now, sums[shard, CLOCK])
    return now


@jit_inline
def events_seen(sums: Floats) -> float:
    """Events ever learned, over all shards."""
    seen = 0.0
    for shard in range(len(sums)):
        seen += sums[shard, SEEN]
    return seen


@jit_inline
def decay_step(decay: Decay, sums: Floats, record: Floats, time: float) -> DecayStep:
    """Place the next event in time. If nothing fades, every clock stays at zero."""
    if decay.rate == 0.0:
        return DecayStep(0.0, 1.0, 1.0)
    at = time if decay.by_time else events_seen(sums) + 1.0
    return DecayStep(
        max(at, record[CLOCK]), decay_factor(decay, record[CLOCK], at), decay_factor(decay, at, record[CLOCK])
    )


@jit_inline
def share_in(decay: Decay, shard_sums: Floats, clock: float) -> float:
    """The weight in a shard's sums of something as of `clock`. Sums that are behind it are decay_factor forward first."""
    if clock > shard_sums[CLOCK]:
        scale(shard_sums[decay.first :], decay_factor(decay, shard_sums[CLOCK], clock))
        shard_sums[CLOCK] = clock
    return decay_factor(decay, clock, shard_sums[CLOCK])


@lean_kernel
def add_up(decay: Decay, sums: Floats, total: Floats) -> None:
    """Write the total over all shards into `total`, as of the latest clock."""
    now = latest_clock(sums)
    fill(total, 0.0)
    for shard in range(len(sums)):
        add_scaled(total[: decay.first], 1.0, sums[shard, : decay.first])
        add_scaled(total[decay.first :], decay_factor(decay, sums[shard, CLOCK], now), sums[shard, decay.first :])
    total[CLOCK] = now


@jit_inline
def look_ahead(state: State, batch: Batch, row: int) -> None:
    """Have the next row's record fetched from memory while this row is worked on."""
    if row + 1 < len(batch.slots) and batch.slots[row + 1] != NO_SLOT:
        for at in range(0, state.records.shape[1], LANES):
            prefetch(state.records, batch.slots[row + 1] * state.records.shape[1] + at)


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


@lean_kernel
def parameter_update_is_due(decay: Decay, state: State) -> bool:
    """Whether enough has been learned, or has decay_factor, to solve the parameters again."""
    params = state.params
    lost = decay.rate * (latest_clock(state.sums) - params[SOLVED_AT]) if decay.rate > 0.0 else 0.0
    growth = max(params[INFORMATION_GROWTH], lost) / UPDATE_GROWTH
    if growth < 1.0:
        return bool(params[PENDING] >= MAX_UPDATE_GAP)
    return bool(growth >= 5.0 or growth * events_seen(state.sums) >= _SETTLED)


@lean_kernel
def next_to_sweep(state: State, slots: Ints) -> int:
    """Fill `slots` with the records in memory whose turn it is, each at most once. Returns how many there were."""
    found, slot = 0, int(state.params[SWEEP_CURSOR])
    for _ in range(len(state.records)):
        if found == len(slots):
            break
        slot = slot + 1 if slot + 1 < len(state.records) else 0
        if state.shard_of[slot] != FREE and state.records[slot, N] > 0.0:
            state.params[SWEEP_CURSOR] = slots[found] = slot
            found += 1
    return found
