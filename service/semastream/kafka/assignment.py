"""The partitions that a stage works on from one rebalance to the next, and its commits on them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import compress, filterfalse
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from semastream.kafka.transactions import Action, Transactions

_FIRST_BATCH = 1024


class Consumed(NamedTuple):
    """A batch of messages, with where each came from."""

    messages: list[Message]
    partitions: list[int]
    offsets: list[int]


class Assignment:
    def __init__(
        self,
        topic: str,
        topic_id: str,
        partitions: Sequence[int],
        committed: Mapping[int, TopicPartition],
        transactions: Transactions,
        membership: object,
    ) -> None:
        """`membership` holds the group's generation, by which the broker refuses a worker that was replaced."""
        self.topic, self.topic_id, self.partitions = topic, topic_id, partitions
        self.transactions, self._membership = transactions, membership
        self.committed = {partition: each.offset for partition, each in committed.items()}
        """For each partition that has one, the offset that is committed once the last transaction is through."""
        self.metadata = {partition: each.metadata or "" for partition, each in committed.items()}
        """The text that stands with each of those offsets."""
        self.next_offsets: dict[int, int] = {}
        """For each partition, the next offset to read. The stage sets them when it begins."""
        self.metadata_for: Callable[[int, int], str] = lambda partition, offset: ""
        """Gives the text to commit with a partition's offset."""
        self.batch_limit = _FIRST_BATCH
        """Batches start small, so that one too large for a timeout is not repeated."""
        self._deferred: list[tuple[Action, Action]] = []

    def uncommitted(self) -> dict[int, tuple[int, str]]:
        """The offsets, each with its metadata, that the next commit would change. No offset goes back."""
        offsets = {at: max(offset, self.committed.get(at, offset)) for at, offset in self.next_offsets.items()}
        due = {at: (offset, self.metadata_for(at, offset)) for at, offset in offsets.items()}
        return {at: each for at, each in due.items() if each != (self.committed.get(at), self.metadata.get(at))}

    def defer(self, produce: Action = lambda: None, then: Action = lambda: None) -> None:
        """Make these part of the next commit, whoever starts it."""
        self._deferred.append((produce, then))

    def commit(self, produce: Action = lambda: None, then: Action = lambda: None, *, background: bool = False) -> None:
        """Commit what `produce` sends together with `next_offsets`, or neither. If that succeeds, call `then`."""
        due = self.uncommitted()
        offsets = [TopicPartition(self.topic, partition, *each) for partition, each in due.items()]
        producing, following = zip(*self._deferred, (produce, then), strict=True)
        self._deferred = []
        transact = self.transactions.start if background else self.transactions.run
        transact(partial(_call_each, producing), offsets, self._membership, partial(_call_each, following))
        for partition, each in due.items():
            self.committed[partition], self.metadata[partition] = each

    def flush(self) -> None:
        """Commit, if there is anything to commit."""
        if self._deferred or self.uncommitted():
            self.commit()


def _call_each(actions: Iterable[Action]) -> None:
    for action in actions:
        action()


def written_at(message: Message) -> float:
    """Its timestamp, in epoch seconds."""
    return message.timestamp()[1] / 1000


def advance(next_offsets: dict[int, int], messages: list[Message]) -> Consumed:
    """Move offsets past what a consumer returned, and give the messages that are not the client's own notices.

    The notice of a partition's end also moves them past transaction markers, which no message reveals.
    """
    notices = list(compress(messages, map(Message.error, messages)))
    if notices:
        messages = list(filterfalse(Message.error, messages))
    partitions: list[Any] = list(map(Message.partition, messages))
    offsets: list[Any] = list(map(Message.offset, messages))
    for partition, offset in dict(zip(partitions, offsets, strict=True)).items():
        next_offsets[partition] = offset + 1
    for notice in notices:
        error, partition = notice.error(), notice.partition()
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        if partition in next_offsets:
            next_offsets[partition] = max(next_offsets[partition], notice.offset() or 0)
    return Consumed(messages, partitions, offsets)
