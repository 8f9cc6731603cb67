"""The estimates of a model with several factors, and the steps that the live estimates and the refits share."""

from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.crossed.layout import KernelLayout
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse

Blocks = dict[str, Floats]
"""Views of a record, the sums or the parameters, by name."""


class Fit(NamedTuple):
    """Parameters about the origin."""

    beta: Floats
    gammas: list[Floats]
    """For each factor."""
    dispersion: float
    """σ² for a Gaussian response, 1/θ for a negative binomial, and otherwise zero."""
    covariance: Floats
    """Of β, over σ². Zero for the columns that are left out."""


class Optimum(NamedTuple):
    fit: Fit
    deviance: float
    converged: bool


def least_squares(h: Floats, used: Flags, ridge: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """β and (X'V⁻¹X)⁻¹ over the columns that are used, from cross-products that start with X and end with y."""
    fixed = len(used)
    covariance = inverse((h[:fixed, :fixed] + ridge * np.eye(fixed)) * np.outer(used, used))
    return covariance @ h[:fixed, -1], covariance


def residual_weights(beta: Floats, width: int) -> Floats:
    """The weights that turn a row of W into y − Xβ."""
    weights = np.zeros(width)
    weights[: len(beta)], weights[-1] = -beta, 1.0
    return weights


def factor_slices(layout: KernelLayout) -> list[slice]:
    """Where each factor's columns stand among those of all factors."""
    return list(map(slice, layout.z_edges[:-1].tolist(), layout.z_edges[1:].tolist()))


def mean_squares(layout: KernelLayout, gram: Floats, one: int) -> list[Floats]:
    """For each factor, the mean of zz' over events. `one` is the constant's column in W."""
    squares = gram[np.ix_(layout.z, layout.z)] / max(gram[one, one], 1e-300)
    return [squares[own, own] for own in factor_slices(layout)]
