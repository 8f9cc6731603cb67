"""From a batch of input messages to packets for the shards, and rejections."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from confluent_kafka import Message

from semastream.codec.envelope import decode_envelope
from semastream.codec.events.decoded import Decoded, Events, Reason, Rejection
from semastream.codec.events.decoder import Decoder
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.codec.packets import Extras, Packer, Packet
from semastream.codec.state_schema import StateSchema
from semastream.kafka.assignment import Consumed
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.versions import LoadedVersion
from semastream.store.snapshot_reader import shard_count
from semastream_models.runtime import Floats, Ints, batch_room, route

_MOST_GAPS = 256
_CLOCKS_DIFFER = 60.0  # by so many seconds at most, if both are set

PacketRun = list[tuple[int, bytes]]
"""The packets of one model and shard, in order, each with the shard."""


class Source(NamedTuple):
    """An input topic."""

    topic: str
    of_traits: bool
    now: Callable[[], float]


class Packed(NamedTuple):
    runs: list[PacketRun]
    rejections: list[Rejection]
    """At most one for each message, in order."""
    decoded: Decoded
    needs_transaction: bool
    """Whether the packets leave gaps that they do not name, and so may appear only together with the dead letters."""


class BatchPacker:
    """Packs for all of a version's models, or else for the backfill of one."""

    def __init__(
        self, version: LoadedVersion, source: Source, decoder: Decoder, limits: TopicLimits, backfill: str | None = None
    ) -> None:
        self._config, self._source, self._limits, self._backfill = version.with_removed, source, limits, backfill
        models = {name: model for name, model in version.config.models.items() if backfill in (None, name)}
        # A removed model may come back, so it still gets the forgets.
        removed = {name: model for name, model in self._config.models.items() if name not in version.config.models}
        since = None if backfill is None else version.backfills[backfill]
        self._decoder = decoder.for_models(
            models, backfill=since, traits=source.of_traits, removed=None if backfill else removed
        )
        self._packers = {}
        for name, model in self._config.models.items():
            schema, most = StateSchema.of(model.spec), batch_room(model.spec, self._config.state.cache_bytes)
            self._packers[name] = Packer(name, schema, source.topic, version.number, backfill is not None, most)

    def pack(
        self, batch: Consumed, metadata: Mapping[int, OffsetMetadata], gaps: Sequence[tuple[int, int]] = ()
    ) -> Packed:
        """`gaps` has the partition and the offset of each earlier event whose dead letter is not yet committed."""
        decoded = self._timed(self._decoder.decode_messages(batch.messages), batch.messages)
        rejections = {each.position: each for each in self._due_rejections(decoded, batch, metadata)}
        if self._backfill is None and 0 < len(gaps) + len(rejections) <= _MOST_GAPS:
            named = [*gaps, *((batch.partitions[at], batch.offsets[at]) for at in rejections)]
            runs, too_large = self._runs(decoded, batch, metadata, named)
            if not too_large:
                return Packed(runs, sorted(rejections.values()), decoded, needs_transaction=False)
        runs, too_large = self._runs(decoded, batch, metadata, ())
        for model, packet in too_large:
            self._reject(packet, model, batch, rejections)
        return Packed(runs, sorted(rejections.values()), decoded, needs_transaction=bool(gaps or rejections))

    def _timed(self, decoded: Decoded, messages: Sequence[Message]) -> Decoded:
        """Give the events their messages' timestamps. No event happened after its message."""
        timestamps, bounded = timestamps_of(messages, now := self._source.now()), {}
        timestamps[list(decoded.redriven)] = np.array(list(decoded.redriven.values())) / 1000
        for name, (positions, _, rows, _, matches) in decoded.events.items():
            rows.timestamp[:] = timestamps[positions]
            if field := (model := self._config.models[name]).spec.options.time:
                latest, is_forecast = np.minimum(rows.timestamp, now), np.isnan(rows.y) & (model.outcome is None)
                ahead = (rows.time > latest + _CLOCKS_DIFFER) & ~is_forecast
                rows.time[ahead], bounded[name, field, "timestamp"] = latest[ahead], int(ahead.sum())
            # The outcome of a redriven request has come and gone, so it would be learned as one that had none.
            if matches and decoded.redriven:
                matches[:] = [
                    "" if at in decoded.redriven else match for at, match in zip(positions, matches, strict=True)
                ]
        return decoded._replace(substitutions={**decoded.substitutions, **bounded})

    def _runs(
        self, decoded: Decoded, batch: Consumed, metadata: Mapping[int, OffsetMetadata], gaps: Sequence[tuple[int, int]]
    ) -> tuple[list[PacketRun], list[tuple[str, bytes]]]:
        """The packets that the shard topic takes, and those that it would refuse, each with its model."""

        def timestamp_of(position: int) -> int:
            return batch.messages[position].timestamp()[1]

        sources = np.array([batch.partitions, batch.offsets], dtype=np.int64).T
        source_ids = {partition: metadata[partition].source_id for partition in set(batch.partitions)}
        named = {at: [offset for _, offset in own] for at, own in groupby(sorted(gaps), itemgetter(0))}
        runs: list[PacketRun] = []
        too_large, limit, identities = [], self._limits.batch_bytes, decoded.identities
        for name, events in self._due(decoded, batch, metadata):
            events, shards = self._route(name, events, sources, identities)
            own, extras = (
                sources[events.positions],
                Extras(None if identities is None else identities[events.positions]),
            )
            fitting = []
            packets = self._packers[name].pack(events, shards, own, source_ids, timestamp_of, limit, named, extras)
            for shard, packet in packets:
                if len(packet) <= self._limits.message_bytes:
                    fitting.append((shard, packet))
                else:
                    too_large.append((name, packet))
            runs += (list(run) for _, run in groupby(fitting, itemgetter(0)))
        return runs, too_large

    def _route(self, name: str, events: Events, sources: Ints, identities: Ints | None) -> tuple[Events, Ints]:
        """The events to send, and their shards."""
        count, positions = shard_count(self._config, name), events.positions
        if events.ids is not None:
            repeated, shards = route(self._config.models[name].spec, events.ids, events.rows, count)
            return events if len(repeated) == len(positions) else events.take(repeated), shards
        # Without an individual, an event must still meet its duplicates.
        spread = sources[positions, 0]
        return events, (
            spread if identities is None else np.where(identities[positions], identities[positions], spread)
        ) % count

    def _due(
        self, decoded: Decoded, batch: Consumed, metadata: Mapping[int, OffsetMetadata]
    ) -> Iterator[tuple[str, Events]]:
        """Each model's events, but for those that its backfill will come to later."""
        for name, events in decoded.events.items():
            behind = [partition for partition, own in metadata.items() if name in own.backfills]
            if behind and self._backfill is None:
                events = events.take(np.flatnonzero(~np.isin(batch.partitions, behind)[events.positions]))
            if len(events.positions):
                yield name, events

    def _due_rejections(
        self, decoded: Decoded, batch: Consumed, metadata: Mapping[int, OffsetMetadata]
    ) -> Iterator[Rejection]:
        """The same for rejections: a model has no say about an event until its backfill gets there."""
        for rejection in decoded.rejections:
            behind = () if self._backfill else metadata[batch.partitions[rejection.position]].backfills
            models = tuple(model for model in rejection.models if model not in behind)
            if models or not rejection.models:
                yield rejection._replace(models=models)

    def _reject(self, packet: bytes, model: str, batch: Consumed, rejections: dict[int, Rejection]) -> None:
        """Reject the events of a packet that the shard topic would refuse. Packets are split, so there is only one."""
        sources = list(zip(batch.partitions, batch.offsets, strict=True))
        detail = f"it takes {len(packet)} bytes in the topic {self._limits.topic}: raise that topic's max.message.bytes"
        for partition, offset in decode_envelope(packet, Packet).sources().T.tolist():
            position = sources.index((partition, offset))
            first = rejections.get(position) or Rejection(position, Reason.TOO_LARGE, detail)
            rejections[position] = first._replace(models=(*first.models, model))


def timestamps_of(messages: Sequence[Message], now: float) -> Floats:
    """In epoch seconds. A message without one is from now."""
    stamps = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.float64, len(messages))
    return np.where(stamps > 0, stamps / 1000, now)
