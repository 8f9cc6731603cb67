"""From raw columns to a model's rows, by the same rules for the service, files and the library."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from semastream_models.numeric.jit import Flags, Floats
from semastream_models.spec.columns import Column, Fields, ObjectColumn
from semastream_models.spec.design import MAX_VALUE, TINY
from semastream_models.spec.family import whole_numbers
from semastream_models.spec.ids import join_level
from semastream_models.spec.model_spec import ModelSpec
from semastream_models.spec.reading import Faults, Reader
from semastream_models.spec.rows import Operation, Rows
from semastream_models.spec.transforms.base import Readings, Transform
from semastream_models.spec.transforms.call import level_text
from semastream_models.spec.values import InvalidEventError, ValueReason

__all__ = ["Encoded", "Faults", "RowEncoder"]


class Encoded(NamedTuple):
    """Every row of a batch. Those with a fault mean nothing, and must be left out."""

    ids: list[str] | None
    rows: Rows
    faults: Faults


class RowEncoder:
    """Raises ModelError for a model that still lacks levels or constants.

    If `anonymous`, an event with no id and no response asks for a stranger's prediction, under the id "".
    """

    def __init__(
        self, spec: ModelSpec, max_value: float = MAX_VALUE, max_id_length: int = 1 << 20, anonymous: bool = False
    ) -> None:
        spec.require_resolved()
        self._anonymous = anonymous
        self._spec, self._max_value, self._max_id_length = spec, max_value, max_id_length
        self._program, self._covariate_limit = spec.design.program, spec.design.value_limit(max_value)
        plain = {step.transform.source for step in self._program.steps}
        self._limits = {each: self._covariate_limit if each in plain else max_value for each in self._program.inputs}
        self.substitutions: Counter[tuple[str, str]] = Counter()
        """By ("default" or "other", field), how many accepted events had a value put in. The caller may clear it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return RowEncoder, (self._spec, self._max_value, self._max_id_length, self._anonymous)

    def encode(self, events: Fields, forget: Flags | None = None) -> Encoded:
        """Check and code events. Of those that are marked as forgets, only the id counts."""
        design, options = self._spec.design, self._spec.options
        batch = _Batch(events, self._spec)
        rows = self._spec.blank_rows(events.size)
        self._covariates(batch, rows)
        for at, factor in enumerate(design.factors[1:]):
            rows.groups[:, at] = self._levels(batch, batch, design.group_parts[factor.name], truths=True)
        self._response(batch, rows)
        if options.time is not None:
            rows.time[:] = batch.times(options.time, batch.column(options.time))
        if options.remember:
            self._mark_traits(batch, rows)

        if forget is not None and forget.any():
            for column, blank in zip(rows, self._spec.blank_rows(1), strict=True):
                column[forget] = blank[0]
            rows.operation[forget] = Operation.FORGET
            batch.excuse(forget)
        ids, id_faults = self._ids(batch, rows.forget)
        if self._anonymous and ids is not None and id_faults:
            asking = batch.lacks_all(self._spec.id_fields) & np.isnan(rows.y) & rows.is_event
            rows.operation[asking] = Operation.ASK
            for row in np.flatnonzero(asking).tolist():
                ids[row] = ""
                del id_faults[row]
        faults = batch.faults | id_faults
        for kind, found in (("default", batch.defaulted), ("other", batch.counted_as_other)):
            for field, own in found.items():
                self.substitutions[kind, field] += len(own - faults.keys())
        return Encoded(ids, rows, faults)

    def responses(self, events: Fields) -> tuple[Floats, Faults]:
        """Check and code the responses alone. A missing one is NaN."""
        batch, rows = _Batch(events, self._spec), Rows.blank(events.size, 0)
        self._response(batch, rows)
        return rows.y, batch.faults

    def takes_forget(self, events: Fields) -> Flags:
        """For which events, if they are forgets, the model has someone to erase."""
        spec, present = self._spec, {name: ~events.field(name).absent() for name in self._spec.id_fields}
        if not present:
            return np.zeros(events.size, np.bool_)
        return np.asarray(
            np.any([np.all(list(present.values()), axis=0), *(present[name] for name in spec.own_fields)], axis=0)
        )

    def _ids(self, batch: "_Batch", forget: Flags) -> tuple[list[str] | None, Faults]:
        """A forget may leave out some parts of an id, which are then empty."""
        if self._spec.id_field is None:
            return None, {}
        parts, columns, faults = self._spec.id_parts, [], Faults()
        partial = forget & self.takes_forget(batch.events) if len(parts) > 1 and forget.any() else None
        for part in parts:
            reader = Reader(self._spec.options)
            columns.append(texts := self._levels(batch, reader, [part], truths=len(parts) > 1))
            if partial is not None:
                lacking = [batch.events.field(name).absent() for name in self._program.fields_of_group_part(part)]
                for row in np.flatnonzero(partial & np.any(lacking, axis=0)).tolist():
                    texts[row] = ""
                    reader.faults.pop(row, None)
            faults = reader.faults | faults
        return columns[0] if len(parts) == 1 else list(map(join_level, zip(*columns, strict=True))), faults

    def _levels(self, batch: "_Batch", reader: Reader, parts: Sequence[str], *, truths: bool) -> list[str]:
        """Each event's level of a grouping factor."""
        columns = []
        for part in parts:
            if (transform := self._program.computed_groups.get(part)) is None:
                columns.append(reader.ids(part, batch.column(part), self._max_id_length, truths=truths))
                continue
            readings = {
                each: reader.input(each, batch.column(each.field), self._max_value) for each in transform.inputs
            }
            values, names = np.nan_to_num(reader.compute(part, transform, readings, self._max_value)), transform.levels
            columns.append([names[int(value)] if names else level_text(value) for value in values.tolist()])
        return columns[0] if len(columns) == 1 else list(map(join_level, zip(*columns, strict=True)))

    def _covariates(self, batch: "_Batch", rows: Rows) -> None:
        remembered = self._spec.options.remember
        readings = {
            each: batch.input(each, batch.column(each.field), limit, optional=each.field in remembered)
            for each, limit in self._limits.items()
        }
        for label, transform, columns in self._program.steps:
            values = batch.compute(label, transform, readings, self._covariate_limit)
            rows.values[:, columns if values.ndim > 1 else columns.start] = values
        for label, transform in self._program.offsets.items():
            rows.offset[:] += batch.compute(label, transform, readings, self._max_value)

    def _response(self, batch: "_Batch", rows: Rows) -> None:
        """An event with a weight of zero, or with no trials, is only predicted."""
        program, label, domain = self._program, self._spec.design.formula.response, self._spec.family.domain
        response, weighted = program.response, program.weights is not None
        if response is not None and domain.has_levels:
            levels = program.levels.get(response, ())
            rows.y[:] = domain.read(batch, response, batch.column(response), levels, weighted=weighted)
        elif len(program.responses) == 2:
            counts = [whole_numbers(batch, label, self._optional(batch, label, each)) for each in program.responses]
            rows.weight[:] = np.nan_to_num(counts[0] + counts[1])
            rows.y[:] = counts[0] / np.maximum(rows.weight, 1.0)
        else:
            y = self._optional(batch, label, program.responses[0])
            rows.y[:] = domain.checked(batch, label, y, weighted=weighted)
        if program.weights is not None:
            rows.weight[:] *= self._weights(batch, program.weights, learned=~np.isnan(rows.y))
        if weighted or len(program.responses) == 2:
            weightless = rows.weight < TINY
            rows.y[weightless], rows.weight[weightless] = np.nan, 1.0

    def _weights(self, batch: "_Batch", transform: Transform, learned: Flags) -> Floats:
        label = self._spec.options.weights or ""
        weights = self._optional(batch, label, transform)
        batch.reject(label, weights, weights < 0, ValueReason.OUT_OF_RANGE, "a weight of 0 or more")
        for each in transform.inputs if (learned & np.isnan(weights)).any() else ():
            batch.require(each.field, learned)
        return np.where(np.isnan(weights), 1.0, weights)

    def _optional(self, batch: "_Batch", label: str, transform: Transform) -> Floats:
        """An expression that is NaN for an event that lacks one of its fields."""
        limit = self._max_value
        readings = {
            each: batch.input(each, batch.column(each.field), limit, optional=True) for each in transform.inputs
        }
        return batch.compute(label, transform, readings, limit)

    def _mark_traits(self, batch: "_Batch", rows: Rows) -> None:
        """Mark each event that brings only remembered fields, and too few for a prediction."""
        spec, remembered = self._spec, self._spec.options.remember
        others = set(spec.needed_fields) - {*remembered, *spec.id_fields, spec.options.time}
        alone = batch.lacks_all([*others, *spec.design.response_fields]) & ~batch.lacks_all(remembered)
        if not others or not alone.any():
            return
        # The fields that they lack may hide a bad value in one that they bring, so those are read again.
        again = _Batch(batch.events, spec)
        brought = self._traits(again)
        again.excuse(~alone)
        batch.excuse(alone)
        batch.faults |= again.faults
        for field, counted in again.counted_as_other.items():
            batch.counted_as_other[field] |= counted
        rows.values[alone], rows.offset[alone], rows.operation[alone] = 0.0, 0.0, Operation.TRAITS
        rows.time[alone] = np.nan_to_num(rows.time[alone])
        for each, values in brought.items():
            rows.values[alone, self._program.raw_columns[each]] = values[alone]

    def _traits(self, batch: "_Batch") -> Readings:
        """Read the remembered fields, and check the terms that depend on nothing else."""
        readings = {
            each: batch.input(each, batch.column(each.field), limit, optional=True)
            for each, limit in self._limits.items()
            if each.field in self._spec.options.remember
        }
        for label, transform in [*(step[:2] for step in self._program.steps), *self._program.offsets.items()]:
            if readings.keys() >= set(transform.inputs):
                batch.compute(label, transform, readings, self._covariate_limit)
        return readings


