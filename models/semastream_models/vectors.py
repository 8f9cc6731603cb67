"""Arithmetic on short vectors and packed symmetric matrices, as loops for kernels.

A symmetric matrix is packed as its lower triangle, row by row.
"""

import math
from functools import cache

import numpy as np

from semastream_models.compiled import Floats, Ints, lean_kernel


@cache
def positions(size: int) -> Ints:
    """Where each entry of a symmetric matrix stands in its packed form."""
    rows, columns = np.indices((size, size), dtype=np.int64)
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(high * (high + 1) // 2 + low)


def unpack(packed: Floats) -> Floats:
    """Turn the last axis into full symmetric matrices."""
    return packed[..., positions(math.isqrt(2 * packed.shape[-1]))]


def pack(matrix: Floats) -> Floats:
    """The lower triangle of a matrix, row by row."""
    return matrix[np.tri(len(matrix), dtype=np.bool_)]


@lean_kernel
def fill(target: Floats, value: float) -> None:
    for at in range(len(target)):
        target[at] = value


@lean_kernel
def copy(target: Floats, source: Floats) -> None:
    for at in range(len(target)):
        target[at] = source[at]


@lean_kernel
def scale(target: Floats, factor: float) -> None:
    for at in range(len(target)):
        target[at] *= factor


@lean_kernel
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for at in range(len(target)):
        target[at] += factor * source[at]


@lean_kernel
def dot(left: Floats, right: Floats) -> float:
    """The inner product, over the length of `left`."""
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@lean_kernel
def add_outer(packed: Floats, factor: float, vector: Floats) -> None:
    """packed += factor · v v'"""
    start = 0
    for row in range(len(vector)):
        scaled, line = factor * vector[row], packed[start:]
        for column in range(row + 1):
            line[column] += scaled * vector[column]
        start += row + 1


@lean_kernel
def quadratic(packed: Floats, vector: Floats) -> float:
    """v' M v"""
    total, start = 0.0, 0
    for row in range(len(vector)):
        line, below = packed[start:], 0.0
        for column in range(row):
            below += line[column] * vector[column]
        total += vector[row] * (2.0 * below + line[row] * vector[row])
        start += row + 1
    return total


@lean_kernel
def spread_out(matrix: Floats, packed: Floats) -> None:
    """Write a packed matrix into a full one."""
    at = 0
    for row in range(len(matrix)):
        for column in range(row + 1):
            matrix[row, column] = matrix[column, row] = packed[at]
            at += 1


@lean_kernel
def gather_in(packed: Floats, matrix: Floats) -> None:
    """Write the lower triangle of a full matrix into a packed one."""
    at = 0
    for row in range(len(matrix)):
        for column in range(row + 1):
            packed[at] = matrix[row, column]
            at += 1


@lean_kernel
def times(out: Floats, packed: Floats, vector: Floats) -> None:
    """out = M v"""
    start = 0
    for row in range(len(vector)):
        line, total = packed[start:], 0.0
        for column in range(row):
            total += line[column] * vector[column]
            out[column] += line[column] * vector[row]
        out[row] = total + line[row] * vector[row]
        start += row + 1
