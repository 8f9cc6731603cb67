"""The sums that the scores are made of, and the compiled pass that adds each event to them.

A shard sums its events in a window, and keeps the window before. Windows double in length, so that the first
predictions, which are poor, soon leave no trace. Shards add up, and nothing depends on which worker has which.
"""

import math
from typing import NamedTuple

from semastream_models.engine.stage import Predicted
from semastream_models.numeric.jit import Floats, batch_kernel, jit_inline
from semastream_models.state.arrays import HELD, LOWER, NO_SLOT, POPULATION, PREDICTED, UPPER, VARIANCE, State
from semastream_models.state.layout import SCALAR, Layout, Layouts

_LONGEST_WINDOW = 1 << 15
_UNSCORED = 8
"""A shard's first events may be the model's first, and a quiet shard would keep their errors in its window."""
_LARGEST_RESIDUAL = 5.0
"""In standard deviations. No single event should raise a warning, or hide one."""
_RATES = (0.5, 0.25, 0.1, 0.02)
"""How far each moving average goes towards a new response."""
_HEDGE = 0.05
"""How far a simple rule's probability is moved to the population's. A plain 0 or 1 would have an infinite loss."""
BINS, _LOGITS, _DEVIATIONS = 64, 20.0, 8.0
"""Predictions are binned by size, over this range of logits, or else of their mean absolute deviations."""

# A record. The rules are the last value, and then the moving averages.
_SEEN, _LAST_RESIDUAL, _MEAN_RESIDUAL, _RULES = range(4)
_RULE_COUNT = 1 + len(_RATES)

# A window. A residual is in standard deviations, and limited. A pair is an event with an earlier one of its individual.
EVENTS, COVERED, WEIGHT, OBSERVED_SUM, PREDICTED_SUM, _DEVIATION_SUM = range(6)
ERROR_SQUARES, VARIANCE_SUM = 6, 7  # two measures of the variance of OBSERVED_SUM - PREDICTED_SUM
PEARSON, RESIDUAL_SQUARES, RESIDUAL_FOURTHS = 8, 9, 10
PAIRS, PAIR_SQUARES, EXPLAINED = 11, 12, 13  # EXPLAINED: the square of how far predictions are from the population's
WITH_LAST, WITH_MEAN = 14, 17  # of the residual r and an earlier one, or their mean, e: Σre, Σe², Σ(re)²
MODEL_LOSS, POPULATION_LOSS, RULE_WEIGHT, RULE_LOSSES = 20, 21, 22, 23
BINNED = RULE_LOSSES + _RULE_COUNT  # for each bin: the weight, and the weighted sums of predicted and of observed
_WINDOW = BINNED + 3 * BINS

LAYOUTS = Layouts(
    Layout(seen=SCALAR, last_residual=SCALAR, mean_residual=SCALAR, rules=range(_RULE_COUNT)),
    Layout(scored=SCALAR, current=range(_WINDOW), previous=range(_WINDOW)),
    Layout(),
)


class Scoring(NamedTuple):
    """What the pass must know of a model."""

    probabilities: bool
    """Whether the loss is the log loss, and not the squared error."""
    step: float
    """The distance between two possible responses, if they are whole numbers. An error so small is never limited."""


def total(sums: Floats) -> Floats:
    """Both windows of all shards, as one."""
    windows: Floats = sums[:, 1:].reshape(-1, _WINDOW).sum(axis=0)
    return windows


@batch_kernel
def add_events(scoring: Scoring, state: State, events: Predicted) -> None:
    for row in range(len(events.y)):
        y, weight, fresh, served = events.y[row], events.weight[row], events.out[row], events.served[row]
        if math.isnan(y) or fresh[HELD] != 0.0 or weight <= 0.0:
            continue
        sums, slot = state.sums[events.shards[row]], events.slots[row]
        current, previous = sums[1 : 1 + _WINDOW], sums[1 + _WINDOW :]
        _turn(int(sums[0]), current, previous)
        sums[0] += 1.0
        residual = _limited_residual(scoring, y, fresh)
        if sums[0] > _UNSCORED:
            _add_prediction(scoring, current, y, weight, served)
            _add_to_bin(scoring, current, previous, y, weight, served[PREDICTED])
            _add_residual(current, y, weight, residual, fresh)
            if slot != NO_SLOT:
                _add_history(current, state.records[slot], residual, fresh)
                # After a late outcome, the rules would know more than the prediction did.
                if served[PREDICTED] == fresh[PREDICTED]:
                    _add_rules(scoring, current, state.records[slot], y, weight, fresh[POPULATION])
        if slot != NO_SLOT:
            _remember(state.records[slot], y, residual)
            state.changed[slot] = True


@jit_inline
def _turn(scored: int, current: Floats, previous: Floats) -> None:
    if scored & (scored - 1) == 0 or scored % _LONGEST_WINDOW == 0:
        for at in range(_WINDOW):
            previous[at], current[at] = current[at], 0.0


