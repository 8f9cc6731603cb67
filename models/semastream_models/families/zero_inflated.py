"""Counts of which a fixed share is zero, whatever η is. That share comes last in `own`."""

import math
from dataclasses import replace

from semastream_models.families.base import Likelihood, Spread
from semastream_models.families.parameters import Parameter, Parameters
from semastream_models.families.quadrature import Density, Site, curved_site, step_of
from semastream_models.numeric.jit import Floats, jit, jit_inline


class _Share(Parameter):
    """Its evidence is multiplied by π(1 − π), so that the information counts events."""

    def estimate(self, information: float, target: float, now: float) -> float:
        """Under a prior of so many extra zeros, which keeps π off zero: no event would have any evidence there."""
        information += now
        return (target + math.sqrt(target * target + 4.0 * information * self.prior * now)) / (2.0 * information)

    def gain(self, information: float, target: float, value: float, now: float) -> float:
        return super().gain(information, target, value, now) / (now * (1.0 - now))


_SHARE = _Share("zero_share", start=0.1, lowest=1e-6, highest=0.999, prior=0.1)


def zero_inflated(counts: Likelihood) -> Likelihood:
    """A family of counts with extra zeros. Its density at zero must need no normaliser."""
    density_of, normaliser_of, site_of = counts.density, counts.log_normaliser, counts.site
    mean_of, spread_of, at = counts.mean, counts.spread, counts.parameters.freedom

    @jit_inline
    def density(y: float, eta: float, own: Floats) -> Density:
        count = density_of(y, eta, own)
        if y > 0.0:
            return count
        chance = (1.0 - own[at]) * math.exp(count.value)
        real = chance / (own[at] + chance)
        slope = real * count.slope
        curvature = real * count.curvature - (1.0 - real) * slope * count.slope
        return Density(math.log(own[at] + chance), slope, curvature, real * count.information)

    @jit_inline
    def log_normaliser(y: float, weight: float, own: Floats) -> float:
        return normaliser_of(y, weight, own) + weight * math.log1p(-own[at]) if y > 0.0 else 0.0

    @jit
    def site(y: float, weight: float, mean: float, variance: float, own: Floats, evidence: Floats) -> Site:
        """After a zero, the belief is a mixture: as it was if the zero is an extra one, and as the count moves it."""
        share, extra = own[at], 0.0
        if y > 0.0:
            count = site_of(y, weight, mean, variance, own, evidence)
            found = Site(count.precision, count.response, count.constant + weight * math.log1p(-share))
        else:
            step = step_of(site_of(y, 1.0, mean, variance, own, evidence), mean, variance)
            chance = share + (1.0 - share) * math.exp(step.log_probability)
            extra, real = share / chance, 1.0 - share / chance
            one = curved_site(
                math.log(chance), real * step.gain, real * (step.shrink - extra * step.gain**2), mean, variance
            )
            found = Site(weight * one.precision, one.response, weight * one.constant)
            for position in range(2 * at):
                evidence[position] *= weight * real
        zero = math.exp(density_of(0.0, mean, own).value)
        evidence[2 * at] = weight * share * (1.0 - zero) / (share + (1.0 - share) * zero)
        evidence[2 * at + 1] = evidence[2 * at] * share + weight * (extra - share)
        return found

    @jit_inline
    def mean_with_zeros(mean: float, variance: float, own: Floats) -> float:
        return float(1.0 - own[at]) * mean_of(mean, variance, own)

    @jit_inline
    def spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
        share, rate = own[at], predicted / (1.0 - own[at])
        count = spread_of(y, weight, rate, mean, variance, own)
        total = (1.0 - share) * (count.variance + share * rate * rate)
        return Spread(count.lower if share < 0.01 else 0.0, count.upper, total, 0.0 if y == 0.0 else count.residual)

    def relative_variance(mu: float, own: Floats) -> float:
        assert counts.relative_variance is not None
        return float((counts.relative_variance(mu / (1.0 - own[at]), own) + own[at]) / (1.0 - own[at]))

    return replace(
        counts,
        title=f"Zero-inflated {counts.title.replace('Negative', 'negative')}",
        density=density,
        log_normaliser=log_normaliser,
        site=site,
        mean=mean_with_zeros,
        spread=spread,
        parameters=Parameters(*counts.parameters.each, _SHARE),
        zero_inflated=True,
        relative_variance=relative_variance,
    )
