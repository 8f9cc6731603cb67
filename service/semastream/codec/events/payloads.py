"""JSON messages as columns: through the scanner where it vouches for them, and otherwise through a JSON library."""

import codecs
import json
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.json_schemas import Types, typed, types_of
from semastream.codec.events.json_values import parse
from semastream.codec.events.scanner import Scan, scan, scan_messages
from semastream.codec.events.trees import Found, Objects, Part, Tree, fields_in, keys_of
from semastream.codec.events.vocabulary import Vocabulary, vocabulary_of
from semastream.config import LimitsConfig
from semastream_models.runtime import Bytes, Fields, Flags, Floats, Ints, InvalidEventError, Levels, batch_kernel

Event = dict[str, Any]
K = TypeVar("K", bound=Hashable)

NOT_AN_OBJECT = "the message is not an object with fields"

_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")
_FRAME_LENGTH = 5
_FIRST_BEYOND_ASCII = 0x80
_COMMA, _OPEN_OBJECT, _NULL = ord(","), ord("{"), tuple(b"null")
_CONNECT = frozenset({"schema", "payload"})  # all the keys of Kafka Connect's envelope


def fields_of(events: Sequence[Event]) -> Fields:
    return fields_in(Objects(events), len(events))


def rows_by(labels: Sequence[K]) -> dict[K, Ints]:
    """For each label, the rows that have it."""
    if labels and labels.count(labels[0]) == len(labels):
        return {labels[0]: np.arange(len(labels))}
    groups: dict[K, list[int]] = {}
    for row, label in enumerate(labels):
        groups.setdefault(label, []).append(row)
    return {label: np.array(rows) for label, rows in groups.items()}


def too_large(size: int, limits: LimitsConfig) -> InvalidEventError:
    detail = f"the message has {size} bytes, and limits.max_message_bytes is {limits.max_message_bytes}"
    return InvalidEventError(Reason.TOO_LARGE, detail)


def too_deep(limits: LimitsConfig) -> InvalidEventError:
    detail = f"the message nests deeper than limits.max_nesting, which is {limits.max_nesting}"
    return InvalidEventError(Reason.TOO_DEEP, detail)


@dataclass
class Scanned(Tree):
    """JSON values that are still in the messages' text."""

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


class PayloadReader:
    def __init__(self, names: Iterable[str], limits: LimitsConfig) -> None:
        """`names` are the fields that are wanted."""
        names = list(names)
        self.limits = limits
        self.keys = Vocabulary(keys_of([*names, *sorted(_CONNECT)]))
        self._unwrap = not any(name.partition(".")[0] == "payload" for name in names)

    def read_all(self, payloads: Sequence[bytes | None], positions: Ints) -> Found:
        """The JSON value of each message, out of Kafka Connect's envelope. Tombstones are passed over."""
        scanned, vouched = self.scan(payloads)
        part = Part(positions, scanned)
        if (wrapped := vouched & self._has_connect_keys(scanned)).any():
            schemas = scanned.member("schema").take(np.flatnonzero(wrapped)).texts()
            yield from _out_of_connect(part.where(wrapped), schemas)
            yield part.where(vouched & ~wrapped)
        else:
            yield part.where(vouched)
        if len(rows := np.flatnonzero(~vouched)):
            yield from self.read_each([payloads[row] for row in rows.tolist()], positions[rows])

    def scan(self, payloads: Sequence[bytes | None]) -> tuple[Scanned, Flags]:
        """The payloads as a column, and for which of them that holds: the JSON objects within the limits."""
        texts = [payload or b"" for payload in payloads]
        text, spans, found = scan_messages(texts, self.keys, self.limits)
        vouched = found.vouched
        if text.max() >= _FIRST_BEYOND_ASCII and not _is_utf8(text.data):
            vouched &= np.array(list(map(_is_utf8, texts)))
        scanned = Scanned(text, spans, np.full(len(texts), np.nan), self.keys, found)
        # With more keys it is no envelope, unless they are the same ones again.
        return scanned, vouched & ~(self._has_connect_keys(scanned) & (found.sizes > len(_CONNECT)))

    def read_each(self, payloads: Sequence[bytes | None], positions: Ints) -> Found:
        """The same as `read_all`, with a JSON library alone."""
        values, readable = [], []
        for payload, position in zip(payloads, positions.tolist(), strict=True):
            try:
                if payload is not None:
                    values.append(self._parse(payload))
                    readable.append(position)
            except InvalidEventError as error:
                yield Rejection.of(position, error)
        part = Part(np.array(readable, np.int64), Objects(values))
        wrapped = np.array(list(map(self._is_wrapped, values)), np.bool_)
        schemas = [json.dumps(value["schema"]).encode() for value in filter(self._is_wrapped, values)]
        yield from _out_of_connect(part.where(wrapped), schemas)
        yield part.where(~wrapped)

    def read(self, payload: bytes | None) -> Event | None:
        """One event, or None for a tombstone. Raises InvalidEventError."""
        if payload is None:
            return None
        event = self._parse(payload)
        if self._is_wrapped(event):
            (event,) = typed(Objects([event["payload"]]), types_of(event["schema"])).values()
            if event is None:
                return None
        if not isinstance(event, dict):
            raise InvalidEventError(Reason.NOT_AN_OBJECT, NOT_AN_OBJECT)
        return event

    def _has_connect_keys(self, scanned: Scanned) -> Flags:
        found: Flags = (scanned.member("schema").spans[:, 0] > 0) & (scanned.member("payload").spans[:, 0] > 0)
        return found & self._unwrap

    def _is_wrapped(self, value: object) -> bool:
        return self._unwrap and isinstance(value, dict) and value.keys() == _CONNECT

    def _parse(self, payload: bytes) -> Any:
        if len(payload) > self.limits.max_message_bytes:
            raise too_large(len(payload), self.limits)
        if len(payload) >= _FRAME_LENGTH and payload[0] == 0:
            raise InvalidEventError(
                Reason.UNSUPPORTED_FORMAT, "the message has Schema Registry's framing: set schema_registry.url"
            )
        limit = self.limits.max_nesting
        if payload.count(b"{") + payload.count(b"[") > limit and _depth(payload) > limit:
            raise too_deep(self.limits)
        try:
            return parse(payload.removeprefix(codecs.BOM_UTF8))
        except UnicodeDecodeError as error:
            raise InvalidEventError(Reason.INVALID_UTF8, f"the message is not UTF-8, at byte {error.start}") from None
        except ValueError as error:
            raise InvalidEventError(Reason.INVALID_JSON, f"the message is not JSON: {error}") from None


def _out_of_connect(part: Part, schemas: Sequence[bytes]) -> Found:
    payloads = part.tree.child("payload")
    for schema, rows in rows_by(schemas).items():
        own = Part(part.positions[rows], typed(payloads.take(rows), _connect_types(schema)))
        yield own.where(~own.tree.absent())


@lru_cache(64)
def _connect_types(schema: bytes) -> Types:
    return types_of(parse(schema))


def _is_utf8(text: bytes | memoryview) -> bool:
    try:
        str(text, "utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _depth(payload: bytes) -> int:
    brackets = _BRACKET.findall(_STRING.sub(b"", payload))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
