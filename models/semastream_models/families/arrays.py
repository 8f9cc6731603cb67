"""A family's log density over arrays, for the refits."""

from collections.abc import Callable
from functools import cache

import numpy as np

from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, batch_kernel


@cache
def _evaluator(likelihood: Likelihood) -> Callable[[Floats, Floats, Floats, float, Floats], None]:
    density = likelihood.density

    @batch_kernel
    def run(y: Floats, weight: Floats, eta: Floats, dispersion: float, out: Floats) -> None:
        for row in range(eta.shape[0]):
            for node in range(eta.shape[1]):
                at = density(y[row], eta[row, node], dispersion)
                out[0, row, node] = weight[row] * at.value
                out[1, row, node] = weight[row] * at.slope
                out[2, row, node] = weight[row] * at.curvature

    return run


@cache
def _normaliser(likelihood: Likelihood) -> Callable[[Floats, Floats, float], float]:
    of_one = likelihood.log_normaliser

    @batch_kernel
    def run(y: Floats, weight: Floats, dispersion: float) -> float:
        total = 0.0
        for row in range(len(y)):
            total += of_one(y[row], weight[row], dispersion)
        return total

    return run


def evaluate(likelihood: Likelihood, y: Floats, weight: Floats, eta: Floats, dispersion: float) -> Floats:
    """The weighted value, slope and curvature, stacked. `eta` has a row for each y, and any number of columns."""
    out = np.empty((3, *eta.shape))
    y, weight, eta = map(np.ascontiguousarray, (y, weight, eta))
    _evaluator(likelihood)(y, weight, eta, float(dispersion), out)
    return out


def log_normaliser(likelihood: Likelihood, y: Floats, weight: Floats, dispersion: float) -> float:
    """What the values of `evaluate` lack to add up to the log-likelihood."""
    return _normaliser(likelihood)(np.ascontiguousarray(y), np.ascontiguousarray(weight), float(dispersion))
