"""JSON values that are still in the messages' text."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semastream.codec.events.json_values import parse
from semastream.codec.events.scanner import Scan, scan
from semastream.codec.events.trees import Objects, Tree
from semastream.codec.events.vocabulary import Vocabulary, vocabulary_of
from semastream_models.runtime import Bytes, Flags, Floats, Ints, Levels, batch_kernel

_COMMA, _OPEN_OBJECT, _NULL = ord(","), ord("{"), tuple(b"null")


@dataclass
class Scanned(Tree):
    text: Bytes
    spans: Ints
    """Where each value starts and stops in the text, or zeros."""
    short_numbers: Floats
    keys: Vocabulary
    """All that `child` may be asked for."""
    members: Scan | Objects | None = None
    """What the values hold, once that has been looked into."""

    def values(self) -> list[Any]:
        values: list[Any] = parse(self._as_list())
        return values

    def absent(self) -> Flags:
        starts = self.spans[:, 0]
        absent: Flags = (starts == 0) | (self.text[starts] == _NULL[0])
        return absent

    def numbers(self) -> Floats:
        numbers = self.short_numbers.copy()
        if (open_ := np.isnan(numbers)).any() and len(rows := np.flatnonzero(open_ & ~self.absent())):
            numbers[rows] = Objects(parse(self.take(rows)._as_list(), exact=False)).numbers()
        return numbers

    def codes(self, levels: Levels) -> Ints:
        return vocabulary_of(levels.names).find(self.text, self.spans)

    def is_object(self) -> Flags:
        found: Flags = self.text[self.spans[:, 0]] == _OPEN_OBJECT
        return found

    def child(self, key: str) -> Tree:
        if self.members is None:
            found = scan(self.text, self.spans, self.keys)
            self.members = found if np.array_equal(found.vouched, self.is_object()) else Objects(self.values())
        return self.members.child(key) if isinstance(self.members, Objects) else self.member(key)

    def member(self, key: str) -> "Scanned":
        """The child of values that have been scanned."""
        assert isinstance(self.members, Scan)
        at = self.keys.positions[key]
        return Scanned(self.text, self.members.spans[at], self.members.numbers[at], self.keys)

    def take(self, rows: Ints) -> "Scanned":
        members = None if self.members is None else self.members.take(rows)
        return Scanned(self.text, self.spans[rows], self.short_numbers[rows], self.keys, members)

    def texts(self) -> list[bytes]:
        """Each value as JSON."""
        text = self.text.data
        return [bytes(text[start:stop]) for start, stop in self.spans.tolist()]

    def _as_list(self) -> bytes:
        tokens = np.empty(int(np.diff(self.spans).sum()) + (len(_NULL) + 1) * len(self.spans), np.uint8)
        return b"[%b]" % tokens[: _list_tokens(self.text, self.spans, tokens)].tobytes()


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
