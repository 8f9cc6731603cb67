"""The first stage: decode the input, and send each event to its individual's shard or to the dead-letter topic.

Packets need no transaction, because the updater drops duplicates. So a batch is only sent, and its offsets follow
within a second. Its dead letters go in the transaction that commits those offsets, so that they appear once.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice, takewhile, zip_longest

from confluent_kafka import Consumer, KafkaException, Message

from semastream.codec.events.decoded import REASONS
from semastream.codec.events.decoder import Decoder
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.codec.packets import MORE
from semastream.errors import RetriableError
from semastream.kafka.assignment import Assignment, Consumed, advance
from semastream.kafka.clients import TIMEOUT, produce
from semastream.kafka.sender import Sender
from semastream.kafka.stage import IDLE_WAIT, Stage
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline import input_start
from semastream.pipeline.backfill import Backfill
from semastream.pipeline.context import StageContext
from semastream.pipeline.dead_letters import DeadLetterCounts, PendingLetters, dead_letter
from semastream.pipeline.frontier import Checkpoint, Hop
from semastream.pipeline.packing import BatchPacker, PacketRun, Source
from semastream.pipeline.takeover import earlier_version, last_sent_offsets
from semastream.pipeline.versions import LoadedVersion, VersionTracker

log = logging.getLogger(__name__)

_WORTH_FETCHING = 131_072
_BACKFILL_WAIT = 0.005


class Router(Stage):
    """A worker has one for each input topic. They are all members of one group."""

    name = "router"

    def __init__(self, context: StageContext, topic: str) -> None:
        config, kafka = context.config, context.config.kafka
        self.topic, self.group = topic, config.name
        self._shard_limits = TopicLimits(kafka, config.shard_topic)
        self._letter_limits = TopicLimits(kafka, kafka.dead_letter_topic)
        # A batch costs far more than an event. So the broker holds a light load back, to make fewer of them.
        wait = round(1000 * kafka.batch_wait)
        self.consumer_properties = {"fetch.min.bytes": _WORTH_FETCHING, "fetch.wait.max.ms": wait}
        self._context, self._metrics = context, context.metrics
        self._versions = VersionTracker(context.catalogue)
        self._decoder = Decoder.of(config)
        self._counts = DeadLetterCounts(context, self.topic)
        self._reader = context.reader(topic)
        self._sender: Sender | None = None
        self._metadata: dict[int, OffsetMetadata] = {}
        self._backfills: list[Backfill] = []
        self._ended_at: Mapping[int, int] = {}
        """Where the last assignment ended, if this router then committed all that it had sent."""
        for reason in REASONS:
            self._metrics.rejected.labels(reason)

    @property
    def outputs(self) -> list[TopicLimits]:
        return [self._shard_limits, self._letter_limits]

    def open_session(self, batch_bytes: int) -> None:
        self._sender = self._context.sender(batch_bytes)
        traits = self._context.topics.of_traits()
        self._reads_traits = self.topic in traits
        if self._reads_traits:
            log.info("router: the topic %s is compacted, so its messages only set traits", self.topic)
        # Events would lack the traits that came before them, if they were read first.
        self._traits_read = Checkpoint(self._context, Hop(self.group, [] if self._reads_traits else traits))

    def close_session(self) -> None:
        self._versions.end()
        if self._sender is not None:
            self._sender.close()
        self._sender = None
        self._reader.close()
        self._counts.close()

    def may_work(self) -> bool:
        return self._context.backpressure.updater_at_work and self._versions.may_work() and self._traits_read.passed()

    def begin(self, assignment: Assignment) -> None:
        self._assignment, version = assignment, self._versions.begin()
        watermarks = self._context.topics.watermarks(self.topic, assignment.partitions)
        self._metadata = input_start.resume(assignment, watermarks, version, self._metrics)
        self._versions.require(max((own.version for own in self._metadata.values()), default=0))
        uncounted = [partition for partition, own in self._metadata.items() if not own.rejected]
        for partition, count in self._counts.last_shared(uncounted).items():
            self._metadata[partition].rejected = count
        self._letters = PendingLetters(assignment, self._metadata, self._metrics)
        assignment.metadata_for = lambda partition, offset: self._metadata[partition].encode(offset)
        switching = [partition for partition, own in self._metadata.items() if own.version != version.number]
        self._complete_earlier_versions(switching, watermarks, version)
        for own in self._metadata.values():
            input_start.switch(own, version)
        self._use(version)
        self._begin_backfills(version, watermarks)
        # Source ids and the version are committed before any packet bears them, so the next owner goes on with them.
        assignment.flush()
        if cuts := {partition: assignment.next_offsets[partition] for partition in switching}:
            log.info("router: version %d of the models applies from these offsets: %s", version.number, cuts)
        input_start.record(assignment, self._context)

    def _use(self, version: LoadedVersion) -> None:
        self._version, self._packer = version, self._packer_for(version)

    def _packer_for(self, version: LoadedVersion, backfill: str | None = None) -> BatchPacker:
        source = Source(self.topic, self._reads_traits, self._context.now)
        return BatchPacker(version, source, self._decoder, self._shard_limits, backfill)

    def _complete_earlier_versions(
        self, partitions: Sequence[int], watermarks: Mapping[int, tuple[int, int]], version: LoadedVersion
    ) -> None:
        """Route what the last owner sent and did not commit under the version that it used. The cut comes after."""
        starts = self._assignment.next_offsets
        doubtful = [at for at in partitions if self._ended_at.get(at) != starts[at] and starts[at] < watermarks[at][1]]
        last_sent = last_sent_offsets(self._context, version.with_removed) if doubtful else {}
        for partition in doubtful:
            own = self._metadata[partition]
            end = min(last_sent.get(own.source_id, -1) + 1, watermarks[partition][1])
            if end > starts[partition] and (earlier := earlier_version(self._context.catalogue, own.version, version)):
                self._use(earlier)
                self._route_until(partition, end)

    def _route_until(self, partition: int, end: int) -> None:
        next_offsets = self._assignment.next_offsets
        self._reader.seek({partition: next_offsets[partition]})
        messages = takewhile(lambda each: (each.offset() or 0) < end, self._reader.read_until(partition, end))
        while batch := list(islice(messages, self._assignment.batch_limit)):
            self._route(advance(next_offsets, batch))
        self._reader.seek({})

    def _begin_backfills(self, version: LoadedVersion, watermarks: Mapping[int, tuple[int, int]]) -> None:
        for partition, own in self._metadata.items():
            own.backfills = {model: max(offset, watermarks[partition][0]) for model, offset in own.backfills.items()}
        behind = {model for own in self._metadata.values() for model in own.backfills}
        self._backfills = []
        for model in filter(behind.__contains__, version.config.models):
            self._backfills.append(Backfill(model, self._packer_for(version, model), self._metadata, self._context))

    def end(self, *, cleanly: bool) -> None:
        self._versions.end()
        self._backfills, self._ended_at = [], {}
        self._metrics.note_backfills(self.topic, {})
        self._reader.close()
        if cleanly:
            # Without this commit, the next owner only has more to repeat.
            with suppress(KafkaException, RetriableError):
                self._assignment.flush()
                self._ended_at = self._assignment.committed
            with suppress(RetriableError):
                self._counts.share(self._letters.committed_counts, now=True)

    @property
    def poll_timeout(self) -> float:
        return _BACKFILL_WAIT if self._backfills else IDLE_WAIT

    def gather(self, first: Message, consumer: Consumer) -> list[Message]:
        backpressure = self._context.backpressure
        backpressure.await_turn()
        limit = int(backpressure.batch_share * self._assignment.batch_limit)
        return [first, *consumer.consume(max(limit - 1, 1), 0)]

    def step(self, batch: Consumed) -> None:
        if batch.messages:
            self._route(batch)
        else:
            self._assignment.flush()
        if self._backfills:
            self._backfills[0].step(self._assignment, self._reader, self._send, len(batch.messages))
            remaining = {backfill.model: backfill.remaining(self._assignment) for backfill in self._backfills}
            self._metrics.note_backfills(self.topic, remaining)
            self._backfills = [backfill for backfill in self._backfills if backfill.offsets]
        self._counts.share(self._letters.committed_counts)

    def _route(self, batch: Consumed) -> None:
        packed = self._packer.pack(batch, self._metadata, self._letters.gaps)
        if rejections := packed.rejections:
            letters = [
                dead_letter(batch.messages[each.position], each, self._letter_limits, self._version)
                for each in rejections
            ]
            self._letters.add(batch, rejections, letters)
            self._assignment.defer(then=partial(self._counts.blame, rejections))
        if packed.needs_transaction or self._letters.full:
            self._assignment.commit(partial(self._produce, packed.runs))
        else:
            self._send(packed.runs)
        self._metrics.events.inc(len(batch.messages))
        self._metrics.tombstones.inc(packed.decoded.tombstones)
        self._metrics.skipped.inc(packed.decoded.skipped)
        for labels, count in packed.decoded.substitutions.items():
            self._metrics.substituted.labels(*labels).inc(count)

    def _send(self, runs: list[PacketRun]) -> None:
        """A packet leaves only when the one before it is acknowledged. Otherwise a failure could leave a gap."""
        assert self._sender is not None
        for wave in self._waves(runs):
            for shard, key, packet in wave:
                self._sender.send(self._shard_limits.topic, packet, key=key, partition=shard)
            self._sender.finish(TIMEOUT)

    def _produce(self, runs: list[PacketRun]) -> None:
        for shard, key, packet in chain.from_iterable(self._waves(runs)):
            produce(self._assignment.transactions.producer, self._shard_limits.topic, packet, key=key, partition=shard)

    def _waves(self, runs: list[PacketRun]) -> Iterator[list[tuple[int, bytes | None, bytes]]]:
        """The first packet of every run, then the second, and so on. Each has its shard and its key.

        An event that lacks a trait gets one dead letter only if the models that miss it meet it in one step.
        """
        together = sum(bool(model.spec.options.remember) for model in self._version.config.models.values()) > 1
        left = Counter(shard for run in runs for shard, _ in run)
        for packets in zip_longest(*runs):
            wave = []
            for shard, packet in filter(None, packets):
                left[shard] -= 1
                wave.append((shard, MORE if together and left[shard] else None, packet))
            yield wave
