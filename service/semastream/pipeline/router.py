"""The first stage: decode the input, and send each event to its individual's shard or to the dead-letter topic.

Packets need no transaction, because the updater drops repeats. So most batches are only sent, and their offsets follow
within a second. A batch with dead letters goes in one transaction with its offsets, so that they appear exactly once.
"""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, groupby, zip_longest
from operator import itemgetter

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message

from semastream.codec.events.decoded import REASONS, Decoded, Rejection
from semastream.codec.events.decoder import Decoder
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.codec.packets import Packer
from semastream.codec.state_schema import StateSchema
from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka.clients import MAX_MESSAGE_BYTES, TIMEOUT, close_clients, produce
from semastream.kafka.sender import Sender
from semastream.kafka.topics import DEFAULT_MESSAGE_BYTES, watermarks
from semastream.metrics import Metrics
from semastream.pipeline.dead_letters import dead_letter
from semastream.pipeline.stage import Consumed, Stage
from semastream.pipeline.updater import Updater
from semastream.store.redis_store import RedisStateStore
from semastream.store.snapshot_reader import shard_count, shards_of

log = logging.getLogger(__name__)

# What a batch of one message takes beside its key, value and headers, with room for compression to backfire.
_FRAMING = 256
_WORTH_FETCHING = 131_072
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)

_Packets = list[tuple[int, bytes]]
"""The packets of one model and shard, in order, each with the shard."""


