"""A Learner as a River estimator."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from river import base

from semastream_models.errors import MissingValueError
from semastream_models.learner import Learner
from semastream_models.library.predictions import Predictions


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
        The model, as for lme4. `y` stands for the first field of its left side.
    kind
        "sema", "poisson" or "negative_binomial".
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

    def predict_one(self, x: dict[Any, Any]) -> float:
        """The expected response."""
        return float(self._predict(x).predicted[0])

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"formula": "approval ~ gallup + ipsos", "options": {"defaults": {"gallup": 40, "ipsos": 40}}}


class MixedClassifier(_Adapter, base.Classifier):
    """A mixed model for True or False. `x` holds the formula's fields, the ids among them.

    Parameters
    ----------
    formula
        The model, as for lme4. `y` stands for its left side.
    kind
        "logistic", "ofmlr" or "shrinkage".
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

    def predict_proba_one(self, x: dict[Any, Any], **kwargs: Any) -> dict[Any, float]:
        """The probability of each outcome: of False and True, or of the response's two levels."""
        probability = float(self._predict(x).predicted[0])
        other, event = self.learner.levels.get(self._response, (False, True))
        return {other: 1.0 - probability, event: probability}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"formula": "phishing ~ https + is_popular", "options": {"defaults": {"https": 0, "is_popular": 0}}}
