"""From a message's bytes to an event: a JSON object, out of whatever it is wrapped in."""

import codecs
import json
import re
from collections.abc import Sequence
from itertools import accumulate, repeat
from typing import Any, Protocol

import msgspec

from semastream.config import LimitsConfig
from semastream.events.decoded import Reason
from semastream.events.values import Invalid

Event = dict[str, Any]

_decode_object = msgspec.json.Decoder(dict).decode
_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")
_FRAME_LENGTH = 5


class Registry(Protocol):
    def read(self, payload: bytes) -> bytes:
        """The JSON form of a message in Schema Registry's framing. Blocks on the registry for a new schema."""


class PayloadReader:
    def __init__(self, limits: LimitsConfig, registry: Registry | None = None, *, unwrap: bool = True) -> None:
        self._limits = limits
        self._registry = registry
        self._unwrap = unwrap

    def read_plain(self, payloads: Sequence[Any]) -> list[Event] | None:
        """The events, if every payload is a bare JSON object within the limits, as nearly all batches are."""
        try:
            if max(map(len, payloads), default=0) > self._limits.max_message_bytes:
                return None
            joined = b"".join(payloads)
            openings = max(map(bytes.count, payloads, repeat(b"{")), default=0)
            if b"[" in joined:
                openings += max(map(bytes.count, payloads, repeat(b"[")))
            if openings > self._limits.max_nesting:
                return None
            events = list(map(_decode_object, payloads))
        except (TypeError, ValueError, msgspec.DecodeError):
            return None
        return None if self._unwrap and any(map(dict.__contains__, events, repeat("payload"))) else events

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
        if self._unwrap and isinstance(event, dict) and event.keys() == {"schema", "payload"}:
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


def lookup(event: Event, name: str) -> Any:
    """A field by its name or, failing that, by its dotted path. None if it is absent."""
    if name in event:
        return event[name]
    value: Any = event
    for key in name.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def column(events: Sequence[Event], name: str) -> list[Any]:
    """One field of every event."""
    return list(map(lookup if "." in name else dict.get, events, repeat(name)))
