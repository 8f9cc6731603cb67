"""A count whose variance equals its mean, given η."""

import math

from semastream_models.families.base import Density, Site
from semastream_models.families.counts import count_family, rate
from semastream_models.families.quadrature import tilted_moments, tilted_site
from semastream_models.numeric.jit import jit, jit_inline


@jit_inline
def density(y: float, eta: float, dispersion: float) -> Density:
    mu = rate(eta)
    return Density(y * eta - mu, y - mu, mu)


@jit_inline
def log_normaliser(y: float, weight: float, dispersion: float) -> float:
    return -weight * math.lgamma(y + 1.0)


_tilt = tilted_moments(density)


@jit
def match(y: float, weight: float, mean: float, variance: float, dispersion: float) -> Site:
    return tilted_site(_tilt(y, weight, mean, variance, 0.0), log_normaliser(y, weight, 0.0), mean, variance)


POISSON = count_family("poisson", "Poisson", density, log_normaliser, match)
