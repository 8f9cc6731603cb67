"""Small dense matrices that may be singular."""

import math

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, jit_inline, kernel, lean_kernel
from semastream_models.numeric.simd import LANES, load, multiply_add, store, zeros
from semastream_models.numeric.vectors import add_scaled, scale

ALIASED = 1e-10
"""A column is aliased when the columns before it leave less than this share of its sum of squares."""


@lean_kernel
def cholesky(matrix: Floats, tolerance: float) -> int:
    """Overwrite a symmetric matrix with its lower Cholesky factor, and return its rank.

    An aliased column becomes zero. So, as in R, the later of two collinear columns gives way, whatever their units.
    """
    rank = 0
    for column in range(len(matrix)):
        pivot = matrix[column, column]
        for earlier in range(column):
            pivot -= matrix[column, earlier] ** 2
            matrix[earlier, column] = 0.0
        usable = pivot > tolerance * abs(matrix[column, column])
        rank += usable
        matrix[column, column] = math.sqrt(pivot) if usable else 0.0
        inverse = 1.0 / matrix[column, column] if usable else 0.0
        for row in range(column + 1, len(matrix)):
            value = matrix[row, column]
            for earlier in range(column):
                value -= matrix[row, earlier] * matrix[column, earlier]
            matrix[row, column] = value * inverse
    return rank


@jit_inline
def forward_solve(factor: Floats, right: Floats) -> None:
    """Overwrite the matrix `right` with L⁻¹ right. The rows of aliased columns become zero."""
    for row in range(len(factor)):
        inverse = 1.0 / factor[row, row] if factor[row, row] > 0.0 else 0.0
        for earlier in range(row):
            add_scaled(right[row], -factor[row, earlier], right[earlier])
        scale(right[row], inverse)


@jit_inline
def combine(out: Floats, start: int, weights: Floats, rows: Floats, count: int) -> None:
    """Write the first `count` entries of weights @ rows into `out` from `start`, rounded up to whole lanes.

    Here and in the products below, the rows of every matrix are padded to whole lanes.
    """
    for at in range(0, count, LANES):
        total = zeros()
        for inner in range(len(rows)):
            total = multiply_add(weights[inner], load(rows, inner * rows.shape[1] + at), total)
        store(out, start + at, total)


@jit_inline
def multiply(out: Floats, left: Floats, right: Floats) -> None:
    """out = left @ right"""
    for row in range(len(out)):
        combine(out, row * out.shape[1], left[row], right, out.shape[1])


@jit_inline
def multiply_transposed(out: Floats, left: Floats, right: Floats) -> None:
    """out = left' @ right"""
    for row in range(len(out)):
        combine(out, row * out.shape[1], left[:, row], right, out.shape[1])


@jit_inline
def write_product(packed: Floats, left: Floats, right: Floats, size: int) -> None:
    """packed = left' @ right, which must be symmetric. Each row overwrites what the one before wrote past its end."""
    start = 0
    for row in range(size):
        combine(packed, start, left[:, row], right, row + 1)
        start += row + 1


@jit_inline
def log_determinant(matrix: Floats) -> float:
    """ln |det|, by elimination with row pivoting. The matrix is destroyed."""
    product = 1.0
    for column in range(len(matrix)):
        best = column
        for row in range(column + 1, len(matrix)):
            if abs(matrix[row, column]) > abs(matrix[best, column]):
                best = row
        for at in range(column, len(matrix)):
            matrix[column, at], matrix[best, at] = matrix[best, at], matrix[column, at]
        product *= matrix[column, column]
        if product == 0.0:
            break
        for row in range(column + 1, len(matrix)):
            ratio = matrix[row, column] / matrix[column, column]
            for at in range(column + 1, len(matrix)):
                matrix[row, at] -= ratio * matrix[column, at]
    return math.log(max(abs(product), 1e-300))


@kernel
def inverse_factor(matrix: Floats) -> Floats:
    """L⁻¹ for the Cholesky factor L of a matrix. The rows and columns of aliased columns are zero."""
    factor, inverse = matrix.copy(), np.eye(len(matrix))
    cholesky(factor, ALIASED)
    forward_solve(factor, inverse)
    return inverse


def unaliased(matrix: Floats) -> Flags:
    """Which columns of a matrix of cross-products add something to those before them."""
    return inverse_factor(np.ascontiguousarray(matrix)).diagonal() > 0.0


def inverse(matrix: Floats) -> Floats:
    """The inverse over the columns that are not aliased, with zeros for the others."""
    half = inverse_factor(np.ascontiguousarray(matrix))
    return half.T @ half


def whitener(matrix: Floats) -> Floats:
    """P, as wide as the matrix's rank, with P' matrix P = I."""
    half = inverse_factor(np.ascontiguousarray(matrix))
    return half[half.diagonal() > 0.0].T


def root(matrix: Floats) -> Floats:
    """A square Λ with Λ Λ' = matrix, which may be singular."""
    factor = np.array(matrix, order="C")
    cholesky(factor, 1e-14)
    return factor