class _Batch(Reader):
    """Events whose columns have their defaults filled in, but for those that may yet be remembered."""

    def __init__(self, events: Fields, spec: ModelSpec) -> None:
        super().__init__(spec.options)
        self.events = events
        self.defaulted: dict[str, set[int]] = {}

    def column(self, field: str) -> Column:
        column, default = self.events.field(field), self.options.defaults.get(field)
        if default is None or field in self.options.remember or not (absent := column.absent()).any():
            return column
        self.defaulted[field] = set(np.flatnonzero(absent).tolist())
        return ObjectColumn([default if value is None else value for value in column.values()])

    def lacks_all(self, fields: Sequence[str]) -> Flags:
        return np.asarray(np.all([self.events.field(name).absent() for name in fields], axis=0))

    def require(self, field: str, rows: Flags) -> None:
        for row in np.flatnonzero(rows & self.column(field).absent()).tolist():
            self.faults.setdefault(row, (field, InvalidEventError(ValueReason.MISSING_FIELD, "is missing")))

    def excuse(self, rows: Flags) -> None:
        """Drop all that was noted of these rows."""
        self.faults = {row: fault for row, fault in self.faults.items() if not rows[row]}
        for noted in (*self.defaulted.values(), *self.counted_as_other.values()):
            noted.difference_update(np.flatnonzero(rows).tolist())
