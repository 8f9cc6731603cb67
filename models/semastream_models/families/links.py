"""The links between a response's mean μ and the linear predictor η."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats, jit, jit_inline

MAX_ETA = 30.0
MAX_VARIANCE = 100.0
"""Of η. A wider belief says no more than this one, and no rule here could integrate it."""
_RAREST = 1e-15
"""No probability comes closer than this to 0 or 1."""

# The trapezoid rule on a standard normal. A third of its nodes are enough for a narrow one.
_GRID = np.linspace(-5.0, 5.0, 31)
_WEIGHTS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()


class Link(NamedTuple):
    """The first three functions are parts of kernels."""

    name: str
    apply: Callable[[float], float]
    """η, from μ."""
    inverse: Callable[[float], float]
    """μ, from η."""
    slope: Callable[[float], float]
    """dμ/dη, from μ."""
    guess: Callable[[Floats, Floats], Floats]
    """A finite η near each response, from the responses and their weights."""


@jit_inline
def clip_eta(eta: float) -> float:
    return min(max(eta, -MAX_ETA), MAX_ETA)


@jit_inline
def clip_probability(probability: float) -> float:
    return min(max(probability, _RAREST), 1.0 - _RAREST)


@jit_inline
def _same(value: float) -> float:
    return value


@jit_inline
def _one(mu: float) -> float:
    return 1.0


@jit_inline
def _log(mu: float) -> float:
    return math.log(max(mu, 1e-300))


@jit_inline
def _exp(eta: float) -> float:
    return math.exp(clip_eta(eta))


@jit_inline
def logit(mu: float) -> float:
    mu = clip_probability(mu)
    return math.log(mu / (1.0 - mu))


@jit_inline
def expit(eta: float) -> float:
    return 1.0 / (1.0 + math.exp(-clip_eta(eta)))


@jit
def logistic_mean(mean: float, variance: float) -> float:
    """The mean of expit η over a Gaussian η, to five digits or so. Evenly spaced nodes need only two exponentials."""
    deviation = math.sqrt(min(variance, MAX_VARIANCE))
    stride, total = 3 if deviation < 1.5 else 1, 0.0
    against, ratio = math.exp(-deviation * _GRID[0] - clip_eta(mean)), math.exp(-deviation * stride / 3.0)
    for at in range(0, len(_GRID), stride):
        total += _WEIGHTS[at] / (1.0 + against)
        against *= ratio
    return clip_probability(stride * total)


@jit_inline
def _logit_slope(mu: float) -> float:
    return mu * (1.0 - mu)


@jit_inline
def normal_density(z: float) -> float:
    return math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)


@jit_inline
def normal_cdf(z: float) -> float:
    return clip_probability(0.5 * math.erfc(-z / math.sqrt(2.0)))


@jit
def normal_quantile(probability: float) -> float:
    """Hastings's approximation, which errs by 0.003 at most, and a step of Newton's method."""
    tail = clip_probability(min(probability, 1.0 - probability))
    root = math.sqrt(-2.0 * math.log(tail))
    z = (2.30753 + 0.27061 * root) / (1.0 + root * (0.99229 + 0.04481 * root)) - root
    z -= (normal_cdf(z) - tail) / normal_density(z)
    return z if probability < 0.5 else -z


@jit_inline
def _probit_slope(mu: float) -> float:
    return normal_density(normal_quantile(mu))


@jit_inline
def _cloglog(mu: float) -> float:
    return math.log(-math.log1p(-clip_probability(mu)))


@jit_inline
def _inverse_cloglog(eta: float) -> float:
    return clip_probability(-math.expm1(-_exp(eta)))


@jit_inline
def _cloglog_slope(mu: float) -> float:
    return (mu - 1.0) * math.log1p(-clip_probability(mu))


def _odds(y: Floats, trials: Floats) -> Floats:
    """With half a success and half a failure added, as R's glm starts."""
    return (trials * y + 0.5) / (trials * (1 - y) + 0.5)


IDENTITY = Link("identity", _same, _same, _one, lambda y, _: y)
LOG = Link("log", _log, _exp, _same, lambda y, _: np.log(y + 0.1 * min(float(y.max(initial=0.0)) or 1.0, 1.0)))
LOGIT = Link("logit", logit, expit, _logit_slope, lambda y, trials: np.log(_odds(y, trials)))
PROBIT = Link("probit", normal_quantile, normal_cdf, _probit_slope, lambda y, trials: np.log(_odds(y, trials)) / 1.7)
CLOGLOG = Link("cloglog", _cloglog, _inverse_cloglog, _cloglog_slope, lambda y, n: np.log(np.log1p(_odds(y, n))))
