"""When the parameters are solved again, and which records are swept then."""

from semastream_models.numeric.jit import Ints, jit_inline, lean_kernel
from semastream_models.state.arrays import FREE, INFORMATION_GROWTH, PENDING, SOLVED_AT, SWEEP_CURSOR, N, State
from semastream_models.state.decay import Decay, events_seen, latest_clock

# A parameter update is due once the evidence grows by this share. It is no round figure, which rounding could tip.
UPDATE_GROWTH = 0.0307
MAX_UPDATE_GAP = 16_384
# Before so many events the estimates are rough anyway, and the share is larger: five times as large at most.
_SETTLED = 1000.0


@lean_kernel
def parameter_update_is_due(decay: Decay, state: State) -> bool:
    """Whether enough has been learned, or has decayed, to solve the parameters again."""
    params = state.params
    lost = decay.rate * (latest_clock(state.sums) - params[SOLVED_AT]) if decay.rate > 0.0 else 0.0
    # A fixed population soon adds no information on β, but the variances still learn from every event.
    seen = events_seen(state.sums)
    growth = max(params[INFORMATION_GROWTH], lost, params[PENDING] / max(seen, 1.0)) / UPDATE_GROWTH
    if growth < 1.0:
        return bool(params[PENDING] >= MAX_UPDATE_GAP)
    return bool(growth >= 5.0 or growth * seen >= _SETTLED)


@jit_inline
def surprise(state: State, residual: float) -> float:
    """The share by which an event with this standardised residual grows the squared errors that were expected."""
    return residual * residual / (events_seen(state.sums) + 1.0)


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
