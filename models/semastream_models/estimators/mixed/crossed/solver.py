"""The live estimates: β from the cross-products under the whole model, and a step of Fisher scoring for each Φ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.base import require_finite
from semastream_models.estimators.mixed import rules
from semastream_models.estimators.mixed.blocks import within_blocks
from semastream_models.estimators.mixed.crossed.layout import PROBES, KernelLayout
from semastream_models.estimators.mixed.crossed.levels import LevelTable
from semastream_models.estimators.mixed.fit import Fit, least_squares, residual_weights
from semastream_models.estimators.mixed.variance import Equations, Prior, kronecker_sum, score_variances
from semastream_models.estimators.priors import prior_precision
from semastream_models.families.base import MAX_VARIANCE, Z95, Likelihood
from semastream_models.numeric.jit import Floats
from semastream_models.numeric.matrices import inverse, root, unaliased, whitener
from semastream_models.numeric.vectors import pack, unpack
from semastream_models.state.arrays import N

Blocks = dict[str, Floats]
"""Views of the sums or the parameters, by name."""

# Factors compete for the same variance, so each takes only a part of its own step.
_DAMPING = 0.6
# A shift is damped where its curvature is a smaller share than this of ΣA, what the levels say of their mean: the
# individuals then absorb none of it. Workers that each solve for it would overshoot, so they measure by the larger ΣD.
_SLOW_SHIFT = 0.1
_MAX_SHIFT = 10.0  # in units of a column's root mean square
# The prior on each Γ has lost three quarters of its strength after so many events.
_PRIOR_EVENTS = 16.0


class LevelSums(NamedTuple):
    """D, T and P for some levels of a factor, and |I + ΓD|."""

    d: Floats
    t: Floats
    p: Floats
    determinant: Floats

    @staticmethod
    def of(d: Floats, t: Floats, half: Floats) -> "LevelSums":
        """`half` is the factor's Λ."""
        if len(half) == 1:
            determinant = 1.0 + half**2 * d.clip(min=0.0)
            return LevelSums(d, t, half**2 / determinant, determinant.ravel())
        values, vectors = np.linalg.eigh(half.T @ d @ half)
        values, turned = 1.0 + values.clip(min=0.0), half @ vectors
        return LevelSums(d, t, turned / values[:, None, :] @ turned.swapaxes(1, 2), values.prod(axis=1))

    @property
    def explained(self) -> Floats:
        """Σ T'PT"""
        span = self.t.shape[-1]
        return self.t.reshape(-1, span).T @ _times(self.p, self.t).reshape(-1, span)

    def effects(self, combination: Floats) -> Floats:
        return _times(self.p, self.t @ combination[:, None])[:, :, 0]


def _times(left: Floats, right: Floats) -> Floats:
    """Products of stacked matrices. NumPy is slow at those of size one."""
    return np.asarray(left * right if left.shape[-1] == 1 else left @ right)


