"""A continuous response. Variances and precisions are in units of σ², and a response is its own site."""

import math

import numpy as np

from semastream_models.families.base import Z95, Density, Likelihood, Site
from semastream_models.numeric.jit import Floats, jit_inline


@jit_inline
def density(y: float, eta: float, sigma2: float) -> Density:
    return Density(-0.5 * (y - eta) ** 2 / sigma2, (y - eta) / sigma2, 1.0 / sigma2)


@jit_inline
def log_normaliser(y: float, weight: float, sigma2: float) -> float:
    return 0.5 * math.log(weight / (2.0 * math.pi * sigma2))


@jit_inline
def match(y: float, weight: float, mean: float, variance: float, sigma2: float) -> Site:
    return Site(weight, y, 0.0, 0.0, 0.0)


@jit_inline
def expected(mean: float, variance: float) -> float:
    return mean


@jit_inline
def _deviation(weight: float, variance: float, sigma2: float) -> float:
    return math.sqrt(sigma2 * (variance + (1.0 / weight if weight > 0.0 else 1.0)))


@jit_inline
def interval(weight: float, mean: float, variance: float, sigma2: float) -> tuple[float, float]:
    half_width = Z95 * _deviation(weight, variance, sigma2)
    return mean - half_width, mean + half_width


@jit_inline
def residual(y: float, weight: float, mean: float, variance: float, sigma2: float) -> float:
    return (y - mean) / max(_deviation(weight, variance, sigma2), 1e-100)


def absolute_error(observed: Floats, predicted: Floats) -> Floats:
    return np.abs(predicted - observed)


GAUSSIAN = Likelihood(
    "gaussian",
    "real",
    absolute_error,
    "mean absolute error",
    interval_covers_response=True,
    title="Linear",
    density=density,
    log_normaliser=log_normaliser,
    match=match,
    expected=expected,
    interval=interval,
    residual=residual,
    link_variance=1.0,
)
