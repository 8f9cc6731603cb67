"""How each column of a file is read, given what the models want of it, with no Python object for each cell."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream.files import cells
from semastream.files.blocks import RawColumn
from semastream.files.cells import Missing, Value
from semastream.files.notation import DateOrder, Decimal
from semastream_models.runtime import (
    Column,
    Flags,
    Floats,
    Ints,
    Levels,
    ModelSpec,
    NumberColumn,
    ObjectColumn,
)


class DictionaryColumn(NamedTuple):
    """Each distinct value once, and for each row the index of its value."""

    distinct: NDArray[np.object_]
    indices: Ints

    @staticmethod
    def of(cells: RawColumn, convert: Callable[[str], Value]) -> "DictionaryColumn":
        texts, indices = cells.distinct()
        return DictionaryColumn(np.fromiter(map(convert, texts), object, len(texts)), indices)

    def values(self) -> list[Any]:
        values: list[Any] = self.distinct[self.indices].tolist()
        return values

    def absent(self) -> Flags:
        return ObjectColumn(self.distinct.tolist()).absent()[self.indices]

    def numbers(self) -> Floats:
        return ObjectColumn(self.distinct.tolist()).numbers()[self.indices]

    def codes(self, levels: Levels) -> Ints:
        return ObjectColumn(self.distinct.tolist()).codes(levels)[self.indices]

    def take(self, rows: Ints) -> "DictionaryColumn":
        return DictionaryColumn(self.distinct, self.indices[rows])


class NumericColumn(NamedTuple):
    """Numbers, and NaN where a cell is missing or is something else."""

    array: Floats
    others: DictionaryColumn
    """What the cells are that were not plainly numbers, at their rows. It means nothing at the other rows."""

    @staticmethod
    def of(cells: RawColumn, decimal: Decimal, missing: Missing, convert: Callable[[str], Value]) -> "NumericColumn":
        array = cells.numbers(decimal)
        array[np.isin(array, missing.numbers)] = np.nan
        odd, indices = np.flatnonzero(~np.isfinite(array)), np.zeros(len(array), np.int64)
        if not len(odd):
            return NumericColumn(array, DictionaryColumn(np.array([None]), indices))
        others = DictionaryColumn.of(cells.take(odd), convert)
        array[odd], indices[odd] = others.numbers(), others.indices
        return NumericColumn(array, others._replace(indices=indices))

    def values(self) -> list[Any]:
        """Whole numbers are ints, as JSON would have them."""
        objects = self.array.astype(object)
        whole, odd = (np.rint(self.array) == self.array) & (np.abs(self.array) < 2**53), np.isnan(self.array)
        objects[whole] = self.array[whole].astype(np.int64)
        objects[odd] = self.others.distinct[self.others.indices[odd]]
        values: list[Any] = objects.tolist()
        return values

    def absent(self) -> Flags:
        odd: Flags = np.isnan(self.array)
        return odd & self.others.absent() if odd.any() else odd

    def numbers(self) -> Floats:
        return self.array.copy()

    def codes(self, levels: Levels) -> Ints:
        codes = NumberColumn(self.array).codes(levels)
        return np.where(odd, self.others.codes(levels), codes) if (odd := np.isnan(self.array)).any() else codes

    def take(self, rows: Ints) -> "NumericColumn":
        return NumericColumn(self.array[rows], self.others.take(rows))


def absent_column(size: int) -> Column:
    return DictionaryColumn(np.array([None]), np.zeros(size, np.int64))


@dataclass(frozen=True)
class Reading:
    ids: frozenset[str]
    levels: dict[str, Levels]
    numeric: frozenset[str]
    """Covariates that have no levels, responses, weights and times."""
    decimal: Decimal = "point"
    dates: DateOrder | None = None
    missing: Sequence[str] | None = None

    @staticmethod
    def of(specs: Iterable[ModelSpec]) -> "Reading":
        ids: set[str] = set()
        levels: dict[str, set[str]] = defaultdict(set)
        numeric: set[str] = set()
        for spec in specs:
            ids.update(*spec.design.group_parts.values() or [spec.id_fields])
            numeric.update(name for name in spec.fields if name not in spec.design.levels)
            for name, own in spec.design.levels.items():
                levels[name].update(own)
        known = {name: Levels(sorted(own)) for name, own in levels.items()}
        return Reading(frozenset(ids), known, frozenset(numeric - ids))

    def column(self, name: str, raw: RawColumn) -> Column:
        missing = Missing(self.missing, self.levels[name].codes if name in self.levels else ())
        if name in self.ids:
            return DictionaryColumn.of(raw, partial(cells.id_value, missing))
        if name in self.numeric:
            convert = partial(cells.number_value, missing, self.decimal, self.dates)
            return NumericColumn.of(raw, self.decimal, missing, convert)
        if name in self.levels:
            return DictionaryColumn.of(raw, partial(cells.level_value, missing, self.levels[name], self.decimal))
        stored = raw.stored_values()
        return DictionaryColumn.of(raw, cells.text_value) if stored is None else ObjectColumn(stored)
