"""A count with variance μ + μ²/θ, given η. The dispersion is α = 1/θ, in which the score is close to linear."""

import math

from semastream_models.families.base import Density, Site
from semastream_models.families.counts import MAX_LOG_RATE, count_family, rate
from semastream_models.families.quadrature import tilted_moments, tilted_site
from semastream_models.numeric.jit import jit, jit_inline

MIN_DISPERSION, MAX_DISPERSION = 1e-4, 1e3
"""An estimator keeps the dispersion between these."""


@jit_inline
def density(y: float, eta: float, alpha: float) -> Density:
    mu = rate(eta)
    inflation = 1.0 + alpha * mu
    value = y * eta - (y + 1.0 / alpha) * (math.log(inflation) + max(eta - MAX_LOG_RATE, 0.0))
    return Density(value, (y - mu) / inflation, mu / inflation * (1.0 + alpha * y) / inflation)


@jit_inline
def log_normaliser(y: float, weight: float, alpha: float) -> float:
    if y == 0.0:
        return 0.0
    theta = 1.0 / alpha
    return weight * (math.lgamma(y + theta) - math.lgamma(theta) - math.lgamma(y + 1.0) + y * math.log(alpha))


@jit
def _digamma(x: float) -> float:
    total = 0.0
    while x < 6.0:
        total -= 1.0 / x
        x += 1.0
    square = 1.0 / (x * x)
    return total + math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


_tilt = tilted_moments(density)


@jit
def match(y: float, weight: float, mean: float, variance: float, alpha: float) -> Site:
    tilted, theta = _tilt(y, weight, mean, variance, alpha), 1.0 / alpha
    site = tilted_site(tilted, log_normaliser(y, weight, alpha), mean, variance)
    # The score is θ² (ln(1 + αμ) − ψ(y + θ) + ψ(θ)) + θℓ'. The mean of that logarithm follows from the mean of ℓ.
    logarithm = (weight * y * tilted.mean - tilted.value) / (y + theta)
    digammas = weight * (_digamma(y + theta) - _digamma(theta)) if y > 0.0 else 0.0
    score = theta * (theta * (logarithm - digammas) + tilted.slope)
    # Fisher's information is exact at α = 0. Elsewhere this errs on the high side, which only shortens a step.
    mu = rate(tilted.mean)
    precision = mu / (1.0 + alpha * mu)
    information = 0.5 * weight * precision * precision * (1.0 + alpha * alpha * precision / 3.0)
    return Site(site.precision, site.response, site.constant, information, information * alpha + score)


NEGATIVE_BINOMIAL = count_family(
    "negative_binomial", "Negative binomial", density, log_normaliser, match, has_theta=True
)
