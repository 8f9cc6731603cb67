"""From a batch of Kafka messages to columns of events, out of whatever they are wrapped in."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from confluent_kafka import Message

from semastream.codec.events import envelopes
from semastream.codec.events.copies import Copies
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.framing import FramedReader, frame_of
from semastream.codec.events.headers import KEY_SCHEMA_ID, VALUE_SCHEMA_ID, Headers
from semastream.codec.events.keys import read_keys
from semastream.codec.events.logical import iso_times
from semastream.codec.events.payloads import NOT_AN_OBJECT, PayloadReader
from semastream.codec.events.trees import Extended, Found, Objects, Part, Tree
from semastream.config import EventsConfig, LimitsConfig
from semastream_models.runtime import shown

if TYPE_CHECKING:
    from semastream.codec.events.registry import SchemaRegistry


class Unwrapped(NamedTuple):
    """Events that no model has seen yet. Each message is in a part, is rejected, or is counted."""

    parts: list[Part]
    rejections: list[Rejection]
    tombstones: int
    skipped: int


class MessageReader:
    def __init__(
        self, names: Sequence[str], limits: LimitsConfig, settings: EventsConfig, registry: "SchemaRegistry | None"
    ) -> None:
        """`names` are the fields that are wanted."""
        self._settings = settings
        self._skips_deletes = not set(names) & set(envelopes.DELETE_MARKS)  # unless they are a model's own data
        self.plain = PayloadReader([*names, *envelopes.KEYS[settings.envelope]], limits)
        self._framed = registry and FramedReader(self.plain, registry)
        self._read_all = (self._framed or self.plain).read_all

    def read_messages(self, messages: Sequence[Message], headers: Mapping[int, Headers], copies: Copies) -> Unwrapped:
        """Raises RetriableError while the registry is waited for."""
        payloads, left_out = (
            list(map(Message.value, messages)),
            copies.foreign + [each.position for each in copies.unreadable],
        )
        for position in left_out:
            payloads[position] = None
        times = {position: copy.timestamp for position, copy in copies.own.items()}
        parts, rejections, tombstones, skipped = self._with_metadata(
            self.read_values(payloads, headers), messages, headers, times
        )
        return Unwrapped(
            parts, rejections + copies.unreadable, tombstones - len(left_out), skipped + len(copies.foreign)
        )

    def read_values(self, payloads: Sequence[bytes | None], headers: Mapping[int, Headers]) -> Unwrapped:
        """The same without keys, timestamps and redriven copies."""
        payloads, unframed = self._with_frames(payloads, headers, VALUE_SCHEMA_ID)
        documents, rejections = _sorted_out([*unframed, *self._read_all(payloads, np.arange(len(payloads)))])
        if self._framed is None:
            rejections = [_without_registry(each, headers.get(each.position, {})) for each in rejections]
        tombstones = len(payloads) - _count(documents) - len(rejections)
        parts, refused = _sorted_out(found for part in documents for found in self._events(part, headers))
        return Unwrapped(parts, rejections + refused, tombstones, _count(documents) - _count(parts) - len(refused))

    def _with_metadata(
        self, events: Unwrapped, messages: Sequence[Message], headers: Mapping[int, Headers], times: Mapping[int, int]
    ) -> Unwrapped:
        """Give events the fields that come from their keys and timestamps. `times` replace some of the timestamps."""
        extra: dict[str, Tree] = {}
        faults: dict[int, Rejection] = {}
        if (field := self._settings.timestamp_field) is not None:
            stamps = [times.get(at, message.timestamp()[1]) for at, message in enumerate(messages)]
            extra[field] = Objects(iso_times([stamp if stamp >= 0 else None for stamp in stamps], "ms"))
        if (field := self._settings.key_field) is not None:
            keys, unframed = self._with_frames(list(map(Message.key, messages)), headers, KEY_SCHEMA_ID)
            values, unreadable = read_keys(keys, self._settings, self._read_all)
            extra[field], faults = Objects(values), {each.position: each for each in unframed + unreadable}
        if not extra:
            return events
        parts, refused = _sorted_out(found for part in events.parts for found in _extended(part, extra, faults))
        return events._replace(parts=parts, rejections=events.rejections + refused)

    def _with_frames(
        self, payloads: Sequence[bytes | None], headers: Mapping[int, Headers], name: str
    ) -> tuple[Sequence[bytes | None], list[Rejection]]:
        """Move each schema id that stands in a header to the start of its payload, where the others have it."""
        if self._framed is None or not headers:
            return payloads, []
        payloads, rejections = list(payloads), []
        for position, own in headers.items():
            if (frame := own.get(name)) is None or (payload := payloads[position]) is None:
                continue
            payloads[position] = frame + payload if frame_of(frame) else None
            if payloads[position] is None:
                detail = f"the header {name} is {shown(frame)}, which is no schema's id"
                rejections.append(Rejection(position, Reason.UNSUPPORTED_FORMAT, detail))
        return payloads, rejections

    def _events(self, part: Part, headers: Mapping[int, Headers]) -> Found:
        opened: Iterable[Part | Rejection] = [part]
        if self._settings.envelope == "debezium":
            opened = envelopes.debezium(part, headers)
        elif self._settings.envelope == "cloudevents":
            opened = envelopes.cloudevents(part, headers, self._read_all)
        parts, rejections = _sorted_out(opened)
        yield from rejections
        for each in parts:
            objects = each.tree.is_object()
            yield from each.rejected(~objects, Reason.NOT_AN_OBJECT, NOT_AN_OBJECT)
            yield envelopes.without_deletes(each.where(objects)) if self._skips_deletes else each.where(objects)


def _extended(part: Part, extra: Mapping[str, Tree], faults: Mapping[int, Rejection]) -> Found:
    if faults:
        faulty = np.isin(part.positions, list(faults))
        yield from map(faults.__getitem__, part.positions[faulty].tolist())
        part = part.where(~faulty)
    yield Part(part.positions, Extended(part.tree, {name: own.take(part.positions) for name, own in extra.items()}))


def _without_registry(rejection: Rejection, headers: Headers) -> Rejection:
    if VALUE_SCHEMA_ID not in headers:
        return rejection
    detail = "the message has a schema's id in its headers: set schema_registry.url"
    return rejection._replace(reason=Reason.UNSUPPORTED_FORMAT, detail=detail)


def _sorted_out(found: Iterable[Part | Rejection]) -> tuple[list[Part], list[Rejection]]:
    parts, rejections = [], []
    for each in found:
        if isinstance(each, Rejection):
            rejections.append(each)
        elif len(each.positions):
            parts.append(each)
    return parts, rejections


def _count(parts: Iterable[Part]) -> int:
    return sum(len(part.positions) for part in parts)
