"""Predictions of a count with the log link: a Poisson whose rate is exp η times a gamma variable of mean one.

The gamma's variance is the dispersion, 1/θ. At zero, the count given η is Poisson.
"""

import math
from collections.abc import Callable

from semastream_models.families.base import Z95, Density, Likelihood, Site, clip_eta
from semastream_models.families.gaussian import absolute_error
from semastream_models.numeric.jit import jit, jit_inline

# The mean of exp η explodes with the variance, and a model that knows little yet should not predict millions.
_MAX_VARIANCE, _MAX_SHARED_VARIANCE = 9.0, 0.5
# Real counts are rarely as tight as a Poisson. A residual allows for this much dispersion that the model lacks.
_SLACK = 0.1
MAX_LOG_RATE = 100.0
"""The rate stops growing here, so that it cannot overflow."""


@jit_inline
def rate(eta: float) -> float:
    return math.exp(min(eta, MAX_LOG_RATE))


@jit_inline
def expected(mean: float, variance: float) -> float:
    return math.exp(clip_eta(mean + 0.5 * min(variance, _MAX_VARIANCE)))


@jit_inline
def _combine(first: float, second: float) -> float:
    return math.sqrt(first * first + second * second)


@jit
def interval(weight: float, mean: float, variance: float, dispersion: float) -> tuple[float, float]:
    """Whole numbers, in closed form.

    Each source of variation is near normal on a scale of its own: η as it is, the gamma as a cube root (Wilson and
    Hilferty), and the Poisson as a square root. Their distances from median to quantile add in squares.
    """
    centre, spread = max(1.0 - dispersion / 9.0, 0.3), Z95 * math.sqrt(dispersion / 9.0)
    half_width = Z95 * math.sqrt(variance)
    above = _combine(half_width, 3.0 * math.log1p(spread / centre))
    below = _combine(half_width, 3.0 * math.log(max(1.0 - spread / centre, 1e-9)))
    median = math.exp(0.5 * clip_eta(mean)) * centre * math.sqrt(centre)  # of the square root of the rate
    lower = max(median - _combine(median * math.expm1(-0.5 * below), 0.5 * Z95), 0.0)
    upper = median + _combine(median * math.expm1(0.5 * min(above, 20.0)), 0.5 * Z95)
    return lower * lower // 1.0, upper * upper // 1.0


@jit_inline
def residual(y: float, weight: float, mean: float, variance: float, dispersion: float) -> float:
    """Pearson's, with a variance of one at least, so that a few events where next to none were due are not wild."""
    mu, relative = expected(mean, variance), math.exp(min(variance, _MAX_VARIANCE)) * (1.0 + dispersion + _SLACK) - 1.0
    return (y - mu) / math.sqrt(1.0 + mu + mu * mu * relative)


def count_family(
    name: str,
    title: str,
    density: Callable[[float, float, float], Density],
    log_normaliser: Callable[[float, float, float], float],
    match: Callable[[float, float, float, float, float], Site],
    *,
    has_theta: bool = False,
) -> Likelihood:
    """A family of counts, from its density."""
    return Likelihood(
        name,
        "count",
        absolute_error,
        "mean absolute error",
        interval_covers_response=True,
        title=title,
        density=density,
        log_normaliser=log_normaliser,
        match=match,
        expected=expected,
        interval=interval,
        residual=residual,
        prior_variance=5.0**2,
        max_shared_variance=_MAX_SHARED_VARIANCE,
        has_theta=has_theta,
    )
