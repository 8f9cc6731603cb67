"""Kernels over histograms of distances from a centre. Their bins grow geometrically, so they suit any unit.

A model has one histogram for each variable of its design, and then one for each column that is named below.
"""

import math

from semastream_models.numeric.jit import Flags, Floats, batch_kernel, lean_kernel
from semastream_models.state.arrays import HELD, POPULATION, RESIDUAL, Batch

OFFSET, WEIGHT, Y, TIME_STEP, OWN_RESIDUAL, POPULATION_RESIDUAL = range(-6, 0)
"""Counted from the end. Events bring the first three. A time step is how far an event moved the clock."""
NO_COLUMN = -7

BINS = 512
_PER_OCTAVE, _OCTAVES_BELOW_ONE = 4, 64

# Past so many events, a sample of one in _THINNING is counted. The golden ratio picks it, so no period can bias it.
_COUNTED_IN_FULL, _THINNING, _GOLDEN = 8192, 8.0, 0.6180339887498949


@lean_kernel
def column_at(position: int, columns: int) -> int:
    """The number by which a histogram is known: a variable's position, or one of the negative names above."""
    return position if position - columns < OFFSET else position - columns


@lean_kernel
def bin_of(distance: float, is_factor: bool) -> int:
    """Bin zero holds ties with the centre. A factor has a bin for each level."""
    if is_factor:
        return int(distance) % BINS
    if not distance > 0.0:
        return 0
    mantissa, exponent = math.frexp(min(distance, 1e300))
    position = (exponent + _OCTAVES_BELOW_ONE) * _PER_OCTAVE + int((2.0 * mantissa - 1.0) * _PER_OCTAVE)
    return min(max(position, 1), BINS - 1)


@lean_kernel
def quantile(counts: Floats, share: float) -> float:
    """A quantile of the distances above zero, or zero if there are none."""
    total, top = 0.0, 0
    for position in range(1, BINS):
        total += counts[position]
        top = position if counts[position] > 0.0 else top
    wanted = share * total
    for position in range(1, top + 1):
        if counts[position] > 0.0 and (wanted <= counts[position] or position == top):
            within = position % _PER_OCTAVE + wanted / counts[position]
            return math.ldexp(1.0 + within / _PER_OCTAVE, position // _PER_OCTAVE - _OCTAVES_BELOW_ONE - 1)
        wanted -= counts[position]
    return 0.0


@lean_kernel
def population_residual(y: float, population: float, counted: bool) -> float:
    """How far a response is from a stranger's prediction: for counts, on the scale of logarithms."""
    return math.log((y + 0.5) / (population + 0.5)) if counted else y - population


@batch_kernel
def screen(
    inputs: Floats, batch: Batch, start: int, stop: int, due: int, centre: Floats, limits: Floats, times: Floats
) -> tuple[int, int]:
    """Set the rows' tolerances, up to a wild covariate or time, or until a forget or `due` responses have passed.

    `times` has the clock, and the earliest time that is plausible. Returns the first row that has not passed,
    and its wild column or NO_COLUMN.
    """
    clock, covariates = times[0], inputs.shape[1] - 1
    for row in range(start, stop):
        if batch.forget[row]:
            return row + 1, NO_COLUMN
        if math.isnan(batch.y[row]):
            continue
        for column in range(covariates):
            if abs(inputs[row, column] - centre[column]) > limits[column]:
                return row, column_at(column, len(limits))
        if not times[1] <= batch.time[row] <= clock + limits[TIME_STEP]:
            return row, TIME_STEP
        clock = max(clock, batch.time[row])
        batch.tolerance[row] = limits[OWN_RESIDUAL] if abs(batch.y[row] - centre[Y]) > limits[Y] else math.inf
        due -= 1
        if due <= 0:
            return row + 1, NO_COLUMN
    return stop, NO_COLUMN


@batch_kernel
def tally(
    inputs: Floats,
    batch: Batch,
    start: int,
    stop: int,
    clock: float,
    events: int,
    weight: float,
    sigma: float,
    counted: bool,
    factors: Flags,
    centre: Floats,
    counts: Floats,
    changes: Floats,
    last: Floats,
) -> int:
    """Count the rows that were learned, after so many `events`, and return the new number of events.

    With a `weight` of zero, a long stream is sampled. `changes` counts the values that differ from the one before.
    """
    for row in range(start, stop):
        if math.isnan(batch.y[row]) or batch.out[row, HELD]:
            continue
        events += 1
        step, clock = max(batch.time[row] - clock, 0.0), max(batch.time[row], clock)
        # Every step counts, since a panel moves the clock only once in a wave.
        counts[TIME_STEP, bin_of(step, False)] += weight or 1.0
        changes[TIME_STEP] += step != last[TIME_STEP]
        last[TIME_STEP] = step
        share = weight or (1.0 if events <= _COUNTED_IN_FULL else _THINNING)
        if not weight and events > _COUNTED_IN_FULL and events * _GOLDEN - int(events * _GOLDEN) >= 1.0 / _THINNING:
            continue
        for column in range(len(centre)):
            if column < inputs.shape[1]:
                value = inputs[row, column] - centre[column]
            elif column - len(centre) == TIME_STEP:
                continue
            elif column - len(centre) == OWN_RESIDUAL:
                value = sigma * batch.out[row, RESIDUAL]
            else:
                value = population_residual(batch.y[row], batch.out[row, POPULATION], counted)
            counts[column, bin_of(abs(value), factors[column])] += share
            changes[column] += value != last[column]
            last[column] = value
    return events
