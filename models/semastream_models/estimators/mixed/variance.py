"""Fisher scoring for the variances, from sums.

Under any working Γ, E[uu'] = AΦA + σ²B and E[e'R²e] = tr BΦ + σ² tr R². Summed over records these are linear equations
in Φ and σ² (Rao's MINQUE, Goldstein's IGLS). A stale record costs them a little efficiency and adds no bias, and when
every record is current their solution is a Newton-like step that ends at the maximum-likelihood fit.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.blocks import symmetric_basis, whiten_blocks
from semastream_models.numeric.jit import Floats, kernel
from semastream_models.numeric.matrices import inverse_factor
from semastream_models.numeric.vectors import add_scaled, dot, packed_indices, unpack

_MAX_STEPS = 100
_TOLERANCE = 1e-4


class Prior(NamedTuple):
    """A penalty of strength · tr (metric · (Φ − σ² centre))², which settles what the data leave open."""

    centre: Floats
    metric: Floats
    strength: float


class Equations(NamedTuple):
    """operator · Φ + σ² b = uu, and b · Φ + σ² noise[1] = noise[0]. Matrices over the effects are flattened."""

    operator: Floats
    b: Floats
    uu: Floats
    noise: Floats

    @staticmethod
    def unpack(aa: Floats, b: Floats, uu: Floats, noise: Floats) -> "Equations":
        """From packed sums. `aa` is that of the outer products of the packed A."""
        pairs = packed_indices(math.isqrt(2 * len(uu))).ravel()
        return Equations(kronecker_sum(unpack(aa)[np.ix_(pairs, pairs)]), b[pairs], uu[pairs], noise)


def kronecker_sum(products: Floats) -> Floats:
    """Σ A ⊗ A, from the sum of the outer products of the flattened A."""
    return products.reshape((math.isqrt(len(products)),) * 4).swapaxes(1, 2).reshape(products.shape)


def score_variances(
    equations: Equations, mean_a: Floats, prior: Prior, blocks: tuple[int, ...], *, sigma2_is_one: bool
) -> tuple[Floats, float]:
    """The block-diagonal Φ that is positive semidefinite, and the σ² ≥ 0, that best meet the equations."""
    size, (white, ranks) = len(mean_a), whiten_blocks(mean_a, blocks)
    if not white.size:
        return np.zeros((size, size)), 1.0
    # Φ = basis @ ψ. In these coordinates the equations are well conditioned, whatever the units of Z.
    unit = symmetric_basis(ranks)
    basis = _kron(white) @ unit
    penalty = prior.strength * _kron(prior.metric)
    pull = penalty @ prior.centre.ravel()

    information = basis.T @ (equations.operator + penalty) @ basis
    cross = basis.T @ (equations.b - pull)
    score = basis.T @ equations.uu
    if sigma2_is_one:
        return (basis @ _solve_on_cone(information, score - cross, unit)).reshape(size, size), 1.0

    corner = max(equations.noise[1] + prior.centre.ravel() @ pull, 1e-12)
    ratio = math.sqrt(max(information.trace(), 1e-12) / len(score) / corner)
    joint = np.empty((len(score) + 1,) * 2)
    joint[:-1, :-1], joint[-1, -1] = information, corner * ratio**2
    joint[-1, :-1] = joint[:-1, -1] = cross * ratio
    solution = _solve_on_cone(joint, np.append(score, equations.noise[0] * ratio), unit)
    return (basis @ solution[:-1]).reshape(size, size), float(solution[-1] * ratio)


@kernel
def _solve_on_cone(information: Floats, score: Floats, unit: Floats) -> Floats:
    """Minimise x'Ix / 2 − s'x over the x that `_project` leaves alone, by ADMM if the free minimum is not one."""
    step = 1e-300
    for at in range(len(score)):
        step += abs(information[at, at]) / len(score)
    free = _damped_inverse(information, 1e-12 * step) @ score
    feasible = free.copy()
    if not _project(feasible, unit):
        return feasible
    step /= 3
    damped, dual = _damped_inverse(information, step), np.zeros(len(score))
    for _ in range(_MAX_STEPS):
        previous = feasible
        free = damped @ (score + step * (previous - dual))
        feasible = free + dual
        _project(feasible, unit)
        dual += free - feasible
        moved, apart = feasible - previous, free - feasible
        if dot(moved, moved) + dot(apart, apart) <= _TOLERANCE**2 * (dot(free, free) + dot(dual, dual)):
            break
    return feasible


@kernel
def _damped_inverse(matrix: Floats, damping: float) -> Floats:
    damped = matrix.copy()
    for at in range(len(matrix)):
        damped[at, at] += damping
    half = inverse_factor(damped)
    return half.T @ half


@kernel
def _project(point: Floats, unit: Floats) -> bool:
    """Move to the nearest point with Φ positive semidefinite and σ² ≥ 0. Returns whether it had to move."""
    count, size, moved = unit.shape[1], round(math.sqrt(len(unit))), False
    values, vectors = np.linalg.eigh((unit @ point[:count]).reshape(size, size))
    for at in range(size):
        if values[at] < 0.0:
            moved = True
            for entry in range(size * size):
                add_scaled(
                    point[:count], -values[at] * vectors[entry // size, at] * vectors[entry % size, at], unit[entry]
                )
    if len(point) > count and point[count] < 0.0:
        point[count], moved = 0.0, True
    return moved


def _kron(matrix: Floats) -> Floats:
    """np.kron(matrix, matrix), without its overhead."""
    return (matrix[:, None, :, None] * matrix[None, :, None, :]).reshape(len(matrix) ** 2, -1)
