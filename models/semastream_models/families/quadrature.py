"""Moment matching for expectation propagation, by adaptive Gauss-Hermite quadrature.

The tilted distribution is a Gaussian belief about η times one response's likelihood. The nodes are centred on its mode,
because a response can be far sharper than its forecast.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.families.links import MAX_VARIANCE, clip_eta
from semastream_models.numeric.jit import Floats, jit, jit_inline

# The rules lie end to end. The narrower a distribution is, the fewer nodes it needs.
_SIZES, _DEVIATIONS = (3, 5, 11, 25), np.array([0.2, 0.45, 1.0])
_RULES = [np.polynomial.hermite_e.hermegauss(size) for size in _SIZES]
_STARTS = np.cumsum([0, *_SIZES])
_NODES = np.concatenate([nodes for nodes, _ in _RULES])
_WEIGHTS = np.concatenate([weights / weights.sum() for _, weights in _RULES])
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
_SMOOTH_RULE = 2

_MAX_STEP, _MAX_STEPS = 2.0, 50
_MIN_VARIANCE = 1e-10
_MIN_CURVATURE, _MAX_PRECISION = 1e-4, 1e9


class Density(NamedTuple):
    """The part of a response's log density that depends on η, for a weight of one."""

    value: float
    slope: float
    curvature: float  # minus the second derivative: negative where the density is not log-concave
    information: float  # a stand-in for the curvature that is never negative: its mean, where that is cheap


class Site(NamedTuple):
    """The Gaussian observation of η that moves a belief to the same mean and variance as the real response does.

    As a function of η, the log-likelihood is about constant − precision · (response − η)² / 2. A response that would
    widen the belief moves only its mean.
    """

    precision: float
    response: float
    constant: float


class Step(NamedTuple):
    """A Kalman filter's step. If c is its state's covariance with η, the mean gains c·gain, and loses cc'·shrink."""

    log_probability: float
    gain: float
    shrink: float


class Tilted(NamedTuple):
    """Moments under the tilted distribution. ℓ is the weighted log density."""

    log_mass: float  # ln E[exp ℓ] under the belief
    mean: float  # of η
    variance: float
    value: float  # the mean of ℓ
    slope: float  # the mean of ℓ'
    precision: float  # what the response adds to that of the belief


LogDensity = Callable[[float, float, Floats], Density]
"""(y, η, own)"""
LogNormaliser = Callable[[float, float, Floats], float]
"""(y, weight, own): the rest of the log-likelihood, which does not depend on η."""
Weigh = Callable[[float, float, Tilted, Floats, Floats], None]
"""(y, weight, tilted, own, evidence): write what the event says of the family's own parameters."""
Match = Callable[[float, float, float, float, Floats, Floats], Site]
"""(y, weight, mean, variance, own, evidence): the site, and as `Weigh` does, the evidence."""


@jit_inline
def _rule_for(deviation: float) -> int:
    rule = 0
    while rule < len(_DEVIATIONS) and deviation > _DEVIATIONS[rule]:
        rule += 1
    return rule


def averager(function: Callable[[float], float]) -> Callable[[float, float, Floats], float]:
    """The part that takes a function's mean over a Gaussian η, from (mean, variance, own)."""

    @jit
    def average(mean: float, variance: float, own: Floats) -> float:
        deviation, total = math.sqrt(min(variance, MAX_VARIANCE)), 0.0
        rule = _rule_for(deviation)
        for index in range(_STARTS[rule], _STARTS[rule + 1]):
            total += _WEIGHTS[index] * function(mean + deviation * _NODES[index])
        return total

    return average


def tilter(density: LogDensity, *, smooth: bool = False) -> Callable[[float, float, float, float, Floats], Tilted]:
    """The part that integrates a density, from (y, weight, mean, variance, own).

    A smooth one keeps to one rule and finds the mode exactly, so that its results can be differenced.
    """
    near = 1e-8 if smooth else 0.1

    @jit
    def tilt(y: float, weight: float, mean: float, variance: float, own: Floats) -> Tilted:
        mean, variance = clip_eta(mean), min(max(variance, _MIN_VARIANCE), MAX_VARIANCE)
        mode, longest, last = mean, _MAX_STEP, 0.0
        for _ in range(_MAX_STEPS):
            at = density(y, mode, own)
            precision = weight * max(at.curvature, 0.0) + 1.0 / variance
            step = (weight * at.slope - (mode - mean) / variance) / precision
            peak = weight * at.value - 0.5 * (mode - mean) ** 2 / variance
            if step * last < -longest * longest:  # a full step there and back again would never end
                longest *= 0.5
            last = min(max(step, -longest), longest)
            mode += last
            if abs(step) < 0.1 and step * step * precision < near:
                break

        deviation = 1.0 / math.sqrt(precision)
        rule = _SMOOTH_RULE if smooth else _rule_for(deviation)
        mass = first = second = value = slope = product = 0.0
        for index in range(_STARTS[rule], _STARTS[rule + 1]):
            node = _NODES[index]
            eta = mode + deviation * node
            at = density(y, eta, own)
            height = weight * at.value - 0.5 * (eta - mean) ** 2 / variance - peak
            share = math.exp(min(max(_LOG_WEIGHTS[index] + height, -600.0), 50.0))
            mass += share
            first += share * node
            second += share * node * node
            value += share * at.value
            slope += share * at.slope
            product += share * at.slope * node
        first, slope = first / mass, slope / mass
        spread = max(second / mass - first * first, 1e-3)
        # By Stein's lemma, the precision gained is minus the slope of the regression of ℓ' on η. Unlike a difference of
        # two precisions, that keeps its digits for a sharp belief and for a sharp likelihood.
        gained = weight * (first * slope - product / mass) / (deviation * spread)
        log_mass = peak + math.log(mass * deviation / math.sqrt(variance))
        return Tilted(
            log_mass, mode + deviation * first, spread / precision, weight * value / mass, weight * slope, gained
        )

    return tilt


