"""Amounts that are often zero, with the log link: the sum of a Poisson number of gamma amounts.

`own` is the dispersion φ and the power p, between 1 and 2. The variance is φμᵖ. The number of amounts has the mean
λ = μ²⁻ᵖ / (φ(2 − p)), and each has the shape α = (2 − p) / (p − 1).
"""

import math

import numpy as np

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.domains import Amounts
from semastream_models.families.links import LOG, clip_eta, normal_quantile
from semastream_models.families.parameters import Parameter, Parameters
from semastream_models.families.quadrature import Density, Site, Tilted, residual_share, tilted_site, tilter
from semastream_models.families.special import (
    MAX_SHARED_VARIANCE,
    hypot,
    log_gamma,
    log_gamma_quantile,
    mean_rate,
    rate,
    rate_inflation,
)
from semastream_models.numeric.jit import Floats, jit, jit_inline

# φ has the units of a power of the response, so it starts high: sites that claim too little do no harm.
_DISPERSION = Parameter("dispersion", start=10.0, lowest=1e-9, highest=1e12)
# The prior is worth a standard deviation of 0.2. Closer to 1, the likelihood is a comb with a tooth for each amount.
_POWER = Parameter("power", start=1.5, lowest=1.02, highest=1.99, prior=25.0)
# An update moves ln φ and p by so much at most.
_MAX_STEP = np.array([1.0, 0.1])
# Fisher's information has no closed form, so squared scores stand in for it. They overstate it where φ is far too low:
# beyond the first score they grow only linearly, and beyond the second, which real data hardly reach, not at all.
_LARGE_SCORE, _WILD_SCORE = 5.0, 50.0
# The series ends at terms that are smaller than the largest by this many nats.
_NEGLIGIBLE = 16.0


class _Parameters(Parameters):
    """Estimated together, since they trade off. The evidence is a packed information on (ln φ, p), and two targets."""

    def __init__(self) -> None:
        super().__init__(_DISPERSION, _POWER)
        self.evidence = self.totals = 5

    def estimate(self, totals: Floats, now: Floats) -> Floats:
        at = _coordinates(now)
        (on_phi, cross), (_, on_power) = _information(totals) + np.diag([1.0, _POWER.prior])
        for_phi, for_power = totals[3] + at[0], totals[4] + _POWER.prior * _POWER.start
        power = (for_power - cross * for_phi / on_phi) / max(on_power - cross * cross / on_phi, _POWER.prior)
        power = min(max(power, _POWER.lowest, at[1] - _MAX_STEP[1]), _POWER.highest, at[1] + _MAX_STEP[1])
        step = np.array([(for_phi - cross * power) / on_phi, power]) - at
        step /= np.abs(step / _MAX_STEP).max(initial=1.0)
        return self._bounded(np.array([now[0] * math.exp(step[0]), now[1] + step[1]]))

    def moved(self, own: Floats, step: Floats) -> Floats:
        factors = np.exp(step.clip(-50.0, 50.0))
        return self._bounded(
            np.array([own[0] * factors[0], 2.0 - 1.0 / (1.0 + factors[1] * (own[1] - 1) / (2 - own[1]))])
        )

    def gain(self, totals: Floats, own: Floats, now: Floats) -> float:
        to, at = _coordinates(own), _coordinates(now)
        return float((totals[3:] - _information(totals) @ (to + at) / 2) @ (to - at))


def _coordinates(own: Floats) -> Floats:
    return np.array([math.log(own[0]), own[1]])


def _information(totals: Floats) -> Floats:
    return np.array([[max(totals[0], 0.0), totals[1]], [totals[1], totals[2]]])


@jit_inline
def _terms(y: float, eta: float, own: Floats) -> tuple[float, float]:
    """yμ¹⁻ᵖ/φ and μ²⁻ᵖ/φ."""
    return y * rate((1.0 - own[1]) * eta) / own[0] if y else 0.0, rate((2.0 - own[1]) * eta) / own[0]


@jit_inline
def _density(y: float, eta: float, own: Floats) -> Density:
    (first, second), below, above = _terms(y, eta, own), own[1] - 1.0, 2.0 - own[1]
    return Density(-first / below - second / above, first - second, below * first + above * second, second)


