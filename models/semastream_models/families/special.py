"""What the families with a log link or a gamma distribution in them have in common."""

import math
from typing import NamedTuple

from semastream_models.families.base import Z95
from semastream_models.families.links import clip_eta
from semastream_models.numeric.jit import Floats, jit, jit_inline

# The mean of exp η explodes with the variance, and a model that knows little yet should not predict millions.
_MAX_VARIANCE, MAX_SHARED_VARIANCE = 9.0, 0.5
MAX_LOG_RATE = 100.0
"""A rate stops growing here, so that it cannot overflow."""


class LogGamma(NamedTuple):
    """ln Γ and its first two derivatives."""

    value: float
    digamma: float
    trigamma: float


class Reach(NamedTuple):
    """A median, and the distances from it to the 2.5% and 97.5% quantiles."""

    median: float
    below: float
    above: float


@jit_inline
def rate(eta: float) -> float:
    return math.exp(min(eta, MAX_LOG_RATE))


@jit_inline
def mean_rate(mean: float, variance: float, own: Floats) -> float:
    """The mean of exp η."""
    return math.exp(clip_eta(mean + 0.5 * min(variance, _MAX_VARIANCE)))


@jit_inline
def rate_inflation(variance: float) -> float:
    """The mean square of exp η over the square of its mean."""
    return math.exp(min(variance, _MAX_VARIANCE))


@jit_inline
def hypot(first: float, second: float) -> float:
    """Without the care for overflow that makes the library's slow."""
    return math.sqrt(first * first + second * second)


@jit_inline
def log_gamma(x: float) -> LogGamma:
    """By Stirling's series, to about nine digits."""
    product, digamma, trigamma = 1.0, 0.0, 0.0
    while x < 6.0:
        product *= x
        digamma -= 1.0 / x
        trigamma += 1.0 / (x * x)
        x += 1.0
    log, inverse = math.log(x), 1.0 / x
    square = inverse * inverse
    value = (x - 0.5) * log - x + 0.5 * math.log(2.0 * math.pi) - (math.log(product) if product != 1.0 else 0.0)
    value += inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    digamma += log - 0.5 * inverse - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    trigamma += inverse + square * (0.5 + inverse * (1 / 6 - square * (1 / 30 - square / 42)))
    return LogGamma(value, digamma, trigamma)


@jit
def log_gamma_quantile(shape: float, z: float, probability: float) -> float:
    """The logarithm of a quantile of the gamma distribution with mean one. `z` is the normal's for that probability.

    Wilson and Hilferty's cube root serves, but for the lower tail of a small shape, where the density is a power.
    """
    root = 1.0 - 1.0 / (9.0 * shape) + z / math.sqrt(9.0 * shape)
    if root > 0.5:
        return 3.0 * math.log(root)
    power = (math.log(probability) + log_gamma(shape + 1.0).value) / shape - math.log(shape)
    return max(power, 3.0 * math.log(root)) if root > 0.0 else power


@jit_inline
def log_gamma_reach(shape: float) -> Reach:
    """Of the logarithm of a gamma variable with mean one."""
    median = log_gamma_quantile(shape, 0.0, 0.5)
    return Reach(
        median, median - log_gamma_quantile(shape, -Z95, 0.025), log_gamma_quantile(shape, Z95, 0.975) - median
    )
