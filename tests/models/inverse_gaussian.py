"""A family that the product lacks, in one file: waiting times with the variance φμ³. It is not log-concave."""

import math

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.domains import PositiveAmounts
from semastream_models.families.links import LOG
from semastream_models.families.parameters import Dispersion, Parameters
from semastream_models.families.quadrature import Density, matcher, residual_share
from semastream_models.families.special import MAX_SHARED_VARIANCE, mean_rate, rate
from semastream_models.numeric.jit import jit


@jit
def density(y, eta, own):
    inverse = rate(-eta)
    scale = inverse / own[0]
    return Density(scale * (1 - y * inverse / 2), scale * (y * inverse - 1), scale * (2 * y * inverse - 1), scale)


@jit
def log_normaliser(y, weight, own):
    return -weight * (1 / (own[0] * y) + math.log(2 * math.pi * own[0] * y**3)) / 2


@jit
def weigh(y, weight, tilted, own, evidence):
    deviance = weight / y - 2 * own[0] * tilted.value
    evidence[0] = weight * residual_share(tilted)
    evidence[1] = (evidence[0] - weight) * own[0] + deviance


@jit
def spread(y, weight, predicted, mean, variance, own):
    """As if lognormal."""
    noise = math.log1p(own[0] * predicted)
    centre, deviation = mean - noise / 2, math.sqrt(variance + noise)
    lower, upper = rate(centre - Z95 * deviation), rate(centre + Z95 * deviation)
    return Spread(lower, upper, predicted**2 * (rate(deviation**2) - 1), (math.log(y) - centre) / deviation)


INVERSE_GAUSSIAN = Likelihood(
    kind="inverse_gaussian",
    name="inverse_gaussian",
    title="Inverse Gaussian",
    domain=PositiveAmounts(),
    link=LOG,
    density=density,
    log_normaliser=log_normaliser,
    site=matcher(density, log_normaliser, weigh),
    mean=mean_rate,
    spread=spread,
    parameters=Parameters(Dispersion("dispersion", start=1.0, lowest=1e-7, highest=1e3)),
    max_shared_variance=MAX_SHARED_VARIANCE,
)
