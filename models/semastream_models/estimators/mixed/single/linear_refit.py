"""The exact ML or REML fit, from the records' cross-products alone.

β and σ² are profiled out, as in lme4, and the deviance is minimised over a root of Γ with its exact gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.base import Criterion
from semastream_models.estimators.mixed.blocks import block_slices, whiten_blocks, within_blocks
from semastream_models.estimators.mixed.fit import Fit, Optimum
from semastream_models.estimators.mixed.single.layout import KernelLayout
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse_factor, root, unaliased
from semastream_models.numeric.vectors import unpack

# A variance is set to zero if that costs less deviance than this.
_NEGLIGIBLE = 1e-6
_ROUNDING = 1e-3  # of the deviance, where a wild value has cost the sums their digits


class _Point(NamedTuple):
    deviance: float
    gradient: Floats
    fit: Fit


class Profile:
    """The profiled deviance, over random effects that are whitened so that their units do not matter."""

    def __init__(
        self, layout: KernelLayout, grams: Floats, events: float, blocks: tuple[int, ...], criterion: Criterion
    ) -> None:
        total = grams.sum(axis=0)
        self._gram, self._fixed, self._reml = unpack(total), layout.fixed, criterion == "reml"
        self._used = unaliased(self._gram[: layout.fixed, : layout.fixed])
        self._freedom = max(events - self._reml * self._used.sum(), 1e-9)
        mean_zz = self._gram[np.ix_(layout.z, layout.z)] * within_blocks(blocks) / events
        self.white, self.ranks = whiten_blocks(mean_zz, blocks)
        self._back = self.white.T @ mean_zz
        self.free = np.tri(sum(self.ranks), dtype=np.bool_) & within_blocks(self.ranks)
        self._gz = self.white.T @ grams[:, layout.z_rows]
        self._z = layout.z
        self._s = self._gz[:, :, layout.z] @ self.white

    def root_of(self, gamma: Floats, floor: float = 0.0) -> Floats:
        """The whitened root of Γ, with `floor` added to its variances."""
        return root(self._back @ gamma @ self._back.T + floor * np.eye(len(self.free)))

    def best(self, gammas: list[Floats]) -> Fit:
        """The fit at the likeliest of these."""
        return min((self.at(self.root_of(gamma)) for gamma in gammas), key=lambda point: point.deviance).fit

    def at(self, half: Floats) -> _Point:
        """The deviance at Γ = half half', and its gradient with respect to `half`."""
        fixed, width, size = self._fixed, len(self._gram), len(half)
        inner = np.eye(size) + half.T @ self._s @ half
        inner *= 1.0 + 1e-14 * np.eye(size)  # where rounding has swallowed the identity
        kgz = half @ np.linalg.inv(inner) @ half.T @ self._gz
        h = self._gram - self._gz.reshape(-1, width).T @ kgz.reshape(-1, width)
        factor = inverse_factor(h[:fixed, :fixed] * np.outer(self._used, self._used))
        beta = factor.T @ (factor @ h[:fixed, -1])
        sigma2 = max(h[-1, -1] - beta @ h[:fixed, -1], 1e-15 * self._gram[-1, -1], 1e-200) / self._freedom
        deviance = np.linalg.slogdet(inner).logabsdet.sum() + self._freedom * (1 + math.log(2 * math.pi * sigma2))

        hz = self._gz - self._s @ kgz
        u = hz[:, :, -1] - hz[:, :, :fixed] @ beta
        slope = hz[:, :, self._z].sum(axis=0) @ self.white - u.T @ u / sigma2
        if self._reml:
            deviance -= 2 * np.log(factor.diagonal()[factor.diagonal() > 0]).sum()
            spread = hz[:, :, :fixed] @ factor.T
            slope -= np.tensordot(spread, spread, axes=([0, 2], [0, 2]))
        gamma = self.white @ half @ half.T @ self.white.T
        return _Point(float(deviance), 2 * slope @ half, Fit(beta, gamma, float(sigma2), factor.T @ factor))


def optimise(profile: Profile, guess: Floats) -> Optimum:
    """Fit from a guess at Γ and from a neutral start, and keep the better."""
    size = profile.white.shape[1]
    if size == 0:
        point = profile.at(np.zeros((0, 0)))
        return Optimum(point.fit, -point.deviance / 2, converged=True)
    # The gradient vanishes where a column of the root is zero, so no start may lie on the boundary.
    starts = [profile.root_of(guess, 1e-3), np.eye(size)]
    results = [_descend(profile, start) for start in starts]
    least, half, _ = min(results, key=lambda result: result[0])
    # Where both end at one optimum, rounding decides which is the better.
    converged = any(done and deviance <= least + _ROUNDING for deviance, _, done in results)
    best = _drop_negligible(profile, half)
    return Optimum(best.fit, -best.deviance / 2, converged)


def _descend(profile: Profile, start: Floats) -> tuple[float, Floats, bool]:
    from scipy.optimize import minimize  # slow to import, and only a refit needs it

    lower, scale = profile.free, np.maximum(np.linalg.norm(start, axis=1), 0.1)[:, None]

    def unfold(point: Floats) -> Floats:
        half = np.zeros(lower.shape)
        half[lower] = point
        return np.asarray(half * scale)

    def objective(point: Floats) -> tuple[float, Floats]:
        value = profile.at(unfold(point))
        return value.deviance, (value.gradient * scale)[lower]

    options = {"ftol": 1e-14, "gtol": 1e-6, "maxiter": 1000, "maxcor": 50}
    bounds = [(-1e5, 1e5)] * int(lower.sum())
    result = minimize(objective, (start / scale)[lower], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    # The line search can also give up at the optimum, when rounding hides what is left to gain.
    point = _polish(objective, result.x)
    converged = bool(result.success or np.abs(objective(point)[1]).max() < 1e-6 * abs(result.fun))
    return result.fun, unfold(point), converged


def _polish(objective: Callable[[Floats], tuple[float, Floats]], point: Floats) -> Floats:
    """Newton's method on the gradient, which keeps its digits long after the deviance has stopped changing."""
    deviance, gradient = objective(point)
    hessian = np.array([objective(point + step)[1] - gradient for step in 1e-6 * np.eye(len(point))]) / 1e-6
    for _ in range(3):
        trial = point - np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0]
        trial_deviance, trial_gradient = objective(trial)
        if not (trial_deviance <= deviance + _NEGLIGIBLE and np.abs(trial_gradient).max() < np.abs(gradient).max()):
            break
        point, gradient = trial, trial_gradient
    return point


def _drop_negligible(profile: Profile, half: Floats) -> _Point:
    """Put the fit exactly on the boundary if that is where the optimiser was heading."""
    best = profile.at(half)
    for block in block_slices(profile.ranks):
        vectors, deviations, _ = np.linalg.svd(half[block, block])
        for smallest in reversed(range(len(deviations))):
            smaller, deviations[smallest] = half.copy(), 0.0
            smaller[block, block] = vectors * deviations
            trial = profile.at(smaller)
            if trial.deviance > best.deviance + _NEGLIGIBLE:
                break
            best, half = trial, smaller
    return best
