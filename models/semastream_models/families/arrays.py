# mypy: ignore-errors
"""The forms with a single dispersion, which the crossed kernel still takes."""

from functools import cache

import numpy as np

from semastream_models.families.counts import evidence_of
from semastream_models.families.quadrature import Site, matcher, tilter
from semastream_models.numeric.jit import jit


def evaluate(likelihood, y, weight, eta, dispersion):
    return likelihood.evaluate(y, weight, eta, np.array([float(dispersion)]))[:3]


def log_normaliser(likelihood, y, weight, dispersion):
    return likelihood.normaliser(y, weight, np.array([float(dispersion)]))


@cache
def former(family):
    mean_of, spread, has_theta, tilt = family.mean, family.spread, family.has_theta, tilter(family.density)
    site_of = matcher(family.density, family.log_normaliser) if has_theta else family.site

    @jit
    def match(y, weight, mean, variance, dispersion):
        own = (dispersion,)
        site, evidence = site_of(y, weight, mean, variance, own, own), (0.0, 0.0)
        if has_theta:
            evidence = evidence_of(y, weight, tilt(y, weight, mean, variance, own), dispersion)
        return Site(site.precision, site.response, site.constant, evidence[0], evidence[1])

    @jit
    def expected(mean, variance):
        return mean_of(mean, variance, (0.0,))

    @jit
    def interval(weight, mean, variance, dispersion):
        found = spread(0.0, weight, 0.5, mean, variance, (dispersion,))
        return found.lower, found.upper

    @jit
    def residual(y, weight, mean, variance, dispersion):
        return spread(y, weight, 0.5, mean, variance, (dispersion,)).residual

    return match, expected, interval, residual
