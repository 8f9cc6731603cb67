"""Kernels that keep a record and its contribution to the sums in step. The symbols are those of layout.py."""

from semastream_models.estimators.mixed.single.layout import (
    KernelLayout,
    Params,
    Workspace,
    params_parts,
    record_parts,
    sums_parts,
)
from semastream_models.numeric.jit import Floats, Ints, batch_kernel, jit, jit_inline, lean_kernel
from semastream_models.numeric.matrices import (
    cholesky,
    combine,
    forward_solve,
    log_determinant,
    multiply,
    multiply_transposed,
    write_product,
)
from semastream_models.numeric.vectors import (
    add_outer,
    add_scaled,
    copy,
    dot,
    gather_in,
    quadratic,
    spread_out,
    write_outer,
)
from semastream_models.state.arrays import CLOCK, N, State, erase_record
from semastream_models.state.decay import share_in


@jit_inline
def load_z_rows(layout: KernelLayout, gram: Floats, weight: float, work: Workspace) -> None:
    """Fill work.gz and work.s from a record's G, scaled by `weight`."""
    for row in range(len(layout.z)):
        for column in range(layout.width):
            work.gz[row, column] = weight * gram[layout.z_rows[row, column]]
        for column in range(len(layout.z)):
            work.s[row, column] = work.gz[row, layout.z[column]]


@jit_inline
def solve_k(params: Params, work: Workspace) -> None:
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


@jit_inline
def solve_effects(layout: KernelLayout, params: Params, work: Workspace) -> None:
    """work.effects = K Z'e, as in (18). Leaves Z'e in work.kz."""
    for row in range(len(work.k)):
        work.kz[row] = work.gz[row, layout.width - 1] - dot(params.beta, work.gz[row])
    combine(work.effects, 0, work.kz, work.k, len(work.k))


@lean_kernel
def estimate_effects(layout: KernelLayout, gram: Floats, kept: float, params: Floats, work: Workspace) -> None:
    """Leave in `work` an individual's K and effects under the current parameters."""
    load_z_rows(layout, gram, kept, work)
    solve_k(params_parts(layout, params), work)
    solve_effects(layout, params_parts(layout, params), work)


@jit_inline
def residual_squares(layout: KernelLayout, gram: Floats, params: Params, work: Workspace) -> float:
    """|y − Xβ − Zb|² for the b in work.effects."""
    for at in range(layout.width):
        work.e[at] = -params.beta[at] if at < layout.fixed else 0.0
    work.e[layout.width - 1] = 1.0
    for at in range(len(layout.z)):
        work.e[layout.z[at]] -= work.effects[at]
    return max(quadratic(gram, work.e[: layout.width]), 0.0)


@jit_inline
def _complement(work: Workspace) -> float:
    """work.first = D = I − KS, so that RZ = ZD. Returns tr KS."""
    multiply(work.first, work.k, work.s)
    trace = 0.0
    for row in range(len(work.k)):
        trace += work.first[row, row]
        for column in range(len(work.k)):
            work.first[row, column] = (row == column) - work.first[row, column]
    return trace


@jit_inline
def contribute(layout: KernelLayout, record: Floats, shard_sums: Floats, sign: float, work: Workspace) -> None:
    """Add a record to its shard's sums, or with a sign of −1 take it back. Leaves the record loaded in `work`."""
    parts, sums = record_parts(layout, record), sums_parts(layout, shard_sums)
    share = sign * share_in(layout.decay, shard_sums, record[CLOCK])
    load_z_rows(layout, parts.gram, 1.0, work)
    spread_out(work.k, parts.k)
    multiply(work.kgz, work.k, work.gz)
    write_product(work.packed, work.gz, work.kgz, layout.width)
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


@jit_inline
def downdate(layout: KernelLayout, record: Floats, shard_sums: Floats, work: Workspace) -> None:
    """Take a record's contribution out of its shard's sums."""
    if record[N] > 0.0:
        peaks = sums_parts(layout, shard_sums).peaks
        for at in range(len(peaks)):
            peaks[at] = max(peaks[at], shard_sums[layout.watched[at]])
        contribute(layout, record, shard_sums, -1.0, work)


@jit
def renew(layout: KernelLayout, record: Floats, shard_sums: Floats, params: Params, work: Workspace) -> None:
    """Compute a taken-back record's K and moments under the current parameters, and add it to the sums."""
    parts = record_parts(layout, record)
    load_z_rows(layout, parts.gram, 1.0, work)
    solve_k(params, work)
    gather_in(parts.k, work.k)
    solve_effects(layout, params, work)
    _complement(work)
    multiply(work.second, work.s, work.first)
    gather_in(parts.a, work.second)
    multiply_transposed(work.third, work.first, work.second)
    gather_in(parts.b, work.third)
    parts.noise[0] = residual_squares(layout, parts.gram, params, work)
    parts.noise[1] = record[layout.events_at] - len(layout.z)
    for row in range(len(layout.z)):
        parts.u[row] = work.kz[row] - dot(work.effects, work.s[row])
        for column in range(len(layout.z)):
            parts.noise[1] += work.first[row, column] * work.first[column, row]
    contribute(layout, record, shard_sums, 1.0, work)


@jit
def forget(layout: KernelLayout, state: State, slot: int, work: Workspace) -> None:
    downdate(layout, state.records[slot], state.sums[state.shard_of[slot]], work)
    erase_record(state, slot)


@batch_kernel
def sweep(layout: KernelLayout, state: State, slots: Ints, work: Workspace) -> None:
    params = params_parts(layout, state.params)
    for slot in slots:
        record, shard_sums = state.records[slot], state.sums[state.shard_of[slot]]
        downdate(layout, record, shard_sums, work)
        renew(layout, record, shard_sums, params, work)
        state.changed[slot] = True


@batch_kernel
def contribute_all(layout: KernelLayout, records: Floats, shard_sums: Floats, work: Workspace) -> None:
    for at in range(len(records)):
        if records[at, N] > 0.0:
            contribute(layout, records[at], shard_sums, 1.0, work)
