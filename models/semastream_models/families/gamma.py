"""Positive amounts and durations, with the log link. The variance is μ²/shape, and `own` is 1/shape."""

import math

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.domains import PositiveAmounts
from semastream_models.families.links import LOG, clip_eta
from semastream_models.families.parameters import Dispersion, Parameters
from semastream_models.families.quadrature import Density, Tilted, matcher, residual_share
from semastream_models.families.special import (
    MAX_SHARED_VARIANCE,
    hypot,
    log_gamma,
    log_gamma_reach,
    mean_rate,
    rate,
    rate_inflation,
)
from semastream_models.numeric.jit import Floats, jit, jit_inline


@jit_inline
def _density(y: float, eta: float, own: Floats) -> Density:
    ratio, shape = y * rate(-eta), 1.0 / own[0]
    return Density(-shape * (ratio + eta), shape * (ratio - 1.0), shape * ratio, shape)


@jit_inline
def _log_normaliser(y: float, weight: float, own: Floats) -> float:
    shape = float(1.0 / own[0])
    return weight * (shape * math.log(shape * y) - math.log(y) - log_gamma(shape).value)


@jit_inline
def _weigh(y: float, weight: float, tilted: Tilted, own: Floats, evidence: Floats) -> None:
    shape, at = 1.0 / own[0], log_gamma(1.0 / own[0])
    half_deviance = -tilted.value * own[0] - weight * (math.log(y) + 1.0)
    step = (half_deviance - weight * (math.log(shape) - at.digamma)) / (shape * (shape * at.trigamma - 1.0))
    evidence[0] = weight * residual_share(tilted)
    evidence[1] = evidence[0] * own[0] + step


@jit
def _spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    """On the scale of logarithms, the distances from median to quantile of η and of the gamma add in squares."""
    gamma, half_width = log_gamma_reach(1.0 / own[0]), Z95 * math.sqrt(variance)
    median, below, above = mean + gamma.median, hypot(half_width, gamma.below), hypot(half_width, gamma.above)
    total, distance = predicted**2 * (rate_inflation(variance) * (1.0 + own[0]) - 1.0), math.log(y) - median
    residual = Z95 * distance / (below if distance < 0.0 else above)
    return Spread(rate(median - below), math.exp(clip_eta(median + above)), total, residual)


GAMMA = Likelihood(
    kind="gamma",
    name="gamma",
    title="Gamma",
    domain=PositiveAmounts(),
    link=LOG,
    density=_density,
    log_normaliser=_log_normaliser,
    site=matcher(_density, _log_normaliser, _weigh),
    mean=mean_rate,
    spread=_spread,
    parameters=Parameters(Dispersion("shape", start=1.0, lowest=1e-7, highest=1e2, reciprocal=True)),
    max_shared_variance=MAX_SHARED_VARIANCE,
    relative_variance=lambda mu, own: own[0],
)
