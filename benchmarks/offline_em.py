"""The SEMA paper's offline EM, equations (4) to (11), as the baseline of its tables."""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np


class Estimates(NamedTuple):
    beta: np.ndarray
    phi: np.ndarray
    sigma2: float


@cache
def _e_step(size):
    """Compiled for one number of random effects, so that its loops unroll."""

    @numba.njit(fastmath=True, error_model="numpy")
    def e_step(zz, ze, precision):
        """Each individual's b, and the sums of C⁻¹ and of tr C⁻¹Z'Z."""
        effects, total, trace = np.zeros_like(ze), np.zeros((size, size)), 0.0
        c = np.empty((size, size))
        for j in range(len(ze)):
            for a in range(size):
                for b in range(size):
                    c[a, b] = zz[j, a, b] + precision[a, b]
            for pivot in range(size):  # Gauss-Jordan inversion in place
                scale, c[pivot, pivot] = 1 / c[pivot, pivot], 1.0
                for b in range(size):
                    c[pivot, b] *= scale
                for a in range(size):
                    if a != pivot:
                        factor, c[a, pivot] = c[a, pivot], 0.0
                        for b in range(size):
                            c[a, b] -= factor * c[pivot, b]
            for a in range(size):
                for b in range(size):
                    effects[j, a] += c[a, b] * ze[j, b]
                    total[a, b] += c[a, b]
                    trace += c[a, b] * zz[j, a, b]
        return effects, total, trace

    return e_step


class Window:
    """The cross-products of some events, by individual. The columns of Z are the first of X."""

    def __init__(self, individuals, fixed, random):
        self.zw, self.ww = np.zeros((individuals, random, fixed + 1)), np.zeros((fixed + 1, fixed + 1))
        self.counts = np.zeros(individuals)

    def add(self, who, rows, sign=1):
        """`rows` holds X, then y."""
        np.add.at(self.zw, who, sign * rows[:, : self.zw.shape[1], None] * rows[:, None, :])
        np.add.at(self.counts, who, sign)
        self.ww += sign * rows.T @ rows

    def fit(self, start, iterations):
        """EM until no parameter moves by 1e-4. Returns the estimates, and every individual's effects."""
        present, size = self.counts > 0, self.zw.shape[1]
        zw, (beta, phi, sigma2) = self.zw[present], start
        zz, flat, inverse = zw[:, :, :size].copy(), zw.reshape(-1, len(self.ww)), np.linalg.inv(self.ww[:-1, :-1])
        for _ in range(iterations):
            residual, precision = np.append(-beta, 1), sigma2 * np.linalg.inv(phi)
            ze = (flat @ residual).reshape(-1, size)
            b, total, trace = _e_step(size)(zz, ze, precision)
            squares = residual @ self.ww @ residual - np.vdot(b, ze + b @ precision)
            before = beta, phi, sigma2
            beta = inverse @ (self.ww[:-1, -1] - (b.ravel() @ flat)[:-1])
            phi, sigma2 = (b.T @ b + sigma2 * total) / len(b), (squares + sigma2 * trace) / self.counts.sum()
            if all(np.abs(old - new).max() < 1e-4 for old, new in zip(before, (beta, phi, sigma2), strict=True)):
                break
        effects = np.zeros((len(present), size))
        effects[present] = b
        return Estimates(beta, phi, float(sigma2)), effects
