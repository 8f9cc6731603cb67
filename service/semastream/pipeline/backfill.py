"""A new model learns from what the input topic still holds, and then joins the others partition by partition.

The router that owns a partition reads it a second time, a little after each of its batches. The backfill's offset
is committed with the partition's own, and never passes it. When it gets there, the model's next event is a live one.
Both readings have one source id, so the shards drop duplicates as they always do.
"""

import logging
import math
from collections.abc import Callable, Mapping
from itertools import compress

from semastream.codec.offset_metadata import OffsetMetadata
from semastream.config import Config
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topics import Topics
from semastream.pipeline.context import StageContext
from semastream.pipeline.packing import BatchPacker, PacketRun

log = logging.getLogger(__name__)

_LEAST_SLICE, _MOST_SLICE = 512, 16_384
_REPORT_EVERY = 10.0


class Throttle:
    """Live packets queue behind a backfill's. So it gains on them one slice at a time.

    The next slice waits until the updaters have taken in the last, and is sized to take twice as long as the
    quickest has. That one took about the cluster's round trip, so a live event's latency about doubles.
    """

    def __init__(self, config: Config, topics: Topics, clock: Callable[[], float]) -> None:
        self._config, self._topics, self._clock = config, topics, clock
        self._slice = self._left = _LEAST_SLICE
        self._shard_ends: dict[int, tuple[int, int]] = {}
        self._began, self._quickest = clock(), math.inf

    def allowance(self) -> int:
        """How many events may be sent now. Blocks on Kafka between slices."""
        if not self._left and self._updaters_have_caught_up():
            taken, self._began = max(self._clock() - self._began, 1e-3), self._clock()
            self._quickest = min(self._quickest, taken)
            wanted = self._slice * 2 * self._quickest / taken
            self._slice = self._left = int(min(max(wanted, _LEAST_SLICE), _MOST_SLICE))
            self._shard_ends = {}
        return self._left

    def spend(self, count: int) -> None:
        self._left -= count

    def _updaters_have_caught_up(self) -> bool:
        topic, shards = self._config.shard_topic, range(self._config.state.shards)
        if not self._shard_ends:
            self._shard_ends = self._topics.watermarks(topic, shards)
        done = self._topics.group_offsets(self._config.updater_group, topic, shards)
        return all(done.get(shard, low) >= high for shard, (low, high) in self._shard_ends.items())


class Backfill:
    """One model's backfill, in the partitions of one assignment."""

    def __init__(
        self,
        model: str,
        packer: BatchPacker,
        metadata: Mapping[int, OffsetMetadata],
        context: StageContext,
    ) -> None:
        self.model = model
        self._packer, self._metadata = packer, metadata
        self._metrics, self._clock = context.metrics, context.clock
        self._throttle = Throttle(context.config, context.topics, context.clock)
        self._report_at = self._clock()

    @property
    def offsets(self) -> dict[int, int]:
        """The next offset in each partition in which the model has yet to catch up."""
        return {at: own.backfills[self.model] for at, own in self._metadata.items() if self.model in own.backfills}

    def remaining(self, assignment: Assignment) -> int:
        return sum(max(assignment.next_offsets[partition] - offset, 0) for partition, offset in self.offsets.items())

    def step(
        self, assignment: Assignment, reader: PartitionReader, send: Callable[[list[PacketRun]], None], routed: int
    ) -> None:
        """Keep pace with the events just `routed`, gain what the throttle allows, and go live where that is enough."""
        if not (count := routed + self._throttle.allowance()):
            return
        if reader.next_offsets != self.offsets:
            reader.seek(self.offsets)
        live, batch = assignment.next_offsets, reader.read(count)
        # Only what lies before a committed offset is sent unpublished. So a crash cannot move the cut back over it.
        if any(offset >= assignment.committed[partition] for partition, offset in reader.next_offsets.items()):
            assignment.flush()
        self._throttle.spend(max(len(batch.messages) - routed, 0))
        passed = [offset < live[partition] for partition, offset in zip(batch.partitions, batch.offsets, strict=True)]
        if any(passed):
            self._send(Consumed._make(list(compress(column, passed)) for column in batch), send)
        for partition, offset in reader.next_offsets.items():
            self._metadata[partition].backfills[self.model] = offset
            if offset >= live[partition]:
                del self._metadata[partition].backfills[self.model]
                assignment.flush()
                log.info("backfill of %s: live in partition %d from offset %d", self.model, partition, live[partition])
        if not self.offsets:
            reader.seek({})
        elif self._clock() >= self._report_at:
            log.info("backfill of %s: %d offsets to go", self.model, self.remaining(assignment))
            self._report_at = self._clock() + _REPORT_EVERY

    def _send(self, batch: Consumed, send: Callable[[list[PacketRun]], None]) -> None:
        packed = self._packer.pack(batch, self._metadata)
        send(packed.runs)
        # A rejection without a model is of an event for other models, or one that got its dead letter the first time.
        if refused := [rejection for rejection in packed.rejections if rejection.models]:
            position, _, detail, *_ = refused[0]
            log.warning(
                "backfill of %s: left out %d invalid events, such as offset %d of partition %d: %s",
                *(self.model, len(refused), batch.offsets[position], batch.partitions[position], detail),
            )
        for rejection in refused:
            self._metrics.backfill_skipped.labels(self.model, rejection.reason).inc()
