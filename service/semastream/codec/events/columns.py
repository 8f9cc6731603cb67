"""A batch of events as columns of JSON values: still in the messages' text, or parsed."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import msgspec
import numpy as np

from semastream.codec.events.vocabulary import UNKNOWN, Vocabulary, recognise_all
from semastream_models.numeric.jit import Bytes, Flags, Floats, Ints, batch_kernel

_COMMA, _NULL = ord(","), tuple(b"null")


def parse(text: bytes) -> Any:
    """Any JSON value. Raises ValueError."""
    with suppress(ValueError, msgspec.DecodeError):
        return msgspec.json.decode(text)
    # The standard library reads NaN, Infinity and 1e999, so that the field which holds one can be named.
    return json.loads(text.decode())


class Column(Protocol):
    """One field of every event. `numbers` and `positions` are quick, and may leave any value unanswered."""

    def values(self) -> list[Any]:
        """As Python objects. An absent value is None."""

    def absent(self) -> Flags:
        """Which values are missing or null."""

    def numbers(self) -> Floats:
        """Numbers and truths as floats, in an array that the caller may keep. The rest are NaN."""

    def positions(self, vocabulary: Vocabulary) -> Ints:
        """The word that each value is, or UNKNOWN."""

    def take(self, rows: Ints) -> "Column": ...


class Parsed(NamedTuple):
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

    def positions(self, vocabulary: Vocabulary) -> Ints:
        texts = (value if isinstance(value, str) else None for value in self.objects)
        return np.fromiter(map(vocabulary.positions.get, texts, repeat(UNKNOWN)), np.int64, len(self.objects))  # type: ignore[arg-type]

    def take(self, rows: Ints) -> "Parsed":
        return Parsed([self.objects[row] for row in rows.tolist()])


class Scanned(NamedTuple):
    """One key's part of a `Scan`."""

    text: Bytes
    spans: Ints
    short_numbers: Floats

    def values(self) -> list[Any]:
        tokens = np.empty(int(np.diff(self.spans).sum()) + (len(_NULL) + 1) * len(self.spans), np.uint8)
        values: list[Any] = parse(b"[%b]" % tokens[: _list_tokens(self.text, self.spans, tokens)].tobytes())
        return values

    def absent(self) -> Flags:
        starts = self.spans[:, 0]
        absent: Flags = (starts == 0) | (self.text[starts] == _NULL[0])
        return absent

    def numbers(self) -> Floats:
        numbers = self.short_numbers.copy()
        if (open_ := np.isnan(numbers)).any() and len(rows := np.flatnonzero(open_ & ~self.absent())):
            numbers[rows] = Parsed(self.take(rows).values()).numbers()
        return numbers

    def positions(self, vocabulary: Vocabulary) -> Ints:
        positions = np.empty(len(self.spans), np.int64)
        recognise_all(vocabulary.automaton, self.text, self.spans, positions)
        return positions

    def take(self, rows: Ints) -> "Scanned":
        return Scanned(self.text, self.spans[rows], self.short_numbers[rows])


@batch_kernel
def _list_tokens(text: Bytes, spans: Ints, out: Bytes) -> int:
    """Copy the spans, with commas between them and null for an empty one. Returns the length."""
    end = 0
    for row in range(len(spans)):
        start, stop = spans[row, 0], spans[row, 1]
        length = stop - start if stop else len(_NULL)
        for at in range(length):
            out[end + at] = text[start + at] if stop else _NULL[at]
        out[end + length] = _COMMA
        end += length + 1
    return max(end - 1, 0)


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
            return Parsed(nested)
        return Parsed([inner if own is None else own for own, inner in zip(column.values(), nested, strict=True)])

    def take(self, rows: Ints) -> "Fields":
        """Some of the events, in order."""
        return self if len(rows) == self.size else Fields(len(rows), lambda key: self.column(key).take(rows))
