"""From a column of raw values to a column of numbers or ids.

Plain values are converted all at once. Any other goes through values.py, which has the last word on what is accepted.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from semastream_models.numeric.jit import Flags, Floats
from semastream_models.spec.columns import Column, chosen_values
from semastream_models.spec.options import Options
from semastream_models.spec.times import EARLIEST_DATE, LATEST_TIME, iso_seconds, to_seconds
from semastream_models.spec.transforms.base import Input, Readings, Transform
from semastream_models.spec.values import (
    UNKNOWN,
    InvalidEventError,
    Levels,
    ValueReason,
    shown,
    to_id,
    to_number,
    to_outcome,
    to_time,
)
from semastream_models.text import as_text

Faults = dict[int, tuple[str, InvalidEventError]]
"""For each row that failed, its first bad field or term."""

levels_of = lru_cache(maxsize=1024)(Levels)


class Reader:
    """Reads the fields of one batch, and notes the faults. A number that is missing or bad is NaN."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.faults: Faults = {}
        self.counted_as_other: dict[str, set[int]] = {}

    def input(self, source: Input, column: Column, limit: float, *, optional: bool = False) -> Floats:
        """With `optional`, a missing value is no fault."""
        field = source.field
        match source.reading:
            case "number":
                numbers = column.numbers()
                odd, convert = ~(np.abs(numbers) <= limit), partial(to_number, limit=limit)
                return self._convert(field, column, odd, convert, numbers, optional=optional)
            case "time":
                return self.times(field, column, EARLIEST_DATE, optional=optional)
            case "level":
                return self._codes(field, column, levels_of(source.words), optional=optional)
        matches = (column.codes(levels_of(source.words)) != UNKNOWN).astype(np.float64)
        return self._convert(field, column, matches == 0, partial(_matches, source.words), matches, optional=optional)

    def times(self, field: str, column: Column, earliest: float = 0.0, *, optional: bool = False) -> Floats:
        seconds, zone = to_seconds(column.numbers(), self.options.time_unit), self.options.time_zone
        if len(rows := np.flatnonzero(np.isnan(seconds))):
            texts = column.take(rows).values()
            seconds[rows] = [
                iso_seconds(each, zone) if type(each) is str and each[4:5] == "-" else math.nan for each in texts
            ]
        odd = ~((seconds >= earliest) & (seconds <= LATEST_TIME))
        convert = partial(to_time, unit=self.options.time_unit, zone=zone, earliest=earliest)
        return self._convert(field, column, odd, convert, seconds, optional=optional)

    def outcomes(self, field: str, column: Column, levels: tuple[str, ...], *, proportions: bool) -> Floats:
        if levels:
            codes = column.codes(known := levels_of(levels)).astype(np.float64)
            return self._convert(field, column, codes == UNKNOWN, partial(_outcome, known), codes, optional=True)
        numbers = column.numbers()
        plain = (numbers >= 0) & (numbers <= 1) if proportions else numbers == (numbers > 0)
        return self._convert(field, column, ~plain, partial(to_outcome, proportion=proportions), numbers, optional=True)

    def ids(self, field: str, column: Column, limit: int, *, truths: bool = False) -> list[str]:
        """With `truths`, true and false are levels too. A bad id is empty."""
        values = column.values()
        kinds = set(map(type, values))
        texts = list(map(str, values)) if kinds == {int} else values
        if kinds in ({int}, {str}) and all(texts) and max(map(len, texts)) <= limit and "".join(texts).isascii():
            return texts
        texts = [""] * len(values)
        for row, value in enumerate(values):
            try:
                texts[row] = to_id(as_text(value) if truths and isinstance(value, bool) else value, limit)
            except InvalidEventError as error:
                self._note(row, field, error)
        return texts

    def compute(self, label: str, transform: Transform, readings: Readings, limit: float) -> Floats:
        """Evaluate an expression. Where all its inputs are there and it has no usable value, that is a fault."""
        if transform.source is not None:
            return readings[transform.source]
        values = evaluate(transform, readings)
        if not (usable := np.abs(values) <= limit).all():
            for row in np.flatnonzero(~usable.reshape(len(values), -1).all(axis=1)).tolist():
                given = {each: float(readings[each][row]) for each in transform.inputs}
                if not any(map(math.isnan, given.values())):
                    self._note(row, label, _unusable(values[row], given, limit))
            values = np.where(usable, values, np.nan)
        return values

    def reject(self, label: str, values: Floats, bad: Flags, reason: ValueReason, wanted: str) -> None:
        """Note a fault for each bad value that is not missing."""
        for row in np.flatnonzero(bad & ~np.isnan(values)).tolist():
            self._note(row, label, InvalidEventError(reason, f"is {values[row]:.15g}, not {wanted}"))

    def _note(self, row: int, field: str, error: InvalidEventError) -> None:
        """A row's first fault counts. But a level may be unknown only because every row that has it has another."""
        first = self.faults.get(row)
        if first is None or first[1].reason == ValueReason.UNKNOWN_LEVEL != error.reason:
            self.faults[row] = field, error

    def _codes(self, field: str, column: Column, levels: Levels, *, optional: bool) -> Floats:
        codes = column.codes(levels).astype(np.float64)
        if (other := self.options.other.get(field)) in levels.codes:
            for row, value in chosen_values(column, codes == UNKNOWN):
                if as_text(value) is not None and not _is_level(levels, value):
                    codes[row] = levels.code(other)
                    self.counted_as_other.setdefault(field, set()).add(row)
        return self._convert(field, column, codes == UNKNOWN, levels.code, codes, optional=optional)

    def _convert(
        self,
        field: str,
        column: Column,
        odd: Flags,
        convert: Callable[[Any], float],
        results: Floats,
        *,
        optional: bool,
    ) -> Floats:
        """Put right the results of the odd values, one at a time."""
        if not odd.any():
            return results
        results[odd] = np.nan
        for row, value in chosen_values(column, odd & ~column.absent() if optional else odd):
            try:
                results[row] = convert(value)
            except InvalidEventError as error:
                self._note(row, field, error)
        return results


