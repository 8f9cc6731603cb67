"""Finding the wanted fields in a batch of JSON objects, without making a Python object for any.

The scanner is a shortcut, and never a judge: a message that it does not vouch for goes to a JSON library. So it may
give up on valid JSON, but must not pass anything invalid.

Its text is the messages with a zero byte before, between and after them. That byte is nowhere valid in JSON, so it
stops every loop. The functions take a position and return the next. On a fault they return FAULT, the position of the
first zero, from which every one of them fails again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semastream.codec.events.vocabulary import UNKNOWN, Automaton, Vocabulary, recognise
from semastream.config import LimitsConfig
from semastream_models.runtime import Bytes, Flags, Floats, Ints, batch_kernel, jit, jit_exact, jit_inline

FAULT = 0

_QUOTE, _BACKSLASH, _COMMA, _COLON, _MINUS, _PLUS, _POINT, _ZERO = b'"\\,:-+.0'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_UNICODE_ESCAPE = ord("u")
_TRUE, _FALSE, _NULL = (tuple(word) for word in (b"true", b"false", b"null"))


def _one_of(members: bytes) -> Flags:
    return np.isin(np.arange(256), list(members))


_IS_SPACE = _one_of(b" \t\r\n")
_IS_DIGIT = _one_of(b"0123456789")
_IS_HEX = _one_of(b"0123456789abcdefABCDEF")
_IS_EXPONENT = _one_of(b"eE")
_IS_ESCAPE = _one_of(b'"\\/bfnrt')
_IS_ORDINARY = ~_one_of(bytes(range(32)) + b'"\\')

# So many digits, and ten to such a power, are floats exactly. Their quotient is then rounded correctly (Clinger, 1990).
_EXACT_DIGITS = 15
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])
_LONGEST_NUMBER = 64
_DEEPEST = 60  # a bit for each level, in one integer


class Scan(NamedTuple):
    """What some values hold. `spans` and `numbers` are indexed by key, and then by value."""

    vouched: Flags
    """Whether the value is one valid JSON object within the limits. If not, nothing else about it counts."""
    sizes: Ints
    """How many members it has."""
    spans: Ints
    """Where the key's value starts and stops in the text, or zeros."""
    numbers: Floats
    """The key's value, if it is a truth or a short number without an exponent. Otherwise NaN."""

    def take(self, rows: Ints) -> "Scan":
        return Scan(self.vouched[rows], self.sizes[rows], self.spans.take(rows, 1), self.numbers.take(rows, 1))


def scan_messages(messages: Sequence[bytes], keys: Vocabulary, limits: LimitsConfig) -> tuple[Bytes, Ints, Scan]:
    """The text of some messages, the span of each, and its members. Bytes beyond ASCII are not checked to be UTF-8."""
    text = np.frombuffer(b"\0".join([b"", *messages, b""]), np.uint8)
    lengths = np.fromiter(map(len, messages), np.int64, len(messages))
    stops = (lengths + 1).cumsum()
    spans = np.column_stack([stops - lengths, stops])
    found = scan(text, spans, keys, min(limits.max_nesting - 1, _DEEPEST))
    found.vouched[lengths > limits.max_message_bytes] = False
    return text, spans, found


def scan(text: Bytes, spans: Ints, keys: Vocabulary, room: int = _DEEPEST) -> Scan:
    """Find some keys in each span that is an object. Its members may have `room` levels."""
    count, shape = len(spans), (len(keys.positions), len(spans))
    found = Scan(
        np.zeros(count, np.bool_), np.zeros(count, np.int64), np.zeros((*shape, 2), np.int64), np.full(shape, np.nan)
    )
    _scan_all(text, spans, found, keys.automaton, room)
    return found


@batch_kernel
def _scan_all(text: Bytes, spans: Ints, found: Scan, keys: Automaton, room: int) -> None:
    """Also moves the start of each span past any spaces."""
    for row in range(len(spans)):
        start = spans[row, 0] = _space(text, spans[row, 0])
        end = _scan_object(text, found, row, start, keys, room)
        found.vouched[row] = end != FAULT and end >= spans[row, 1]


@jit_inline
def _scan_object(text: Bytes, found: Scan, row: int, at: int, keys: Automaton, room: int) -> int:
    """Returns the position after the object and any spaces that follow it."""
    separator = _OPEN_OBJECT
    while _byte(text, at) == separator:
        name = _space(text, at + 1)
        if separator == _OPEN_OBJECT and _byte(text, name) == _CLOSE_OBJECT:
            return _space(text, name + 1)
        at = _string(text, name)
        key = recognise(keys, text, name, at)
        if key == UNKNOWN and _has_escape(text, name, at):
            return FAULT  # it may be an unusual spelling of a wanted key
        start = _past(text, at, _COLON)
        at, number = _scalar(text, start)
        if at == FAULT:
            at = _nested(text, start, room)
        if key != UNKNOWN:
            found.spans[key, row, 0], found.spans[key, row, 1], found.numbers[key, row] = start, at, number
        at, separator = _space(text, at), _COMMA
        found.sizes[row] += 1
    return _past(text, at, _CLOSE_OBJECT) if separator == _COMMA else FAULT


