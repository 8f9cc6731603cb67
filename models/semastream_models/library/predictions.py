"""What the library gives for a batch of events."""

from collections.abc import Mapping
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.engine.applied import Applied
from semastream_models.library.data import Frame
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.rows import Rows
from semastream_models.state.arrays import COUNT, HELD, HELD_REASONS

Columns = dict[str, NDArray[Any]]


class _Arrays(NamedTuple):
    n: Ints
    predicted: Floats
    lower: Floats
    upper: Floats
    population: Floats
    updated: Floats
    details: Floats


class Predictions(_Arrays):
    """A named tuple of arrays, with an entry for each event. All are on the scale of the formula's left side.

    Attributes:
        n: How many of the individual's events have been learned, this one included.
        predicted: The prediction, made before the response was seen.
        lower: The lower end of its 95% interval.
        upper: The upper end.
        population: The prediction for a stranger.
        updated: The prediction once the response is learned.
        details: A row for each event: the individual's effects, or class membership, after it.
        held: Why the event was held back as implausible: "response", "covariate", "time", or "".
        drift: With the option `drift`, the individual's present departure from their stable level.
        tail: If the option `fields` has it, the probability of a response so far from its prediction. Otherwise NaN.
        probabilities: For an ordinal model, a row for each event with the probability of each level.
        skipped: Whether the row could not be predicted, as it lacks a value. Its numbers are then NaN.

    >>> from semastream_models import Learner
    >>> predictions = Learner("sema", "y ~ (1 | id)").learn({"id": ["a", "a", None], "y": [1.0, 2.0, 3.0]})
    >>> predictions.n, predictions.skipped
    (array([1, 2, 0]), array([False, False,  True]))
    >>> list(predictions.to_frame())
    ['id', 'n', 'predicted', 'lower', 'upper', 'population', 'updated', 'held', 'effects.(Intercept)']
    """

    held: NDArray[np.str_]
    skipped: Flags
    drift: Floats
    tail: Floats
    probabilities: Floats
    _before: Mapping[str, NDArray[Any]] = MappingProxyType({})
    _after: Mapping[str, NDArray[Any]] | None = None
    _package = "pandas"
    _index: Any = None

    def to_dict(self) -> Columns:
        """Flat columns, named as the fields of the service's predictions are, with dots for the nested ones."""
        after = {f"details.{at}": own for at, own in enumerate(self.details.T)} if self._after is None else self._after
        return {**self._before, **dict(zip(self._fields[:-1], self, strict=False)), **after}

    def to_frame(self) -> Any:
        """A data frame with a row for each event: of Polars if the data were, and otherwise of pandas."""
        return self.to_polars() if self._package == "polars" else self.to_pandas()

    def to_pandas(self) -> Any:
        """A pandas data frame. It has the index of the data, so that the two can be joined."""
        return import_module("pandas").DataFrame(self.to_dict(), index=self._index)

    def to_polars(self) -> Any:
        """A Polars data frame. What is missing is null."""
        columns = {name: own.tolist() if own.dtype == object else own for name, own in self.to_dict().items()}
        return import_module("polars").DataFrame(columns, nan_to_null=True)


def collect(frame: Frame, kept: Ints, levels: NDArray[np.object_], applied: Applied) -> Predictions:
    """`applied` is what became of the `kept` rows, and `levels` has every row's id and other levels."""
    model, spec, predicted = applied.model, applied.model.spec, kept[applied.predicted]
    out, rows = np.full((frame.size, applied.out.shape[1]), np.nan), Rows.blank(frame.size, 0)
    out[:, [COUNT, HELD]] = 0.0
    out[predicted], rows.y[kept] = applied.out[applied.predicted], applied.rows.y
    field = applied._replace(out=out, rows=rows._replace(groups=levels[:, 1:])).field

    made = Predictions._make([*map(field, _Arrays._fields[:-1]), field("membership")])
    made.held, made.skipped = np.array(["", *HELD_REASONS])[out[:, HELD].astype(np.int64)], np.isnan(made.predicted)
    asked = {"drift": spec.options.drift, "tail": "tail" in (spec.options.fields or ())}
    made.drift, made.probabilities = field("drift"), field("probabilities")
    made.tail = field("tail") if asked["tail"] else np.full(frame.size, np.nan)

    with np.errstate(invalid="ignore"):
        groups = field("groups")
    for group in groups.values():
        group["level"], group["n"][made.skipped] = np.array(group["level"], dtype=object), 0
    nested = {"held": made.held, model.details_key: field("effects"), "groups": groups}
    nested |= {name: field(name) for name in asked if asked[name]}
    nested["probabilities"] = dict(zip(spec.family.levels, made.probabilities.T, strict=True))
    made._before, made._after = {"id": levels[:, 0]} if spec.id_field else {}, _flat(nested)
    made._package, made._index = frame.package, frame.index
    return made


def _flat(nested: Mapping[str, Any], prefix: str = "") -> Columns:
    flat: Columns = {}
    for name, own in nested.items():
        flat |= _flat(own, f"{prefix}{name}.") if isinstance(own, dict) else {prefix + name: own}
    return flat
