"""Yes or no, or successes out of trials, with three links. y is the proportion, and the weight the trials."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.families import links
from semastream_models.families.base import Z95, Likelihood, Mean, Spread
from semastream_models.families.domains import Trials
from semastream_models.families.links import MAX_VARIANCE, Link, clip_eta, normal_cdf, normal_density
from semastream_models.families.quadrature import (
    Density,
    LogDensity,
    Site,
    averager,
    curved_site,
    matcher,
)
from semastream_models.numeric.jit import Floats, jit, jit_inline

# The trapezoid rule on a standard normal. It is accurate to 1e-2 at MAX_VARIANCE, and to 1e-9 below a variance of 6.
_STEP, _REACH = 0.4, 6.4
_WEIGHTS = np.exp(-0.5 * np.arange(-_REACH, _REACH + _STEP / 2, _STEP) ** 2)
_WEIGHTS /= _WEIGHTS.sum()


class _Chance(NamedTuple):
    """The logarithm of an outcome's probability, its slope by η or by η's mean, and minus its second derivative."""

    value: float
    slope: float
    curvature: float


@jit
def _integrate_logit(mean: float, variance: float) -> tuple[float, float, float]:
    """The probability of a one, and its first two derivatives. Evenly spaced nodes need only two exponentials."""
    deviation = math.sqrt(min(variance, MAX_VARIANCE))
    against, ratio = math.exp(deviation * _REACH - clip_eta(mean)), math.exp(-deviation * _STEP)
    probability = slope = second_derivative = 0.0
    for weight in _WEIGHTS:
        p = 1.0 / (1.0 + against)
        spread = weight * p * p * against
        probability += weight * p
        slope += spread
        second_derivative += spread * (1.0 - 2.0 * p)
        against *= ratio
    return min(probability, 1.0 - 1e-15), slope, second_derivative


@jit_inline
def _logit_density(y: float, eta: float, own: Floats) -> Density:
    odds = math.exp(-abs(eta))
    rarer = odds / (1.0 + odds)
    slope, curvature = y - 1.0 + rarer if eta > 0.0 else y - rarer, rarer * (1.0 - rarer)
    return Density(y * eta - max(eta, 0.0) - math.log1p(odds), slope, curvature, curvature)


@jit_inline
def _logit_mean(mean: float, variance: float, own: Floats) -> float:
    return _integrate_logit(mean, variance)[0]


@jit_inline
def _logit_one(mean: float, variance: float) -> _Chance:
    probability, slope, second_derivative = _integrate_logit(mean, variance)
    slope /= probability
    return _Chance(math.log(probability), slope, slope * slope - second_derivative / probability)


@jit
def _probit_one(mean: float, variance: float) -> _Chance:
    scale = 1.0 / math.sqrt(1.0 + min(variance, MAX_VARIANCE))
    z = scale * mean
    if z < -30.0:  # the probability is about to underflow
        return _Chance(-0.5 * z * z - math.log(-z * math.sqrt(2.0 * math.pi)), -scale * (z + 1.0 / z), scale * scale)
    probability = 0.5 * math.erfc(-z / math.sqrt(2.0))
    slope = normal_density(z) / probability
    return _Chance(math.log(probability), scale * slope, scale * scale * slope * (slope + z))


@jit_inline
def _between(y: float, one: _Chance, zero: _Chance) -> Density:
    return Density(
        y * one.value + (1.0 - y) * zero.value,
        y * one.slope + (1.0 - y) * zero.slope,
        y * one.curvature + (1.0 - y) * zero.curvature,
        -one.slope * zero.slope,
    )


@jit_inline
def _probit_density(y: float, eta: float, own: Floats) -> Density:
    zero = _probit_one(-eta, 0.0)
    return _between(y, _probit_one(eta, 0.0), _Chance(zero.value, -zero.slope, zero.curvature))


@jit_inline
def _probit_mean(mean: float, variance: float, own: Floats) -> float:
    return normal_cdf(mean / math.sqrt(1.0 + variance))


@jit_inline
def _cloglog_density(y: float, eta: float, own: Floats) -> Density:
    hazard = math.exp(min(max(eta, -100.0), 100.0))
    chance = -math.expm1(-hazard)
    slope = hazard * (1.0 - chance) / chance
    one = _Chance(math.log(chance) + min(eta + 100.0, 0.0), slope, max(slope * (slope + hazard - 1.0), 0.0))
    return _between(y, one, _Chance(-hazard, -hazard, hazard))


@jit_inline
def _log_normaliser(y: float, trials: float, own: Floats) -> float:
    return math.lgamma(trials + 1.0) - math.lgamma(trials * y + 1.0) - math.lgamma(trials * (1.0 - y) + 1.0)


def log_loss(observed: Floats, predicted: Floats) -> Floats:
    probability = predicted.clip(1e-15, 1 - 1e-15)
    return np.asarray(-observed * np.log(probability) - (1 - observed) * np.log1p(-probability))


def _binomial(
    title: str,
    link: Link,
    link_variance: float,
    density: LogDensity,
    mean_of: Mean,
    one: Callable[[float, float], _Chance] | None = None,
) -> Likelihood:
    """`one` is for a symmetric link: the chance of a one under a belief. It makes a single trial far cheaper."""
    by_quadrature, inverse, slope_at = matcher(density, _log_normaliser), link.inverse, link.slope

    @jit
    def site(y: float, trials: float, mean: float, variance: float, own: Floats, evidence: Floats) -> Site:
        if one is None or trials != 1.0 or 0.0 < y < 1.0:
            return by_quadrature(y, trials, mean, variance, own, evidence)
        sign = 2.0 * y - 1.0
        chance = one(sign * mean, variance)
        return curved_site(chance.value, sign * chance.slope, chance.curvature, mean, variance)

    @jit_inline
    def spread(y: float, trials: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
        """The interval is for the true probability. No outcome is wild: a 1 at long odds is what the model counts."""
        half_width, total = Z95 * math.sqrt(variance), predicted * (1.0 - predicted)
        if trials > 1.0:
            shared = variance * slope_at(predicted) ** 2 / total
            total *= (1.0 / trials + shared) / (1.0 + shared)
        return Spread(inverse(mean - half_width), inverse(mean + half_width), total, 0.0)

    return Likelihood(
        kind="logistic",
        name="binomial",
        title=title,
        domain=Trials(),
        link=link,
        density=density,
        log_normaliser=_log_normaliser,
        site=by_quadrature if one is None else site,
        mean=mean_of,
        spread=spread,
        loss=log_loss,
        loss_name="log loss",
        interval_covers_response=False,
        prior_variance=2.5**2 * link_variance / (math.pi**2 / 3),
        link_variance=link_variance,
    )


BINOMIAL = _binomial("Logistic", links.LOGIT, math.pi**2 / 3, _logit_density, _logit_mean, _logit_one)
PROBIT = _binomial("Probit", links.PROBIT, 1.0, _probit_density, _probit_mean, _probit_one)
CLOGLOG = _binomial(
    "Complementary log-log", links.CLOGLOG, math.pi**2 / 6, _cloglog_density, averager(links.CLOGLOG.inverse)
)