@jit
def _series(y: float, own: Floats) -> tuple[float, float, float]:
    """The log normaliser, and its slopes by ln φ and by p: a sum over the number of amounts (Dunn and Smyth, 2005).

    The terms form a bell, so where that is wide, one in each standard deviation is enough.
    """
    if y == 0.0:
        return 0.0, 0.0, 0.0
    below, above, log_y, log_phi = own[1] - 1.0, 2.0 - own[1], math.log(y), math.log(own[0])
    shape, log_size = above / below, log_y - log_phi - math.log(below)
    per_amount, peak = shape * log_size - log_phi - math.log(above), math.exp(above * log_y - log_phi) / above
    centre, stride = max((peak + 0.5) // 1.0, 1.0), max(math.sqrt(peak * below) // 1.0, 1.0)
    top, mass, amounts, digammas = -math.inf, 0.0, 0.0, 0.0
    for direction in (-stride, stride):
        count = centre + max(direction, 0.0)
        while count >= 1.0 and abs(count - centre) < 100.0 * stride:
            at = log_gamma(count * shape)
            term = count * per_amount - log_gamma(count + 1.0).value - at.value
            if term > top:
                kept, top = math.exp(top - term), term
                mass, amounts, digammas = kept * mass, kept * amounts, kept * digammas
            share = math.exp(term - top)
            mass, amounts, digammas = mass + share, amounts + share * count, digammas + share * count * at.digamma
            count = count + direction if term > top - _NEGLIGIBLE else 0.0
    amounts, digammas = amounts / mass, digammas / mass
    by_power = (digammas - amounts * log_size) / below**2 + amounts * (1.0 / above - shape / below)
    return top + math.log(mass * stride) - log_y, -amounts / below, by_power


@jit_inline
def _log_normaliser(y: float, weight: float, own: Floats) -> float:
    return weight * _series(y, own)[0]


@jit_inline
def _weigh(y: float, weight: float, tilted: Tilted, by_phi: float, by_power: float, own: Floats, out: Floats) -> None:
    """Add to the normaliser's slopes those of the density, at a standard deviation to either side of the mean."""
    below, above = own[1] - 1.0, 2.0 - own[1]
    for side in (-1.0, 1.0):
        eta = tilted.mean + side * math.sqrt(tilted.variance)
        first, second = _terms(y, eta, own)
        by_phi += (first / below + second / above) / 2
        by_power += (first / below * (eta + 1.0 / below) + second / above * (eta - 1.0 / above)) / 2
    weight *= _WILD_SCORE / max(abs(by_phi), _WILD_SCORE)
    scale = weight * _LARGE_SCORE / max(abs(by_phi), _LARGE_SCORE) / residual_share(tilted)
    along = scale * (by_phi * math.log(own[0]) + by_power * own[1]) + weight
    out[0], out[1], out[2] = scale * by_phi * by_phi, scale * by_phi * by_power, scale * by_power * by_power
    out[3], out[4] = along * by_phi, along * by_power


_tilt = tilter(_density)


@jit
def _site(y: float, weight: float, mean: float, variance: float, own: Floats, evidence: Floats) -> Site:
    tilted, (log_normaliser, by_phi, by_power) = _tilt(y, weight, mean, variance, own), _series(y, own)
    _weigh(y, weight, tilted, by_phi, by_power, own, evidence)
    return tilted_site(tilted, weight * log_normaliser, mean, variance)


@jit_inline
def _lower(mean: float, deviation: float, own: Floats) -> float:
    """By Anscombe's power, under which a total is near normal. It is zero where that has no 2.5% quantile."""
    power, relative = 1.0 - own[1] / 3.0, own[0] * rate((own[1] - 2.0) * mean)
    median = 1.0 - power * (1.0 - power) * relative / 2.0
    root = median - Z95 * power * math.sqrt(relative * rate((2.0 - own[1]) * deviation**2))
    if not root > 0.0:
        return 0.0
    return rate(mean + math.log(median) / power - hypot(math.log(median / root) / power, Z95 * deviation))


@jit_inline
def _upper(probability: float, shape: float, deviation: float) -> float:
    """Of the log of a gamma variable with mean one, plus a normal one. Distances from the median add in squares."""
    z, median = normal_quantile(probability), log_gamma_quantile(shape, 0.0, 0.5)
    return median + math.copysign(hypot(log_gamma_quantile(shape, z, probability) - median, z * deviation), z)


@jit
def _spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    """A total above zero is about a gamma. An interval that starts at zero leaves all of its 5% above it."""
    above, deviation, mean = 2.0 - own[1], math.sqrt(variance), clip_eta(mean)
    amounts, apart = rate(above * mean) / (own[0] * above), rate(above * math.sqrt(3.0) * deviation)
    zero = (4.0 * math.exp(-amounts) + math.exp(-amounts * apart) + math.exp(-amounts / apart)) / 6.0
    some = -math.expm1(-amounts)
    shape = 1.0 / max(some * (1.0 + 1.0 / (amounts * above)) - 1.0, 1e-12)
    # Of a rise in η, this share makes a total above zero likelier, and the rest makes it larger.
    likelier = above * amounts * (1.0 - some) / some
    centre = mean - math.log(some) + likelier * (1.0 - likelier) * variance
    lower, upper = _lower(mean, deviation, own) if zero < 0.025 else 0.0, 0.0
    if zero < 0.95:
        beyond = (0.025 if lower else 0.05) / (1.0 - zero)
        upper = math.exp(clip_eta(centre + _upper(1.0 - beyond, shape, (1.0 - likelier) * deviation)))
    total = own[0] * predicted ** own[1] + predicted**2 * (rate_inflation(variance) - 1.0)
    # With one amount's worth of variance at least, so that a purchase where next to none was due is not wild.
    return Spread(lower, upper, total, (y - predicted) / math.sqrt(total + rate(2.0 * mean) / some**2 * zero))


TWEEDIE = Likelihood(
    kind="tweedie",
    name="tweedie",
    title="Tweedie",
    domain=Amounts(),
    link=LOG,
    density=_density,
    log_normaliser=_log_normaliser,
    site=_site,
    mean=mean_rate,
    spread=_spread,
    parameters=_Parameters(),
    max_shared_variance=MAX_SHARED_VARIANCE,
    relative_variance=lambda mu, own: own[0] * mu ** (own[1] - 2.0),
)
