"""What the library gives for a batch of events."""

from collections.abc import Mapping
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream_models.engine.applied import Applied
from semastream_models.engine.engine import Engine
from semastream_models.library.data import Frame
from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.state.arrays import COUNT, DETAILS, DRIFT, HELD, HELD_REASONS, PREDICTED, TAIL, UPDATED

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


def collect(model: Engine, frame: Frame, kept: Ints, levels: NDArray[np.object_], applied: Applied) -> Predictions:
    """`applied` is what became of the `kept` rows, and `levels` has every row's id and other levels."""
    out = np.full((frame.size, applied.out.shape[1]), np.nan)
    out[:, [COUNT, HELD]] = 0.0
    out[kept[applied.predicted]] = applied.out[applied.predicted]
    details, others = np.hsplit(out[:, DETAILS:], [len(applied.model.details)])

    made = Predictions._make([out[:, COUNT].astype(np.int64), *out[:, PREDICTED : UPDATED + 1].T, details])
    made.held, made.skipped = np.array(["", *HELD_REASONS])[out[:, HELD].astype(np.int64)], np.isnan(made.predicted)
    after = {
        f"{applied.model.details_key}.{name}": own for name, own in zip(applied.model.details, details.T, strict=True)
    }
    columns = iter(others.T)
    for factor, own in zip(model.spec.design.factors[1:], levels.T[1:], strict=True):
        named = {"level": own, "n": np.nan_to_num(next(columns)).astype(np.int64)}
        named |= {f"effects.{name}": next(columns) for name in factor.columns.names}
        after |= {f"groups.{factor.name}.{name}": values for name, values in named.items()}
    options = model.spec.options
    wanted = {"drift": options.drift, "tail": "tail" in (options.fields or ())}
    made.drift, made.tail = out[:, DRIFT], np.full(frame.size, np.nan)
    if wanted["tail"]:
        observed = ~np.isnan(applied.rows.y)
        made.tail[kept[observed]] = out[kept[observed], TAIL]
    after |= {name: getattr(made, name) for name in wanted if wanted[name]}
    made.probabilities = out[:, out.shape[1] - len(model.spec.family.levels) :]
    after |= {
        f"probabilities.{at}": own for at, own in zip(model.spec.family.levels, made.probabilities.T, strict=True)
    }
    made._before, made._after = {"id": levels[:, 0]} if model.spec.id_field else {}, {"held": made.held, **after}
    made._package, made._index = frame.package, frame.index
    return made
