"""What the models of yes-or-no outcomes share: the link, and a prior on coefficients that needs no units."""

import math

import numpy as np

from semastream_models.numeric.jit import Floats, jit_inline

Z95 = 1.959963984540054
MAX_LOGIT = 30.0

PRIOR_LIFE = 200.0
"""The number of events in which a column's prior loses half its weight."""
# Under separation the likelihood has no peak. A refit keeps this trace of the prior, to have one.
_REFIT_VARIANCE = 1e5


@jit_inline
def expit(logit: float) -> float:
    """The probability, kept strictly between 0 and 1."""
    return 1.0 / (1.0 + math.exp(-min(max(logit, -MAX_LOGIT), MAX_LOGIT)))


@jit_inline
def add_powers(powers: Floats, weight: float, columns: Floats) -> None:
    """Add a row's squares to the first half of `powers`, and its fourth powers to the second."""
    width = len(powers) // 2
    for at in range(width):
        square = columns[at] * columns[at]
        powers[at] += weight * square
        powers[width + at] += weight * square * square


def typical_squares(powers: Floats) -> Floats:
    """Σx⁴ / Σx²: the square of a column's typical value when it is not zero. It is 1 for a level, however rare."""
    squares, fourths = powers.reshape(2, -1)
    return np.divide(fourths, squares, out=np.zeros(len(squares)), where=squares > 0)


def prior_precision(powers: Floats, variance: float) -> Floats:
    """The precision of each coefficient's prior. It steadies the first events, and then gives way to the data.

    `variance` is that of the change in log odds which a typical value of a column brings.
    """
    typical = typical_squares(powers)
    events = np.divide(powers[: len(typical)], typical, out=np.zeros(len(typical)), where=typical > 0)
    return typical / variance / (1.0 + events / PRIOR_LIFE)


def refit_precision(powers: Floats) -> Floats:
    return typical_squares(powers) / _REFIT_VARIANCE
