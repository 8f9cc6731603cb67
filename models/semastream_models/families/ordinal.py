"""Ratings: the cumulative logit model, in which P(Y ≤ k) is expit(τₖ − η).

A response is its level's score: the number that the level spells, or else its rank. `own` holds the thresholds τ, and
then the scores. The model keeps its intercept, because the effects absorb a shift of all thresholds alike, and only the
linear machinery allows for that. So the thresholds never move as a whole, and a summary takes the intercept off them.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from semastream_models.errors import ModelError
from semastream_models.families.base import Likelihood, Spread
from semastream_models.families.links import LOGIT, expit, logistic_mean
from semastream_models.families.parameters import Parameters
from semastream_models.families.quadrature import Density, Tilted, matcher
from semastream_models.numeric.jit import Floats, jit, jit_inline
from semastream_models.spec.columns import Column
from semastream_models.spec.design import Design
from semastream_models.spec.family import Domain
from semastream_models.spec.reading import Reader
from semastream_models.spec.transforms.base import Input
from semastream_models.spec.transforms.factors import scores

MAX_LEVELS = 50
_INTERCEPT = "(Intercept)"
# A level that has not occurred counts for so many events, and a threshold's start has this precision.
_PRIOR_COUNT, _PRIOR_PRECISION = 0.1, 0.02
_LEAST_GAP, _MAX_GAP, _MAX_STEP = 1e-9, 30.0, 1.0
# An event's evidence is its weight, then an information and a target for the threshold below it and the one above.
_PER_LEVEL = 5
_NODES = ((0.0, 2 / 3), (-math.sqrt(3.0), 1 / 6), (math.sqrt(3.0), 1 / 6))


def _scores(levels: tuple[str, ...]) -> Floats:
    spelled = np.array(scores(levels) or [0.0, 0.0])
    return spelled if (np.diff(spelled) > 0).all() else np.arange(1.0, len(levels) + 1)


class _Ratings(Domain):
    ordered, least_wild = True, math.inf

    def __init__(self, levels: tuple[str, ...]) -> None:
        self._scores = _scores(levels)
        self.bounds = self.examples = float(self._scores[0]), float(self._scores[-1])

    def check_levels(self, kind: str, response: str, levels: tuple[str, ...]) -> None:
        if not 2 <= len(levels) <= MAX_LEVELS:
            raise ModelError(f'{response!r} has {len(levels)} levels, not 2 to {MAX_LEVELS}: use kind = "sema"')

    def read(self, reader: Reader, field: str, column: Column, levels: tuple[str, ...], *, weighted: bool) -> Floats:
        codes = reader.input(Input(field, "level", levels), column, math.inf, optional=True)
        return np.interp(codes, np.arange(len(levels)), self._scores)


@jit_inline
def _tally(totals: Floats, share: float, evidence: Floats) -> None:
    """The evidence ends with its level."""
    first = _PER_LEVEL * int(evidence[_PER_LEVEL])
    for at in range(_PER_LEVEL):
        totals[first + at] += share * evidence[at]


class _Thresholds(Parameters):
    """A level's log probability is ln expit(τ above − η) + ln expit(η − τ below) + ln(1 − exp(−gap between them)).

    The sums hold a quadratic for each of the first two terms. The last needs only the level's count, and is kept exact.
    """

    tally = staticmethod(_tally)

    def __init__(self, levels: tuple[str, ...]) -> None:
        super().__init__()
        self._between = [f"{lower}|{upper}" for lower, upper in itertools.pairwise(levels)]
        self._size, shares = len(levels) - 1, np.arange(1, len(levels)) / len(levels)
        self.start = np.append(np.log(shares / (1 - shares)), _scores(levels))
        self.names, self.freedom = ("thresholds",), len(levels) - 2
        self.evidence, self.totals = _PER_LEVEL + 1, _PER_LEVEL * len(levels)

    def _unfold(self, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """The count of each gap's level, and each threshold's information and target."""
        by_level = totals.reshape(-1, _PER_LEVEL)
        information, target = (by_level[1:, 1:3] + by_level[:-1, 3:]).T
        return by_level[1:-1, 0].clip(min=0.0), information.clip(min=0.0), target

    def estimate(self, totals: Floats, now: Floats) -> Floats:
        """Newton's method, along the directions in which the best intercept stays where it is."""
        size, (counts, information, target) = self._size, self._unfold(totals)
        information, target = information + _PRIOR_PRECISION, target + _PRIOR_PRECISION * self.start[:size]
        tau, difference = now[:size].copy(), np.diff(np.eye(size), axis=0)
        for _ in range(30):
            gaps = difference @ tau
            push = (counts + _PRIOR_COUNT) / np.expm1(gaps)
            hessian = np.diag(information) + difference.T * (push / -np.expm1(-gaps)) @ difference
            step = np.linalg.solve(hessian, target - information * tau + push @ difference)
            step -= information @ step / information.sum()
            change = difference @ step / gaps
            tau += step / (-change / 0.9).max(initial=1.0)  # no gap closes
            if np.abs(change).max(initial=0.0) < 0.01:
                break
        step = tau - now[:size]
        return np.append(now[:size] + step / (np.abs(step) / _MAX_STEP).max(initial=1.0), now[size:])

    def moved(self, own: Floats, step: Floats) -> Floats:
        gaps = (np.diff(own[: self._size]) * np.exp(step.clip(-50.0, 50.0))).clip(_LEAST_GAP, _MAX_GAP)
        return self._in_place_of(own, np.append(0.0, gaps.cumsum()))

    def _in_place_of(self, now: Floats, thresholds: Floats) -> Floats:
        """Shifted to lie where those of `now` do, as far as events come near them, so that older sites stay true."""
        old = now[: self._size]
        shift = np.average(old - thresholds, weights=np.exp(np.abs(old).min() - np.abs(old)))
        return np.append(thresholds + shift, now[self._size :])

    def add_up(self, shares: Floats, evidence: Floats) -> Floats:
        totals = np.zeros((self._size + 1, _PER_LEVEL))
        np.add.at(totals, evidence[:, -1].astype(np.int64), shares[:, None] * evidence[:, :-1])
        return totals.ravel()

    def gain(self, totals: Floats, own: Floats, now: Floats) -> float:
        (counts, information, target), to, at = self._unfold(totals), own[: self._size], now[: self._size]
        gaps = counts @ np.log(np.expm1(-np.diff(to)) / np.expm1(-np.diff(at)))
        return float((target - information * (to + at) / 2) @ (to - at) + gaps)

    def present(self, summary: dict[str, Any], own: Floats) -> dict[str, Any]:
        thresholds = (own[: self._size] - summary["fixed"][_INTERCEPT]).tolist()
        shown = {key: _without_intercept(value) for key, value in summary.items()}
        if "vcov" in summary:
            shown["vcov"] = [row[1:] for row in summary["vcov"][1:]]
        return shown | {"thresholds": dict(zip(self._between, thresholds, strict=True))}

    def read(self, given: Mapping[str, Any], now: Floats) -> tuple[dict[str, float], Floats]:
        fixed, named = dict(given.get("fixed", {})), given.get("thresholds")
        if named is None:
            return fixed, now.copy()
        named = named if isinstance(named, Mapping) else {}
        thresholds = np.array([named.get(name, np.nan) for name in self._between], dtype=np.float64)
        if len(named) != self._size or not (np.diff(thresholds, prepend=-np.inf) > 0).all():
            raise ModelError(f"thresholds must be rising numbers under the names {', '.join(self._between)}")
        own = self._in_place_of(now, thresholds)
        return {_INTERCEPT: float(own[0] - thresholds[0])} | fixed, own


