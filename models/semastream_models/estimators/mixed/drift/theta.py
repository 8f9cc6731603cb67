"""θ: how it maps to a fit, its prior, and the step that learns it. A one stands before it, as the sums have it."""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.drift.layout import COUNTS, NUDGE, Shape, Sums
from semastream_models.estimators.mixed.fit import Fit
from semastream_models.estimators.priors import prior_precision
from semastream_models.families.base import MAX_VARIANCE, likelihood_of
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse, root, unaliased
from semastream_models.numeric.vectors import unpack
from semastream_models.spec.model_spec import ModelSpec

DAY = 86_400.0
_RESOLVED = 20.0
"""The logarithm of the largest ratio of variances that leaves a filter's covariance half of its digits."""


class Prior(NamedTuple):
    """A weak prior that follows the data's own scales, so that no unit matters."""

    centre: Floats
    precision: Floats
    free: Flags
    """False for the leading one, and for the columns that are aliased."""
    variance: float
    """Of a number so far. It is zero if that has been constant, and one for other responses."""


class Coordinates:
    """Where each parameter stands in θ, and all that is done with θ outside the filter."""

    def __init__(self, spec: ModelSpec, shape: Shape) -> None:
        self._design, self._family, self._shape = spec.design, likelihood_of(spec), shape
        self._unit = DAY if shape.timed else 1.0
        effects = len(shape.z)
        self.d, self.lower = slice(1, 1 + effects), slice(1 + effects, shape.omega)
        self.omega, self.tau = shape.omega, shape.tau
        self.own, self.beta = slice(shape.tau + 1, shape.beta), slice(shape.beta, shape.dual)
        self._variances = np.array([*range(1, 1 + effects), self.omega, *[self.own.start] * self._family.is_own_site])
        # An outcome that repeats itself exactly would send variances beyond what the quadrature can take.
        self._headroom = math.inf if self._family.is_own_site else math.log(MAX_VARIANCE)

    def _own(self, theta: Floats) -> Floats:
        parameters = self._family.parameters
        return np.exp(theta) if self._family.is_own_site else parameters.moved(parameters.start, theta)

    def setting(self, theta: Floats, *, counts: bool = True) -> Floats:
        own = theta[self.own]
        nudged = own + NUDGE * np.eye(0 if self._family.is_own_site else len(own), len(own))
        rates = math.exp(theta[self.omega]), math.exp(-theta[self.tau])
        setting = np.concatenate([theta, rates, *map(self._own, [own, *nudged])])
        setting[COUNTS] = counts
        return setting

    def of_setting(self, setting: Floats) -> Floats:
        return np.concatenate([[1.0], setting[1 : self._shape.dual]])

    def phi(self, theta: Floats) -> Floats:
        factor = np.eye(len(self._shape.z))
        factor[tuple(self._shape.lower.T)] = theta[self.lower]
        return np.asarray(factor * np.exp(theta[self.d]) @ factor.T)

    def fit(self, theta: Floats, covariance: Floats) -> Fit:
        own = self._own(theta[self.own])
        sigma2 = float(own[0]) if self._family.is_own_site else 1.0
        drift = np.exp(theta[[self.omega, self.tau]]) / [sigma2, self._unit]
        return Fit(theta[self.beta], self.phi(theta) / sigma2, sigma2, covariance / sigma2, own=own, drift=drift)

    def of_fit(self, fit: Fit) -> Floats:
        """A fit without drift gets one as large as its noise, which lasts four days or events."""
        theta, (variance, time_scale) = np.ones(self._shape.dual), fit.drift if len(fit.drift) else (1.0, 4.0)
        factor = root(fit.gamma)
        pivots = np.maximum(factor.diagonal(), 1e-50)
        theta[self.d] = np.log(fit.sigma2 * pivots**2)
        theta[self.lower] = (factor / pivots)[tuple(self._shape.lower.T)]
        theta[[self.omega, self.tau]] = np.log([fit.sigma2 * max(variance, 1e-100), self._unit * time_scale])
        theta[self.beta] = fit.beta
        if self._family.is_own_site:
            theta[self.own] = math.log(fit.sigma2)
        elif len(start := 0.0 * theta[self.own]):
            from scipy.optimize import least_squares  # slow to import

            theta[self.own] = least_squares(lambda own: self._own(own) - fit.own, start, gtol=1e-14).x
        return theta

    def prior(self, sums: Sums) -> Prior:
        """A third of the variance goes to each effect and to the noise, and a sixth to a drift that lasts four gaps."""
        shape, family, gram = self._shape, self._family, unpack(sums.gram)
        one, fixed = self._design.joint.products.index(()), len(self._design.fixed)
        weight = gram[one, one] if gram[one, one] > 0.0 else 1.0
        squares, mean = gram.diagonal() / weight, gram[one, -1] / weight
        # The response is measured from its first value, if the model has an intercept.
        spread = float(max(squares[-1] - mean * mean, 1e-12 * squares[-1], 0.0)) if family.is_own_site else 1.0
        variance, squares = spread or 1.0, np.where(squares > 0.0, squares, 1.0)

        # The standard deviations are 3 for a logarithm, 2 for log τ, and 10 times the response's for β.
        centre, precision, free = np.zeros(shape.dual), np.full(shape.dual, 1 / 9), np.ones(shape.dual, np.bool_)
        centre[0], centre[self.d] = 1.0, np.log(variance / 3 / squares[shape.z])
        precision[self.lower] = np.divide(*squares[shape.z][shape.lower.T[::-1]])
        gap = sums.gaps[1] / sums.gaps[0] if sums.gaps[0] > 0.0 else math.log(self._unit)
        centre[[self.omega, self.tau]], precision[self.tau] = (math.log(variance / 6), gap + math.log(4)), 1 / 4
        precision[self.beta] = squares[:fixed] / variance / 100
        if family.is_own_site:
            centre[self.own] = math.log(variance / 3 * weight / max(sums.weight[0], 1.0))
        else:
            mean = family.guess(np.array([mean]), np.array([weight]))[0] - sums.offset[0] / weight
            precision[self.beta] = prior_precision(sums.powers, family.prior_variance)
        if (ones := self._design.fixed.ones) is not None:
            centre[self.beta] = mean * ones
        free[0], free[self.beta] = False, unaliased(gram[:fixed, :fixed])
        centre[self.beta] *= free[self.beta]
        return Prior(centre, precision, free, spread)

    def covariance(self, sums: Sums, prior: Prior) -> Floats:
        """Of β."""
        return inverse(_information(sums, prior))[self.beta, self.beta]

    def stepped(self, theta: Floats, sums: Sums, prior: Prior) -> Floats:
        """After a step of Fisher scoring. The sums are only a tangent, so a ridge keeps each logarithm within 1."""
        theta = np.where(prior.free, theta, prior.centre)
        score = sums.linear - unpack(sums.quadratic) @ theta - prior.precision * (theta - prior.centre)
        information, units = _information(sums, prior), np.zeros(len(theta))
        units[1 : self._shape.beta] = 1.0
        units[self.lower] = prior.precision[self.lower]
        step, ridge = inverse(information) @ score, 0.25
        while (units * step**2).max() > 1.0:
            step, ridge = inverse(information + np.diag(ridge * units)) @ score, 3.0 * ridge
        # The floor only stops a fall, since a wild value may raise the centre. The others then make up for the rest.
        variances, allowed = self._variances, step.copy()
        centre = prior.centre[variances] - theta[variances]
        allowed[variances] = step[variances].clip(np.minimum(centre - _RESOLVED, 0.0), centre + self._headroom)
        if (stopped := allowed != step).any():
            allowed *= stopped
            rest = (information + np.diag(ridge / 3.0 * units)) * np.outer(~stopped, ~stopped)
            allowed += inverse(rest) @ (score - information @ allowed)
        return np.asarray(theta + allowed)


def _information(sums: Sums, prior: Prior) -> Floats:
    return np.asarray((unpack(sums.quadratic) + np.diag(prior.precision)) * np.outer(prior.free, prior.free))


def loglik(sums: Sums, theta: Floats) -> float:
    return float((sums.linear - unpack(sums.quadratic) @ theta / 2) @ theta)
