"""Which kind a response's values call for."""

import numpy as np

from semastream_models.numeric.jit import Floats
from semastream_models.spec.model_spec import ModelSpec

_ENOUGH = 30
_MAX_RATINGS = 11
"""A scale from 0 to 10."""
_SKEWED, _OFTEN = 1.5, 0.05
"""A skewness that a gamma has from a shape of 1.8 down, and a share of zeros."""


def better_kind(spec: ModelSpec, y: Floats) -> str | None:
    """A sentence that points to another kind, if a sample of the model's responses plainly calls for one.

    Too much dispersion and too many zeros for a Poisson show only in a fit, because effects cause both.
    """
    y = y[np.isfinite(y)]
    if len(y) < _ENOUGH or not spec.family.is_own_site or spec.design.program.response is None:
        return None
    values, name = np.unique(y), spec.design.formula.response
    if len(values) < 2 or values[0] < 0:
        return None
    whole, skewed = (values == np.rint(values)).all(), np.mean((y - y.mean()) ** 3) > _SKEWED * y.std() ** 3
    if values.tolist() == [0.0, 1.0]:
        found, kind = "is 0 or 1", "logistic"
    elif whole and values[0] == 0 and (skewed or np.mean(y == 0) > _OFTEN) and y.mean() < values[-1] / 3:
        found, kind = "looks like a count", "negative_binomial"
    elif whole and values[0] <= 1 and 2 < len(values) <= values[-1] + 1 <= _MAX_RATINGS:
        found, kind = f"looks like a rating from {values[0]:g} to {values[-1]:g}", "ordinal"
    elif values[0] > 0 and values[-1] < 1:
        found, kind = "lies between 0 and 1", "beta"
    elif values[0] == 0 and values[-1] > 1 and np.mean(y == 0) > _OFTEN:
        found, kind = "is an amount that is often zero", "tweedie"
    elif values[0] > 0 and skewed:
        found, kind = "is positive and has a long upper tail", "gamma"
    else:
        return None
    return f'{name} {found}, so kind = "{kind}" may suit it better than {spec.kind}.'
