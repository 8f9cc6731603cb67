"""Counts with the log link: a Poisson whose rate is exp η times a gamma variable of mean one.

The gamma's variance is the negative binomial's own parameter α = 1/θ, in which the score is close to linear. At zero,
the count given η is Poisson.
"""

import math
from dataclasses import replace

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.domains import Counts
from semastream_models.families.links import LOG, clip_eta
from semastream_models.families.parameters import Parameter, Parameters
from semastream_models.families.quadrature import Density, Tilted, matcher
from semastream_models.families.special import (
    MAX_LOG_RATE,
    MAX_SHARED_VARIANCE,
    hypot,
    log_gamma,
    mean_rate,
    rate,
    rate_inflation,
)
from semastream_models.numeric.jit import Floats, jit, jit_inline

# Real counts are rarely as tight as a Poisson. A residual allows for this much dispersion that the model lacks.
_SLACK = 0.1
# The prior is worth one large count.
_ALPHA = Parameter("theta", start=1.0, lowest=1e-4, highest=1e3, reciprocal=True, prior=0.125)


@jit
def _spread(y: float, mean: float, variance: float, alpha: float, own: Floats) -> Spread:
    """The interval is of whole numbers, in closed form.

    Each source of variation is near normal on a scale of its own: η as it is, the gamma as a cube root (Wilson and
    Hilferty), and the Poisson as a square root. Their distances from median to quantile add in squares.
    """
    centre, spread = max(1.0 - alpha / 9.0, 0.3), Z95 * math.sqrt(alpha / 9.0)
    half_width = Z95 * math.sqrt(variance)
    above = hypot(half_width, 3.0 * math.log1p(spread / centre))
    below = hypot(half_width, 3.0 * math.log(max(1.0 - spread / centre, 1e-9)))
    median = math.exp(0.5 * clip_eta(mean)) * centre * math.sqrt(centre)  # of the square root of the rate
    lower = max(median - hypot(median * math.expm1(-0.5 * below), 0.5 * Z95), 0.0)
    upper = median + hypot(median * math.expm1(0.5 * min(above, 20.0)), 0.5 * Z95)

    mu, inflation = mean_rate(mean, variance, own), rate_inflation(variance)
    total = mu + mu * mu * (inflation * (1.0 + alpha) - 1.0)
    # Pearson's, with a variance of one at least, so that a few events where next to none were due are not wild.
    residual = (y - mu) / math.sqrt(1.0 + total + _SLACK * inflation * mu * mu)
    return Spread(lower * lower // 1.0, upper * upper // 1.0, total, residual)


@jit_inline
def _poisson_density(y: float, eta: float, own: Floats) -> Density:
    mu = rate(eta)
    return Density(y * eta - mu, y - mu, mu, mu)


@jit_inline
def _poisson_normaliser(y: float, weight: float, own: Floats) -> float:
    return -weight * math.lgamma(y + 1.0)


@jit_inline
def _poisson_spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    return _spread(y, mean, variance, 0.0, own)


@jit_inline
def _mixed_density(y: float, eta: float, own: Floats) -> Density:
    mu, alpha = rate(eta), own[0]
    inflation = 1.0 + alpha * mu
    value = y * eta - (y + 1.0 / alpha) * (math.log(inflation) + max(eta - MAX_LOG_RATE, 0.0))
    return Density(value, (y - mu) / inflation, mu / inflation * (1.0 + alpha * y) / inflation, mu / inflation)


@jit_inline
def _mixed_normaliser(y: float, weight: float, own: Floats) -> float:
    if y == 0.0:
        return 0.0
    theta = 1.0 / own[0]
    return weight * (math.lgamma(y + theta) - math.lgamma(theta) - math.lgamma(y + 1.0) + y * math.log(own[0]))


@jit_inline
def _mixed_spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    return _spread(y, mean, variance, own[0], own)


@jit
def _weigh(y: float, weight: float, tilted: Tilted, own: Floats, evidence: Floats) -> None:
    alpha, theta = own[0], 1.0 / own[0]
    # The score is θ² (ln(1 + αμ) − ψ(y + θ) + ψ(θ)) + θℓ'. The mean of that logarithm follows from the mean of ℓ.
    logarithm = (weight * y * tilted.mean - tilted.value) / (y + theta)
    digammas = weight * (log_gamma(y + theta).digamma - log_gamma(theta).digamma) if y > 0.0 else 0.0
    score = theta * (theta * (logarithm - digammas) + tilted.slope)
    # Fisher's information is exact at α = 0. Elsewhere this errs on the high side, which only shortens a step.
    mu = rate(tilted.mean)
    precision = mu / (1.0 + alpha * mu)
    information = 0.5 * weight * precision * precision * (1.0 + alpha * alpha * precision / 3.0)
    evidence[0], evidence[1] = information, information * alpha + score


POISSON = Likelihood(
    kind="poisson",
    name="poisson",
    title="Poisson",
    domain=Counts(),
    link=LOG,
    density=_poisson_density,
    log_normaliser=_poisson_normaliser,
    site=matcher(_poisson_density, _poisson_normaliser),
    mean=mean_rate,
    spread=_poisson_spread,
    max_shared_variance=MAX_SHARED_VARIANCE,
    relative_variance=lambda mu, own: 1.0 / mu,
)
NEGATIVE_BINOMIAL = replace(
    POISSON,
    kind="negative_binomial",
    name="negative_binomial",
    title="Negative binomial",
    density=_mixed_density,
    log_normaliser=_mixed_normaliser,
    site=matcher(_mixed_density, _mixed_normaliser, _weigh),
    spread=_mixed_spread,
    parameters=Parameters(_ALPHA),
    relative_variance=lambda mu, own: 1.0 / mu + own[0],
)
