"""A packet is one message of the shard topic: a run of checked events for one model and one shard."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np

from semastream.codec.envelope import encode_envelope
from semastream.codec.events.decoded import Events
from semastream.codec.snapshots import from_bytes, to_bytes
from semastream.codec.state_schema import StateSchema
from semastream_models.runtime import Floats, Ints, ModelSpec, Operation, Rows, select

MAX_ROWS = 2048

_TRAILING = 5  # the numbers that follow the variables


class Packet(msgspec.Struct, array_like=True, omit_defaults=True):
    """The order of the fields is part of the format. Those with defaults are not in format 1."""

    model: str
    level_counts: list[int]
    digest: bytes
    """Of the model's schema with so many levels. It keeps rows from being read under another definition."""
    topic: str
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
        )

    def _matrix(self, stored: bytes) -> Floats:
        return from_bytes(stored).reshape(self.count, -1)


class Unpacked(NamedTuple):
    """The events of several packets, end to end."""

    ids: list[str] | None
    rows: Rows
    passthrough: list[bytes] | None
    topics: list[str]
    partitions: Ints
    offsets: Ints


def event_bytes(spec: ModelSpec) -> int:
    """The least that an event takes in a packet."""
    return 8 * (len(spec.design.variables) + _TRAILING)


class Packer:
    def __init__(self, model: str, schema: StateSchema, topic: str, version: int = 0, backfill: bool = False) -> None:
        self._version, self._backfill = version, backfill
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
    ) -> Iterator[tuple[int, bytes]]:
        """Each shard's events in order, as packets of at most `limit` bytes. `sources` holds partitions and offsets."""
        order = shards.argsort(kind="stable")
        events = events.take(order)
        rows = events.rows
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
            )
            return encode_envelope(packet)

        start = 0
        for shard, end in enumerate(np.bincount(shards).cumsum().tolist()):
            while count := min(end - start, MAX_ROWS):
                while len(packet := encoded(slice(start, start + count))) > limit and count > 1:
                    count //= 2
                yield shard, packet
                start += count


def unpack(packets: Sequence[Packet]) -> Unpacked:
    """Join packets of one model."""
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
    copies = chain.from_iterable(packet.passthrough or [b"{}"] * packet.count for packet in packets)
    return Unpacked(
        ids=None if packets[0].ids is None else list(chain.from_iterable(packet.ids or () for packet in packets)),
        rows=Rows(
            numbers[:, :-_TRAILING].copy(), y, time, operation.astype(np.int64), weight, offset, groups, np.zeros(count)
        ),
        passthrough=list(copies) if any(packet.passthrough for packet in packets) else None,
        topics=list(chain.from_iterable([packet.topic] * packet.count for packet in packets)),
        partitions=partitions.astype(np.int64),
        offsets=offsets.astype(np.int64),
    )
