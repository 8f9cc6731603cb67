"""The steps that one event goes through in any linear model: forecast, absorb, conclude."""

import math
from typing import NamedTuple

from semastream_models.compiled import Floats, lean_kernel
from semastream_models.linear.frame import Frame, Params, Work, record_parts, sums_parts
from semastream_models.linear.records import load_z_rows, renew, solve_effects, solve_k, take_back
from semastream_models.state import CLOCK, COUNT, DETAILS, Ageing, N, share_in
from semastream_models.vectors import add_outer, add_scaled, copy, dot, gather_in, quadratic, scale, spread_out

# Beyond this z'Kz, a rank-one update of K would cancel too many digits.
_MAX_LEVERAGE = 1e3


class Forecast(NamedTuple):
    """The linear predictor before the response is seen. Variances are over σ²."""

    mean: float
    population: float
    own_variance: float  # from the individual's effects
    shared_variance: float  # from β


@lean_kernel
def renewal_is_due(frame: Frame, record: Floats) -> bool:
    """Whether the next event renews its record: each of the first eight, then four for each doubling.

    Fading changes a record's weight against its prior, which no rank-one update can follow.
    """
    count, step = int(record[N]) + 1, 1
    while count >= 8 * step:
        step *= 2
    return count & (step - 1) == 0 or frame.fading.rate > 0.0


@lean_kernel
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
    copy(work.w[:-1], columns)
    work.w[-1] = 0.0
    copy(work.e, work.w)
    for at in range(len(frame.z)):
        work.z[at] = columns[frame.z[at]]
    for at in range(len(frame.z)):
        work.kz[at] = dot(work.z, work.k[at])
        add_scaled(work.e, -work.kz[at], work.gz[at])
    shared = quadratic(params.covariance, work.e[: frame.fixed])
    for at in range(frame.fixed):
        shared += params.unseen[at] * (columns[at] != 0.0)
    mean = dot(params.beta, work.e) - work.e[-1]
    return Forecast(mean, dot(params.beta, columns), max(dot(work.z, work.kz), 0.0), max(shared, 0.0))


@lean_kernel
def news_of(seen: Forecast, weight: float, params: Params) -> float:
    """The share by which an event grows the information on β. It is 1/n on average, and large for a new level."""
    return float(weight * seen.shared_variance / (1.0 + weight * seen.own_variance) / max(params.rank[0], 1.0))


@lean_kernel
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
    sums.weight[0] += age.weight * share_in(frame.fading, shard_sums, age.clock)
    work.w[-1] = y
    leverage = weight * dot(work.z, work.kz)
    if renewing or not 0.0 <= leverage <= _MAX_LEVERAGE:
        take_back(frame, record, shard_sums, work)
        scale(parts.gram, age.kept)
        scale(parts.extra, age.kept)
        record[CLOCK] = age.clock
        add_outer(parts.gram, weight * age.weight, work.w)
        renew(frame, record, shard_sums, params, work)
        return
    # Under an unchanged working Γ, K and W'RW each move by one outer product, as in a Kalman filter.
    gain = weight / (1.0 + leverage)
    work.e[-1] += y
    add_outer(parts.gram, weight, work.w)
    add_outer(sums.gram, weight, work.w)
    add_outer(sums.h, gain, work.e)
    sums.fit[0] += math.log1p(leverage)
    sums.fit[1] += gain * dot(work.z, work.kz)
    for row in range(len(frame.z)):
        sums.fit[1] -= gain * work.kz[row] * dot(work.kz, work.s[row])
        add_scaled(work.k[row], -gain * work.kz[row], work.kz)
        add_scaled(work.gz[row], weight * work.z[row], work.w)
    gather_in(parts.k, work.k)


@lean_kernel
def conclude(frame: Frame, record: Floats, params: Params, out: Floats, work: Work) -> float:
    """Write the count and the effects of the record that is loaded in `work`. Returns z'b."""
    solve_effects(params, work)
    out[COUNT] = record[N]
    for at in range(len(frame.z)):
        out[DETAILS + at] = dot(work.effects, frame.to_user[at])
    return dot(work.z, work.effects)
