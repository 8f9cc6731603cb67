"""Arithmetic on short vectors and packed symmetric matrices, as loops for kernels.

A symmetric matrix is packed as its lower triangle, row by row.
"""

import math
from functools import cache

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints, jit_inline
from semastream_models.numeric.simd import LANES, add_across, load, multiply_add, store, zeros


@cache
def packed_indices(size: int) -> Ints:
    """Where each entry of a symmetric matrix stands in its packed form."""
    rows, columns = np.indices((size, size), dtype=np.int64)
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(high * (high + 1) // 2 + low)


def unpack(packed: Floats) -> Floats:
    """Turn the last axis into full symmetric matrices."""
    return packed.take(packed_indices(math.isqrt(2 * packed.shape[-1])), axis=-1)


def pack(matrix: Floats) -> Floats:
    """The lower triangle of a matrix, row by row."""
    return matrix[_lower(len(matrix))]


@cache
def _lower(size: int) -> Flags:
    return np.tri(size, dtype=np.bool_)


@jit_inline
def fill(target: Floats, value: float) -> None:
    for at in range(len(target)):
        target[at] = value


@jit_inline
def copy(target: Floats, source: Floats) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@jit_inline
def scale(target: Floats, factor: float) -> None:
    for at in range(len(target)):
        target[at] *= factor


@jit_inline
def _add_run(target: Floats, start: int, factor: float, source: Floats, count: int) -> None:
    whole = count & -LANES
    for at in range(0, whole, LANES):
        store(target, start + at, multiply_add(factor, load(source, at), load(target, start + at)))
    for rest in range(count & (LANES - 1)):
        target[np.uintp(start + whole + rest)] += factor * source[np.uintp(whole + rest)]


@jit_inline
def _dot_run(left: Floats, start: int, right: Floats, count: int) -> float:
    whole, totals, total = count & -LANES, zeros(), 0.0
    for at in range(0, whole, LANES):
        totals = multiply_add(load(left, start + at), load(right, at), totals)
    for rest in range(count & (LANES - 1)):
        total += left[np.uintp(start + whole + rest)] * right[np.uintp(whole + rest)]
    return float(total + add_across(totals)) if whole else total


@jit_inline
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    """target += factor · source, over the length of `target`."""
    _add_run(target, 0, factor, source, len(target))


@jit_inline
def dot(left: Floats, right: Floats) -> float:
    """The inner product, over the length of `left`."""
    return _dot_run(left, 0, right, len(left))


@jit_inline
def add_outer(packed: Floats, factor: float, vector: Floats) -> None:
    """packed += factor · v v'"""
    start = 0
    for row in range(len(vector)):
        _add_run(packed, start, factor * vector[row], vector, row + 1)
        start += row + 1


@jit_inline
def write_outer(packed: Floats, vector: Floats, size: int) -> None:
    """packed = v v', for the first `size` entries of v. Both arrays need LANES of room beyond that."""
    start = 0
    for row in range(size):
        for at in range(0, row + 1, LANES):
            store(packed, start + at, multiply_add(vector[row], load(vector, at), zeros()))
        start += row + 1


@jit_inline
def quadratic(packed: Floats, vector: Floats) -> float:
    """v' M v"""
    total, start = 0.0, 0
    for row in range(len(vector)):
        total += vector[row] * (
            2.0 * _dot_run(packed, start, vector, row) + packed[np.uintp(start + row)] * vector[row]
        )
        start += row + 1
    return total


@jit_inline
def spread_out(matrix: Floats, packed: Floats) -> None:
    """Write a packed matrix into a full one."""
    at = 0
    for row in range(len(matrix)):
        for column in range(row + 1):
            matrix[row, column] = matrix[column, row] = packed[at]
            at += 1


@jit_inline
def gather_in(packed: Floats, matrix: Floats) -> None:
    """Write the lower triangle of a full matrix into a packed one."""
    at = 0
    for row in range(len(matrix)):
        for column in range(row + 1):
            packed[at] = matrix[row, column]
            at += 1


@jit_inline
def times(out: Floats, packed: Floats, vector: Floats) -> None:
    """out = M v"""
    start = 0
    for row in range(len(vector)):
        _add_run(out, 0, vector[row], packed[start:], row)
        out[row] = _dot_run(packed, start, vector, row + 1)
        start += row + 1
