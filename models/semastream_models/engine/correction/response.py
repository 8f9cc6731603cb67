"""What a correction does to a prediction of each family."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semastream_models.families.base import Likelihood
from semastream_models.numeric.jit import Floats, jit_inline
from semastream_models.state.arrays import LOWER, PREDICTED, UPPER, VARIANCE


class Response(NamedTuple):
    """Its functions are parts of kernels, and take a row of predictions."""

    slope: Callable[[Floats], float]
    """Of the prediction, by a shift."""
    shift: Callable[[Floats, float], None]
    stretch: Callable[[Floats, float], None]
    """Multiply the interval's width."""
    furthest: float
    """The largest shift. A link is curved, so a regression's straight line holds only so far."""


def response_of(family: Likelihood) -> Response:
    return _rated(family.parameters.start[-len(family.levels) :].copy()) if family.levels else _linked(family)


@jit_inline
def _unchanged(out: Floats, factor: float) -> None:
    pass


def _linked(family: Likelihood) -> Response:
    """A shift is on the link's scale."""
    link, mean_of, slope_of = family.link.apply, family.link.inverse, family.link.slope
    numeric, whole, trials = family.is_own_site, family.domain.whole, family.domain.trials
    lowest, highest = family.domain.bounds

    @jit_inline
    def slope(out: Floats) -> float:
        return slope_of(out[PREDICTED])

    @jit_inline
    def shift(out: Floats, by: float) -> None:
        before = slope(out)
        for column in range(PREDICTED, UPPER + 1):
            if numeric or out[column] > 0.0:
                out[column] = mean_of(link(out[column]) + by)
        ratio = slope(out) / before
        out[VARIANCE] *= ratio if whole or trials else ratio * ratio

    @jit_inline
    def stretch(out: Floats, factor: float) -> None:
        for column in range(LOWER, UPPER + 1):
            bound = out[column] + (1.0 - factor) * (out[PREDICTED] - out[column]) * (out[column] > 0.0)
            out[column] = min(max((bound + 0.5) // 1.0 if whole else bound, lowest), highest)
        out[VARIANCE] *= factor * factor

    furthest = math.inf if numeric else 4.0 if trials else 1.0
    return Response(slope, shift, stretch if family.interval_covers_response else _unchanged, furthest)


def _rated(scores: Floats) -> Response:
    """A rating's mean is no function of a link. A shift tilts its probabilities: it is on the log odds of each level
    against the one below."""
    step = float(np.diff(scores).mean())

    @jit_inline
    def slope(out: Floats) -> float:
        return float(out[VARIANCE] / step)

    @jit_inline
    def shift(out: Floats, by: float) -> None:
        shares, total = out[len(out) - len(scores) :], 0.0
        for level in range(len(scores)):
            shares[level] *= math.exp(by * (scores[level] - out[PREDICTED]) / step)
            total += shares[level]
        mean = below = variance = 0.0
        for level in range(len(scores)):
            shares[level] /= total
            mean += shares[level] * scores[level]
        for level in range(len(scores)):
            out[LOWER] = scores[level] if below <= 0.025 else out[LOWER]
            out[UPPER] = scores[level] if below < 0.975 else out[UPPER]
            below, variance = below + shares[level], variance + shares[level] * (scores[level] - mean) ** 2
        out[PREDICTED], out[VARIANCE] = mean, max(variance, 1e-15)

    return Response(slope, shift, _unchanged, 1.0)
