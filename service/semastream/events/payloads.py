"""From a message's bytes to an event: a JSON object, out of whatever it is wrapped in."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Protocol

import msgspec
import numpy as np

from semastream.config import LimitsConfig
from semastream.events.decoded import Reason
from semastream.events.values import Invalid

Event = dict[str, Any]

_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")
_ABSENT = msgspec.UNSET
_FRAME_LENGTH = 5
_ENVELOPE = frozenset({"schema", "payload"})  # Kafka Connect's


class Registry(Protocol):
    def read(self, payload: bytes) -> bytes:
        """The JSON form of a message in Schema Registry's framing. Blocks on the registry for a new schema."""


class Fields:
    """A batch of events as columns: for each top-level key that is wanted, every event's value or None."""

    def __init__(self, columns: Mapping[str, Sequence[Any]], count: int) -> None:
        self._columns, self.count = columns, count

    def __getitem__(self, name: str) -> Sequence[Any]:
        """A field by its name or, failing that, by its dotted path."""
        head, *path = name.split(".")
        if not path:
            return self._columns[name]
        nested = self._columns[head]
        for key in path:
            nested = [value.get(key) if isinstance(value, dict) else None for value in nested]
        return [inner if own is None else own for own, inner in zip(self._columns[name], nested, strict=True)]

    def take(self, rows: Sequence[int]) -> "Fields":
        """Some of the events, in order."""
        if len(rows) == self.count:
            return self
        return Fields({key: [values[row] for row in rows] for key, values in self._columns.items()}, len(rows))


class PayloadReader:
    def __init__(self, names: Iterable[str], limits: LimitsConfig, registry: Registry | None = None) -> None:
        """`names` are the fields that are wanted."""
        self._limits, self._registry = limits, registry
        keys = dict.fromkeys(key for name in names for key in (name, name.partition(".")[0]))
        self._unwrap = "payload" not in keys
        self._keys = list(keys | {"payload": None})
        fields = {f"field{at}": key for at, key in enumerate(self._keys)}
        try:
            event = msgspec.defstruct(
                "Event",
                [(field, Any, _ABSENT if self._unwrap and key == "payload" else None) for field, key in fields.items()],
                rename=fields,
                gc=False,
            )
            self._decode_plain: Callable[[bytes], Any] | None = msgspec.json.Decoder(event).decode
        except ValueError:  # a struct's field cannot have a quote or a control character in its name
            self._decode_plain = None

    def fields(self, events: Sequence[Event]) -> Fields:
        return Fields({key: [event.get(key) for event in events] for key in self._keys}, len(events))

    def read_plain(self, payloads: Sequence[Any]) -> Fields | None:
        """The events, if every payload is a bare JSON object within the limits, as in nearly all batches."""
        try:
            if self._decode_plain is None or max(map(len, payloads)) > self._limits.max_message_bytes:
                return None
            joined = b"".join(payloads)
            # Decoding skips the fields that are not wanted, without checking that they are UTF-8.
            joined.decode()
            if self._may_nest_too_deep(payloads, joined):
                return None
            rows = map(msgspec.structs.astuple, map(self._decode_plain, payloads))
            fields = Fields(dict(zip(self._keys, zip(*rows, strict=True), strict=True)), len(payloads))
        except (TypeError, ValueError, msgspec.DecodeError):
            return None
        return None if self._unwrap and fields["payload"].count(_ABSENT) < fields.count else fields

    def _may_nest_too_deep(self, payloads: Sequence[bytes], joined: bytes) -> bool:
        # [ and { differ in one bit.
        openings = (np.frombuffer(joined, np.uint8) | 0x20) == ord("{")
        starts = np.searchsorted(np.flatnonzero(openings), np.cumsum([0, *map(len, payloads)]))
        suspects = np.flatnonzero(np.diff(starts) > self._limits.max_nesting).tolist()
        return any(_depth(payloads[at]) > self._limits.max_nesting for at in suspects)

    def read(self, payload: bytes | None) -> Event | None:
        """One event, or None for a tombstone. Raises Invalid."""
        if payload is None:
            return None
        if len(payload) > (limit := self._limits.max_message_bytes):
            raise Invalid(
                Reason.TOO_LARGE, f"the message has {len(payload)} bytes, and limits.max_message_bytes is {limit}"
            )
        if len(payload) >= _FRAME_LENGTH and payload[0] == 0:
            if self._registry is None:
                raise Invalid(
                    Reason.UNSUPPORTED_FORMAT, "the message has Schema Registry's framing: set schema_registry.url"
                )
            payload = self._registry.read(payload)
        event = self._parse(payload.removeprefix(codecs.BOM_UTF8))
        if self._unwrap and isinstance(event, dict) and event.keys() == _ENVELOPE:
            event = event["payload"]
            if event is None:
                return None
        if not isinstance(event, dict):
            raise Invalid(Reason.NOT_AN_OBJECT, "the message is JSON, but not an object")
        return event

    def _parse(self, payload: bytes) -> object:
        limit = self._limits.max_nesting
        if payload.count(b"{") + payload.count(b"[") > limit and _depth(payload) > limit:
            raise Invalid(Reason.TOO_DEEP, f"the message nests deeper than limits.max_nesting, which is {limit}")
        try:
            return msgspec.json.decode(payload)
        except (ValueError, msgspec.DecodeError):
            pass
        # The standard library reads NaN, Infinity and 1e999, so that the field which holds one can be named.
        try:
            return json.loads(payload.decode())
        except UnicodeDecodeError as error:
            raise Invalid(Reason.INVALID_UTF8, f"the message is not UTF-8, at byte {error.start}") from None
        except ValueError as error:
            raise Invalid(Reason.INVALID_JSON, f"the message is not JSON: {error}") from None


def _depth(payload: bytes) -> int:
    brackets = _BRACKET.findall(_STRING.sub(b"", payload))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
