"""A packet is one message of the shard topic: a run of checked events for one model and one shard.

An event may arrive there more than once, but its first arrival is never after that of a later event of its stream. So a
shard needs only the last offset that it has seen of each stream, its mark, to tell a repeat.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from semastream.codec.envelope import encode_envelope
from semastream.codec.events.decoded import Events
from semastream.codec.records import from_bytes, to_bytes
from semastream.codec.state_schema import StateSchema
from semastream_models.numeric.jit import Ints
from semastream_models.spec.design import Design
from semastream_models.state.arrays import Rows

MAX_ROWS = 2048

_TRAILING = 5  # the numbers that follow the variables


class Packet(msgspec.Struct, array_like=True):
    model: str
    level_counts: list[int]
    digest: bytes
    """Of the model's identity with so many levels. It keeps rows from being read under another definition."""
    topic: str
    streams: dict[int, int]
    """For each input partition, a random number that names this reading of it. See `OffsetMetadata`."""
    timestamp: int
    """Of the first event, in epoch milliseconds."""
    count: int
    ids: list[str] | None
    passthrough: list[bytes] | None
    numbers: bytes
    """Little-endian float64, a row per event: its variables, response, time, whether it forgets, partition, offset."""


class Unpacked(NamedTuple):
    """The events of several packets, end to end."""

    ids: list[str] | None
    rows: Rows
    passthrough: list[bytes] | None
    topics: list[str]
    partitions: Ints
    offsets: Ints


def event_bytes(design: Design) -> int:
    """The least that an event takes in a packet."""
    return 8 * (len(design.variables) + _TRAILING)


class Packer:
    def __init__(self, model: str, identity: StateSchema, topic: str) -> None:
        self._heading = (model, identity.level_counts, identity.digest(), topic)

    def pack(
        self,
        events: Events,
        shards: Ints,
        sources: Ints,
        streams: dict[int, int],
        timestamp_of: Callable[[int], int],
        limit: int,
    ) -> Iterator[tuple[int, bytes]]:
        """Each shard's events in order, as packets of at most `limit` bytes. `sources` holds partitions and offsets."""
        order = shards.argsort(kind="stable")
        numbers = np.column_stack([*events.rows, sources])[order]
        ids, copies = (None if texts is None else _take(texts, order) for texts in (events.ids, events.passthrough))

        def sealed(rows: slice) -> bytes:
            timestamp, count = timestamp_of(int(events.positions[order[rows.start]])), rows.stop - rows.start
            own_ids, own_copies = ids and ids[rows], copies and copies[rows]
            return encode_envelope(
                Packet(*self._heading, streams, timestamp, count, own_ids, own_copies, to_bytes(numbers[rows]))
            )

        start = 0
        for shard, end in enumerate(np.bincount(shards).cumsum().tolist()):
            while count := min(end - start, MAX_ROWS):
                while len(packet := sealed(slice(start, start + count))) > limit and count > 1:
                    count //= 2
                yield shard, packet
                start += count


def _take(texts: list[Any], order: Ints) -> list[Any]:
    return list(map(texts.__getitem__, order.tolist()))


def deduplicate(packet: Packet, marks: dict[int, int]) -> Packet:
    """The events that lie beyond their streams' marks, which are moved past them."""
    numbers = from_bytes(packet.numbers).reshape(packet.count, -1)
    partitions, offsets = numbers[:, -2:].T.astype(np.int64)
    seen = np.full(max(packet.streams) + 1, -1)
    seen[list(packet.streams)] = [marks.get(stream, -1) for stream in packet.streams.values()]
    new = offsets > seen[partitions]
    np.maximum.at(seen, partitions, offsets)
    marks.update((stream, int(seen[at])) for at, stream in packet.streams.items() if seen[at] >= 0)
    if new.all():
        return packet
    rows = np.flatnonzero(new)
    ids, copies = (texts and _take(texts, rows) for texts in (packet.ids, packet.passthrough))
    return msgspec.structs.replace(
        packet, count=len(rows), ids=ids, passthrough=copies, numbers=to_bytes(numbers[rows])
    )


def unpack(packets: Sequence[Packet]) -> Unpacked:
    """Join packets of one model."""
    numbers = from_bytes(b"".join(packet.numbers for packet in packets)).reshape(
        sum(each.count for each in packets), -1
    )
    y, time, forget, partitions, offsets = numbers[:, -_TRAILING:].T.copy()
    copies = chain.from_iterable(packet.passthrough or [b"{}"] * packet.count for packet in packets)
    return Unpacked(
        ids=None if packets[0].ids is None else list(chain.from_iterable(packet.ids or () for packet in packets)),
        rows=Rows(numbers[:, :-_TRAILING].copy(), y, time, forget != 0),
        passthrough=list(copies) if any(packet.passthrough for packet in packets) else None,
        topics=list(chain.from_iterable([packet.topic] * packet.count for packet in packets)),
        partitions=partitions.astype(np.int64),
        offsets=offsets.astype(np.int64),
    )
