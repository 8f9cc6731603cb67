"""The parameters of a mixed model."""

from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Flags, Floats

_CLOSE = 0.01


class Fit(NamedTuple):
    """Parameters about the origin."""

    beta: Floats
    gamma: Floats
    sigma2: float
    covariance: Floats
    """Of β, over σ². Zero for the columns that are left out."""
    dispersion: float = 0.0
    """1/θ, for a negative binomial."""

    @property
    def used(self) -> Flags:
        return self.covariance.diagonal() > 0.0

    def is_close(self, other: "Fit") -> bool:
        """Whether β, its standard errors, and so the variances, differ by less than any reader would notice."""
        variances = self.covariance.diagonal()
        same_beta = (self.beta - other.beta) ** 2 <= _CLOSE**2 * self.sigma2 * variances
        same_errors = np.abs(variances - other.covariance.diagonal()) <= 2 * _CLOSE * variances
        return bool(
            (same_beta & same_errors).all() and abs(self.dispersion - other.dispersion) <= _CLOSE * self.dispersion
        )


class Optimum(NamedTuple):
    """What a refit finds."""

    fit: Fit
    loglik: float
    converged: bool
