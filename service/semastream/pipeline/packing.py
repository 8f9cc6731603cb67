"""From a batch of input messages to packets for the shards, and rejections."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from semastream.codec.envelope import decode_envelope
from semastream.codec.events.decoded import Decoded, Events, Reason, Rejection
from semastream.codec.events.decoder import Decoder
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.codec.packets import Packer, Packet
from semastream.codec.state_schema import StateSchema
from semastream.kafka.assignment import Consumed
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.versions import LoadedVersion
from semastream.store.snapshot_reader import shard_count
from semastream_models.runtime import route

_MOST_GAPS = 256

PacketRun = list[tuple[int, bytes]]
"""The packets of one model and shard, in order, each with the shard."""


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
        self, version: LoadedVersion, decoder: Decoder, limits: TopicLimits, backfill: str | None = None
    ) -> None:
        self._config, self._limits, self._backfill = version.config, limits, backfill
        models = {name: model for name, model in version.config.models.items() if backfill in (None, name)}
        topic = version.config.kafka.input_topic
        self._decoder = decoder.for_models(models, backfill=None if backfill is None else version.backfills[backfill])
        self._packers = {
            name: Packer(name, StateSchema.of(model.spec), topic, version.number, backfill is not None)
            for name, model in models.items()
        }

    def pack(
        self, batch: Consumed, metadata: Mapping[int, OffsetMetadata], gaps: Sequence[tuple[int, int]] = ()
    ) -> Packed:
        """`gaps` has the partition and the offset of each earlier event whose dead letter is not yet committed."""
        decoded = self._decoder.decode_messages(batch.messages)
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
        too_large, limit = [], self._limits.batch_bytes
        for name, events in self._due(decoded, batch, metadata):
            count, spec = shard_count(self._config, name), self._config.models[name].spec
            if events.ids is None:
                shards = sources[events.positions, 0] % count
            else:
                repeated, shards = route(spec, events.ids, events.rows, count)
                events = events if len(repeated) == len(events.ids) else events.take(repeated)
            own = sources[events.positions]
            fitting = []
            for shard, packet in self._packers[name].pack(events, shards, own, source_ids, timestamp_of, limit, named):
                if len(packet) <= self._limits.message_bytes:
                    fitting.append((shard, packet))
                else:
                    too_large.append((name, packet))
            runs += (list(run) for _, run in groupby(fitting, itemgetter(0)))
        return runs, too_large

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