class Router(Stage):
    name = "router"

    def __init__(self, config: Config, metrics: Metrics, updater: Updater) -> None:
        super().__init__(config, metrics, config.kafka.input_topic, config.name)
        # A batch costs far more than an event. So the broker holds a light load back, to make fewer of them.
        self.fetching = {"fetch.min.bytes": _WORTH_FETCHING, "fetch.wait.max.ms": round(1000 * config.kafka.batch_wait)}
        self._updater = updater
        self._decoder = Decoder.of(config)
        self._packers = {
            name: Packer(name, StateSchema.of(model.spec), self.topic) for name, model in config.models.items()
        }
        self._guessed_limit = self._letter_limit = self._packet_limit = DEFAULT_MESSAGE_BYTES
        self._store: RedisStateStore | None = None
        self._senders: list[Sender] = []
        self._bookmarks: dict[int, OffsetMetadata] = {}
        self._tallied: dict[int, int] = {}
        self._tallied_at = 0.0
        self._rejected = {reason: metrics.rejected.labels(reason) for reason in REASONS}

    def may_work(self) -> bool:
        """While the updater cannot work, the input stays where it is."""
        return self._updater.at_work

    def open_session(self) -> int:
        letters, packets = map(
            self.topics.message_limit, (self.config.kafka.dead_letter_topic, self.config.shard_topic)
        )
        self._letter_limit = min(letters or self._guessed_limit, self.largest_message) * 99 // 100 - _FRAMING
        self._packet_limit = min(packets or self._guessed_limit, self.largest_message, DEFAULT_MESSAGE_BYTES) // 2
        batch_bytes = max(min(self._letter_limit, self._packet_limit), 1)
        self._senders = [Sender(self.config, batch_bytes)]
        return batch_bytes

    @property
    def largest_message(self) -> int:
        """What the producer itself will take."""
        own = self.config.kafka.client.get("message.max.bytes")
        return int(own.get_secret_value()) if own else MAX_MESSAGE_BYTES

    def begin(self, partitions: Sequence[int]) -> dict[int, int]:
        starts = {}
        for partition in partitions:
            low, high = watermarks(self.consumer, self.topic, partition)
            starts[partition] = start = self.committed.get(partition, low)
            if start < low:
                log.error(
                    "INPUT LOST: offsets %d to %d of %s partition %d expired unread. Raise its retention.",
                    *(start, low - 1, self.topic, partition),
                )
                self.metrics.expired.inc(low - start)
                starts[partition] = low
            elif start > high:
                raise FatalError(
                    f"the group {self.config.name} has read to offset {start} of {self.topic} partition {partition}, "
                    f"which ends at {high}: the topic was recreated or cut short. "
                    "Set the group's offsets with kafka-consumer-groups."
                )
        self._open_streams(starts)
        return starts

    def _open_streams(self, starts: dict[int, int]) -> None:
        """A new stream's name is committed before any packet bears it, so that the next owner goes on with it."""
        found = {
            partition: OffsetMetadata.read(self.notes.get(partition, ""), self.committed.get(partition, -1))
            for partition in starts
        }
        self._bookmarks = {partition: bookmark or OffsetMetadata() for partition, bookmark in found.items()}
        if not all(found.values()):
            self.positions, self.committed = starts, {}
            self.commit()

    def note(self, partition: int, offset: int) -> str:
        return self._bookmarks[partition].note(offset)

    def gather(self, first: Message) -> list[Message]:
        self._updater.await_turn()
        limit = int(self._updater.batch_share * self.batch_limit)
        return [first, *self.consumer.consume(max(limit - 1, 1), 0)]

    def step(self, batch: Consumed) -> None:
        if batch.messages:
            self._process(batch)
        elif self.uncommitted():
            self.commit()
        if time.monotonic() > self._tallied_at + self.config.state.snapshot_interval:
            self._share_tallies()

    def _share_tallies(self) -> None:
        """Each partition's count of dead letters is committed with its offset. Redis gets a copy, for summaries."""
        counts = {partition: bookmark.rejected for partition, bookmark in self._bookmarks.items() if bookmark.rejected}
        if counts and counts != self._tallied:
            self._store = self._store or RedisStateStore(self.config, self.metrics)
            self._store.note_rejections(self.topic, counts)
            self._tallied, self._tallied_at = counts, time.monotonic()

    def end(self, *, cleanly: bool) -> None:
        if cleanly:
            # Without this commit, the next owner only has more to repeat.
            with suppress(KafkaException, RetriableError):
                if self.uncommitted():
                    self.commit()
            with suppress(RetriableError):
                self._share_tallies()
        self._tallied = {}

    def close_session(self) -> None:
        close_clients(self._senders)
        if self._store is not None:
            self._store.close()
        self._store = None

    def _process(self, batch: Consumed) -> None:
        decoded = self._decoder.decode(list(map(Message.value, batch.messages)))
        packets = self._pack(batch, decoded)
        try:
            if decoded.rejections:
                self._commit_with_letters(packets, batch, decoded.rejections)
            else:
                self._send(packets)
        except (KafkaException, RetriableError) as error:
            causes = error.args if isinstance(error, KafkaException) else self._senders[0].failures
            if any(cause.code() in _TOO_LARGE for cause in causes):
                self._guessed_limit = max(self._guessed_limit // 2, 4 * _FRAMING)
            raise
        self.metrics.events.inc(len(batch.messages))
        self.metrics.tombstones.inc(decoded.tombstones)
        for rejection in decoded.rejections:
            self._rejected[rejection.reason].inc()

    def _pack(self, batch: Consumed, decoded: Decoded) -> list[_Packets]:
        def timestamp_of(position: int) -> int:
            return batch.messages[position].timestamp()[1]

        sources = np.array([batch.partitions, batch.offsets], dtype=np.int64).T
        streams = {partition: self._bookmarks[partition].stream for partition in set(batch.partitions)}
        packets: list[_Packets] = []
        for name, events in decoded.events.items():
            count, own = shard_count(self.config, name), sources[events.positions]
            shards = own[:, 0] % count if events.ids is None else shards_of(events.ids, count)
            packed = self._packers[name].pack(events, shards, own, streams, timestamp_of, self._packet_limit)
            packets += (list(run) for _, run in groupby(packed, itemgetter(0)))
        return packets

    def _send(self, packets: list[_Packets]) -> None:
        """A packet leaves only when the one before it is acknowledged. Otherwise a failure could leave a gap."""
        for wave in zip_longest(*packets):
            for shard, packet in filter(None, wave):
                self._senders[0].send(self.config.shard_topic, packet, partition=shard)
            self._senders[0].finish(TIMEOUT)

    def _commit_with_letters(self, packets: list[_Packets], batch: Consumed, rejections: list[Rejection]) -> None:
        def produce_all() -> None:
            for shard, packet in chain.from_iterable(packets):
                produce(self.producer, self.config.shard_topic, packet, partition=shard)
            for rejection in rejections:
                self._dead_letter(batch.messages[rejection.position], rejection)

        for partition, count in Counter(batch.partitions[each.position] for each in rejections).items():
            self._bookmarks[partition].rejected += count
        self.commit(produce_all)

    def _dead_letter(self, message: Message, rejection: Rejection) -> None:
        value, key, headers = dead_letter(message, rejection, self._letter_limit, self.config.name)
        produce(self.producer, self.config.kafka.dead_letter_topic, value, key=key, headers=headers)
