"""Kernel parts that write a loaded record's contribution to its shard's sums. The symbols are those of layout.py."""

from semastream_models.estimators.mixed.crossed.layout import WEIGHT, KernelLayout, Workspace
from semastream_models.estimators.mixed.crossed.level_sums import first_column, size_of
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.numeric.vectors import add_outer, add_scaled, copy, dot, fill
from semastream_models.state.arrays import CLOCK
from semastream_models.state.decay import share_in


@jit
def add_record(layout: KernelLayout, record: Floats, shard_sums: Floats, sign: float) -> None:
    """Add a record to its shard's sums, or with a sign of −1 take it back."""
    share, summed = sign * share_in(layout.decay, shard_sums, record[CLOCK]), record[layout.record.weight :]
    sums, peaks = shard_sums[layout.decay.first : -layout.width], shard_sums[-layout.width :]
    for column in range(layout.width):
        square = layout.record.gram - layout.record.weight + column * (column + 3) // 2
        peaks[column] = max(peaks[column], sums[square])
    add_scaled(sums, share, summed)


@jit_inline
def add_product(packed: Floats, factor: float, left: Floats, right: Floats) -> None:
    """packed += factor · (left right' + right left') / 2"""
    start = 0
    for row in range(len(left)):
        by_right, by_left = 0.5 * factor * left[row], 0.5 * factor * right[row]
        for column in range(row + 1):
            packed[start + column] += by_right * right[column] + by_left * left[column]
        start += row + 1


@jit_inline
def write_cross_products(layout: KernelLayout, record: Floats, cells: Floats, work: Workspace) -> None:
    """h = E'V⁻¹E + Σ C'(2T − DC): the value of the record's quadratic where every coefficient is zero."""
    at, span, slope = layout.record, layout.span, work.vectors[0]
    h = record[at.h : at.dispersion]
    fill(h, 0.0)
    add_scaled(h[: at.s - at.remainder], 1.0, record[at.remainder :])
    copy(record[at.s : at.g], work.s)
    for row in range(len(work.k)):
        copy(record[at.g + row * span : at.g + (row + 1) * span], work.g[row])
        add_product(h, -1.0, work.g[row], work.b[row])
    for index in range(len(cells)):
        add_outer(h, cells[index, WEIGHT], work.e[index])
        for factor in range(1, layout.factors):
            if work.leader[factor, index] != index:
                continue
            size, first = size_of(layout, factor), first_column(layout, factor)
            for row in range(size):
                part = cells[index, layout.cell_parts[factor] + row * (size + span) :]
                copy(slope, part[size:])
                for column in range(size):
                    add_scaled(slope, -0.5 * part[column], work.c[index, first + column])
                add_product(h, 2.0, work.c[index, first + row], slope)


@jit_inline
def write_explained(layout: KernelLayout, cells: int, out: Floats, work: Workspace) -> None:
    """out = Σ N'PN over the record's levels."""
    size = len(work.k)
    for row in range(size):
        fill(out[row], 0.0)
    for factor in range(1, layout.factors):
        first, columns = first_column(layout, factor), size_of(layout, factor)
        for index in range(cells):
            if work.leader[factor, index] != index:
                continue
            for one in range(columns):
                for other in range(columns):
                    for row in range(size):
                        weight = work.p[index, first + one, other] * work.n[index, first + one, row]
                        add_scaled(out[row, :size], weight, work.n[index, first + other])


@jit_inline
def write_moments(
    layout: KernelLayout, record: Floats, cells: int, params: Floats, log_determinant: float, work: Workspace
) -> None:
    """What Fisher scoring needs for the individual's Φ. With J = I − SK: U'V⁻¹ = JU', A = JS and AΓA = A − JSJ'."""
    at, size = layout.record, len(work.k)
    complement, explained, score = work.matrices[0], work.matrices[1], work.ku
    write_explained(layout, cells, explained, work)
    combination = params[layout.params.combination : layout.params.combination + layout.span]
    fill(record[at.mass :], 0.0)
    record[at.mass], record[at.cells], record[at.fit] = 1.0, cells, log_determinant
    for row in range(size):
        for column in range(size):
            complement[row, column] = (row == column) - dot(work.k[column], work.s[row * size :])
        record[at.fit + 1] += 1.0 - complement[row, row]
    pair = 0
    for row in range(size):
        score[row] = 0.0
        for one in range(size):
            score[row] += complement[row, one] * dot(combination, work.g[one])
        for column in range(row + 1):
            record[at.a + pair] = dot(complement[row, :size], work.s[column * size :])
            for one in range(size):
                for other in range(size):
                    inner = work.s[one * size + other] - explained[one, other]
                    record[at.b + pair] += complement[row, one] * inner * complement[column, other]
            pair += 1
    add_outer(record[at.uu :], 1.0, score)
    add_outer(record[at.aa :], 1.0, record[at.a : at.b])
