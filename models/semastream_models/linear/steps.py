"""The steps that one event goes through in any linear model: forecast, absorb, conclude."""

import math
from typing import NamedTuple

from semastream_models.compiled import Floats, small_part
from semastream_models.lanes import LANES, load, multiply_add, store
from semastream_models.linear.frame import Frame, Params, Work, record_parts, sums_parts
from semastream_models.linear.records import load_z_rows, renew, solve_effects, solve_k, take_back
from semastream_models.matrices import combine
from semastream_models.state import CLOCK, COUNT, DETAILS, Ageing, N, share_in
from semastream_models.vectors import add_outer, add_scaled, copy, dot, gather_in, scale, spread_out, write_outer

# Beyond this z'Kz, a rank-one update of K would cancel too many digits.
_MAX_LEVERAGE = 1e3


class Forecast(NamedTuple):
    """The linear predictor before the response is seen. Variances are over σ²."""

    mean: float
    population: float
    own_variance: float  # from the individual's effects
    shared_variance: float  # from β


@small_part
def renewal_is_due(frame: Frame, record: Floats) -> bool:
    """Whether the next event renews its record: each of the first four, then one for each doubling.

    Fading changes a record's weight against its prior, which no rank-one update can follow.
    """
    count = int(record[N]) + 1
    return count <= 4 or count & (count - 1) == 0 or frame.fading.rate > 0.0


@small_part
def forecast(
    frame: Frame, record: Floats, params: Params, columns: Floats, kept: float, renewing: bool, work: Work
) -> Forecast:
    """Predict from a record. Leaves z, Kz and the row's innovation w − G_wz K z in `work`, with y taken as zero."""
    parts = record_parts(frame, record)
    load_z_rows(frame, parts.gram, kept, work)
    if renewing:
        solve_k(params, work)
    else:
        spread_out(work.k, parts.k)
    last = frame.width - 1
    copy(work.w[:last], columns)
    work.w[last] = 0.0
    for at in range(len(frame.z)):
        work.z[at] = columns[frame.z[at]]
    combine(work.kz, 0, work.z, work.k, len(frame.z))
    combine(work.e, 0, work.kz, work.gz, frame.width)
    for at in range(0, frame.width, LANES):
        store(work.e, at, multiply_add(-1.0, load(work.e, at), load(work.w, at)))
    write_outer(work.packed, work.e, frame.fixed)
    shared = dot(params.covariance, work.packed)
    for at in range(frame.fixed):
        shared += params.unseen[at] * (columns[at] != 0.0)
    mean = dot(params.beta, work.e) - work.e[last]
    return Forecast(mean, dot(params.beta, columns), max(dot(work.z, work.kz), 0.0), max(shared, 0.0))


@small_part
def news_of(seen: Forecast, weight: float, params: Params) -> float:
    """The share by which an event grows the information on β. It is 1/n on average, and large for a new level."""
    return float(weight * seen.shared_variance / (1.0 + weight * seen.own_variance) / max(params.rank[0], 1.0))


@small_part
def absorb(
    frame: Frame,
    record: Floats,
    shard_sums: Floats,
    params: Params,
    age: Ageing,
    y: float,
    weight: float,
    renewing: bool,
    work: Work,
) -> None:
    """Add the row that was just forecast to its record and to the sums. Leaves the record loaded in `work`."""
    parts, sums = record_parts(frame, record), sums_parts(frame, shard_sums)
    share = share_in(frame.fading, shard_sums, age.clock)
    sums.weight[0] += age.weight * share
    work.w[frame.width - 1] = y
    leverage = weight * dot(work.z, work.kz)
    if renewing or not 0.0 <= leverage <= _MAX_LEVERAGE:
        take_back(frame, record, shard_sums, work)
        scale(parts.gram, age.kept)
        scale(parts.extra, age.kept)
        record[CLOCK] = age.clock
        add_outer(parts.gram, weight * age.weight, work.w[: frame.width])
        renew(frame, record, shard_sums, params, work)
        return
    # Under an unchanged working Γ, K and W'RW each move by one outer product, as in a Kalman filter.
    gain = weight / (1.0 + leverage)
    work.e[frame.width - 1] += y
    write_outer(work.packed, work.w, frame.width)
    add_scaled(parts.gram, weight, work.packed)
    add_scaled(sums.gram, weight, work.packed)
    write_outer(work.packed, work.e, frame.width)
    add_scaled(sums.h, gain, work.packed)
    sums.fit[0] += math.log1p(leverage)
    sums.fit[1] += gain * dot(work.z, work.kz)
    for row in range(len(frame.z)):
        sums.fit[1] -= gain * work.kz[row] * dot(work.kz, work.s[row])
        add_scaled(work.k[row], -gain * work.kz[row], work.kz)
        add_scaled(work.gz[row], weight * work.z[row], work.w)
    gather_in(parts.k, work.k)


@small_part
def conclude(frame: Frame, record: Floats, params: Params, out: Floats, work: Work) -> float:
    """Write the count and the effects of the record that is loaded in `work`. Returns z'b."""
    solve_effects(frame, params, work)
    out[COUNT] = record[N]
    for at in range(len(frame.z)):
        out[DETAILS + at] = dot(frame.to_user[at], work.effects)
    return dot(work.z, work.effects)
