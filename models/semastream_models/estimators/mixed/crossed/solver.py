"""The live estimates: β from the cross-products under the whole model, and a step of Fisher scoring for each Φ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.blocks import within_blocks
from semastream_models.estimators.mixed.crossed.fit import (
    Blocks,
    Fit,
    factor_slices,
    least_squares,
    mean_squares,
    residual_weights,
)
from semastream_models.estimators.mixed.crossed.layout import PROBES, KernelLayout
from semastream_models.estimators.mixed.crossed.levels import LevelTable
from semastream_models.estimators.mixed.variance import Equations, Prior, score_variances
from semastream_models.estimators.priors import Z95, prior_precision, typical_squares
from semastream_models.families.base import MAX_VARIANCE, Likelihood
from semastream_models.families.negative_binomial import MAX_DISPERSION, MIN_DISPERSION
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse, root, unaliased, whitener
from semastream_models.numeric.vectors import pack, packed_indices, unpack

# Factors compete for the same variance, so each takes only a part of its own step.
_DAMPING = 0.6
# A shift is solved for only where it matters: where backfitting alone would correct less of it in a pass.
_SLOW_SHIFT = 0.1
_MAX_ERRORS = 3.0
_MAX_RATIO = 1e8
_PRIOR_EVENTS = 16.0
_DISPERSION_PRIOR = 0.125


class Posterior(NamedTuple):
    """D, T and P for some levels of a factor, and |I + ΓD|."""

    d: Floats
    t: Floats
    p: Floats
    determinant: Floats

    @staticmethod
    def of(d: Floats, t: Floats, half: Floats) -> "Posterior":
        """`half` is the factor's Λ."""
        if len(half) == 1:
            determinant = 1.0 + half**2 * d.clip(min=0.0)
            return Posterior(d, t, half**2 / determinant, determinant.ravel())
        values, vectors = np.linalg.eigh(half.T @ d @ half)
        values, turned = 1.0 + values.clip(min=0.0), half @ vectors
        return Posterior(d, t, turned / values[:, None, :] @ turned.swapaxes(1, 2), values.prod(axis=1))

    def effects(self, combination: Floats) -> Floats:
        return _times(self.p, self.t @ combination[:, None])[:, :, 0]


def _times(left: Floats, right: Floats) -> Floats:
    """Products of stacked matrices. NumPy is slow at those of size one."""
    return np.asarray(left * right if left.shape[-1] == 1 else left @ right)


def _operator(products: Floats, size: int) -> Floats:
    """Σ A ⊗ A, from the sum of the outer products of the flattened A."""
    return products.reshape((size,) * 4).swapaxes(1, 2).reshape(size * size, -1)


