"""The cautions that every kernel takes with a fit from few events, or far from the optimum."""

import numpy as np

from semastream_models.estimators.mixed.fit import Fit
from semastream_models.estimators.priors import typical_squares
from semastream_models.families.base import Z95
from semastream_models.numeric.jit import Flags, Floats

MAX_RATIO = 1e8
"""Of the effects' variance to σ². Past it, W'V⁻¹W is too small a remainder of W'W to compute."""
# A parameter update moves a coefficient by so many of its standard errors, plus so much of η, at most.
_MAX_ERRORS, _MAX_ETA_STEP = 3.0, 1.0


def first_columns(used: Flags, events: float) -> Flags:
    """As many of the columns in use as leave half of the events to estimate σ²."""
    return used & (used.cumsum() <= max(events / 2, 1))


def limit_step(now: Fit, beta: Floats, unseen: Floats, powers: Floats) -> Floats:
    """Far from the optimum the sites have next to no curvature, and Newton's step to `beta` needs a limit."""
    typical = np.sqrt(typical_squares(powers))
    errors = np.sqrt(now.covariance.diagonal().clip(min=0.0) + unseen)
    excess = np.abs(beta - now.beta) * typical / (_MAX_ETA_STEP + _MAX_ERRORS * errors * typical)
    return np.asarray(now.beta + (beta - now.beta) / excess.max(initial=1.0))


def earned_ratio(freedom: float) -> float:
    """The most that z'Γz may be. With no degrees of freedom left for σ², the likelihood grows for ever with Γ."""
    return min(20.0 * (1.0 + max(freedom, 0.0)) ** 3, MAX_RATIO)


def student(freedom: float) -> float:
    """About the 97.5% quantile of Student's t."""
    return Z95 + 2.4 / freedom + 3.0 / freedom**2


def unseen_variance(mean_square: float, sigma2: float) -> float:
    """Over σ². The effect of a column that has only been zero could be as large as the spread of the response."""
    return min(max(mean_square / sigma2, 1.0), MAX_RATIO) if sigma2 > 0.0 else 1.0
