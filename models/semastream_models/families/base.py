"""What a family gives the estimators.

`mean` and `variance` always describe a Gaussian belief about the linear predictor η, offset included. `dispersion` is
σ² for a Gaussian response, 1/θ for a negative binomial, and zero for the other families.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

from semastream_models.numeric.jit import jit_inline
from semastream_models.spec.family import Family
from semastream_models.spec.model_spec import ModelSpec

Z95 = 1.959963984540054
MAX_ETA = 30.0
MAX_VARIANCE = 100.0


class Density(NamedTuple):
    """The part of a response's log density that depends on η, for a weight of one."""

    value: float
    slope: float
    curvature: float  # minus the second derivative


class Site(NamedTuple):
    """The Gaussian observation of η that moves a belief to the same mean and variance as the real response does.

    As a function of η, the log-likelihood is about constant − precision · (response − η)² / 2.
    """

    precision: float
    response: float
    constant: float
    # For a family that estimates its dispersion: the estimate is Σ dispersion_target / Σ dispersion_information.
    dispersion_information: float
    dispersion_target: float


@dataclass(frozen=True, kw_only=True)
class Likelihood(Family):
    """A family with its arithmetic. The functions are parts of kernels: a kernel closes over those that it needs."""

    title: str
    density: Callable[[float, float, float], Density]
    """(y, η, dispersion)"""
    log_normaliser: Callable[[float, float, float], float]
    """(y, weight, dispersion): the rest of the log-likelihood, which does not depend on η."""
    match: Callable[[float, float, float, float, float], Site]
    """(y, weight, mean, variance, dispersion)"""
    expected: Callable[[float, float], float]
    """(mean, variance): the mean of the response."""
    interval: Callable[[float, float, float, float], tuple[float, float]]
    """(weight, mean, variance, dispersion): the 95% interval of a prediction."""
    residual: Callable[[float, float, float, float, float], float]
    """(y, weight, mean, variance, dispersion): the distance from the prediction, in its standard deviations."""
    prior_variance: float = math.inf
    """Of the change in η that a typical value of a column brings. The prior steadies the first events."""
    max_shared_variance: float = math.inf
    """How much of the uncertainty in β a prediction is averaged over. Its interval allows for all of it."""
    link_variance: float | None = None
    """The variance of the response on the scale of η, if the link fixes it. The intraclass correlation needs it."""
    has_theta: bool = False


def likelihood_of(spec: ModelSpec) -> Likelihood:
    return cast(Likelihood, spec.family)


@jit_inline
def clip_eta(eta: float) -> float:
    return min(max(eta, -MAX_ETA), MAX_ETA)
