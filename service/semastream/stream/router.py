"""The first stage: decode the input, and send each event to its individual's shard or to the dead-letter topic."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message

from semastream.config import Config
from semastream.errors import Interruption, Refusal
from semastream.events.decoded import Decoded, Reason, Rejection
from semastream.events.decoder import Decoder
from semastream.metrics import Metrics
from semastream.state.identity import Identity
from semastream.state.store import Store
from semastream.state.stored import shard_count, shards_of
from semastream.stream.clients import MAX_MESSAGE_BYTES, produce
from semastream.stream.packets import Packer
from semastream.stream.stage import Consumed, Stage
from semastream.stream.topics import DEFAULT_MESSAGE_BYTES, watermarks
from semastream.stream.updater import Updater

log = logging.getLogger(__name__)

# What a batch of one message takes beside its key, value and headers, with room for compression to backfire.
_FRAMING = 256
_WORTH_FETCHING = 131_072
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


class Router(Stage):
    name = "router"

    def __init__(self, config: Config, metrics: Metrics, updater: Updater) -> None:
        super().__init__(config, metrics, config.kafka.input_topic, config.name)
        # A transaction costs far more than an event. So the broker holds a light load back, to make fewer batches.
        self.fetching = {"fetch.min.bytes": _WORTH_FETCHING, "fetch.wait.max.ms": round(1000 * config.kafka.batch_wait)}
        self._updater = updater
        self._decoder = Decoder.of(config)
        self._packers = {
            name: Packer(name, Identity.of(model.definition), self.topic) for name, model in config.models.items()
        }
        self._guessed_limit = self._letter_limit = self._packet_limit = DEFAULT_MESSAGE_BYTES
        self._store: Store | None = None
        self._tallied: dict[int, str] = {}
        self._tallied_at = 0.0
        self._rejected = {reason: metrics.rejected.labels(reason) for reason in Reason}

    def may_work(self) -> bool:
        """While the updater cannot work, the input stays where it is."""
        return self._updater.at_work

    def open_session(self) -> int:
        letters, packets = map(
            self.topics.message_limit, (self.config.kafka.dead_letter_topic, self.config.shard_topic)
        )
        self._letter_limit = min(letters or self._guessed_limit, self.largest_message) * 99 // 100 - _FRAMING
        self._packet_limit = min(packets or self._guessed_limit, self.largest_message, DEFAULT_MESSAGE_BYTES) // 2
        return max(min(self._letter_limit, self._packet_limit), 1)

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
                raise Refusal(
                    f"the group {self.config.name} has read to offset {start} of {self.topic} partition {partition}, "
                    f"which ends at {high}: the topic was recreated or cut short. "
                    "Set the group's offsets with kafka-consumer-groups."
                )
        return starts

    def gather(self, first: Message) -> list[Message]:
        self._updater.await_turn()
        limit = int(self._updater.batch_share * self.batch_limit)
        return [first, *self.consumer.consume(max(limit - 1, 1), 0)]

    def step(self, batch: Consumed) -> None:
        if batch.messages:
            self._process(batch)
        if self._tallied != self.notes and time.monotonic() > self._tallied_at + self.config.state.snapshot_interval:
            self._share_tallies()

    def _share_tallies(self) -> None:
        """Each partition's count of dead letters is committed with its offset. Redis gets a copy, for summaries."""
        if counts := {partition: int(note) for partition, note in self.notes.items() if note.isdecimal()}:
            self._store = self._store or Store(self.config, self.metrics)
            self._store.note_rejections(self.topic, counts)
        self._tallied, self._tallied_at = dict(self.notes), time.monotonic()

    def end(self, *, cleanly: bool) -> None:
        if cleanly and self._tallied != self.notes:
            with suppress(Interruption):
                self._share_tallies()
        self._tallied = {}

    def close_session(self) -> None:
        if self._store is not None:
            self._store.close()
        self._store = None

    def _process(self, batch: Consumed) -> None:
        decoded = self._decoder.decode(list(map(Message.value, batch.messages)))
        for partition, count in Counter(batch.partitions[each.position] for each in decoded.rejections).items():
            note = self.notes.get(partition, "")
            self.notes[partition] = str(count + (int(note) if note.isdecimal() else 0))
        try:
            self.commit(partial(self._route, batch, decoded))
        except KafkaException as error:
            if error.args[0].code() in _TOO_LARGE:
                self._guessed_limit = max(self._guessed_limit // 2, 4 * _FRAMING)
            raise
        self.metrics.events.inc(len(batch.messages))
        self.metrics.tombstones.inc(decoded.tombstones)
        for rejection in decoded.rejections:
            self._rejected[rejection.reason].inc()

    def _route(self, batch: Consumed, decoded: Decoded) -> None:
        sources = np.array([batch.partitions, batch.offsets], dtype=np.int64).T
        for name, events in decoded.events.items():
            count, own = shard_count(self.config, name), sources[events.positions]
            shards = own[:, 0] % count if events.ids is None else shards_of(events.ids, count)
            for shard, packet in self._packers[name].pack(
                events, shards, own, lambda position: batch.messages[position].timestamp()[1], self._packet_limit
            ):
                produce(self.producer, self.config.shard_topic, packet, partition=shard)
        for rejection in decoded.rejections:
            self._dead_letter(batch.messages[rejection.position], rejection)

    def _dead_letter(self, message: Message, rejection: Rejection) -> None:
        """The message as it came, and why it was refused. If the topic cannot hold that, its value is cut short."""
        about = {
            "reason": rejection.reason,
            "detail": rejection.detail[:300],
            "field": rejection.field,
            "model": ",".join(rejection.models) or None,
            "source.topic": self.topic,
            "source.partition": message.partition(),
            "source.offset": message.offset(),
        }
        ours = [(key, str(value).encode(errors="replace")) for key, value in about.items() if value is not None]
        key, value = message.key(), message.value() or b""
        headers = [*_headers_of(message), *ours]
        if len(key or b"") + len(value) + _size(headers) > self._letter_limit:
            key, headers = None, [*ours, ("truncated", str(len(value)).encode())]
            value = value[: max(self._letter_limit - _size(headers), 0)]
        produce(self.producer, self.config.kafka.dead_letter_topic, value, key=key, headers=headers)


def _headers_of(message: Message) -> list[tuple[str, Any]]:
    try:
        return list(message.headers() or ())  # type: ignore[arg-type]
    except (UnicodeDecodeError, SystemError):  # a header's name that is not UTF-8
        return []


def _size(headers: Sequence[tuple[str, bytes | None]]) -> int:
    return sum(len(key.encode()) + len(value or b"") + 8 for key, value in headers)
