"""The families' functions by number, so that one compiled kernel serves them all. It is slow to compile."""

from semastream_models.families import binomial, counts, gaussian, negative_binomial, poisson
from semastream_models.families.base import Site
from semastream_models.numeric.jit import jit, jit_inline

FAMILIES = (gaussian.GAUSSIAN, binomial.BINOMIAL, poisson.POISSON, negative_binomial.NEGATIVE_BINOMIAL)
GAUSSIAN, BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(len(FAMILIES))


@jit
def match(family: int, y: float, weight: float, mean: float, variance: float, dispersion: float) -> Site:
    """A Gaussian response needs none: it is its own site."""
    if family == BINOMIAL:
        return binomial.match(y, weight, mean, variance, dispersion)
    if family == POISSON:
        return poisson.match(y, weight, mean, variance, dispersion)
    return negative_binomial.match(y, weight, mean, variance, dispersion)


@jit
def expected(family: int, mean: float, variance: float) -> float:
    if family == GAUSSIAN:
        return gaussian.expected(mean, variance)
    return binomial.expected(mean, variance) if family == BINOMIAL else counts.expected(mean, variance)


@jit_inline
def interval(family: int, weight: float, mean: float, variance: float, dispersion: float) -> tuple[float, float]:
    if family == GAUSSIAN:
        return gaussian.interval(weight, mean, variance, dispersion)
    if family == BINOMIAL:
        return binomial.interval(weight, mean, variance, dispersion)
    return counts.interval(weight, mean, variance, dispersion)


@jit_inline
def residual(family: int, y: float, weight: float, mean: float, variance: float, dispersion: float) -> float:
    if family == GAUSSIAN:
        return gaussian.residual(y, weight, mean, variance, dispersion)
    if family == BINOMIAL:
        return binomial.residual(y, weight, mean, variance, dispersion)
    return counts.residual(y, weight, mean, variance, dispersion)