@jit
def _nested(text: Bytes, at: int, room: int) -> int:
    """Skip an array or an object that has at most `room` levels."""
    depth = objects = 0  # bit k says whether the k-th enclosing level, from the inside, is an object
    while at != FAULT:
        if objects & 1:
            at = _past(text, _string(text, at), _COLON)
        if _byte(text, at) == _OPEN_OBJECT or _byte(text, at) == _OPEN_ARRAY:
            depth, objects = depth + 1, 2 * objects + (_byte(text, at) == _OPEN_OBJECT)
            at = _space(text, at + 1) if depth <= room else FAULT
            if _byte(text, at) != _closer(objects):
                continue
        else:
            at = _space(text, _scalar(text, at)[0])
        while _byte(text, at) == _closer(objects):
            if depth == 1:
                return at + 1
            depth, objects, at = depth - 1, objects >> 1, _space(text, at + 1)
        at = _past(text, at, _COMMA)
    return FAULT


@jit_inline
def _closer(objects: int) -> int:
    return _CLOSE_OBJECT if objects & 1 else _CLOSE_ARRAY


@jit_inline
def _scalar(text: Bytes, at: int) -> tuple[int, float]:
    first = _byte(text, at)
    if first == _QUOTE:
        return _string(text, at), np.nan
    if first == _TRUE[0]:
        return _literal(text, at, _TRUE), 1.0
    if first == _FALSE[0]:
        return _literal(text, at, _FALSE), 0.0
    if first == _NULL[0]:
        return _literal(text, at, _NULL), np.nan
    return _number(text, at)


@jit_exact
def _number(text: Bytes, start: int) -> tuple[int, float]:
    first = start + (_byte(text, start) == _MINUS)
    at, digits = (first + 1, 0) if _byte(text, first) == _ZERO else _digits(text, first, 0)
    decimals = 0
    if _byte(text, at) == _POINT:
        point = at
        at, digits = _digits(text, point + 1, digits)
        decimals = at - point - 1
    number = np.nan
    if _IS_EXPONENT[_byte(text, at)]:
        at = _digits(text, at + 1 + (_byte(text, at + 1) == _PLUS or _byte(text, at + 1) == _MINUS), 0)[0]
    elif at != FAULT and at - first - (decimals > 0) <= _EXACT_DIGITS:
        number = (digits if first == start else -digits) / _POWERS_OF_TEN[decimals]
    return (at if at - start <= _LONGEST_NUMBER else FAULT), number


@jit_inline
def _digits(text: Bytes, start: int, value: int) -> tuple[int, int]:
    """Append one or more digits to a value. With too many it means nothing."""
    at = start
    while _IS_DIGIT[_byte(text, at)]:
        at, value = at + 1, (10 * value + _byte(text, at) - _ZERO) & (2**56 - 1)
    return (at if at > start else FAULT), value


@jit_inline
def _string(text: Bytes, at: int) -> int:
    if _byte(text, at) != _QUOTE:
        return FAULT
    at += 1
    while True:
        while _IS_ORDINARY[_byte(text, at)]:
            at += 1
        if _byte(text, at) != _BACKSLASH:
            return at + 1 if _byte(text, at) == _QUOTE else FAULT
        at = _escape(text, at + 1)


@jit
def _escape(text: Bytes, at: int) -> int:
    if _byte(text, at) != _UNICODE_ESCAPE:
        return at + 1 if _IS_ESCAPE[_byte(text, at)] else FAULT
    for digit in range(at + 1, at + 5):
        if not _IS_HEX[_byte(text, digit)]:
            return FAULT
    return at + 5


@jit_inline
def _has_escape(text: Bytes, start: int, stop: int) -> bool:
    found = False
    for at in range(start, stop):
        found |= _byte(text, at) == _BACKSLASH
    return found


@jit_inline
def _literal(text: Bytes, at: int, word: tuple[int, ...]) -> int:
    for letter in word:
        if _byte(text, at) != letter:
            return FAULT
        at += 1
    return at


@jit_inline
def _past(text: Bytes, at: int, mark: int) -> int:
    """Skip a mark that must come next, and the spaces on both sides."""
    at = _space(text, at)
    return _space(text, at + 1) if _byte(text, at) == mark else FAULT


@jit_inline
def _space(text: Bytes, at: int) -> int:
    while _IS_SPACE[_byte(text, at)]:
        at += 1
    return at


@jit_inline
def _byte(text: Bytes, at: int) -> int:
    return int(text[np.uint64(at)])  # as plain Python, arithmetic on a NumPy byte would overflow
