"""A packet is one message of the shard topic: a run of checked events for one model and one shard.

Requests wait for their outcomes in packets too.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from semastream.codec.envelope import encode_envelope
from semastream.codec.events.decoded import Events
from semastream.codec.snapshots import from_bytes, to_bytes
from semastream.codec.state_schema import StateSchema
from semastream_models.runtime import Floats, Ints, ModelSpec, Operation, Rows, select

T = TypeVar("T")

MAX_ROWS = 2048

MORE = b"more"
"""The key of a packet that should be applied together with the next one of its shard."""

_TRAILING = 5  # the numbers that follow the variables


class Packet(msgspec.Struct, array_like=True, omit_defaults=True):
    """The order of the fields is part of the format. Those with defaults are not in format 1."""

    model: str
    level_counts: list[int]
    digest: bytes
    """Of the model's schema with so many levels. It keeps rows from being read under another definition."""
    topic: str
    """The input that the events came from. It is empty if they retire idle individuals."""
    source_ids: dict[int, int]
    """For each input partition, a random number that names this reading of it. See `OffsetMetadata`."""
    timestamp: int
    """Of the first event, in epoch milliseconds."""
    count: int
    ids: list[str] | None
    passthrough: list[bytes] | None
    numbers: bytes
    """Little-endian float64, a row per event: its variables, response, time, operation, partition, offset."""
    adjustments: bytes | None = None
    """The same for each event's prior weight and its offset in the linear predictor, unless all are 1 and 0."""
    groups: list[list[str]] | None = None
    """For each grouping factor besides the individual, each event's level."""
    version: int = 0
    """The version in the catalogue of models under which the events were routed."""
    backfill: bool = False
    """Whether the events are only to be learned, and get no predictions."""
    gaps: dict[int, list[int]] = {}
    """For each input partition, the offsets of the events whose dead letters were not yet committed."""
    timestamps: bytes | None = None
    """Of each event's message, in epoch seconds."""
    matches: list[str] | None = None
    """What each request shares with its outcome. It is "" for any other event."""
    identities: list[int] | None = None
    served: bytes | None = None
    messages: list[bytes] | None = None
    """These three are the events' `Extras`."""

    def sources(self) -> Ints:
        """The events' input partitions, and their offsets."""
        return self._matrix(self.numbers)[:, -2:].T.astype(np.int64)

    def take(self, rows: Ints) -> "Packet":
        """A selection of the events."""
        return msgspec.structs.replace(
            self,
            count=len(rows),
            ids=self.ids and select(self.ids, rows),
            passthrough=self.passthrough and select(self.passthrough, rows),
            numbers=to_bytes(self._matrix(self.numbers)[rows]),
            adjustments=self.adjustments and to_bytes(self._matrix(self.adjustments)[rows]),
            groups=self.groups and [select(levels, rows) for levels in self.groups],
            timestamps=self.timestamps and to_bytes(from_bytes(self.timestamps)[rows]),
            matches=self.matches and select(self.matches, rows),
            identities=self.identities and select(self.identities, rows),
            served=self.served and to_bytes(self._matrix(self.served)[rows]),
            messages=self.messages and select(self.messages, rows),
        )

    def _matrix(self, stored: bytes) -> Floats:
        return from_bytes(stored).reshape(self.count, -1)


class Extras(NamedTuple):
    """What some events carry besides their rows."""

    identities: Ints | None = None
    """What each has in common with its duplicates alone, or 0."""
    served: Floats | None = None
    """For requests that have been predicted, the numbers that they are scored by."""
    messages: list[bytes] | None = None
    """And their predictions as they were published."""

    def take(self, rows: Ints) -> "Extras":
        return Extras(
            None if self.identities is None else self.identities[rows],
            None if self.served is None else self.served[rows],
            self.messages and select(self.messages, rows),
        )


NO_EXTRAS = Extras()


class Unpacked(NamedTuple):
    """The events of several packets, end to end."""

    ids: list[str] | None
    rows: Rows
    passthrough: list[bytes] | None
    topics: list[str]
    partitions: Ints
    offsets: Ints
    matches: list[str] | None
    extras: Extras

    def take(self, rows: Ints) -> "Unpacked":
        return Unpacked(
            self.ids and select(self.ids, rows),
            self.rows.take(rows),
            self.passthrough and select(self.passthrough, rows),
            select(self.topics, rows),
            self.partitions[rows],
            self.offsets[rows],
            self.matches and select(self.matches, rows),
            self.extras.take(rows),
        )


def event_bytes(spec: ModelSpec) -> int:
    """The least that an event takes in a packet."""
    return 8 * (len(spec.design.variables) + _TRAILING + 1)


