"""The parameters of a mixed model, and their units."""

from typing import NamedTuple

import numpy as np

from semastream_models.estimators.mixed.blocks import block_slices
from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse
from semastream_models.spec.model_spec import ModelSpec

_CLOSE = 0.01
"""In standard errors."""


class Fit(NamedTuple):
    """Parameters about the origin. Variances are over σ², which is one for a family that has none."""

    beta: Floats
    gamma: Floats
    """Φ / σ² of all the grouping factors, block diagonal, with the individual's first."""
    sigma2: float
    covariance: Floats
    """Of β. Zero for the columns that are left out."""
    own: Floats = np.zeros(0)
    """The family's own parameters. A Gaussian response has none but σ²."""
    drift: Floats = np.zeros(0)
    """For a model with drift: its variance, and its time scale as a summary gives it."""

    @property
    def used(self) -> Flags:
        return self.covariance.diagonal() > 0.0

    def is_close(self, other: "Fit") -> bool:
        """Whether β, its standard errors, and so the variances, differ by less than any reader would notice."""
        variances = self.covariance.diagonal()
        same_beta = (self.beta - other.beta) ** 2 <= _CLOSE**2 * self.sigma2 * variances
        same_errors = np.abs(variances - other.covariance.diagonal()) <= 2 * _CLOSE * variances
        same_own = np.abs(self.own - other.own) <= _CLOSE * np.abs(self.own)
        return bool((same_beta & same_errors).all() and same_own.all())


class Optimum(NamedTuple):
    """What a refit finds."""

    fit: Fit
    loglik: float
    converged: bool
    approximated: int = 0
    """How many events counted only by their sites."""


class Units:
    """Between the user's units and the kernels', which measure every variable and the response from the origin."""

    def __init__(self, spec: ModelSpec, origin: Floats) -> None:
        self._design = design = spec.design
        centring = design.centring(origin)
        ones = design.fixed.ones if spec.family.is_own_site else None
        self.origin = centring.origin
        self.y_origin = 0.0 if ones is None else float(origin[-1])
        self.factors = block_slices(tuple(len(factor.columns) for factor in design.factors))
        """Where each grouping factor's effects stand among those of all."""
        self.fixed, self.random = centring.fixed, self._shift_effects(self.origin)
        """The matrices that take β, and the effects of all factors, to the user's units."""
        self._beta_offset = np.zeros(len(design.fixed)) if ones is None else self.y_origin * ones

    def beta(self, fit: Fit) -> Floats:
        return np.asarray(self.fixed @ fit.beta + self._beta_offset)

    def covariance(self, fit: Fit) -> Floats:
        return np.asarray(fit.sigma2 * self.fixed @ fit.covariance @ self.fixed.T)

    def phi(self, fit: Fit) -> Floats:
        return np.asarray(fit.sigma2 * self.random @ fit.gamma @ self.random.T)

    def about_origin(self, beta: Floats, phi: Floats, sigma2: float) -> Fit:
        """A fit from values in the user's units, with no uncertainty in β."""
        back = self._shift_effects(-self.origin)
        beta = self._design.fixed.shifted(-self.origin) @ (beta - self._beta_offset)
        return Fit(beta, back @ phi @ back.T / sigma2, sigma2, np.zeros((len(beta), len(beta))))

    def _shift_effects(self, origin: Floats) -> Floats:
        shift = np.eye(self.factors[-1].stop if self.factors else 0)
        for factor, own in zip(self._design.factors, self.factors, strict=True):
            shift[own, own] = self._design.shifted(factor, origin)
        return shift


def least_squares(h: Floats, used: Flags, ridge: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """β and (X'V⁻¹X)⁻¹ over the columns that are used, from cross-products that start with X and end with y."""
    fixed = len(used)
    covariance = inverse((h[:fixed, :fixed] + ridge * np.eye(fixed)) * np.outer(used, used))
    return covariance @ h[:fixed, -1], covariance


def residual_weights(beta: Floats, width: int) -> Floats:
    """The weights that turn a row of so many columns, which start with X and end with y, into y − Xβ."""
    weights = np.zeros(width)
    weights[: len(beta)], weights[-1] = -beta, 1.0
    return weights
