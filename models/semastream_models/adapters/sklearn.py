"""A Learner as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    assert_all_finite,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from semastream_models.adapters.target import as_target
from semastream_models.learner import Learner
from semastream_models.library.predictions import Predictions
from semastream_models.numeric.jit import Floats


class _Adapter(BaseEstimator):  # type: ignore[misc]
    learner_: Learner

    def __init__(
        self,
        formula: str | None,
        kind: str,
        levels: Mapping[str, Sequence[str]] | None,
        options: Mapping[str, Any] | None,
    ) -> None:
        self.formula, self.kind, self.levels, self.options = formula, kind, levels, options

    def _columns(self, X: Any, *, reset: bool) -> dict[str, Any]:
        """A frame keeps its columns' names and types. Those of an array are x0, x1, ..."""
        if (names := list(getattr(X, "columns", []))) and all(isinstance(name, str) for name in names):
            validate_data(self, X, reset=reset, skip_check_array=True)
            return {name: X[name] for name in names}
        return {f"x{at}": column for at, column in enumerate(validate_data(self, X, reset=reset).T)}

    def _learn(self, X: Any, y: NDArray[Any], *, afresh: bool) -> None:
        columns = self._columns(X, reset=afresh)
        check_consistent_length(next(iter(columns.values())), y)
        learner = None if afresh else self.learner_
        if learner is None:
            formula = self.formula or "`(target)` ~ " + " + ".join(f"`{name}`" for name in columns)
            learner = self._start(Learner(self.kind, formula, self.levels, **(self.options or {})), y)
        learner.learn(columns | {learner.engine.spec.design.response_fields[0]: y})
        self.learner_ = learner

    def _start(self, learner: Learner, y: NDArray[Any]) -> Learner:
        """The learner to begin with, given the one that the parameters define and the first targets."""
        raise NotImplementedError

    def _fit(self, X: Any, y: NDArray[Any]) -> None:
        self._learn(X, y, afresh=True)
        if self.learner_.engine.estimator.refits:
            self.learner_.refit(adopt=True)

    def _predictions(self, X: Any) -> Predictions:
        check_is_fitted(self, "learner_")
        return self.learner_.predict(self._columns(X, reset=False))


class MixedRegressor(RegressorMixin, _Adapter):  # type: ignore[misc]
    """A mixed model for a number or a count. `X` holds the formula's fields, the ids among them.

    Args:
        formula: The model, as for lme4. `y` stands for the first field of its left side, and predictions are in
            its units: with log(price), they are prices. By default every column is a fixed effect.
        kind: Any whose response is a number.
        levels: As for a `Learner`.
        options: Those of a `Learner`.

    Attributes:
        learner_: The fitted `Learner`, for its summary, effects and intervals.

    >>> import pandas as pd
    >>> X = pd.DataFrame({"person": list("aabbcc")})
    >>> MixedRegressor("kg ~ (1 | person)").fit(X, [59.9, 60.1, 69.9, 70.1, 79.9, 80.1]).predict(X[::2]).round()
    array([60., 70., 80.])
    """

    def __init__(
        self,
        formula: str | None = None,
        kind: str = "sema",
        levels: Mapping[str, Sequence[str]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, kind, levels, options)

    def fit(self, X: Any, y: Any) -> Self:
        """Start afresh, learn every row, and adopt the refit."""
        self._fit(X, _target(self, y, numeric=True))
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Go on learning, as from a stream."""
        self._learn(X, _target(self, y, numeric=True), afresh=not hasattr(self, "learner_"))
        return self

    def predict(self, X: Any) -> Floats:
        """The expected targets. If the left side transforms them, its expectation is transformed back."""
        predicted = self._predictions(X).predicted
        return as_target(self.learner_.engine.spec, self._columns(X, reset=False), predicted, self._usual)

    def _start(self, learner: Learner, y: NDArray[Any]) -> Learner:
        self._usual = float(np.median(y)) if len(y) else 1.0
        return learner


class MixedClassifier(ClassifierMixin, _Adapter):  # type: ignore[misc]
    """A mixed model for two classes, or for ordered ones. `X` holds the formula's fields, the ids among them.

    Args:
        formula: The model, as for lme4. `y` stands for its left side. By default every column is a fixed effect.
        kind: "logistic", "ofmlr" or "shrinkage", or "ordinal" for more than two classes.
        levels: As for a `Learner`.
        options: Those of a `Learner`.

    Attributes:
        classes_: The classes, sorted. Of two, the second is the event.
        learner_: The fitted `Learner`, for its summary, effects and intervals.

    >>> import pandas as pd
    >>> X = pd.DataFrame({"visitor": list("abcd") * 50})
    >>> y = ["buy" if row % 4 == 0 or row % 7 == 0 else "leave" for row in range(200)]
    >>> MixedClassifier("act ~ (1 | visitor)").fit(X, y).predict(X[:2]).tolist()
    ['buy', 'leave']
    """

    classes_: NDArray[Any]

    def __init__(
        self,
        formula: str | None = None,
        kind: str = "logistic",
        levels: Mapping[str, Sequence[str]] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, kind, levels, options)

    def fit(self, X: Any, y: Any) -> Self:
        """Start afresh, learn every row, and adopt the refit."""
        y = _target(self, y)
        self.classes_ = self._classes(y)
        self._fit(X, np.searchsorted(self.classes_, y))
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Go on learning, as from a stream. The first call needs `classes`, unless its `y` has them all."""
        y, afresh = _target(self, y), not hasattr(self, "learner_")
        if afresh:
            self.classes_ = self._classes(y if classes is None else np.asarray(classes))
        if not np.isin(y, self.classes_).all():
            raise ValueError(f"y has a class other than {self.classes_.tolist()}")
        self._learn(X, np.searchsorted(self.classes_, y), afresh=afresh)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """For each row, the probability of each of `classes_`."""
        made = self._predictions(X)
        return made.probabilities if self.kind == "ordinal" else np.column_stack([1.0 - made.predicted, made.predicted])

    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest class of each row."""
        probabilities = self.predict_proba(X)
        if len(unknown := np.flatnonzero(np.isnan(probabilities[:, 0]))):
            raise ValueError(f"row {unknown[0]} lacks a value, so it has no class")
        return np.asarray(self.classes_[probabilities.argmax(axis=1)])

    def _classes(self, y: NDArray[Any]) -> NDArray[Any]:
        check_classification_targets(y)
        if len(classes := np.unique(y)) != 2 and self.kind != "ordinal":
            raise ValueError(f"Only binary classification is supported. y has {len(classes)} class(es).")
        return classes

    def _start(self, learner: Learner, y: NDArray[Any]) -> Learner:
        """The response is the position of the class, whatever the left side says."""
        design = learner.engine.spec.design
        field, right = design.response_fields[0], design.text.partition("~")[2]
        levels = {name: own for name, own in design.levels.items() if name != field}
        levels |= {field: tuple(map(str, range(len(self.classes_))))} if self.kind == "ordinal" else {}
        formula = design.text if design.program.response else f"`{field}` ~{right}"
        return Learner(self.kind, formula, levels, **(self.options or {}))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.kind == "ordinal"
        return tags


def _target(estimator: _Adapter, y: Any, *, numeric: bool = False) -> NDArray[Any]:
    if y is None:
        raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
    target: NDArray[Any] = column_or_1d(y, warn=True)
    assert_all_finite(target, input_name="y")
    return target.astype(np.float64) if numeric else target