class Solver:
    def __init__(self, layout: KernelLayout, family: Likelihood, blocks: Sequence[tuple[int, ...]], one: int) -> None:
        """`blocks` are those of each factor's Γ, and `one` is the constant's column in W."""
        self._layout, self._family, self._blocks, self._one = layout, family, blocks, one
        self._gaussian = family.is_own_site
        self._factors = list(map(slice, layout.z_edges[:-1].tolist(), layout.z_edges[1:].tolist()))
        self._shifts = slice(layout.width, layout.width + layout.shifts)

    def root(self, params: Blocks) -> Floats:
        return params["root"].reshape(len(self._layout.z), -1)

    def current(self, params: Blocks) -> Fit:
        fixed, half, own = self._layout.fixed, self.root(params), params["dispersion"]
        sigma2 = float(own[0]) if self._gaussian else 1.0
        return Fit(params["beta"], half @ half.T, sigma2, unpack(params["covariance"])[:fixed, :fixed], own=own)

    def store(self, fit: Fit, params: Blocks) -> None:
        """Write a fit, under the shift that the parameters have."""
        require_finite(*fit)
        basis, fixed, width = self._basis(params), self._layout.fixed, self._layout.width
        params["beta"][:], params["root"][:] = fit.beta, root(fit.gamma).ravel()
        params["dispersion"][:] = fit.sigma2 if self._gaussian else fit.own
        params["combination"][:] = basis[:, :width] @ residual_weights(fit.beta, width)
        params["covariance"][:] = pack(basis[:, :fixed] @ fit.covariance @ basis[:, :fixed].T)
        params["rank"][0] = np.count_nonzero(fit.used)

    def latest(self, sums: Blocks, params: Blocks, *, cautious: bool) -> Fit:
        """The current fit, with the events since the last solve in β."""
        fixed, width = self._layout.fixed, self._layout.width
        h, used = self._reduced(params)[:width, :width], unaliased(unpack(sums["gram"])[:fixed, :fixed])
        if self._gaussian:
            beta, covariance = least_squares(h, rules.first_columns(used, sums["weight"][0]) if cautious else used)
        else:
            ridge = prior_precision(sums["powers"], self._family.prior_variance)
            beta, covariance = least_squares(h, used | cautious, ridge)
        return self.current(params)._replace(beta=beta, covariance=covariance)

    def loglik(self, sums: Blocks, params: Blocks, beta: Floats) -> float:
        squares, events = self._squares(params, beta), sums["weight"][0]
        if self._gaussian:
            squares = events * (1.0 + math.log(2 * math.pi * max(squares / events, 1e-300)))
        return float(sums["constant"][0] - 0.5 * (sums["fit"][0] + params["log_determinant"][0] + squares))

    def solve(self, sums: Blocks, levels: LevelTable, now: float, params: Blocks, *, alone: bool) -> None:
        """`alone` says that no other worker renews records."""
        others = [
            LevelSums.of(*levels.sums(factor, levels.learned(factor), now), self.root(params)[own, own])
            for factor, own in enumerate(self._factors[1:], start=1)
        ]
        self._eliminate_levels(sums, others, params)
        params["events"][0] = np.bincount(levels.factor_of, levels.arrays.totals[:, N], len(self._factors))[1:].min()
        self._store_shift(unpack(sums["gram"]), others, params, alone=alone)
        fit = self.latest(sums, params, cautious=True)
        if not self._gaussian:
            fit = fit._replace(beta=rules.limit_step(self.current(params), fit.beta, params["unseen"], sums["powers"]))
        self.store(fit, params)
        if self._gaussian:
            fit = fit._replace(sigma2=self._sigma2(sums, params, fit))
        else:
            totals = sums["evidence"][: self._family.parameters.totals]
            fit = fit._replace(own=self._family.parameters.estimate(totals, fit.own))
        self.store(fit._replace(gamma=self._gamma(sums, others, params, fit)), params)
        self._store_intervals(sums, params, fit.sigma2)

    def _eliminate_levels(self, sums: Blocks, others: Sequence[LevelSums], params: Blocks) -> None:
        """Write the span's cross-products under the whole model, and what follows from them alone."""
        params["h"][:] = sums["h"] - pack(np.sum([other.explained for other in others], axis=0))
        params["levels"][:] = [len(other.d) for other in others]
        params["log_determinant"][0] = sum(np.log(other.determinant).sum() for other in others)

    def _basis(self, params: Blocks) -> Floats:
        """For each column of the span, its weights in the span once the shifts have been solved for."""
        basis = np.eye(self._layout.span)
        basis[self._shifts] -= params["shift"].reshape(self._layout.shifts, -1)
        return basis

    def _reduced(self, params: Blocks) -> Floats:
        basis = self._basis(params)
        return basis.T @ unpack(params["h"]) @ basis

    def _store_shift(self, gram: Floats, others: Sequence[LevelSums], params: Blocks, *, alone: bool) -> None:
        """Eliminate the shifts from h, along the directions in which their curvature is clearly positive."""
        h, total, start = unpack(params["h"]), np.zeros((self._layout.shifts,) * 2), 0
        for other in others:
            own = slice(start, start := start + other.d.shape[1])
            total[own, own] = (other.d - alone * _times(other.d, _times(other.p, other.d))).sum(axis=0)
        white = whitener(total)
        values, vectors = np.linalg.eigh(white.T @ h[self._shifts, self._shifts] @ white)
        values, vectors = values.clip(min=0.0), white @ vectors
        shift = vectors * (values / (values**2 + _SLOW_SHIFT**2)) @ vectors.T @ h[self._shifts]
        if self._gaussian:
            # Renewed records take a shift over, so one that a forgotten wild value has left would otherwise stay.
            squares, width = gram.diagonal().clip(min=1e-300), len(gram)
            most = _MAX_SHIFT * np.sqrt(squares / squares[self._layout.z[-len(shift) :], None])
            shift[:, :width] = shift[:, :width].clip(-most, most)
        shift[:, self._shifts] = np.eye(len(shift))
        params["shift"][:] = shift.ravel()

    def _squares(self, params: Blocks, beta: Floats) -> float:
        weights = residual_weights(beta, width := self._layout.width)
        return max(float(weights @ self._reduced(params)[:width, :width] @ weights), 0.0)

    def _sigma2(self, sums: Blocks, params: Blocks, fit: Fit) -> float:
        """Each record is in the sums under the Γ of its last renewal, which changes what the squares should come to."""
        events, own = sums["weight"][0], self._factors[0]
        expected = events - sums["fit"][1] + np.vdot(unpack(sums["a"]), fit.gamma[own, own])
        return float(self._squares(params, fit.beta) / max(expected, 1e-9 * events))

    def _gamma(self, sums: Blocks, others: Sequence[LevelSums], params: Blocks, fit: Fit) -> Floats:
        gram, events, gamma = unpack(sums["gram"]), sums["weight"][0], fit.gamma.copy()
        # σ² is that of a weight of one, so a Gaussian response's weights belong to the scale of Γ.
        count = events if self._gaussian else gram[self._one, self._one]
        mean_zz = gram[np.ix_(self._layout.z, self._layout.z)] / max(count, 1e-300)
        individuals = Equations.unpack(sums["aa"], sums["b"], sums["uu"], np.zeros(2))
        steps = [(individuals, unpack(sums["a"]) / max(sums["mass"][0], 1e-300))]
        steps += [self._level_equations(other, factor, params, fit) for factor, other in enumerate(others, start=1)]
        freedom = events - sums["fit"][1] - sum(np.vdot(other.p, other.d) for other in others) - params["rank"][0]
        limit = rules.earned_ratio(freedom) if self._gaussian else MAX_VARIANCE / 4
        for own, blocks, (equations, mean_a) in zip(self._factors, self._blocks, steps, strict=True):
            if fit.sigma2 > 0.0:
                scaled = equations._replace(uu=equations.uu / fit.sigma2)
                gamma[own, own] += self._step(gamma[own, own], scaled, mean_a, mean_zz[own, own], blocks, events)
            gamma[own, own] /= max(np.vdot(gamma[own, own], mean_zz[own, own]) / limit, 1.0)
        return gamma

    def _probed(self, params: Blocks, factor: int) -> Floats:
        """The probes' estimate of the sum of a factor's diagonal blocks of Z'V⁻¹Z, under the whole model."""
        layout, own, h = self._layout, self._factors[factor], self._reduced(params)
        first = layout.width + layout.shifts + own.start - layout.z_edges[1] + layout.shifts * np.arange(PROBES)
        size = own.stop - own.start
        return np.asarray(np.mean([h[at : at + size, at : at + size] for at in first], axis=0))

    def _level_equations(self, other: LevelSums, factor: int, params: Blocks, fit: Fit) -> tuple[Equations, Floats]:
        """The equations for Γ that the individuals' sums give for theirs, and the mean of A = D − DPD."""
        own, size = self._factors[factor], other.d.shape[1]
        complement = np.eye(size) - _times(other.d, other.p)
        a = _times(complement, other.d).reshape(-1, size * size)
        u = _times(complement, other.t @ params["combination"][:, None])[:, :, 0]
        operator, total = kronecker_sum(a.T @ a), a.sum(axis=0)
        whole = total if self._layout.factors == 2 else self._probed(params, factor).ravel()
        b, uu = whole - operator @ fit.gamma[own, own].ravel(), (u.T @ u).ravel()
        return Equations(operator, b, uu, np.zeros(2)), total.reshape(size, size) / max(len(a), 1)

    def _step(
        self,
        gamma: Floats,
        equations: Equations,
        mean_a: Floats,
        mean_zz: Floats,
        blocks: tuple[int, ...],
        events: float,
    ) -> Floats:
        strength = 1.0 / (1.0 + events / _PRIOR_EVENTS) ** 2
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
        return np.asarray(step)

    def _store_intervals(self, sums: Blocks, params: Blocks, sigma2: float) -> None:
        gram, events, unseen = unpack(sums["gram"]), sums["weight"][0], self._family.prior_variance
        if self._gaussian:
            freedom = max(events - params["rank"][0], 1.0)
            params["inflation"][0] = (rules.student(freedom) / Z95) ** 2 * max(events / freedom, 1.0)
            unseen = rules.unseen_variance(gram[-1, -1] / max(gram[self._one, self._one], 1e-300), sigma2)
        params["unseen"][:] = np.where(gram.diagonal()[: self._layout.fixed] > 0.0, 0.0, unseen)
