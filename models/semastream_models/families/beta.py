"""Shares strictly between 0 and 1, with the logit link. The variance is μ(1 − μ)/(1 + φ), and `own` is 1/φ.

The odds of a share are a ratio of two gamma variables, whose shapes are μφ and (1 − μ)φ.
"""

import math

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.domains import Shares
from semastream_models.families.links import LOGIT, clip_eta, expit, logistic_mean, logit
from semastream_models.families.parameters import Dispersion, Parameters
from semastream_models.families.quadrature import Density, Tilted, matcher, residual_share
from semastream_models.families.special import hypot, log_gamma, log_gamma_quantile
from semastream_models.numeric.jit import Floats, jit, jit_inline


@jit_inline
def _shapes(eta: float, own: Floats) -> tuple[float, float]:
    odds = math.exp(clip_eta(eta))
    second = 1.0 / (own[0] * (1.0 + odds))
    return odds * second, second


@jit_inline
def _density(y: float, eta: float, own: Floats) -> Density:
    (a, b), log_odds = _shapes(eta, own), math.log(y / (1.0 - y))
    at_a, at_b, by_eta = log_gamma(a), log_gamma(b), a * b * own[0]
    slope, information = by_eta * (log_odds - at_a.digamma + at_b.digamma), by_eta**2 * (at_a.trigamma + at_b.trigamma)
    value = a * log_odds - at_a.value - at_b.value - abs(eta - clip_eta(eta))
    return Density(value, slope, information - slope * (b - a) * own[0], information)


@jit_inline
def _log_normaliser(y: float, weight: float, own: Floats) -> float:
    precision = float(1.0 / own[0])
    return weight * (log_gamma(precision).value + (precision - 1.0) * math.log1p(-y) - math.log(y))


@jit
def _weigh(y: float, weight: float, tilted: Tilted, own: Floats, evidence: Floats) -> None:
    """The score and the information of ln φ, at a standard deviation to either side of the tilted mean."""
    precision, whole, log_y, log_rest = 1.0 / own[0], log_gamma(1.0 / own[0]), math.log(y), math.log1p(-y)
    score, information = precision * whole.digamma, -(precision**2) * whole.trigamma
    for side in (-1.0, 1.0):
        a, b = _shapes(tilted.mean + side * math.sqrt(tilted.variance), own)
        at_a, at_b = log_gamma(a), log_gamma(b)
        score += (a * (log_y - at_a.digamma) + b * (log_rest - at_b.digamma)) / 2
        information += (a * a * at_a.trigamma + b * b * at_b.trigamma) / 2
    evidence[0] = 2.0 * weight * information * residual_share(tilted)
    evidence[1] = (evidence[0] - 2.0 * weight * score) * own[0]


@jit_inline
def _mean(mean: float, variance: float, own: Floats) -> float:
    return logistic_mean(mean, variance)


@jit
def _log_odds(eta: float, side: float, own: Floats) -> tuple[float, float]:
    """Their median given η, and for a side of ±1 the distance from it to the 95% interval's end."""
    a, b = _shapes(eta, own)
    first, second = log_gamma_quantile(a, 0.0, 0.5), log_gamma_quantile(b, 0.0, 0.5)
    if side == 0.0:
        return eta + first - second, 0.0
    first_end = log_gamma_quantile(a, side * Z95, 0.5 + side * 0.475)
    second_end = log_gamma_quantile(b, -side * Z95, 0.5 - side * 0.475)
    return eta + first - second, hypot(first_end - first, second_end - second)


@jit
def _spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    """On the scale of log odds, the distances from median to quantile of η and of the two gammas add in squares.

    Those of the gammas depend on η, and are taken halfway to where η is likely to be when a response is at that end.
    """
    (a, b), median = _shapes(mean, own), _log_odds(mean, 0.0, own)[0]
    share = max(0.5 * math.sqrt(1.0 - 1.0 / (1.0 + variance * (1.0 + a * b * own[0]))), 1e-6)
    low, low_reach = _log_odds(mean - share * Z95 * math.sqrt(variance), -1.0, own)
    high, high_reach = _log_odds(mean + share * Z95 * math.sqrt(variance), 1.0, own)
    below, above = hypot((median - low) / share, low_reach), hypot((high - median) / share, high_reach)
    most, distance = predicted * (1.0 - predicted), logit(y) - median
    of_mean = most * most * variance / (1.0 + most * variance)
    total, residual = (
        of_mean + (most - of_mean) * own[0] / (1.0 + own[0]),
        distance / (below if distance < 0 else above),
    )
    return Spread(expit(median - below), expit(median + above), total, Z95 * residual)


BETA = Likelihood(
    kind="beta",
    name="beta",
    title="Beta",
    domain=Shares(),
    link=LOGIT,
    density=_density,
    log_normaliser=_log_normaliser,
    site=matcher(_density, _log_normaliser, _weigh),
    mean=_mean,
    spread=_spread,
    parameters=Parameters(Dispersion("precision", start=0.25, lowest=1e-7, highest=1e2, reciprocal=True)),
    prior_variance=2.5**2,
    relative_variance=lambda mu, own: own[0] / (1.0 + own[0]) / max(mu * (1.0 - mu), 1e-15),
)