class Packer:
    def __init__(
        self,
        model: str,
        schema: StateSchema,
        topic: str,
        version: int = 0,
        backfill: bool = False,
        most: int = MAX_ROWS,
    ) -> None:
        """A packet gets no more than `most` events."""
        self._version, self._backfill, self._most = version, backfill, min(most, MAX_ROWS)
        self._heading = (model, schema.level_counts, schema.digest(), topic)

    def pack(
        self,
        events: Events,
        shards: Ints,
        sources: Ints,
        source_ids: dict[int, int],
        timestamp_of: Callable[[int], int],
        limit: int,
        gaps: dict[int, list[int]] | None = None,
        extras: Extras = NO_EXTRAS,
    ) -> Iterator[tuple[int, bytes]]:
        """Each shard's events in order, as packets of at most `limit` bytes. `sources` holds partitions and offsets."""
        order = shards.argsort(kind="stable")
        events, (identities, served, messages) = events.take(order), extras.take(order)
        rows, stamped = events.rows, events.rows.timestamp.any()
        numbers = np.column_stack([rows.values, rows.y, rows.time, rows.operation, sources[order]])
        adjusted = (rows.weight != 1.0).any() or rows.offset.any()

        def encoded(run: slice) -> bytes:
            packet = Packet(
                *self._heading,
                source_ids=source_ids,
                timestamp=timestamp_of(int(events.positions[run.start])),
                count=run.stop - run.start,
                ids=events.ids and events.ids[run],
                passthrough=events.passthrough and events.passthrough[run],
                numbers=to_bytes(numbers[run]),
                adjustments=to_bytes(np.column_stack([rows.weight[run], rows.offset[run]])) if adjusted else None,
                groups=rows.groups[run].T.tolist() or None,
                version=self._version,
                backfill=self._backfill,
                gaps=gaps or {},
                timestamps=to_bytes(rows.timestamp[run]) if stamped else None,
                matches=events.matches and events.matches[run],
                identities=None if identities is None else identities[run].tolist(),
                served=None if served is None else to_bytes(served[run]),
                messages=messages and messages[run],
            )
            return encode_envelope(packet)

        start = 0
        for shard, end in enumerate(np.bincount(shards).cumsum().tolist()):
            while count := min(end - start, self._most):
                while len(packet := encoded(slice(start, start + count))) > limit and count > 1:
                    count //= 2
                yield shard, packet
                start += count


def repack(
    model: str, schema: StateSchema, version: int, events: Unpacked, partitions: Ints, limit: int
) -> Iterator[tuple[int, bytes]]:
    """Events as packets for another topic, each for its partition there.

    They name no source, since they go in a transaction, and so never come twice.
    """
    for topic in (topics := dict.fromkeys(events.topics)):
        rows = np.flatnonzero(np.array(events.topics) == topic) if len(topics) > 1 else np.arange(len(partitions))
        own = events.take(rows) if len(topics) > 1 else events
        packer, sources = Packer(model, schema, topic, version), np.column_stack([own.partitions, own.offsets])
        checked = Events(rows, own.ids, own.rows, own.passthrough, own.matches)
        yield from packer.pack(checked, partitions[rows], sources, {}, lambda _: 0, limit, extras=own.extras)


def unpack(packets: Sequence[Packet]) -> Unpacked:
    """Join packets of one model. Either all have been served, or none."""
    count = sum(packet.count for packet in packets)
    numbers = from_bytes(b"".join(packet.numbers for packet in packets)).reshape(count, -1)
    y, time, operation, partitions, offsets = numbers[:, -_TRAILING:].T.copy()
    adjustments = b"".join(packet.adjustments or to_bytes(np.array([1.0, 0.0])) * packet.count for packet in packets)
    weight, offset = from_bytes(adjustments).reshape(count, 2).T.copy()
    # Format 2 marked a row that brings only traits by a weight of zero.
    operation[weight == 0.0] = Operation.TRAITS
    groups = np.empty((count, len(packets[0].groups or ())), dtype=object)
    for factor, levels in enumerate(zip(*(packet.groups or () for packet in packets), strict=True)):
        groups[:, factor] = list(chain.from_iterable(levels))
    timestamps = from_bytes(b"".join(packet.timestamps or bytes(8 * packet.count) for packet in packets)).copy()
    served = from_bytes(b"".join(packet.served or b"" for packet in packets)).copy()
    values = numbers[:, :-_TRAILING].copy()
    return Unpacked(
        ids=_joined(packets, lambda packet: packet.ids, ""),
        rows=Rows(values, y, time, operation.astype(np.int64), weight, offset, groups, timestamps),
        passthrough=_joined(packets, lambda packet: packet.passthrough, b"{}"),
        topics=list(chain.from_iterable([packet.topic] * packet.count for packet in packets)),
        partitions=partitions.astype(np.int64),
        offsets=offsets.astype(np.int64),
        matches=_joined(packets, lambda packet: packet.matches, ""),
        extras=Extras(
            served=served.reshape(count, -1) if len(served) else None,
            messages=_joined(packets, lambda packet: packet.messages, b""),
        ),
    )


def _joined(packets: Sequence[Packet], column: Callable[[Packet], list[T] | None], blank: T) -> list[T] | None:
    """A column that some packets may lack. None if all do."""
    if not any(map(column, packets)):
        return None
    return list(chain.from_iterable(column(packet) or [blank] * packet.count for packet in packets))
