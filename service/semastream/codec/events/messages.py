"""From a batch of Kafka messages to columns of events, out of whatever they are wrapped in."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from confluent_kafka import Message

from semastream.codec.events import envelopes
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.envelopes import Envelopes, Metadata
from semastream.codec.events.framing import FramedReader, Side, frame_of, header_frame
from semastream.codec.events.headers import OWN_TIME, Headers
from semastream.codec.events.keys import read_keys
from semastream.codec.events.letters import Copies
from semastream.codec.events.logical import iso_times
from semastream.codec.events.payloads import NOT_AN_OBJECT, PayloadReader
from semastream.codec.events.trees import Extended, Found, Objects, Part, Tree, each_part, fields_in
from semastream.config import EventsConfig, LimitsConfig
from semastream_models.runtime import Column, shown

if TYPE_CHECKING:
    from semastream.codec.events.registry import SchemaRegistry

OPERATION = "_op"
CLEAR = object()
"""The operation of a tombstone in a table of individuals."""

_NOTHING = Metadata()


class Unwrapped(NamedTuple):
    """Events that no model has seen yet. Each message is in a part, is rejected, or is counted."""

    parts: list[Part]
    rejections: list[Rejection]
    tombstones: int
    skipped: int


class MessageReader:
    def __init__(
        self,
        names: Sequence[str],
        limits: LimitsConfig,
        settings: EventsConfig,
        registry: "SchemaRegistry | None" = None,
        note: Callable[[str], None] = lambda _: None,
        keyed_by: Sequence[str] | None = None,
    ) -> None:
        """`names` are the fields that are wanted. `note` is told what a person should know of the reading.

        `keyed_by` says that the topic is a table of individuals, and which fields a key stands in for. Every change to
        a row then counts, and so does a tombstone.
        """
        self._settings, self._keyed_by = settings, keyed_by
        self._skips_deletes = not set(names) & set(envelopes.DELETE_MARKS)  # unless they are a model's own data
        self.plain = PayloadReader([*names, *envelopes.KEYS[settings.envelope]], limits)
        self._framed = registry and FramedReader(self.plain, registry)
        self._read_all = (self._framed or self.plain).read_all
        self._envelopes = Envelopes(settings, names, self._read_all, note, updates=keyed_by is not None)

    def read_messages(self, messages: Sequence[Message], headers: Mapping[int, Headers], copies: Copies) -> Unwrapped:
        """Raises RetriableError while the registry is waited for."""
        payloads, left_out = (
            list(map(Message.value, messages)),
            copies.foreign + [each.position for each in copies.unreadable],
        )
        for position in left_out:
            payloads[position] = None
        times = {position: copy.timestamp for position, copy in copies.own.items()}
        times |= {position: -1 for position, own in headers.items() if OWN_TIME in own}
        keys = None if self._settings.envelope == "none" else list(map(Message.key, messages))
        events = self.read_values(payloads, Metadata(headers, keys))
        if self._keyed_by is not None:
            events = self._as_table(events, messages, headers, left_out)
        parts, rejections, tombstones, skipped = self._with_metadata(events, messages, headers, times)
        return Unwrapped(
            parts, rejections + copies.unreadable, tombstones - len(left_out), skipped + len(copies.foreign)
        )

    def read_values(self, payloads: Sequence[bytes | None], about: Metadata = _NOTHING) -> Unwrapped:
        """The same without redriven copies, and without the fields that come from keys and timestamps."""
        headers = about.headers
        payloads, unframed = self._with_frames(payloads, headers, "value")
        documents, rejections = _sorted_out([*unframed, *self._read_all(payloads, np.arange(len(payloads)))])
        if self._framed is None:
            rejections = [_without_registry(each, headers.get(each.position, {})) for each in rejections]
        tombstones = len(payloads) - _count(documents) - len(rejections)
        opened = (found for part in documents for found in self._envelopes.open(part, about))
        parts, refused = _sorted_out(each_part(opened, self._events))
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
            extra[field], faults = self._keys(field, messages, headers)
        if not extra:
            return events
        parts, refused = _sorted_out(found for part in events.parts for found in _extended(part, extra, faults))
        return events._replace(parts=parts, rejections=events.rejections + refused)

    def _as_table(
        self, events: Unwrapped, messages: Sequence[Message], headers: Mapping[int, Headers], left_out: list[int]
    ) -> Unwrapped:
        """Make events of the tombstones, and fill in the ids that only the keys have."""
        cleared = np.setdiff1d(
            np.flatnonzero([each.value() is None and bool(each.key()) for each in messages]), left_out
        )
        parts, _ = _sorted_out([*events.parts, Part(cleared, Objects([{OPERATION: CLEAR}] * len(cleared)))])
        keys = {field: self._keys(field, messages, headers)[0] for field in self._keyed_by or ()}
        for at, (positions, tree) in enumerate(parts):
            own = fields_in(tree, len(positions))
            ids = {field: _either(own.field(field), key.take(positions)) for field, key in keys.items()}
            parts[at] = Part(positions, Extended(tree, ids))
        return events._replace(parts=parts, tombstones=events.tombstones - len(cleared))

    def _keys(
        self, field: str, messages: Sequence[Message], headers: Mapping[int, Headers]
    ) -> tuple[Tree, dict[int, Rejection]]:
        keys, unframed = self._with_frames(list(map(Message.key, messages)), headers, "key")
        values, unreadable = read_keys(keys, field, self._settings.key_format, self._read_all)
        return Objects(values), {each.position: each for each in unframed + unreadable}

    def _with_frames(
        self, payloads: Sequence[bytes | None], headers: Mapping[int, Headers], side: Side
    ) -> tuple[Sequence[bytes | None], list[Rejection]]:
        """Move each schema id that stands in a header to the start of its payload, where the others have it."""
        if self._framed is None or not headers:
            return payloads, []
        payloads, rejections = list(payloads), []
        for position, own in headers.items():
            if (found := header_frame(own, side)) is None or (payload := payloads[position]) is None:
                continue
            name, frame = found
            payloads[position] = frame + payload if frame_of(frame) else None
            if payloads[position] is None:
                detail = f"the header {name} is {shown(own[name])}, which is no schema's id"
                rejections.append(Rejection(position, Reason.UNSUPPORTED_FORMAT, detail))
        return payloads, rejections

    def _events(self, part: Part) -> Found:
        objects = part.tree.is_object()
        yield from part.rejected(~objects, Reason.NOT_AN_OBJECT, NOT_AN_OBJECT)
        yield envelopes.without_deletes(part.where(objects)) if self._skips_deletes else part.where(objects)


def _extended(part: Part, extra: Mapping[str, Tree], faults: Mapping[int, Rejection]) -> Found:
    if faults:
        faulty = np.isin(part.positions, list(faults))
        yield from map(faults.__getitem__, part.positions[faulty].tolist())
        part = part.where(~faulty)
    yield Part(part.positions, Extended(part.tree, {name: own.take(part.positions) for name, own in extra.items()}))


def _either(first: Column, second: Column) -> Tree:
    return Objects([other if own is None else own for own, other in zip(first.values(), second.values(), strict=True)])


def _without_registry(rejection: Rejection, headers: Headers) -> Rejection:
    if header_frame(headers, "value") is None:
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
