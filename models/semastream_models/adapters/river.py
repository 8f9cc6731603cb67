"""A Learner as a River estimator."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

from river import base

from semastream_models.adapters.target import as_target
from semastream_models.errors import MissingValueError
from semastream_models.learner import Learner
from semastream_models.library.data import Frame
from semastream_models.library.predictions import Predictions
from semastream_models.spec.encoding import RowEncoder
from semastream_models.text import as_text


class _Adapter(base.Estimator):
    def __init__(
        self, formula: str, kind: str, levels: Mapping[str, Sequence[str]] | None, options: Mapping[str, Any] | None
    ) -> None:
        self.formula, self.kind, self.levels, self.options = formula, kind, levels, options
        self.learner = Learner(kind, formula, levels, **(options or {}))
        spec = self.learner.engine.spec
        # One event is too few to take levels or constants from.
        spec.require_resolved()
        self._response, self._needed = spec.design.response_fields[0], spec.required_fields

    def learn_one(self, x: dict[Any, Any], y: Any) -> None:
        """Learn one event. One that lacks a field is skipped, and counted in `learner.skipped`."""
        try:
            self.learner.learn([dict.fromkeys(self._needed) | x | {self._response: y}])
        except MissingValueError:
            self.learner.skipped += 1

    def _predict(self, x: dict[Any, Any]) -> Predictions:
        return self.learner.predict([x])


class MixedRegressor(_Adapter, base.Regressor):
    """A mixed model for a number or a count. `x` holds the formula's fields, the ids among them.

    Parameters
    ----------
    formula
        The model, as for lme4. `y` stands for the first field of its left side, and predictions are in its units.
    kind
        Any whose response is a number.
    levels
        The levels of every factor.
    options
        Those of a `Learner`.

    Examples
    --------
    >>> model = MixedRegressor("kg ~ (1 | person)")
    >>> for day in range(100):
    ...     model.learn_one({"person": day % 5}, 70 + 5 * (day % 5) + day % 2 - 0.5)
    >>> round(model.predict_one({"person": 4}))
    90
    """

    def __init__(
        self,
        formula: str,
        kind: str = "sema",
        levels: Mapping[str, Sequence[str]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, kind, levels, options)
        self._first: float | None = None

    def learn_one(self, x: dict[Any, Any], y: Any) -> None:
        """Learn one event. One that lacks a field is skipped, and counted in `learner.skipped`."""
        super().learn_one(x, y)
        if self._first is None and isinstance(y, Real) and math.isfinite(y):
            self._first = float(y)

    def predict_one(self, x: dict[Any, Any]) -> float:
        """The expected target. If the left side transforms it, its expectation is transformed back."""
        usual = 0.5 if self._first is None else self._first  # within the domain of log, sqrt and qlogis alike
        return float(as_target(self.learner.engine.spec, [x], self._predict(x).predicted, usual)[0])

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"formula": "approval ~ gallup + ipsos", "options": {"defaults": {"gallup": 40, "ipsos": 40}}}


class MixedClassifier(_Adapter, base.Classifier):
    """A mixed model for two outcomes, or for ordered ones. `x` holds the formula's fields, the ids among them.

    Parameters
    ----------
    formula
        The model, as for lme4. `y` stands for its left side.
    kind
        "logistic", "ofmlr", "shrinkage" or "ordinal".
    levels
        The levels of every factor.
    options
        Those of a `Learner`.

    Examples
    --------
    >>> model = MixedClassifier("click ~ (1 | visitor)")
    >>> for visit in range(200):
    ...     model.learn_one({"visitor": visit % 4}, visit % 4 == 0 or visit % 7 == 0)
    >>> model.predict_one({"visitor": 0}), model.predict_one({"visitor": 1})
    (True, False)
    """

    def __init__(
        self,
        formula: str,
        kind: str = "logistic",
        levels: Mapping[str, Sequence[str]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, kind, levels, options)
        self._encoder = RowEncoder(self.learner.engine.spec)
        self._labels: list[Any] = list(self.learner.levels.get(self._response, (False, True)))

    def learn_one(self, x: dict[Any, Any], y: Any) -> None:
        """Learn one event. One that lacks a field is skipped, and counted in `learner.skipped`."""
        super().learn_one(x, y)
        if levels := self.learner.levels.get(self._response):
            self._labels = [y if level == as_text(y) else own for level, own in zip(levels, self._labels, strict=True)]
        elif y not in self._labels:
            (outcome,), _ = self._encoder.responses(Frame([x | {self._response: y}], ()).fields)
            if outcome in (0.0, 1.0):
                self._labels[int(outcome)] = y

    def predict_proba_one(self, x: dict[Any, Any], **kwargs: Any) -> dict[Any, float]:
        """The probability of each outcome, under the label that it was taught with."""
        made = self._predict(x)
        event = float(made.predicted[0])
        return dict(zip(self._labels, made.probabilities[0].tolist() or [1.0 - event, event], strict=True))

    @property
    def _multiclass(self) -> bool:
        return self.kind == "ordinal"

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"formula": "phishing ~ https + is_popular", "options": {"defaults": {"https": 0, "is_popular": 0}}}
