"""The library's front door: one model, all in memory, fed columns of data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semastream_models.engine import Engine
from semastream_models.errors import ModelError
from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.registry import define
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.columns import Column, Fields, NumberColumn, ObjectColumn
from semastream_models.spec.encoding import RowEncoder
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.spec.values import InvalidEventError, ValueReason, shown
from semastream_models.state.arrays import COUNT, DETAILS, PREDICTED, UPDATED
from semastream_models.text import as_text

Data = Mapping[str, ArrayLike]
"""Columns by name: a dict of lists or arrays, or a data frame."""

_PROBLEMS: dict[str, str] = {
    ValueReason.MISSING_FIELD: "{field!r} holds a value that is missing",
    ValueReason.NOT_A_NUMBER: "{field!r} must hold numbers, or be declared in `levels`: one {detail}",
    ValueReason.UNKNOWN_LEVEL: "{value} is not a declared level of {field!r}",
    ValueReason.NOT_BINARY: "the response {field!r} must be 0 or 1: one {detail}",
}


class Predictions(NamedTuple):
    """One entry per event. The first four after `n` are made before the response is seen."""

    n: Ints
    predicted: Floats
    lower: Floats
    upper: Floats
    population: Floats
    updated: Floats
    details: Floats
    """The individual's effects, or class membership, after the event."""


class Learner:
    """A model that learns from batches of events, in order. The options are those of a model in the config."""

    def __init__(
        self, kind: str, formula: str, levels: Mapping[str, Sequence[str]] | None = None, **options: Any
    ) -> None:
        self.engine = Engine(define(kind, formula, levels, **options))
        self._encoder = RowEncoder(self.engine.spec)

    @classmethod
    def of(cls, definition: ModelSpec) -> "Learner":
        """A learner for a model that has been checked already."""
        design = definition.design
        return cls(definition.kind, design.text, design.levels, **definition.options.model_dump())

    def learn(self, data: Data) -> Predictions:
        """Predict each event and then learn from it. A response of NaN asks for a prediction only."""
        return self._run(data, learning=True)

    def predict(self, data: Data) -> Predictions:
        """Predict without learning."""
        return self._run(data, learning=False)

    def forget(self, individual: object) -> None:
        """Erase an individual, and take their contribution out of the sums."""
        design = self.engine.spec.design
        if self.engine.spec.id_field is None:
            raise ModelError("this model has no id, so it has no individuals to forget")
        rows = Rows.blank(1, len(design.variables), len(design.factors[1:]))
        rows.forget[0] = True
        self.update([_id_text(individual)], rows)

    def summary(self) -> Summary:
        """The live estimates."""
        return self.engine.summary()

    def refit(self, criterion: Criterion = "ml") -> Summary:
        """The exact ML or REML fit, for a kind that has one. The live estimates stay as they are."""
        return self.engine.refit(criterion)

    def individual(self, individual: object) -> Summary | None:
        """One individual's estimates, or None for a stranger."""
        return self.engine.individual(_id_text(individual))

    def __str__(self) -> str:
        return self.engine.report(self.summary())

    def update(self, ids: Sequence[str] | None, rows: Rows) -> Floats:
        """Run rows that are already checked and coded. Returns the model's array of predictions."""
        return self.engine.apply(ids, rows)

    def rows(self, data: Data, *, learning: bool = True) -> tuple[list[str] | None, Rows]:
        """Check and code columns of data for `update`."""
        spec = self.engine.spec
        columns = {name: _column(data, name) for name in (spec.fields if learning else spec.needed_fields)}
        lengths = {len(np.atleast_1d(data[name])) for name in columns or data}
        if len(lengths) != 1:
            raise ModelError("the data must be columns of one length")
        absent = NumberColumn(np.full(size := lengths.pop(), np.nan))
        ids, rows, faults = self._encoder.encode(Fields(size, lambda name: columns.get(name, absent)))
        for row, (field, error) in sorted(faults.items()):
            raise _bad_value(field, columns[field].take(np.array([row])).values()[0], error)
        return ids, rows

    def _run(self, data: Data, *, learning: bool) -> Predictions:
        out = self.update(*self.rows(data, learning=learning))
        details = out[:, DETAILS:][:, : len(self.engine.estimator.details)]
        return Predictions._make([out[:, COUNT].astype(np.int64), *out[:, PREDICTED : UPDATED + 1].T, details])


def _bad_value(field: str, value: object, error: InvalidEventError) -> ModelError:
    problem = _PROBLEMS.get(error.reason, "a value of {field!r} {detail}")
    return ModelError(problem.format(field=field, value=shown(value), detail=error))


def _id_text(value: object) -> str:
    """An id as text, so that 7, 7.0 and "7" agree."""
    if (text := as_text(_as_json(value))) is None:
        raise ModelError("an id is missing")
    return text


def _column(data: Data, name: str) -> Column:
    if name not in data:
        raise ModelError(f"the data have no column {name!r}")
    given = data[name]
    array = np.atleast_1d(np.asarray(given, dtype=object if isinstance(given, list | tuple) else None))
    if array.dtype.kind in "biuf":
        return NumberColumn(array)
    return ObjectColumn(array.tolist() if array.dtype.kind == "U" else list(map(_as_json, array.tolist())))


def _as_json(value: object) -> object:
    """A value as an event would have it."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        return value if value == value else None
    return str(value)
