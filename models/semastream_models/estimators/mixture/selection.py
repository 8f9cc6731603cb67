"""Which candidate serves the predictions, and under which class labels.

The choice is a vote in a shard's sums, and the latest vote of any shard stands. So it reaches other workers, and
outlives a restart, as the sums do.
"""

import math
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats, Ints

MARGIN = 6.0
"""How much lower a challenger's sBIC must be. Six is the usual threshold for strong evidence."""


class Standing(NamedTuple):
    """Every candidate's fit over the smooth window: (15), (16) and (17)."""

    loglik: Floats
    max_loglik: Floats
    saic: Floats
    sbic: Floats


def standing(averages: Floats, parameters: Ints, events: float) -> Standing:
    """From each candidate's two mean log-likelihoods, over a window of so many events."""
    loglik, max_loglik = averages.T
    deviance = -2.0 * events * loglik
    return Standing(loglik, max_loglik, 2.0 * parameters + deviance, parameters * math.log(max(events, 1.0)) + deviance)


def challenger(sbic: Floats, incumbent: int) -> int | None:
    """The candidate that should take over, if one is clearly better."""
    best = int(sbic.argmin())
    return best if sbic[best] < sbic[incumbent] - MARGIN else None


def inherit_labels(old: Floats, old_labels: Ints, new: Floats) -> Ints:
    """Give each new class the label of the old class that it most resembles, closest pairs first.

    The classes are rows of coefficients on a common scale. Labels run from zero without gaps.
    """
    distances = np.full((len(new), len(new)), np.finfo(np.float64).max)
    for coefficients, label in zip(old, old_labels, strict=True):
        if label < len(new):
            distances[:, label] = np.square(new - coefficients).sum(axis=1)
    labels = np.zeros(len(new), dtype=np.int64)
    for _ in new:
        at, label = divmod(int(distances.argmin()), len(new))
        labels[at] = label
        distances[at, :] = distances[:, label] = np.inf
    return labels