def evaluate(transform: Transform, readings: Readings) -> Floats:
    with np.errstate(all="ignore"):
        return transform.evaluate(readings)


def describe_reading(source: Input, number: float) -> float | bool | str:
    """A reading as the value that it was read from, as far as that is known."""
    if source.reading == "level":
        return source.words[int(number)]
    return bool(number) if source.reading == "match" else number


def _unusable(values: Floats, given: Mapping[Input, float], limit: float) -> InvalidEventError:
    known = {each.field: describe_reading(each, number) for each, number in given.items() if each.reading != "match"}
    where = " and ".join(
        f"{field} is {value if isinstance(value, str) else f'{value:.15g}'}" for field, value in known.items()
    )
    if np.isfinite(values).all():
        return InvalidEventError(ValueReason.OUT_OF_RANGE, f"is beyond ±{limit:g} where {where}")
    return InvalidEventError(ValueReason.OUT_OF_DOMAIN, f"is not defined where {where}")


def _is_level(levels: Levels, value: object) -> bool:
    try:
        levels.code(value)
    except InvalidEventError:
        return False
    return True


def _matches(words: tuple[str, ...], value: object) -> float:
    if value is None:
        raise InvalidEventError(ValueReason.MISSING_FIELD, "is missing")
    if (text := as_text(value)) is None:
        raise InvalidEventError(ValueReason.UNKNOWN_LEVEL, f"is {shown(value)}, not text")
    return float(text in words or text.strip() in words)


def _outcome(levels: Levels, value: object) -> float:
    try:
        return levels.code(value)
    except InvalidEventError:
        first, second = map(shown, levels.names)
        raise InvalidEventError(ValueReason.NOT_BINARY, f"is {shown(value)}, not {first} or {second}") from None
