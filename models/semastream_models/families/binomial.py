"""Yes or no, or successes out of trials, with the logit link. y is the proportion, and the weight the trials."""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.families.base import MAX_VARIANCE, Z95, Density, Likelihood, Site, clip_eta
from semastream_models.families.quadrature import site_of, tilted_moments, tilted_site
from semastream_models.numeric.jit import Floats, jit, jit_inline

# The trapezoid rule on a standard normal. It is accurate to 1e-2 at MAX_VARIANCE, and to 1e-9 below a variance of 6.
_STEP, _REACH = 0.4, 6.4
_WEIGHTS = np.exp(-0.5 * np.arange(-_REACH, _REACH + _STEP / 2, _STEP) ** 2)
_WEIGHTS /= _WEIGHTS.sum()


class _Moments(NamedTuple):
    """The probability of a one under a Gaussian η, and its first two derivatives by the mean."""

    probability: float
    slope: float
    second_derivative: float


@jit
def _integrate(mean: float, variance: float) -> _Moments:
    """Evenly spaced nodes need only two exponentials, which makes a single trial far cheaper than the general rule."""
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
    return _Moments(min(probability, 1.0 - 1e-15), slope, second_derivative)


@jit_inline
def density(y: float, eta: float, dispersion: float) -> Density:
    odds = math.exp(-abs(eta))
    rarer = odds / (1.0 + odds)
    slope = y - 1.0 + rarer if eta > 0.0 else y - rarer
    return Density(y * eta - max(eta, 0.0) - math.log1p(odds), slope, rarer * (1.0 - rarer))


@jit_inline
def log_normaliser(y: float, trials: float, dispersion: float) -> float:
    return math.lgamma(trials + 1.0) - math.lgamma(trials * y + 1.0) - math.lgamma(trials * (1.0 - y) + 1.0)


_tilt = tilted_moments(density)


@jit
def match(y: float, trials: float, mean: float, variance: float, dispersion: float) -> Site:
    if trials != 1.0 or 0.0 < y < 1.0:
        return tilted_site(_tilt(y, trials, mean, variance, 0.0), log_normaliser(y, trials, 0.0), mean, variance)
    sign = 2.0 * y - 1.0
    moments = _integrate(sign * mean, variance)
    slope = moments.slope / moments.probability
    curvature = slope * slope - moments.second_derivative / moments.probability
    precision = curvature / max(1.0 - min(variance, MAX_VARIANCE) * curvature, 0.01)
    return site_of(math.log(moments.probability), sign * slope, precision, mean, variance)


@jit_inline
def expected(mean: float, variance: float) -> float:
    return _integrate(mean, variance).probability


@jit_inline
def interval(trials: float, mean: float, variance: float, dispersion: float) -> tuple[float, float]:
    """For the true probability, not for the outcome."""
    half_width = Z95 * math.sqrt(variance)
    return 1.0 / (1.0 + math.exp(-clip_eta(mean - half_width))), 1.0 / (1.0 + math.exp(-clip_eta(mean + half_width)))


@jit_inline
def residual(y: float, trials: float, mean: float, variance: float, dispersion: float) -> float:
    """No proportion is wild, however rare: a 1 at long odds is the very thing that the model is there to count."""
    return 0.0


def log_loss(observed: Floats, predicted: Floats) -> Floats:
    probability = predicted.clip(1e-15, 1 - 1e-15)
    return np.asarray(-observed * np.log(probability) - (1 - observed) * np.log1p(-probability))


BINOMIAL = Likelihood(
    "binomial",
    "binary",
    log_loss,
    "log loss",
    interval_covers_response=False,
    title="Logistic",
    density=density,
    log_normaliser=log_normaliser,
    match=match,
    expected=expected,
    interval=interval,
    residual=residual,
    prior_variance=2.5**2,
    link_variance=math.pi**2 / 3,
)
