"""The library's front door: one model, all in memory, fed columns of data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from semastream_models.errors import ModelError
from semastream_models.estimators.base import Criterion, Summary
from semastream_models.estimators.registry import ModelSpec
from semastream_models.numeric.jit import Floats, Ints
from semastream_models.spec.design import MAX_VALUE
from semastream_models.state.arrays import COUNT, DETAILS, NO_SLOT, PREDICTED, N, Rows
from semastream_models.state.table import Table, first_origin
from semastream_models.text import as_text

Data = Mapping[str, ArrayLike]
"""Columns by name: a dict of lists or arrays, or a data frame."""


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
        self.table = Table(ModelSpec.of(kind, formula, levels, **options))

    @classmethod
    def of(cls, spec: ModelSpec) -> "Learner":
        """A learner for a definition that has been checked already."""
        design = spec.design
        return cls(spec.kind, design.text, design.levels, **spec.options.model_dump())

    def learn(self, data: Data) -> Predictions:
        """Predict each event and then learn from it. A response of NaN asks for a prediction only."""
        return self._run(data, learning=True)

    def predict(self, data: Data) -> Predictions:
        """Predict without learning."""
        return self._run(data, learning=False)

    def forget(self, individual: object) -> None:
        """Erase an individual, and take their contribution out of the sums."""
        if self.table.model.id_field is None:
            raise ModelError("this model has no id, so it has no individuals to forget")
        rows = Rows.blank(1, len(self.table.spec.design.variables))
        rows.forget[0] = True
        self.update([_text(individual)], rows)

    def summary(self) -> Summary:
        """The live estimates."""
        return self.table.model.summary(self.table.state)

    def refit(self, criterion: Criterion = "ml") -> Summary:
        """The exact ML or REML fit, for a kind that has one. The live estimates stay as they are."""
        return self.table.model.refit(self.table.state, criterion)

    def individual(self, individual: object) -> Summary | None:
        """One individual's estimates, or None for a stranger."""
        slot = int(self.table.find([_text(individual)])[0])
        return None if slot == NO_SLOT else self.table.model.individual(self.table.state, slot)

    def __str__(self) -> str:
        return self.table.model.report(self.summary())

    def update(self, ids: Sequence[str] | None, rows: Rows) -> Floats:
        """Run rows that are already checked and coded. Returns the model's array of predictions."""
        table = self.table
        if table.origin is None and (origin := first_origin(rows)) is not None:
            table.anchor(origin)
        slots = np.full(len(rows.y), NO_SLOT) if ids is None else table.find(ids)
        if ids is not None and len(strangers := np.flatnonzero(slots == NO_SLOT)):
            new = [ids[row] for row in strangers.tolist()]
            table.admit(list(dict.fromkeys(new)), 0)
            slots[strangers] = table.find(new)
        predictions = table.model.update(table.state, rows, slots, np.zeros(len(slots), dtype=np.int64))
        if ids is not None:
            table.release(np.unique(slots[table.records[slots, N] == 0]))
        if table.model.shards_with_cancellation(table.state):
            table.recount(0)
        return predictions

    def rows(self, data: Data, *, learning: bool = True) -> tuple[list[str] | None, Rows]:
        """Check and code columns of data for `update`."""
        model = self.table.model
        design, time = model.design, model.options.time
        needed = [*design.variables, model.id_field, time, design.formula.response if learning else None]
        columns = {name: _column(data, name) for name in needed if name is not None}
        lengths = {len(column) for column in columns.values()} or {len(_column(data, name)) for name in data}
        if len(lengths) != 1:
            raise ModelError("the data must be columns of one length")
        rows = Rows.blank(lengths.pop(), len(design.variables))
        for at, name in enumerate(design.variables):
            levels = design.levels.get(name)
            rows.values[:, at] = (
                _codes(name, columns[name], levels) if levels else _numbers(name, columns[name], design.value_limit())
            )
        if time is not None:
            rows.time[:] = _numbers(time, columns[time])
            if (rows.time < 0).any():
                raise ModelError(f"the time {time!r} must not be negative")
        if learning:
            rows.y[:] = _numbers(design.formula.response, columns[design.formula.response], optional=True)
            if model.binary and not np.isin(rows.y[~np.isnan(rows.y)], (0, 1)).all():
                raise ModelError(f"the response {design.formula.response!r} must be 0 or 1")
        return (None if model.id_field is None else list(map(_text, columns[model.id_field].tolist()))), rows

    def _run(self, data: Data, *, learning: bool) -> Predictions:
        out = self.update(*self.rows(data, learning=learning))
        return Predictions._make([out[:, COUNT].astype(np.int64), *out[:, PREDICTED:DETAILS].T, out[:, DETAILS:]])


def _text(value: object) -> str:
    """An id or a level as text, so that 7, 7.0 and "7" agree."""
    if value is None or value != value:
        raise ModelError("an id or a level is missing")
    return as_text(value) or str(value)


def _column(data: Data, name: str) -> np.ndarray[Any, Any]:
    if name not in data:
        raise ModelError(f"the data have no column {name!r}")
    column = data[name]
    return np.atleast_1d(np.asarray(column, dtype=object if isinstance(column, list | tuple) else None))


def _codes(name: str, column: np.ndarray[Any, Any], levels: Sequence[str]) -> list[int]:
    code = {level: position for position, level in enumerate(levels)}
    try:
        return [code[_text(value)] for value in column.tolist()]
    except KeyError as error:
        raise ModelError(f"{error.args[0]!r} is not a declared level of {name!r}") from None


def _numbers(name: str, column: np.ndarray[Any, Any], limit: float = MAX_VALUE, *, optional: bool = False) -> Floats:
    try:
        numbers = column.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name!r} must hold numbers, or be declared in `levels`: {error}") from None
    if not (np.abs(numbers[~np.isnan(numbers)] if optional else numbers) <= limit).all():
        raise ModelError(f"{name!r} holds a value that is missing, infinite or beyond ±{limit:g}")
    return numbers
