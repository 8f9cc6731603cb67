"""Orthogonal polynomials, splines and contrasts, with the columns that R gives them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from semastream_models.numeric.jit import Floats

Basis = Callable[[Floats], Floats]
"""From n values to n rows of columns."""


def polynomial_constants(points: Floats, counts: Floats, degree: int) -> tuple[list[float], list[float]]:
    """`alpha` and `norm2` of R's `poly`: the three-term recurrence of Kennedy and Gentle (1980), pp. 343-344."""
    centre = float(np.average(points, weights=counts))
    x = points - centre
    alpha, norm2 = [], [1.0, float(counts.sum())]
    before, current = np.zeros(len(x)), np.ones(len(x))
    for _ in range(degree):
        shift = float(counts @ (x * current**2)) / norm2[-1]
        before, current = current, (x - shift) * current - norm2[-1] / norm2[-2] * before
        alpha.append(centre + shift)
        norm2.append(float(counts @ current**2))
    return alpha, norm2


def polynomial(alpha: Sequence[float], norm2: Sequence[float]) -> Basis:
    def basis(x: Floats) -> Floats:
        columns = [np.zeros(len(x)), np.ones(len(x))]
        for at, shift in enumerate(alpha):
            columns.append((x - shift) * columns[-1] - norm2[at + 1] / norm2[at] * columns[-2])
        return np.asarray(np.transpose(columns[2:]) / np.sqrt(norm2[2:]))

    return basis


def b_spline(knots: Sequence[float], boundary: Sequence[float], degree: int, *, intercept: bool) -> Basis:
    """Beyond the boundary knots, the outermost pieces go on."""
    kept = np.eye(len(knots) + degree + 1)[:, int(not intercept) :]
    spline: Basis = _spline(knots, boundary, degree, kept)
    return spline


def natural_spline(knots: Sequence[float], boundary: Sequence[float], *, intercept: bool) -> Basis:
    """The cubic B-splines, projected so that they are straight at the boundary knots and beyond."""
    kept = np.eye(len(knots) + 4)[:, int(not intercept) :]
    curvature = _spline(knots, boundary, 3, kept)(boundary, nu=2)
    spline = _spline(knots, boundary, 3, kept @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:])
    slopes = spline(boundary, nu=1)

    def basis(x: Floats) -> Floats:
        inside = x.clip(boundary[0], boundary[1])
        columns: Floats = spline(inside)
        if len(beyond := np.flatnonzero(x != inside)):
            columns[beyond] += (x - inside)[beyond, None] * slopes[(x[beyond] > boundary[1]).astype(np.int64)]
        return columns

    return basis


def _spline(knots: Sequence[float], boundary: Sequence[float], degree: int, coefficients: Floats) -> Any:
    # It is slow to import, and few models need it.
    from scipy.interpolate import BSpline

    return BSpline(np.sort([*knots, *list(boundary) * (degree + 1)]), coefficients, degree)


def contrasts(coding: str, size: int) -> tuple[Floats, list[str]]:
    """R's `contr.poly`, `contr.sum` or `contr.helmert`: a row for each level, and the suffixes of the columns."""
    numbers = [str(column) for column in range(1, size)]
    if coding == "sum":
        return np.vstack([np.eye(size - 1), -np.ones(size - 1)]), numbers
    if coding == "helmert":
        return np.eye(size, size - 1, -1) * np.arange(1, size) - np.triu(np.ones((size, size - 1))), numbers
    scores = np.linspace(-1.0, 1.0, size)
    matrix = polynomial(*polynomial_constants(scores, np.ones(size), size - 1))(scores) if size > 1 else np.ones((1, 0))
    return matrix, [".L", ".Q", ".C", *(f"^{number}" for number in numbers[3:])][: size - 1]
