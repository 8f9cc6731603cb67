"""Kernels that keep a record and its contribution to the sums in step. The symbols are those of frame.py."""

from semastream_models.compiled import Floats, Ints, batch_kernel, lean_kernel, part, small_part
from semastream_models.linear.frame import Frame, Params, Work, params_parts, record_parts, sums_parts
from semastream_models.matrices import (
    cholesky,
    combine,
    forward_solve,
    log_determinant,
    multiply,
    multiply_transposed,
    write_product,
)
from semastream_models.state import CLOCK, N, State, erase_record, share_in
from semastream_models.vectors import add_outer, add_scaled, copy, dot, gather_in, quadratic, spread_out, write_outer


@small_part
def load_z_rows(frame: Frame, gram: Floats, weight: float, work: Work) -> None:
    """Fill work.gz and work.s from a record's G, scaled by `weight`."""
    for row in range(len(frame.z)):
        for column in range(frame.width):
            work.gz[row, column] = weight * gram[frame.z_rows[row, column]]
        for column in range(len(frame.z)):
            work.s[row, column] = work.gz[row, frame.z[column]]


@small_part
def solve_k(params: Params, work: Work) -> None:
    """work.k = Λ (I + Λ'SΛ)⁻¹ Λ', which is the inverse of (16) and stays defined when Φ is singular."""
    size = len(work.k)
    for row in range(size):
        for column in range(size):
            work.first[column, row] = work.third[row, column] = params.root[row * size + column]
    multiply(work.k, work.s, work.third)
    multiply(work.second, work.first, work.k)
    for at in range(size):
        work.second[at, at] += 1.0
    cholesky(work.second, 0.0)
    forward_solve(work.second, work.first)
    multiply_transposed(work.k, work.first, work.first)


@small_part
def solve_effects(frame: Frame, params: Params, work: Work) -> None:
    """work.effects = K Z'e, as in (18). Leaves Z'e in work.kz."""
    for row in range(len(work.k)):
        work.kz[row] = work.gz[row, frame.width - 1] - dot(params.beta, work.gz[row])
    combine(work.effects, 0, work.kz, work.k, len(work.k))


@lean_kernel
def estimate_effects(frame: Frame, gram: Floats, kept: float, params: Floats, work: Work) -> None:
    """Leave in `work` an individual's K and effects under the current parameters."""
    load_z_rows(frame, gram, kept, work)
    solve_k(params_parts(frame, params), work)
    solve_effects(frame, params_parts(frame, params), work)


@small_part
def residual_squares(frame: Frame, gram: Floats, params: Params, work: Work) -> float:
    """|y − Xβ − Zb|² for the b in work.effects."""
    for at in range(frame.width):
        work.e[at] = -params.beta[at] if at < frame.fixed else 0.0
    work.e[frame.width - 1] = 1.0
    for at in range(len(frame.z)):
        work.e[frame.z[at]] -= work.effects[at]
    return max(quadratic(gram, work.e[: frame.width]), 0.0)


@small_part
def _complement(work: Work) -> float:
    """work.first = D = I − KS, so that RZ = ZD. Returns tr KS."""
    multiply(work.first, work.k, work.s)
    trace = 0.0
    for row in range(len(work.k)):
        trace += work.first[row, row]
        for column in range(len(work.k)):
            work.first[row, column] = (row == column) - work.first[row, column]
    return trace


@small_part
def contribute(frame: Frame, record: Floats, shard_sums: Floats, sign: float, work: Work) -> None:
    """Add a record to its shard's sums, or with a sign of −1 take it back. Leaves the record loaded in `work`."""
    parts, sums = record_parts(frame, record), sums_parts(frame, shard_sums)
    share = sign * share_in(frame.fading, shard_sums, record[CLOCK])
    load_z_rows(frame, parts.gram, 1.0, work)
    spread_out(work.k, parts.k)
    multiply(work.kgz, work.k, work.gz)
    write_product(work.packed, work.gz, work.kgz, frame.width)
    sums.fit[1] += share * _complement(work)
    sums.fit[0] -= share * log_determinant(work.first)
    sums.mass[0] += share
    add_scaled(sums.gram, share, parts.gram)
    add_scaled(sums.h, share, parts.gram)
    add_scaled(sums.h, -share, work.packed)
    copy(work.a[: len(parts.a)], parts.a)
    write_outer(work.packed, work.a, len(parts.a))
    add_scaled(sums.aa, share, work.packed)
    add_scaled(sums.b, share, parts.b)
    add_outer(sums.uu, share, parts.u)
    add_scaled(sums.noise, share, parts.noise)
    add_scaled(sums.extra, share, parts.extra)


@small_part
def take_back(frame: Frame, record: Floats, shard_sums: Floats, work: Work) -> None:
    """Take a record's contribution out of its shard's sums."""
    if record[N] > 0.0:
        peaks = sums_parts(frame, shard_sums).peaks
        for at in range(len(peaks)):
            peaks[at] = max(peaks[at], shard_sums[frame.watched[at]])
        contribute(frame, record, shard_sums, -1.0, work)


@part
def renew(frame: Frame, record: Floats, shard_sums: Floats, params: Params, work: Work) -> None:
    """Work out a taken-back record's K and moments under the current parameters, and add it to the sums."""
    parts = record_parts(frame, record)
    load_z_rows(frame, parts.gram, 1.0, work)
    solve_k(params, work)
    gather_in(parts.k, work.k)
    solve_effects(frame, params, work)
    _complement(work)
    multiply(work.second, work.s, work.first)
    gather_in(parts.a, work.second)
    multiply_transposed(work.third, work.first, work.second)
    gather_in(parts.b, work.third)
    parts.noise[0] = residual_squares(frame, parts.gram, params, work)
    parts.noise[1] = parts.gram[frame.one] - len(frame.z)
    for row in range(len(frame.z)):
        parts.u[row] = work.kz[row] - dot(work.effects, work.s[row])
        for column in range(len(frame.z)):
            parts.noise[1] += work.first[row, column] * work.first[column, row]
    contribute(frame, record, shard_sums, 1.0, work)


@part
def forget(frame: Frame, state: State, slot: int, work: Work) -> None:
    take_back(frame, state.records[slot], state.sums[state.shard_of[slot]], work)
    erase_record(state, slot)


@batch_kernel
def sweep(frame: Frame, state: State, slots: Ints, work: Work) -> None:
    params = params_parts(frame, state.params)
    for slot in slots:
        record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
        take_back(frame, record, shard_sums, work)
        renew(frame, record, shard_sums, params, work)
        state.changed[slot] = True


@batch_kernel
def contribute_all(frame: Frame, records: Floats, shard_sums: Floats, work: Work) -> None:
    for at in range(len(records)):
        if records[at, N] > 0.0:
            contribute(frame, records[at], shard_sums, 1.0, work)
