"""A block's cells as the columns that the value rules read, with no Python object for each cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from semastream.files.blocks import Cells
from semastream.files.cells import Value
from semastream.files.notation import Decimal
from semastream_models.runtime import (
    Column,
    Flags,
    Floats,
    Ints,
    Levels,
    NumberColumn,
    ObjectColumn,
)


class DictionaryColumn(NamedTuple):
    """Each distinct value once, and for each row the index of its value."""

    distinct: NDArray[np.object_]
    indices: Ints

    @staticmethod
    def of(cells: Cells, convert: Callable[[str], Value]) -> "DictionaryColumn":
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
    def of(cells: Cells, decimal: Decimal, convert: Callable[[str], Value]) -> "NumericColumn":
        array = cells.numbers(decimal)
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