@jit_inline
def _standardised(distance: float, variance: float) -> float:
    """Zero if the model claims no variance, as while the response is constant."""
    return distance / math.sqrt(variance) if variance > 1e-100 else 0.0


@jit_inline
def _limited_residual(scoring: Scoring, y: float, fresh: Floats) -> float:
    limit = max(_LARGEST_RESIDUAL, _standardised(scoring.step, fresh[VARIANCE]))
    return min(max(_standardised(y - fresh[PREDICTED], fresh[VARIANCE]), -limit), limit)


@jit_inline
def _loss(scoring: Scoring, y: float, predicted: float) -> float:
    if not scoring.probabilities:
        return (y - predicted) ** 2
    p = min(max(predicted, 1e-15), 1.0 - 1e-15)
    return -(y * math.log(p) if y > 0.0 else 0.0) - ((1.0 - y) * math.log(1.0 - p) if y < 1.0 else 0.0)


@jit_inline
def _add_prediction(scoring: Scoring, window: Floats, y: float, weight: float, served: Floats) -> None:
    window[EVENTS] += 1.0
    window[COVERED] += served[LOWER] <= y <= served[UPPER]
    window[WEIGHT] += weight
    window[OBSERVED_SUM] += weight * y
    window[PREDICTED_SUM] += weight * served[PREDICTED]
    window[ERROR_SQUARES] += (weight * (y - served[PREDICTED])) ** 2
    window[MODEL_LOSS] += weight * _loss(scoring, y, served[PREDICTED])
    window[POPULATION_LOSS] += weight * _loss(scoring, y, served[POPULATION])


@jit_inline
def _add_to_bin(scoring: Scoring, window: Floats, previous: Floats, y: float, weight: float, predicted: float) -> None:
    """The bins of probabilities are the same in all shards, as the AUC needs. Others follow the shard's predictions."""
    if scoring.probabilities:
        place = math.log(max(predicted, 1e-15) / max(1.0 - predicted, 1e-15)) / _LOGITS
    else:
        recent = window[WEIGHT] + previous[WEIGHT]
        deviation = predicted - (window[PREDICTED_SUM] + previous[PREDICTED_SUM]) / recent
        window[_DEVIATION_SUM] += weight * abs(deviation)
        place = deviation * recent / max(_DEVIATIONS * (window[_DEVIATION_SUM] + previous[_DEVIATION_SUM]), 1e-100)
    at = BINNED + 3 * min(max(int(min(max(place + 0.5, 0.0), 1.0) * BINS), 0), BINS - 1)
    window[at] += weight
    window[at + 1] += weight * predicted
    window[at + 2] += weight * y


@jit_inline
def _add_residual(window: Floats, y: float, weight: float, residual: float, fresh: Floats) -> None:
    window[VARIANCE_SUM] += weight * weight * fresh[VARIANCE]
    window[PEARSON] += _standardised(y - fresh[PREDICTED], fresh[VARIANCE]) ** 2
    window[RESIDUAL_SQUARES] += residual**2
    window[RESIDUAL_FOURTHS] += residual**4


@jit_inline
def _add_history(window: Floats, record: Floats, residual: float, fresh: Floats) -> None:
    """If the model is right, nothing that an individual did before tells anything about their next residual."""
    if record[_SEEN] > 0.0:
        window[PAIRS] += 1.0
        window[PAIR_SQUARES] += residual**2
        window[EXPLAINED] += _standardised(fresh[PREDICTED] - fresh[POPULATION], fresh[VARIANCE]) ** 2
        for at, earlier in ((WITH_LAST, record[_LAST_RESIDUAL]), (WITH_MEAN, record[_MEAN_RESIDUAL])):
            window[at] += residual * earlier
            window[at + 1] += earlier**2
            window[at + 2] += (residual * earlier) ** 2


@jit_inline
def _add_rules(scoring: Scoring, window: Floats, record: Floats, y: float, weight: float, population: float) -> None:
    """For a stranger, each rule falls back on the population's prediction."""
    hedge = 1.0 if record[_SEEN] == 0.0 else _HEDGE * scoring.probabilities
    window[RULE_WEIGHT] += weight
    for rule in range(_RULE_COUNT):
        predicted = (1.0 - hedge) * record[_RULES + rule] + hedge * population
        window[RULE_LOSSES + rule] += weight * _loss(scoring, y, predicted)


@jit_inline
def _remember(record: Floats, y: float, residual: float) -> None:
    """Until it has enough responses, a moving average is their mean."""
    record[_SEEN] += 1.0
    share = 1.0 / record[_SEEN]
    record[_LAST_RESIDUAL] = residual
    record[_MEAN_RESIDUAL] += share * (residual - record[_MEAN_RESIDUAL])
    record[_RULES] = y
    for at in range(len(_RATES)):
        record[_RULES + 1 + at] += max(_RATES[at], share) * (y - record[_RULES + 1 + at])