@jit_inline
def residual_share(tilted: Tilted) -> float:
    """One less the event's leverage: the share of it that is not spent on finding η, and so tells of a dispersion."""
    return min(max(1.0 - tilted.precision * tilted.variance, 1e-3), 1.0)


@jit_inline
def site_of(log_mass: float, slope: float, precision: float, mean: float, variance: float) -> Site:
    """The site with this precision whose log mass under the belief, and its slope by the mean, are those given."""
    # A surprise far out in a tail has almost no curvature, and its working response would lie absurdly far away.
    precision = min(max(precision, _MIN_CURVATURE * abs(slope), 1e-12), _MAX_PRECISION)
    growth = 1.0 + precision * min(variance, MAX_VARIANCE)
    distance = slope * growth / precision
    return Site(precision, mean + distance, log_mass + 0.5 * (math.log(growth) + slope * distance))


@jit_inline
def curved_site(log_mass: float, slope: float, curvature: float, mean: float, variance: float) -> Site:
    """The site from the log mass under the belief, its slope by the mean, and minus its second derivative."""
    return site_of(
        log_mass, slope, curvature / max(1.0 - min(variance, MAX_VARIANCE) * curvature, 0.01), mean, variance
    )


@jit_inline
def _slope(tilted: Tilted, mean: float, variance: float) -> float:
    """Of the log mass. It is both E[ℓ'] and the shift of the mean over the variance.

    Their blend is exact when either the belief or the likelihood is sharp.
    """
    precision = max(tilted.precision, 0.0)
    return (tilted.slope + precision * (tilted.mean - clip_eta(mean))) / (1.0 + precision * min(variance, MAX_VARIANCE))


@jit_inline
def tilted_site(tilted: Tilted, log_normaliser: float, mean: float, variance: float) -> Site:
    """The site that matches the tilted moments."""
    return site_of(tilted.log_mass + log_normaliser, _slope(tilted, mean, variance), tilted.precision, mean, variance)


@jit_inline
def step_of(site: Site, mean: float, variance: float) -> Step:
    """The step that a site makes from a belief."""
    growth, distance = 1.0 + site.precision * min(variance, MAX_VARIANCE), site.response - mean
    gain = site.precision * distance / growth
    return Step(site.constant - 0.5 * (math.log(growth) + gain * distance), gain, site.precision / growth)


@jit_inline
def _no_evidence(y: float, weight: float, tilted: Tilted, own: Floats, evidence: Floats) -> None:
    pass


def matcher(density: LogDensity, log_normaliser: LogNormaliser, weigh: Weigh = _no_evidence) -> Match:
    """The part that finds a response's site by quadrature."""
    tilt = tilter(density)

    @jit
    def match(y: float, weight: float, mean: float, variance: float, own: Floats, evidence: Floats) -> Site:
        tilted = tilt(y, weight, mean, variance, own)
        weigh(y, weight, tilted, own, evidence)
        return tilted_site(tilted, log_normaliser(y, weight, own), mean, variance)

    return match


def stepper(density: LogDensity, log_normaliser: LogNormaliser) -> Callable[[float, float, float, float, Floats], Step]:
    """The part that takes a filter's step, from (y, weight, mean, variance, own)."""
    tilt = tilter(density, smooth=True)

    @jit
    def step(y: float, weight: float, mean: float, variance: float, own: Floats) -> Step:
        tilted = tilt(y, weight, mean, variance, own)
        precision, log_probability = max(tilted.precision, 0.0), tilted.log_mass + log_normaliser(y, weight, own)
        return Step(log_probability, _slope(tilted, mean, variance), precision / (1.0 + precision * variance))

    return step
