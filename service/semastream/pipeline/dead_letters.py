"""What the dead-letter topic gets for a rejected message."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from confluent_kafka import Message, Producer

from semastream.codec.events.decoded import Rejection
from semastream.codec.events.headers import header_list, size_of
from semastream.kafka.clients import produce
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.context import StageContext
from semastream.pipeline.versions import LoadedVersion
from semastream.store.redis_store import RedisStateStore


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


class DeadLetterCounts:
    """Each partition's count of dead letters is committed with its offset. This gives Redis a copy, for summaries."""

    def __init__(self, context: StageContext, topic: str) -> None:
        self._context, self._topic = context, topic
        self._store: RedisStateStore | None = None
        self._shared: Mapping[int, int] = {}
        self._due_at = context.clock()

    def last_shared(self, partitions: Sequence[int]) -> Mapping[int, int]:
        """The counts to go on from, in partitions whose offsets have lost theirs."""
        counts = self._connected().rejections_in(self._topic, partitions) if partitions else {}
        self._shared = {partition: count for partition, count in counts.items() if count}
        return counts

    def _connected(self) -> RedisStateStore:
        self._store = self._store or self._context.store()
        return self._store

    def share(self, counts: Mapping[int, int], *, now: bool = False) -> None:
        """Write counts that have changed, at most once in a snapshot interval unless it must be `now`."""
        if counts and counts != self._shared and (now or self._context.clock() >= self._due_at):
            self._connected().note_rejections(self._topic, counts)
            self._shared = dict(counts)
            self._due_at = self._context.clock() + self._context.config.state.snapshot_interval

    def close(self) -> None:
        if self._store is not None:
            self._store.close()
        self._store, self._shared = None, {}
