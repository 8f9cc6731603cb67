"""A column of JSON values that are still in the messages' text."""

import json
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from semastream.codec.events.vocabulary import Vocabulary, recognise_all
from semastream_models.runtime import Bytes, Flags, Floats, Ints, Levels, ObjectColumn, batch_kernel

_COMMA, _NULL = ord(","), tuple(b"null")

_vocabulary = lru_cache(maxsize=256)(Vocabulary)


def parse(text: bytes) -> Any:
    """Any JSON value. Raises ValueError."""
    with suppress(ValueError, msgspec.DecodeError):
        return msgspec.json.decode(text)
    # The standard library reads NaN, Infinity and 1e999, so that the field which holds one can be named.
    return json.loads(text.decode())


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
            numbers[rows] = ObjectColumn(self.take(rows).values()).numbers()
        return numbers

    def codes(self, levels: Levels) -> Ints:
        codes = np.empty(len(self.spans), np.int64)
        recognise_all(_vocabulary(levels.names).automaton, self.text, self.spans, codes)
        return codes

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
