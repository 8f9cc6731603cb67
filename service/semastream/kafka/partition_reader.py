"""Reading a topic at chosen offsets, outside any group."""

import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping

from confluent_kafka import Consumer, Message, TopicPartition

from semastream.config import Config
from semastream.kafka import clients
from semastream.kafka.assignment import Consumed, advance
from semastream.kafka.clients import TIMEOUT, BrokerError, call_best_effort, kafka_faults

_QUEUE_BYTES = 2_000_000


class PartitionReader:
    """Connects when it is first used. Not safe on several threads at once."""

    def __init__(self, config: Config, topic: str, properties: Mapping[str, object] | None = None) -> None:
        self._config, self._topic = config, topic
        self._properties = {"fetch.wait.max.ms": 50, **(properties or {})}
        self._consumer: Consumer | None = None
        self.next_offsets: dict[int, int] = {}

    def seek(self, offsets: Mapping[int, int]) -> None:
        """Read these partitions from these offsets on, and no others."""
        if offsets and self._consumer is None:
            self._consumer = clients.consumer(self._config.kafka, self._config.name, self._properties)
        self.next_offsets = dict(offsets)
        if self._consumer is not None:
            with kafka_faults():
                self._consumer.assign([TopicPartition(self._topic, *start) for start in offsets.items()])

    def read(self, count: int, timeout: float = 0.0) -> Consumed:
        """Up to so many messages. Waits only for the first."""
        consumer = self._consumer
        assert consumer is not None
        with kafka_faults():
            first = consumer.poll(timeout)
            rest = consumer.consume(count - 1, 0) if first is not None and count > 1 else []
            return advance(self.next_offsets, [] if first is None else [first, *rest])

    def read_until(self, partition: int, end: int) -> Iterator[Message]:
        """The messages of the one partition that is being read, at least up to an offset."""
        deadline = time.monotonic() + TIMEOUT
        while self.next_offsets[partition] < end:
            if messages := self.read(4096, 0.1).messages:
                deadline = time.monotonic() + TIMEOUT
            elif time.monotonic() > deadline:
                raise BrokerError(f"Kafka does not deliver partition {partition} of the topic {self._topic}")
            yield from messages

    def read_between(self, bounds: Mapping[int, tuple[int, int]]) -> Iterator[Message]:
        """The messages between each partition's watermarks, one partition after another."""
        for partition, (low, high) in bounds.items():
            self.seek({partition: low})
            yield from (each for each in self.read_until(partition, high) if (each.offset() or 0) < high)

    def fetch(self, partition: int, offsets: Collection[int]) -> dict[int, Message]:
        """The messages at some offsets, none of which may have expired. Compaction may have removed some."""
        self.seek({partition: min(offsets)})
        messages = self.read_until(partition, max(offsets) + 1)
        found = {offset: each for each in messages if (offset := each.offset()) is not None and offset in offsets}
        self.seek({})
        return found

    def close(self) -> None:
        closing, self._consumer, self.next_offsets = self._consumer, None, {}
        if closing is not None:
            call_best_effort(closing.close)


class PartitionQueues:
    """Lets each partition of a topic be taken at its own pace. The rest of it waits in Kafka."""

    def __init__(self, reader: PartitionReader, offsets: Mapping[int, int]) -> None:
        self._reader, self._fetched = reader, dict(offsets)
        self._queues: dict[int, deque[Message]] = {partition: deque() for partition in offsets}
        self._bytes = dict.fromkeys(offsets, 0)

    def fill(self) -> None:
        """Add what has been fetched. A full queue gets no more until most of it has been taken."""
        reader = self._reader
        limits = {at: _QUEUE_BYTES if at in reader.next_offsets else _QUEUE_BYTES // 4 for at in self._queues}
        wanted = {at: offset for at, offset in self._fetched.items() if self._bytes[at] < limits[at]}
        if wanted != reader.next_offsets:
            reader.seek(wanted)
        if wanted:
            batch = reader.read(4096)
            for message, partition in zip(batch.messages, batch.partitions, strict=True):
                self._queues[partition].append(message)
                self._bytes[partition] += len(message)
            self._fetched |= reader.next_offsets

    def first(self, partition: int) -> Message | None:
        return next(iter(self._queues[partition]), None)

    def drop_first(self, partition: int) -> None:
        self._bytes[partition] -= len(self._queues[partition].popleft())

    def offset(self, partition: int) -> int:
        """All before it has been taken."""
        return self._fetched[partition] if (first := self.first(partition)) is None else first.offset() or 0
