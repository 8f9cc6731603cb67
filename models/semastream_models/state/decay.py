"""How old data loses weight under a half-life.

A record and a shard's sums each carry the clock reading at which their weights hold. A shard's sums equal the
contributions of its records, each decayed from the record's clock to the shard's.
"""

import math
from typing import NamedTuple

from semastream_models.numeric.jit import Floats, jit_inline, lean_kernel
from semastream_models.numeric.vectors import add_scaled, fill, scale
from semastream_models.state.arrays import CLOCK, SEEN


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
    then = record[CLOCK]
    return DecayStep(max(at, then), decay_factor(decay, then, at), decay_factor(decay, at, then))


@jit_inline
def share_in(decay: Decay, shard_sums: Floats, clock: float) -> float:
    """The weight in a shard's sums of something as of `clock`. Sums that are behind it are decayed first."""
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
        share = decay_factor(decay, sums[shard, CLOCK], now)
        add_scaled(total[decay.first :], share, sums[shard, decay.first :])
    total[CLOCK] = now
