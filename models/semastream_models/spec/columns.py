"""A batch of events as columns of raw values, wherever they come from: messages, a file or a data frame."""

import math
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from semastream_models.numeric.jit import Flags, Floats, Ints
from semastream_models.spec.rows import select
from semastream_models.spec.values import UNKNOWN, Levels
from semastream_models.text import as_text


class Column(Protocol):
    """One field of every event. `numbers` and `codes` are quick, and may leave any value unanswered."""

    def values(self) -> list[Any]:
        """As Python objects. An absent value is None."""

    def absent(self) -> Flags:
        """Which values are missing or null."""

    def numbers(self) -> Floats:
        """Numbers and truths as floats, in an array that the caller may keep. The rest are NaN."""

    def codes(self, levels: Levels) -> Ints:
        """The position of the level that each value is, or UNKNOWN."""

    def take(self, rows: Ints) -> "Column": ...


class ObjectColumn(NamedTuple):
    """Values as JSON has them."""

    objects: Sequence[Any]

    def values(self) -> list[Any]:
        return list(self.objects)

    def absent(self) -> Flags:
        return np.array([value is None for value in self.objects], np.bool_)

    def numbers(self) -> Floats:
        try:
            return np.array([value if isinstance(value, int | float) else math.nan for value in self.objects], float)
        except OverflowError:
            return np.full(len(self.objects), math.nan)

    def codes(self, levels: Levels) -> Ints:
        texts: Any = (value if isinstance(value, str) else as_text(value) for value in self.objects)
        return np.fromiter(map(levels.codes.get, texts, repeat(UNKNOWN)), np.int64, len(self.objects))

    def take(self, rows: Ints) -> "ObjectColumn":
        return ObjectColumn(select(self.objects, rows))


class NumberColumn(NamedTuple):
    """An array of numbers or truths, in which NaN is a missing value."""

    array: NDArray[Any]

    def values(self) -> list[Any]:
        return [value if value == value else None for value in self.array.tolist()]

    def absent(self) -> Flags:
        return np.asarray(np.isnan(self.array))

    def numbers(self) -> Floats:
        return self.array.astype(np.float64)

    def codes(self, levels: Levels) -> Ints:
        distinct, which = np.unique(self.array, return_inverse=True)
        return ObjectColumn(NumberColumn(distinct).values()).codes(levels)[which]

    def take(self, rows: Ints) -> "NumberColumn":
        return NumberColumn(self.array[rows])


class Fields(NamedTuple):
    """A batch of events."""

    size: int
    column: Callable[[str], Column]
    """The column of a top-level key."""

    def field(self, name: str) -> Column:
        """A field by its name or, failing that, by its dotted path."""
        column, (head, *path) = self.column(name), name.split(".")
        if not path or not (absent := column.absent()).any():
            return column
        nested = self.column(head).values()
        for key in path:
            nested = [value.get(key) if isinstance(value, dict) else None for value in nested]
        if absent.all():
            return ObjectColumn(nested)
        return ObjectColumn([inner if own is None else own for own, inner in zip(column.values(), nested, strict=True)])

    def take(self, rows: Ints) -> "Fields":
        """Some of the events, in order."""
        return self if len(rows) == self.size else Fields(len(rows), lambda key: self.column(key).take(rows))


def chosen_values(column: Column, chosen: Flags) -> list[tuple[int, Any]]:
    """The row and the value of each that is chosen."""
    rows = chosen.nonzero()[0]
    return list(zip(rows.tolist(), column.take(rows).values(), strict=True)) if len(rows) else []
