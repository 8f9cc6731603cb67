"""Moment matching for expectation propagation, by adaptive Gauss-Hermite quadrature.

The tilted distribution is a Gaussian belief about η times one response's likelihood. The nodes are centred on its mode,
because a count can be far sharper than its forecast.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.families.base import MAX_VARIANCE, Density, Site, clip_eta
from semastream_models.numeric.jit import jit, jit_inline

# The rules lie end to end. The narrower the tilted distribution is, the fewer nodes it needs.
_SIZES, _DEVIATIONS = (3, 5, 11, 25), np.array([0.2, 0.45, 1.0])
_RULES = [np.polynomial.hermite_e.hermegauss(size) for size in _SIZES]
_STARTS = np.cumsum([0, *_SIZES])
_NODES = np.concatenate([nodes for nodes, _ in _RULES])
_LOG_WEIGHTS = np.log(np.concatenate([weights / weights.sum() for _, weights in _RULES])) + _NODES**2 / 2

_MAX_STEP, _MAX_STEPS = 2.0, 50
_MIN_VARIANCE = 1e-10
_MIN_CURVATURE, _MAX_PRECISION = 1e-4, 1e9


class Tilted(NamedTuple):
    """Moments under the tilted distribution. ℓ is the weighted log density."""

    log_mass: float  # ln E[exp ℓ] under the belief
    mean: float  # of η
    value: float  # the mean of ℓ
    slope: float  # the mean of ℓ'
    precision: float  # what the response adds to that of the belief


def tilted_moments(
    density: Callable[[float, float, float], Density],
) -> Callable[[float, float, float, float, float], Tilted]:
    """The function of (y, weight, mean, variance, dispersion) that integrates a log-concave density."""

    @jit
    def tilt(y: float, weight: float, mean: float, variance: float, dispersion: float) -> Tilted:
        mean, variance = clip_eta(mean), min(max(variance, _MIN_VARIANCE), MAX_VARIANCE)
        mode = mean
        for _ in range(_MAX_STEPS):
            at = density(y, mode, dispersion)
            precision = weight * at.curvature + 1.0 / variance
            step = (weight * at.slope - (mode - mean) / variance) / precision
            peak = weight * at.value - 0.5 * (mode - mean) ** 2 / variance
            mode += min(max(step, -_MAX_STEP), _MAX_STEP)
            if abs(step) < 0.1 and step * step * precision < 0.1:
                break

        deviation, rule = 1.0 / math.sqrt(precision), 0
        while rule < len(_DEVIATIONS) and deviation > _DEVIATIONS[rule]:
            rule += 1
        mass = first = second = value = slope = product = 0.0
        for index in range(_STARTS[rule], _STARTS[rule + 1]):
            node = _NODES[index]
            eta = mode + deviation * node
            at = density(y, eta, dispersion)
            height = weight * at.value - 0.5 * (eta - mean) ** 2 / variance - peak
            share = math.exp(min(max(_LOG_WEIGHTS[index] + height, -600.0), 50.0))
            mass += share
            first += share * node
            second += share * node * node
            value += share * at.value
            slope += share * at.slope
            product += share * at.slope * node
        first, slope = first / mass, slope / mass
        # By Stein's lemma, the precision gained is minus the slope of the regression of ℓ' on η. Unlike a difference of
        # two precisions, that keeps its digits for a sharp belief and for a sharp likelihood.
        gained = weight * (first * slope - product / mass) / (deviation * max(second / mass - first * first, 1e-3))
        log_mass = peak + math.log(mass * deviation / math.sqrt(variance))
        return Tilted(log_mass, mode + deviation * first, weight * value / mass, weight * slope, gained)

    return tilt


@jit_inline
def site_of(log_mass: float, slope: float, precision: float, mean: float, variance: float) -> Site:
    """The site with this precision whose log mass under the belief, and its slope by the mean, are those given."""
    # A surprise far out in a tail has almost no curvature, and its working response would lie absurdly far away.
    precision = min(max(precision, _MIN_CURVATURE * abs(slope), 1e-12), _MAX_PRECISION)
    growth = 1.0 + precision * min(variance, MAX_VARIANCE)
    distance = slope * growth / precision
    return Site(precision, mean + distance, log_mass + 0.5 * (math.log(growth) + slope * distance), 0.0, 0.0)


@jit_inline
def tilted_site(tilted: Tilted, log_normaliser: float, mean: float, variance: float) -> Site:
    """The site that matches the tilted moments."""
    # The slope of the log mass is both E[ℓ'] and the shift of the mean over the variance. Their blend is exact when
    # either the belief or the likelihood is sharp.
    precision = max(tilted.precision, 0.0)
    slope = (tilted.slope + precision * (tilted.mean - clip_eta(mean))) / (
        1.0 + precision * min(variance, MAX_VARIANCE)
    )
    return site_of(tilted.log_mass + log_normaliser, slope, precision, mean, variance)
