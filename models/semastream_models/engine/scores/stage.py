"""A summary's `scores`: the recent predictions as they were served, beside those of simple rules."""

import math

import numpy as np

from semastream_models.engine.scores import tally
from semastream_models.engine.scores.advice import advise
from semastream_models.engine.stage import Predicted, Stage
from semastream_models.estimators.base import Summary
from semastream_models.numeric.jit import Floats
from semastream_models.state.arrays import State
from semastream_models.text import number, table

FEWEST_EVENTS = 30
"""A score over fewer is null."""
_POINTS = 10
"""Of the calibration curve, at most."""

_PREDICTORS = {
    "error": "This model",
    "population": "The population's prediction",
    "last_value": "The individual's last value",
    "moving_average": "The best moving average",
}
_CHECKS = {
    "coverage": "coverage",
    "calibration": "predicted/observed",
    "autocorrelation": "autocorrelation",
    "dispersion": "dispersion",
    "auc": "AUC",
}


class Scores(Stage):
    name = "scores"
    layouts = tally.LAYOUTS

    def apply(self, state: State, events: Predicted) -> None:
        domain = self.spec.family.domain
        tally.add_events(tally.Scoring(domain.trials, float(domain.trials or domain.whole)), state, events)

    def summarise(self, state: State, summary: Summary) -> Summary:
        window = tally.total(state.sums)
        found = self._scores(window) if window[tally.EVENTS] >= FEWEST_EVENTS else {}
        scores: Summary = {
            "n": int(window[tally.EVENTS]),
            "measure": "log loss" if self.spec.family.domain.trials else "RMSE",
            **{key: _finite(found.get(key)) for key in (*_PREDICTORS, *_CHECKS)},
            "calibration_curve": _curve(window) if found else [],
        }
        warnings = [*summary.get("warnings", ()), *advise(self.spec, scores, window)]
        return summary | {"warnings": warnings, "scores": scores}

    def _scores(self, window: Floats) -> dict[str, float]:
        """Those that the model has, and that there are enough events for."""
        family, weight = self.spec.family, window[tally.WEIGHT]
        losses = {"error": window[tally.MODEL_LOSS] / weight, "population": window[tally.POPULATION_LOSS] / weight}
        if window[tally.RULE_WEIGHT] == weight:
            last_value, *moving_averages = window[tally.RULE_LOSSES : tally.BINNED] / weight
            losses |= {"last_value": last_value, "moving_average": min(moving_averages)}
        found = {key: loss if family.domain.trials else math.sqrt(loss) for key, loss in losses.items()}
        if family.interval_covers_response:
            found["coverage"] = window[tally.COVERED] / window[tally.EVENTS]
        # A ratio to a sum that may as well be zero says nothing.
        if abs(window[tally.OBSERVED_SUM]) > 2.0 * math.sqrt(window[tally.ERROR_SQUARES]):
            found["calibration"] = window[tally.PREDICTED_SUM] / window[tally.OBSERVED_SUM]
        squares = window[tally.PAIR_SQUARES] * window[tally.WITH_LAST + 1]
        if window[tally.PAIRS] >= FEWEST_EVENTS and squares:
            found["autocorrelation"] = window[tally.WITH_LAST] / math.sqrt(squares)
        if family.domain.whole:
            found["dispersion"] = window[tally.PEARSON] / window[tally.EVENTS]
        return found | (_auc(window) if family.domain.trials else {})


def report_scores(scores: Summary) -> str:
    """As text for a person. It is empty while there are too few events."""
    if scores["error"] is None:
        return ""
    errors = [[label, scores[key]] for key, label in _PREDICTORS.items() if scores[key] is not None]
    checks = [f"{label} {number(round(scores[key], 3))}" for key, label in _CHECKS.items() if scores[key] is not None]
    heading = f"Scores of the last {scores['n']} predictions:"
    return "\n".join([heading, table(["", scores["measure"]], errors), f" {', '.join(checks)}"]).rstrip()


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _auc(window: Floats) -> dict[str, float]:
    """The chance that a yes had a higher prediction than a no. Two in the same bin count as a tie."""
    weight, _, yes = window[tally.BINNED :].reshape(-1, 3).T
    no = (weight - yes).clip(min=0.0)
    return {"auc": yes @ (no.cumsum() - no / 2) / pairs} if (pairs := yes.sum() * no.sum()) else {}


def _curve(window: Floats) -> list[Summary]:
    """The mean prediction and response in groups of about equal weight, from the lowest predictions to the highest."""
    bins = window[tally.BINNED :].reshape(-1, 3)
    bins = bins[bins[:, 0] > 0.0]
    middles = (bins[:, 0].cumsum() - bins[:, 0] / 2) / bins[:, 0].sum()
    starts = np.unique((middles * _POINTS).astype(np.int64), return_index=True)[1]
    return [
        {"predicted": predicted / weight, "observed": observed / weight}
        for weight, predicted, observed in np.add.reduceat(bins, starts).tolist()
    ]