def _without_intercept(value: Any) -> Any:
    return {name: each for name, each in value.items() if name != _INTERCEPT} if isinstance(value, dict) else value


@jit_inline
def _level(y: float, own: Floats) -> int:
    level, last = 0, len(own) // 2
    while level < last and own[last + level] < y:
        level += 1
    return level


@jit_inline
def _density(y: float, eta: float, own: Floats) -> Density:
    level, value, slope, curvature, product = _level(y, own), 0.0, 0.0, 0.0, 1.0
    for at in range(max(level - 1, 0), min(level + 1, len(own) // 2)):
        side = 1.0 if at < level else -1.0
        distance = side * (eta - own[at])
        odds = math.exp(-abs(distance))
        rarer = odds / (1.0 + odds)
        value, product = value + min(distance, 0.0), product * (1.0 + odds)
        slope += side * (rarer if distance > 0.0 else 1.0 - rarer)
        curvature += rarer * (1.0 - rarer)
    return Density(value - math.log(product), slope, curvature, curvature)


@jit_inline
def _log_normaliser(y: float, weight: float, own: Floats) -> float:
    level = _level(y, own)
    return weight * math.log(-math.expm1(own[level - 1] - own[level])) if 0 < level < len(own) // 2 else 0.0


@jit
def _weigh(y: float, weight: float, tilted: Tilted, own: Floats, evidence: Floats) -> None:
    level = _level(y, own)
    evidence[0], evidence[_PER_LEVEL] = weight, level
    for above in range(2):
        at, score, information = level - 1 + above, 0.0, 0.0
        if 0 <= at < len(own) // 2:
            for node, share in _NODES:
                at_most = expit(own[at] - tilted.mean - node * math.sqrt(tilted.variance))
                score += share * (above - at_most)
                information += share * at_most * (1.0 - at_most)
            score += information * own[at]
        evidence[1 + 2 * above], evidence[2 + 2 * above] = weight * information, weight * score


@jit
def _mean(mean: float, variance: float, own: Floats) -> float:
    last = len(own) // 2
    total = own[last]
    for at in range(last):
        total += (own[last + at + 1] - own[last + at]) * logistic_mean(mean - own[at], variance)
    return float(total)


@jit
def _probabilities(out: Floats, mean: float, variance: float, own: Floats) -> None:
    last, before = len(own) // 2, 0.0
    for at in range(last + 1):
        at_most = logistic_mean(own[at] - mean, variance) if at < last else 1.0
        out[len(out) - 1 - last + at], before = max(at_most - before, 0.0), at_most


@jit
def _spread(y: float, weight: float, predicted: float, mean: float, variance: float, own: Floats) -> Spread:
    """No rating is wild."""
    last = len(own) // 2
    lower, upper, total = own[last], own[last], (own[last] - predicted) ** 2
    for at in range(last):
        higher, score = logistic_mean(mean - own[at], variance), own[last + at + 1]
        lower, upper = score if higher >= 0.975 else lower, score if higher > 0.025 else upper
        total += higher * ((score - predicted) ** 2 - (own[last + at] - predicted) ** 2)
    return Spread(lower, upper, max(total, 1e-15), 0.0)


class _Ordinal(Likelihood):
    def for_design(self, design: Design) -> Likelihood:
        if design.program.response is None:
            raise ModelError(f"an ordinal response must be a field, not {design.formula.response}")
        if design.fixed.names[:1] != (_INTERCEPT,):
            raise ModelError("an ordinal model's thresholds are its intercepts: leave the 0 or -1 out of the formula")
        levels = design.levels.get(design.program.response, ())
        return _with_levels(tuple(levels)) if len(levels) > 1 else self

    def guess(self, y: Floats, weight: Floats) -> Floats:
        return np.zeros(len(y))


@cache
def _with_levels(levels: tuple[str, ...]) -> Likelihood:
    return replace(ORDINAL, levels=levels, domain=_Ratings(levels), parameters=_Thresholds(levels))


ORDINAL = _Ordinal(
    kind="ordinal",
    name="ordinal",
    title="Cumulative logit",
    domain=_Ratings(("1", "2")),
    link=LOGIT,
    density=_density,
    log_normaliser=_log_normaliser,
    site=matcher(_density, _log_normaliser, _weigh),
    mean=_mean,
    spread=_spread,
    probabilities=_probabilities,
    parameters=_Thresholds(("1", "2")),
    link_variance=math.pi**2 / 3,
)
"""Until a design gives it levels, it has none, and can be defined but not run."""
