"""Fields that an event may leave out because the individual's last value is remembered."""

from collections.abc import Mapping, Sequence

import numpy as np

from semastream_models.numeric.jit import Flags, Floats
from semastream_models.spec.columns import ObjectColumn
from semastream_models.spec.design import MAX_VALUE, Design
from semastream_models.spec.options import Options
from semastream_models.spec.reading import Reader, describe_reading, evaluate
from semastream_models.spec.rows import Rows
from semastream_models.spec.transforms.base import Input

Described = dict[str, float | bool | str]
"""An individual's traits, as the values that they were read from."""


class Traits:
    """The encoder leaves NaN in `columns` for what an event lacks. The engine fills in what it remembers."""

    def __init__(self, design: Design, options: Options, defaults: Mapping[Input, float]) -> None:
        self._program, self._limit = design.program, design.value_limit()
        self._options = options.model_copy(update={"time_unit": "s"})
        self._inputs = [each for each in self._program.raw_columns if each.field in options.remember]
        self.fields = tuple(each.field for each in self._inputs)
        """The field of each column. One that the formula reads in two ways has two."""
        self.columns = np.array([self._program.raw_columns[each] for each in self._inputs], dtype=np.int64)
        self.defaults = np.array([defaults.get(each, np.nan) for each in self._inputs])
        """For each column. NaN where there is none."""
        self._steps = [
            step
            for step in self._program.steps
            if step.transform.source is None and not set(step.transform.inputs).isdisjoint(self._inputs)
        ]

    def complete(self, rows: Rows, wanted: Flags) -> tuple[Flags, dict[str, int]]:
        """Fill in the defaults, and compute what depends on the remembered fields, in place.

        Returns which of the `wanted` rows can be used, and how often each field's default was. Any other row is left
        blank: it still lacks a trait, or has values for which a term is not defined.
        """
        raw = rows.values[:, self.columns]
        missing = np.isnan(raw)
        rows.values[:, self.columns] = np.where(missing, self.defaults, raw)
        readings = {each: rows.values[:, column] for each, column in self._program.raw_columns.items()}
        usable = wanted & ~(missing & np.isnan(self.defaults)).any(axis=1)
        for _, transform, columns in self._steps:
            values = evaluate(transform, readings)
            rows.values[:, columns if values.ndim > 1 else columns.start] = values
            usable &= (np.abs(rows.values[:, columns]) <= self._limit).all(axis=1)
        if self._program.offset_is_remembered:
            rows.offset[:] = sum(evaluate(transform, readings) for transform in self._program.offsets.values())
            usable &= np.abs(rows.offset) <= MAX_VALUE
        rows.values[~usable], rows.y[~usable], rows.offset[~usable] = 0.0, np.nan, 0.0
        counts = missing[usable].sum(axis=0).tolist()
        return usable, {field: count for field, count in zip(self.fields, counts, strict=True) if count}

    def read(self, described: Sequence[Described]) -> Floats:
        """The reverse of `describe`, also for another model's traits. What is lacking or not valid here is NaN."""
        reader, columns = Reader(self._options), []
        for each in self._inputs:
            values = ObjectColumn([own.get(each.field) for own in described])
            columns.append(reader.input(each, values, self._limit, optional=True))
            for row, own in enumerate(described if each.reading == "match" else ()):
                columns[-1][row] = own.get(_label(each), columns[-1][row])
        return np.column_stack(columns)

    def describe(self, remembered: Floats) -> Described:
        """What is known of an individual, from a number for each column. A time is in epoch seconds."""
        known = zip(self._inputs, remembered.tolist(), strict=True)
        return {_label(each): describe_reading(each, number) for each, number in known if number == number}


def _label(source: Input) -> str:
    return f"{source.field} is {' or '.join(source.words)}" if source.reading == "match" else source.field
