"""A continuous response. Its `own` is σ², variances and precisions are in units of it, and a weight divides it."""

import math

from semastream_models.families.base import Z95, Likelihood, Spread
from semastream_models.families.links import IDENTITY
from semastream_models.families.quadrature import Density, Site
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.spec.family import Domain


@jit_inline
def _density(y: float, eta: float, own: Floats) -> Density:
    return Density(-0.5 * (y - eta) ** 2 / own[0], (y - eta) / own[0], 1.0 / own[0], 1.0 / own[0])


@jit_inline
def _log_normaliser(y: float, weight: float, own: Floats) -> float:
    return 0.5 * math.log(weight / (2.0 * math.pi * own[0]))


@jit_inline
def _site(y: float, weight: float, mean: float, variance: float, own: Floats, evidence: Floats) -> Site:
    return Site(weight, y, 0.0)


@jit_inline
def _mean(mean: float, variance: float, own: Floats) -> float:
    return mean


@jit_inline
def _spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    total = own[0] * (variance + (1.0 / weight if weight > 0.0 else 1.0))
    deviation = math.sqrt(total)
    return Spread(mean - Z95 * deviation, mean + Z95 * deviation, total, (y - mean) / max(deviation, 1e-100))


GAUSSIAN = Likelihood(
    kind="sema",
    name="gaussian",
    title="Linear",
    domain=Domain(),
    link=IDENTITY,
    density=_density,
    log_normaliser=_log_normaliser,
    site=_site,
    mean=_mean,
    spread=_spread,
    is_own_site=True,
    prior_variance=math.inf,
    link_variance=1.0,
)
