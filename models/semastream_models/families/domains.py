"""The values that the families' responses may have. A value that is refused is pointed to a kind that takes it."""

import math
from typing import Any

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.numeric.jit import Floats
from semastream_models.spec.columns import Column
from semastream_models.spec.design import TINY
from semastream_models.spec.family import Domain, whole_numbers
from semastream_models.spec.reading import Reader
from semastream_models.spec.values import ValueReason

Tails = tuple[Floats, Floats]

_OUTSIDE = ValueReason.OUT_OF_DOMAIN
_FOR_NEGATIVE = 'kind = "sema" takes negative numbers'


class Trials(Domain):
    """Yes or no, or the share of successes in a number of trials."""

    trials, least_wild, bounds = True, math.inf, (0.0, 1.0)

    def check_levels(self, kind: str, response: str, levels: tuple[str, ...]) -> None:
        if len(levels) != 2:
            raise ModelError(f'the response {response!r} needs two levels, the event last: kind = "ordinal" takes more')

    def read(self, reader: Reader, field: str, column: Column, levels: tuple[str, ...], *, weighted: bool) -> Floats:
        return reader.outcomes(field, column, levels, proportions=weighted)

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        if weighted:
            reader.reject(label, y, (y < 0) | (y > 1), ValueReason.NOT_BINARY, "between 0 and 1")
        else:
            wanted = '0 or 1: for a proportion, give the number of trials as `weights`, or use kind = "beta"'
            reader.reject(label, y, y != (y > 0), ValueReason.NOT_BINARY, wanted)
        return y

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Tails:
        """A binomial's, with as many trials as give this variance."""
        trials = mean * (1.0 - mean) / variance.clip(min=1e-300)
        ones, zeros, beta = trials * y, trials * (1.0 - y), _special().betainc
        below, above = beta(zeros, ones + 1.0, 1.0 - mean), beta(ones, zeros + 1.0, mean)
        return np.where(y == 1.0, 1.0, below), np.where(y == 0.0, 1.0, above)


class Counts(Domain):
    whole = skewed = True
    least_wild, bounds = 20.0, (0.0, math.inf)

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        if (y < 0).any():
            whole_numbers(reader, label, np.minimum(y, 0.0), f"; {_FOR_NEGATIVE}")
        return whole_numbers(reader, label, y, '; kind = "tweedie" takes amounts')

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Tails:
        """A negative binomial's."""
        excess, beta = (variance / mean - 1.0).clip(min=1e-6), _special().betainc
        size, share = mean / excess, excess / (1.0 + excess)
        return beta(size, y + 1.0, 1.0 - share), np.where(y == 0.0, 1.0, beta(y, size, share))


class Amounts(Domain):
    """Zero or more."""

    skewed, bounds = True, (0.0, math.inf)

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        reader.reject(label, y, y < 0, _OUTSIDE, f"0 or more: {_FOR_NEGATIVE}")
        return np.where(y < TINY, 0.0, y)

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Tails:
        """A gamma's, with at least the zeros of a Poisson number of exponential amounts."""
        below, above = _gamma_tails(y, mean, variance)
        return np.maximum(below, np.exp(-2.0 * mean * mean / variance.clip(min=1e-300))), above


class PositiveAmounts(Domain):
    skewed, bounds, examples = True, (0.0, math.inf), (1.0, 2.0)

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        reader.reject(label, y, y < 0, _OUTSIDE, f"above 0: {_FOR_NEGATIVE}")
        reader.reject(label, y, y < TINY, _OUTSIDE, 'above 0: kind = "tweedie" takes amounts that can be zero')
        return y

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Tails:
        return _gamma_tails(y, mean, variance)


class Shares(Domain):
    """Strictly between zero and one."""

    bounds, examples = (0.0, 1.0), (0.25, 0.75)

    def checked(self, reader: Reader, label: str, y: Floats, *, weighted: bool) -> Floats:
        wanted = "strictly between 0 and 1"
        reader.reject(label, y, y < 0, _OUTSIDE, f"{wanted}: {_FOR_NEGATIVE}")
        reader.reject(label, y, y > 1, _OUTSIDE, f'{wanted}: divide a percentage by 100, or use kind = "gamma"')
        advice = 'kind = "logistic" takes shares that can be 0 or 1, with the number of trials as `weights`'
        reader.reject(label, y, (y < TINY) | (y == 1), _OUTSIDE, f"{wanted}: {advice}")
        return y

    def tails(self, y: Floats, weight: Floats, mean: Floats, variance: Floats) -> Tails:
        """A beta's."""
        precision, beta = (mean * (1.0 - mean) / variance.clip(min=1e-300) - 1.0).clip(min=1e-3), _special().betainc
        a, b = mean * precision, (1.0 - mean) * precision
        return beta(a, b, y), beta(b, a, 1.0 - y)


def _gamma_tails(y: Floats, mean: Floats, variance: Floats) -> Tails:
    rate = mean / variance.clip(min=1e-300)
    return _special().gammainc(mean * rate, y * rate), _special().gammaincc(mean * rate, y * rate)


def _special() -> Any:
    from scipy import special  # slow to import, and few models ask for tails

    return special
