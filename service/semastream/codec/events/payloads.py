"""From a message's bytes to an event: a JSON object, out of whatever it is wrapped in."""

import codecs
import re
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from semastream.codec.events.columns import Scanned, parse
from semastream.codec.events.decoded import Reason
from semastream.codec.events.scanner import scan
from semastream.codec.events.vocabulary import Vocabulary
from semastream.config import LimitsConfig
from semastream_models.runtime import Fields, Flags, InvalidEventError, ObjectColumn

Event = dict[str, Any]

_STRING = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_BRACKET = re.compile(rb"[][{}]")
_FRAME_LENGTH = 5
_FIRST_BEYOND_ASCII = 0x80
_ENVELOPE = frozenset({"schema", "payload"})  # Kafka Connect's


class Registry(Protocol):
    def read(self, payload: bytes) -> bytes:
        """The JSON form of a message in Schema Registry's framing. Blocks on the registry for a new schema."""


def fields_of(events: Sequence[Event]) -> Fields:
    return Fields(len(events), lambda key: ObjectColumn([event.get(key) for event in events]))


class PayloadReader:
    def __init__(self, names: Iterable[str], limits: LimitsConfig, registry: Registry | None = None) -> None:
        """`names` are the fields that are wanted."""
        self._limits, self._registry = limits, registry
        keys = dict.fromkeys(key for name in names for key in (name, name.partition(".")[0]))
        self._unwrap = "payload" not in keys
        self._keys = Vocabulary(list(keys | dict.fromkeys(_ENVELOPE)))

    def read_plain(self, payloads: Sequence[bytes | None]) -> tuple[Fields, Flags]:
        """The payloads as columns, and for which of them that holds: the bare JSON objects within the limits."""
        texts = [payload or b"" for payload in payloads]
        keys = self._keys.positions
        found = scan(texts, self._keys, self._limits)
        plain = found.vouched
        if self._unwrap:
            plain &= ~found.spans[[keys[key] for key in _ENVELOPE], :, 1].all(axis=0)
        if found.text.max() >= _FIRST_BEYOND_ASCII and not _is_utf8(found.text.data):
            plain &= np.array(list(map(_is_utf8, texts)))
        return Fields(
            len(texts), lambda key: Scanned(found.text, found.spans[keys[key]], found.numbers[keys[key]])
        ), plain

    def read(self, payload: bytes | None) -> Event | None:
        """One event, or None for a tombstone. Raises InvalidEventError."""
        if payload is None:
            return None
        if len(payload) > (limit := self._limits.max_message_bytes):
            raise InvalidEventError(
                Reason.TOO_LARGE, f"the message has {len(payload)} bytes, and limits.max_message_bytes is {limit}"
            )
        if len(payload) >= _FRAME_LENGTH and payload[0] == 0:
            if self._registry is None:
                raise InvalidEventError(
                    Reason.UNSUPPORTED_FORMAT, "the message has Schema Registry's framing: set schema_registry.url"
                )
            payload = self._registry.read(payload)
        event = self._parse(payload.removeprefix(codecs.BOM_UTF8))
        if self._unwrap and isinstance(event, dict) and event.keys() == _ENVELOPE:
            event = event["payload"]
            if event is None:
                return None
        if not isinstance(event, dict):
            raise InvalidEventError(Reason.NOT_AN_OBJECT, "the message is JSON, but not an object")
        return event

    def _parse(self, payload: bytes) -> object:
        limit = self._limits.max_nesting
        if payload.count(b"{") + payload.count(b"[") > limit and _depth(payload) > limit:
            raise InvalidEventError(
                Reason.TOO_DEEP, f"the message nests deeper than limits.max_nesting, which is {limit}"
            )
        try:
            return parse(payload)
        except UnicodeDecodeError as error:
            raise InvalidEventError(Reason.INVALID_UTF8, f"the message is not UTF-8, at byte {error.start}") from None
        except ValueError as error:
            raise InvalidEventError(Reason.INVALID_JSON, f"the message is not JSON: {error}") from None


def _is_utf8(text: bytes | memoryview) -> bool:
    try:
        str(text, "utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _depth(payload: bytes) -> int:
    brackets = _BRACKET.findall(_STRING.sub(b"", payload))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)
