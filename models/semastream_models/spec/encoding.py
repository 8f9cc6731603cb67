"""From raw columns to a model's rows, by the same rules for the service, files and the library.

The work goes column by column. Plain values are converted all at once; any other goes through values.py, which has the
last word on what is accepted.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.columns import Column, Fields, chosen_values
from semastream_models.spec.design import MAX_VALUE
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.rows import Rows
from semastream_models.spec.values import (
    LATEST_TIME,
    UNKNOWN,
    InvalidEventError,
    Levels,
    to_id,
    to_number,
    to_outcome,
    to_time,
)

R = TypeVar("R", Floats, Ints, list[str])

Faults = dict[int, tuple[str, InvalidEventError]]
"""For each row that failed, its first bad field."""


class Encoded(NamedTuple):
    """Every row of a batch. Those with a fault mean nothing, and must be left out."""

    ids: list[str] | None
    rows: Rows
    faults: Faults


class RowEncoder:
    def __init__(self, spec: ModelSpec, max_value: float = MAX_VALUE, max_id_length: int = 1 << 20) -> None:
        self._spec, self._max_value, self._max_id_length = spec, max_value, max_id_length
        self._covariate_limit = spec.design.value_limit(max_value)
        self._levels = {name: Levels(own) for name, own in spec.design.levels.items()}

    def encode(self, events: Fields, forget: Flags | None = None) -> Encoded:
        """Check and code events. Of those that are marked as forgets, only the id counts."""
        design, id_field, time = self._spec.design, self._spec.id_field, self._spec.options.time
        id_faults: Faults = {}
        faults: Faults = {}
        ids = None if id_field is None else self._ids(id_field, events.field(id_field), id_faults)
        rows = Rows.blank(events.size, len(design.variables))
        for at, name in enumerate(design.variables):
            rows.values[:, at] = self._covariate(name, events.field(name), faults)
        rows.y[:] = self._response(design.formula.response, events.field(design.formula.response), faults)
        if time is not None:
            rows.time[:] = _times(time, events.field(time), faults)
        if forget is not None and forget.any():
            rows.forget[:], rows.values[forget], rows.y[forget], rows.time[forget] = forget, 0.0, math.nan, 0.0
            faults = {row: fault for row, fault in faults.items() if not forget[row]}
        return Encoded(ids, rows, faults | id_faults)

    def _ids(self, field: str, column: Column, faults: Faults) -> list[str]:
        limit, values = self._max_id_length, column.values()
        kinds = set(map(type, values))
        texts = list(map(str, values)) if kinds == {int} else values
        if (
            kinds not in ({int}, {str})
            or not all(texts)
            or max(map(len, texts)) > limit
            or not "".join(texts).isascii()
        ):
            _convert(field, column, np.ones(len(texts), np.bool_), partial(to_id, max_length=limit), texts, faults)
        return texts

    def _covariate(self, field: str, column: Column, faults: Faults) -> Floats | Ints:
        if levels := self._levels.get(field):
            codes = column.codes(levels)
            return _convert(field, column, codes == UNKNOWN, levels.code, codes, faults)
        numbers, limit = column.numbers(), self._covariate_limit
        return _convert(field, column, ~(np.abs(numbers) <= limit), partial(to_number, limit=limit), numbers, faults)

    def _response(self, field: str, column: Column, faults: Faults) -> Floats:
        numbers, binary = column.numbers(), self._spec.family.support == "binary"
        plain = numbers == (numbers > 0) if binary else np.abs(numbers) <= self._max_value
        convert = to_outcome if binary else partial(to_number, limit=self._max_value)
        return _convert(field, column, ~(plain | column.absent()), convert, numbers, faults)


def _times(field: str, column: Column, faults: Faults) -> Floats:
    numbers = column.numbers()
    return _convert(field, column, ~((numbers >= 0) & (numbers <= LATEST_TIME)), to_time, numbers, faults)


def _convert(field: str, column: Column, odd: Flags, convert: Callable[[Any], Any], results: R, faults: Faults) -> R:
    """Put right the results of the odd values, one at a time."""
    for row, value in chosen_values(column, odd):
        try:
            results[row] = convert(value)
        except InvalidEventError as error:
            faults.setdefault(row, (field, error))
    return results
