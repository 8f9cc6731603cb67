"""What the dead-letter topic gets for a rejected message."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import Message, Producer

from semastream.codec.events.decoded import Rejection
from semastream.codec.events.headers import header_list, size_of
from semastream.codec.offset_metadata import OffsetMetadata
from semastream.kafka.assignment import Assignment, Consumed
from semastream.kafka.clients import produce
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.topic_limits import TopicLimits
from semastream.metrics import Metrics
from semastream.pipeline.context import StageContext
from semastream.pipeline.versions import LoadedVersion
from semastream.store.redis_store import RedisStateStore

_MOST_BYTES = 1_000_000


class Origin(NamedTuple):
    """Where a message stands in the input."""

    topic: str
    partition: int
    offset: int


class DeadLetter(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None
    headers: list[tuple[str, Any]]

    def produce(self, producer: Producer) -> None:
        produce(producer, self.topic, self.value, key=self.key, headers=self.headers)


def dead_letter(message: Message, rejection: Rejection, limits: TopicLimits, version: LoadedVersion) -> DeadLetter:
    """The message as it came, and why it was refused. If that does not fit the topic, its value is cut short."""
    about = {
        "reason": rejection.reason,
        "detail": rejection.detail[:300],
        "field": rejection.field,
        "model": ",".join(rejection.models) or None,
        "source.topic": message.topic(),
        "source.partition": message.partition(),
        "source.offset": message.offset(),
        "source.timestamp": message.timestamp()[1],
        "deployment": version.config.name,
        "version": version.number,
    }
    ours = [(key, str(value).encode(errors="replace")) for key, value in about.items() if value is not None]
    origin = f"{message.topic()}:{message.partition()}:{message.offset()}".encode() if limits.needs_key else None
    key, value = origin if message.key() is None else message.key(), message.value() or b""
    headers = [*header_list(message), *ours]
    if len(key or b"") + len(value) + size_of(headers) > limits.message_bytes:
        key, headers = origin, [*ours, ("truncated", str(len(value)).encode())]
        value = value[: max(limits.message_bytes - len(key or b"") - size_of(headers), 0)]
    return DeadLetter(limits.topic, value, key, headers)


class PendingLetters:
    """A router's letters wait for its next commit. If that never comes, the next owner reads their events again."""

    def __init__(self, assignment: Assignment, metadata: Mapping[int, OffsetMetadata], metrics: Metrics) -> None:
        self._assignment, self._metadata, self._metrics = assignment, metadata, metrics
        self.gaps: list[tuple[int, int]] = []
        """The partition and the offset of each."""
        self.committed_counts = self._counts()
        """For each partition that has had any, how many dead letters are committed."""
        self._bytes = 0

    @property
    def full(self) -> bool:
        return self._bytes > _MOST_BYTES

    def add(self, batch: Consumed, rejections: Sequence[Rejection], letters: Sequence[DeadLetter]) -> None:
        for rejection in rejections:
            partition = batch.partitions[rejection.position]
            self.gaps.append((partition, batch.offsets[rejection.position]))
            self._metadata[partition].rejected += 1
        self._bytes += sum(len(letter.value) for letter in letters)
        self._assignment.defer(partial(self._produce, letters), partial(self._note_commit, rejections))

    def _produce(self, letters: Sequence[DeadLetter]) -> None:
        for letter in letters:
            letter.produce(self._assignment.transactions.producer)

    def _note_commit(self, rejections: Sequence[Rejection]) -> None:
        self.gaps, self.committed_counts, self._bytes = [], self._counts(), 0
        for rejection in rejections:
            self._metrics.rejected.labels(rejection.reason).inc()

    def _counts(self) -> dict[int, int]:
        return {partition: own.rejected for partition, own in self._metadata.items() if own.rejected}


class Originals:
    """Past the router a message no longer has its own bytes. For a dead letter they are read from the input again."""

    def __init__(self, context: StageContext) -> None:
        self._context = context
        self._readers: dict[str, PartitionReader] = {}

    def read(self, origins: Iterable[Origin]) -> dict[Origin, Message]:
        """One that is no longer there is given empty, and marked as cut short."""
        messages = {origin: Message(*origin, headers=[("truncated", b"expired")]) for origin in origins}
        wanted: defaultdict[str, defaultdict[int, set[int]]] = defaultdict(lambda: defaultdict(set))
        for topic, partition, offset in messages:
            wanted[topic][partition].add(offset)
        topics = self._context.topics
        for topic, found in topics.describe(wanted).items() if wanted else ():
            reader = self._readers[topic] = self._readers.get(topic) or self._context.reader(topic)
            partitions = [partition for partition in wanted[topic] if partition < found.partitions]
            for partition, (low, high) in topics.watermarks(topic, partitions, stable=True).items():
                if offsets := {offset for offset in wanted[topic][partition] if low <= offset < high}:
                    fetched = reader.fetch(partition, offsets)
                    messages |= {Origin(topic, partition, offset): each for offset, each in fetched.items()}
        return messages

    def close(self) -> None:
        for reader in self._readers.values():
            reader.close()


class DeadLetterCounts:
    """Each partition's count of dead letters is committed with its offset. This gives Redis a copy, for summaries."""

    def __init__(self, context: StageContext, topic: str) -> None:
        self._context, self._topic = context, topic
        self._store: RedisStateStore | None = None
        self._shared: Mapping[int, int] = {}
        self._refusals: deque[Counter[str]] = deque()
        """Each model's new letters. They only bring a warning, so a crash may lose the last few."""
        self._due_at = context.clock()

    def last_shared(self, partitions: Sequence[int]) -> Mapping[int, int]:
        """The counts to go on from, in partitions whose offsets have lost theirs."""
        counts = self._connected().rejections_in(self._topic, partitions) if partitions else {}
        self._shared = {partition: count for partition, count in counts.items() if count}
        return counts

    def _connected(self) -> RedisStateStore:
        self._store = self._store or self._context.store()
        return self._store

    def blame(self, rejections: Iterable[Rejection]) -> None:
        """Note committed letters, from any thread. One that names no model is lost to all."""
        models = self._context.catalogue.loaded.config.models
        self._refusals.append(Counter(model for each in rejections for model in each.models or models))

    def share(self, counts: Mapping[int, int], *, now: bool = False) -> None:
        """Write counts that have changed, at most once in a snapshot interval unless it must be `now`."""
        if counts and counts != self._shared and (now or self._context.clock() >= self._due_at):
            self._connected().note_rejections(self._topic, counts)
            if self._refusals:
                self._connected().count_refusals(
                    sum((self._refusals.popleft() for _ in range(len(self._refusals))), Counter())
                )
            self._shared = dict(counts)
            self._due_at = self._context.clock() + self._context.config.state.snapshot_interval

    def close(self) -> None:
        if self._store is not None:
            self._store.close()
        self._store, self._shared = None, {}