class Solver:
    def __init__(self, layout: KernelLayout, family: Likelihood, blocks: Sequence[tuple[int, ...]], one: int) -> None:
        self._layout, self._family, self._blocks, self._one = layout, family, blocks, one
        self._gaussian = family.support == "real"
        self._slices = factor_slices(layout)
        self._shifts = slice(layout.width, layout.width + layout.shifts)

    def roots(self, params: Blocks) -> list[Floats]:
        whole = params["root"].reshape(len(self._layout.z), -1)
        return [whole[own, own] for own in self._slices]

    def current(self, params: Blocks) -> Fit:
        """The fit that the kernel is predicting with."""
        fixed, gammas = self._layout.fixed, [half @ half.T for half in self.roots(params)]
        return Fit(params["beta"], gammas, float(params["dispersion"][0]), unpack(params["covariance"])[:fixed, :fixed])

    def store(self, fit: Fit, params: Blocks) -> None:
        """Write a fit, under the shift that the parameters have."""
        basis = self._basis(params)
        for half, gamma in zip(self.roots(params), fit.gammas, strict=True):
            half[:] = root(gamma)
        params["beta"][:], params["dispersion"][0] = fit.beta, fit.dispersion
        params["combination"][:] = basis[:, : self._layout.width] @ residual_weights(fit.beta, self._layout.width)
        params["covariance"][:] = pack(basis[:, : len(fit.beta)] @ fit.covariance @ basis[:, : len(fit.beta)].T)
        params["rank"][0] = np.count_nonzero(fit.covariance.diagonal())

    def latest(self, sums: Blocks, params: Blocks) -> tuple[Fit, float]:
        """The fit with the events since the last solve in β, and its log-likelihood."""
        h, events = self._reduced(params), sums["weight"][0]
        beta, covariance = self._least_squares(h, sums, cautious=False)
        squares, fit = self._squares(h, beta), self.current(params)._replace(beta=beta, covariance=covariance)
        if self._gaussian:
            squares = events * (1.0 + math.log(2 * math.pi * max(squares / events, 1e-300)))
        return fit, float(sums["constant"][0] - 0.5 * (sums["fit"][0] + params["log_determinant"][0] + squares))

    def solve(self, sums: Blocks, levels: LevelTable, now: float, params: Blocks) -> None:
        halves, events = self.roots(params), sums["weight"][0]
        others = [Posterior.of(*levels.sums(f, levels.learned(f), now), halves[f]) for f in range(1, len(halves))]
        h = unpack(sums["h"])
        for other in others:
            h -= other.t.reshape(-1, len(h)).T @ _times(other.p, other.t).reshape(-1, len(h))
        params["h"][:] = pack(h)
        params["levels"][:] = [len(other.d) for other in others]
        params["log_determinant"][0] = sum(np.log(other.determinant).sum() for other in others)
        self._store_shift(h, others, params)
        reduced = self._reduced(params)
        beta, covariance = self._least_squares(reduced, sums, cautious=True)
        if not self._gaussian:
            beta = self._limited(beta, sums, params)
        self.store(self.current(params)._replace(beta=beta, covariance=covariance), params)

        fit = self.current(params)
        freedom = events - sums["fit"][1] - sum(np.vdot(other.p, other.d) for other in others) - params["rank"][0]
        sigma2 = self._sigma2(self._squares(reduced, beta), sums, fit.gammas[0]) if self._gaussian else 1.0
        gammas = self._gammas(sums, others, reduced, params, sigma2, freedom) if sigma2 > 0.0 else fit.gammas
        self.store(Fit(beta, gammas, sigma2 if self._gaussian else self._dispersion(sums), covariance), params)
        self._store_intervals(sums, params)

    def _basis(self, params: Blocks) -> Floats:
        """For each column of the span, its weights in the span once the shifts have been solved for."""
        basis = np.eye(self._layout.span)
        basis[self._shifts] -= params["shift"].reshape(self._layout.shifts, -1)
        return basis

    def _reduced(self, params: Blocks) -> Floats:
        basis = self._basis(params)
        return basis.T @ unpack(params["h"]) @ basis

    def _store_shift(self, h: Floats, others: Sequence[Posterior], params: Blocks) -> None:
        """Eliminate the shifts from h, along the directions in which their curvature is clearly positive."""
        total, start = np.zeros((self._layout.shifts,) * 2), 0
        for other in others:
            own = slice(start, start := start + other.d.shape[1])
            total[own, own] = other.d.sum(axis=0)
        white = whitener(total)
        values, vectors = np.linalg.eigh(white.T @ h[self._shifts, self._shifts] @ white)
        values, vectors = values.clip(min=0.0), white @ vectors
        shift = vectors * (values / (values**2 + _SLOW_SHIFT**2)) @ vectors.T @ h[self._shifts]
        shift[:, self._shifts] = np.eye(len(shift))
        params["shift"][:] = shift.ravel()

    def _least_squares(self, h: Floats, sums: Blocks, *, cautious: bool) -> tuple[Floats, Floats]:
        """A cautious fit is for predicting from very few events."""
        fixed, width = self._layout.fixed, self._layout.width
        used = unaliased(unpack(sums["gram"])[:fixed, :fixed])
        if not self._gaussian:
            return least_squares(
                h[:width, :width], used | cautious, prior_precision(sums["powers"], self._family.prior_variance)
            )
        return least_squares(
            h[:width, :width], used & (used.cumsum() <= max(sums["weight"][0] / 2, 1)) if cautious else used
        )

    def _limited(self, beta: Floats, sums: Blocks, params: Blocks) -> Floats:
        """Far from the optimum the sites have next to no curvature, and Newton's step on β needs a limit."""
        now, typical = self.current(params), np.sqrt(typical_squares(sums["powers"]))
        errors = np.sqrt(now.covariance.diagonal().clip(min=0.0) + params["unseen"])
        excess = np.abs(beta - now.beta) * typical / (1.0 + _MAX_ERRORS * errors * typical)
        return np.asarray(now.beta + (beta - now.beta) / excess.max(initial=1.0))

    def _squares(self, h: Floats, beta: Floats) -> float:
        weights = residual_weights(beta, width := self._layout.width)
        return max(float(weights @ h[:width, :width] @ weights), 0.0)

    def _sigma2(self, squares: float, sums: Blocks, gamma: Floats) -> float:
        """Each record is in the sums under the Γ of its last renewal, which changes what the squares should come to."""
        events = sums["weight"][0]
        return float(squares / max(events - sums["fit"][1] + np.vdot(unpack(sums["a"]), gamma), 1e-9 * events))

    def _gammas(
        self, sums: Blocks, others: Sequence[Posterior], h: Floats, params: Blocks, sigma2: float, freedom: float
    ) -> list[Floats]:
        gammas, squares = self.current(params).gammas, mean_squares(self._layout, unpack(sums["gram"]), self._one)
        pairs = packed_indices(size := len(gammas[0])).ravel()
        operator = _operator(unpack(sums["aa"])[np.ix_(pairs, pairs)], size)
        own = Equations(operator, sums["b"][pairs], sums["uu"][pairs] / sigma2, np.zeros(2))
        steps = [(own, unpack(sums["a"]) / max(sums["mass"][0], 1e-300))]
        for factor, other in enumerate(others, start=1):
            steps.append(self._level_equations(other, gammas[factor], self._probed(h, factor), params, sigma2))
        # With no degrees of freedom left for σ², the likelihood grows for ever with Γ. So Γ has to earn its size.
        limit = min(20.0 * (1.0 + max(freedom, 0.0)) ** 3, _MAX_RATIO) if self._gaussian else MAX_VARIANCE / 4
        strength = 1.0 / (1.0 + sums["weight"][0] / _PRIOR_EVENTS) ** 2
        return [
            self._step(gamma, *step, mean_zz, blocks, strength, limit)
            for gamma, step, mean_zz, blocks in zip(gammas, steps, squares, self._blocks, strict=True)
        ]

    def _probed(self, h: Floats, factor: int) -> Floats | None:
        """The probes' estimate of the sum of a factor's diagonal blocks of Z'V⁻¹Z, under the whole model."""
        layout, own = self._layout, self._slices[factor]
        if layout.factors == 2:
            return None
        first = layout.width + layout.shifts + own.start - layout.z_edges[1] + layout.shifts * np.arange(PROBES)
        return np.asarray(
            np.mean([h[at : at + own.stop - own.start, at : at + own.stop - own.start] for at in first], axis=0)
        )

    def _level_equations(
        self, other: Posterior, gamma: Floats, probed: Floats | None, params: Blocks, sigma2: float
    ) -> tuple[Equations, Floats]:
        """The equations for Γ that the individuals' sums give for theirs, and the mean of A = D − DPD."""
        size, count = len(gamma), max(len(other.d), 1)
        complement = np.eye(size) - _times(other.d, other.p)
        a = _times(complement, other.d).reshape(-1, size * size)
        u = _times(complement, other.t @ params["combination"][:, None])[:, :, 0]
        operator = _operator(a.T @ a, size)
        total = a.sum(axis=0)
        b = (total if probed is None else probed.ravel()) - operator @ gamma.ravel()
        return Equations(operator, b, (u.T @ u).ravel() / sigma2, np.zeros(2)), total.reshape(size, size) / count

    def _step(
        self,
        gamma: Floats,
        equations: Equations,
        mean_a: Floats,
        mean_zz: Floats,
        blocks: tuple[int, ...],
        strength: float,
        limit: float,
    ) -> Floats:
        centre = inverse(mean_zz * within_blocks(blocks)) / len(self._layout.z)
        # A site's precision says little of how noisy it is, so the prior of a GLMM is worth a precisely measured level.
        prior = (
            Prior(centre, mean_a, strength)
            if self._gaussian
            else Prior(centre, inverse(gamma + centre), min(1.0, 1e3 * strength))
        )
        step = _DAMPING * (score_variances(equations, mean_a, prior, blocks, sigma2_is_one=True)[0] - gamma)
        if not self._gaussian:
            # Sites change with Γ, so a step may add at most a half of the variance, plus a half.
            reach = 0.5 * (1.0 + np.vdot(gamma, mean_zz))
            step *= reach / max(np.vdot(step, mean_zz), reach)
        return np.asarray((gamma + step) / max(np.vdot(gamma + step, mean_zz) / limit, 1.0))

    def _dispersion(self, sums: Blocks) -> float:
        if not self._family.has_theta:
            return 0.0
        information, target = sums["dispersion"] + _DISPERSION_PRIOR
        return float(np.clip(target / max(information, _DISPERSION_PRIOR), MIN_DISPERSION, MAX_DISPERSION))

    def _store_intervals(self, sums: Blocks, params: Blocks) -> None:
        gram, events, sigma2 = unpack(sums["gram"]), sums["weight"][0], params["dispersion"][0]
        spread = self._family.prior_variance
        if self._gaussian:
            freedom = max(events - params["rank"][0], 1.0)
            student = 1.0 + (2.4 / freedom + 3.0 / freedom**2) / Z95
            params["inflation"][0] = student**2 * max(events / freedom, 1.0)
            # The effect of a level that has not occurred could be as large as the spread of the response.
            spread = np.clip(
                gram[-1, -1] / gram[self._one, self._one] / sigma2 if sigma2 > 0.0 else 1.0, 1.0, _MAX_RATIO
            )
        params["unseen"][:] = np.where(gram.diagonal()[: self._layout.fixed] > 0.0, 0.0, spread)
