"""What the rest of the code needs to know of a response's distribution. The families themselves are in families/."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats
from semastream_models.spec.columns import Column
from semastream_models.spec.reading import Reader
from semastream_models.spec.values import ValueReason

_ROUNDING = 1e-7
"""How far from a whole number a computed count may be."""


class Domain:
    """The values that a response may have, and how they are read. This one takes any number."""

    trials = False
    """Whether a response is yes or no, or a share of trials whose number is its weight."""
    whole = False
    """Whether it is a count."""
    ordered = False
    """Whether it is one of several ordered levels, which must be known before an event is read."""
    skewed = False
    """Whether it is never negative and has a long upper tail, so that a large residual alone does not make it wild."""
    least_wild = -1.0
    """A response within this distance of the usual one is never wild."""
    bounds = (-math.inf, math.inf)
    """Of the response's mean."""
    examples = (0.0, 1.0)
    """Two values that it may have."""

    @property
    def has_levels(self) -> bool:
        """Whether a response that is a field may be a word, and is read by `read`."""
        return self.trials or self.ordered

    def check_levels(self, kind: str, response: str, levels: tuple[str, ...]) -> None:
        """Refuse levels that are declared for the response, unless they suit it."""
        better = "logistic" if len(levels) == 2 else "ordinal"
        raise ModelError(
            f'levels are given for the response {response!r}, which {kind} takes as a number: use kind = "{better}"'
        )

    def read(self, reader: Reader, field: str, column: Column, levels: tuple[str, ...], *, weighted: bool) -> Floats:
        """The responses in a field, for a domain that has levels."""
        raise NotImplementedError

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        """Responses that were read as numbers. The reader is told of those outside the domain."""
        return y

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """P(Y ≤ y) and P(Y ≥ y), under the usual distribution on this domain that has this mean and variance."""
        from scipy.special import ndtr  # slow to import, and few models ask for tails

        z = (y - mean) / np.sqrt(variance.clip(min=1e-300))
        return ndtr(z), ndtr(-z)


@dataclass(frozen=True, kw_only=True, eq=False)
class Family:
    name: str
    domain: Domain
    loss: Callable[[Floats, Floats], Floats]
    """The error of each prediction, from the observed and the predicted values."""
    loss_name: str
    """What the mean of those errors is called."""
    interval_covers_response: bool
    """Whether a prediction's interval is for the response itself. Otherwise it is for the response's mean."""
    is_own_site: bool = False
    """Whether a response is η plus Gaussian noise of variance σ², so that the linear machinery takes it as it is."""
    levels: tuple[str, ...] = ()
    """The levels whose probabilities a prediction lists, in the last columns of its row."""

    def tail(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Floats:
        """The two-sided probability of a response so far from a prediction with this mean and variance."""
        return (2.0 * np.minimum(*self.domain.tails(y, weight, mean, variance))).clip(0.0, 1.0)


def whole_numbers(reader: Reader, label: str, values: Floats, advice: str = "") -> Floats:
    """Counts, rounded. The reader is told of the values that are none."""
    counts = np.rint(values)
    if not (whole := (np.abs(values - counts) <= _ROUNDING) & (counts >= 0)).all():
        reader.reject(label, values, ~whole, ValueReason.NOT_A_COUNT, f"a count: a whole number, 0 or more{advice}")
    return counts
