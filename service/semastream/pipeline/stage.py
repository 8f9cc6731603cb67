"""The lifecycle that both stages share: sessions, assignments, steps and commits.

A session is a consumer and a producer. An assignment lasts from one rebalance to the next. Any fault ends the session,
and with it all that the stage holds in memory: the next one starts from what is committed.
"""

import logging
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import compress, filterfalse
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from semastream.config import Config
from semastream.errors import RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, call_best_effort, kafka_faults
from semastream.kafka.topics import Topics, committed
from semastream.kafka.transactions import Action, Transactions
from semastream.metrics import Metrics

log = logging.getLogger(__name__)

IDLE_WAIT = 0.25
_TICK = 1.0
_JOIN_TIMEOUT = 90.0
_FIRST_BATCH = 1024
_FIRST_BACKOFF, _LAST_BACKOFF = 0.1, 5.0


class Consumed(NamedTuple):
    """A batch of messages, with where each came from."""

    messages: list[Message]
    partitions: list[int]
    offsets: list[int]


class Stage(ABC):
    """Runs on one thread of its own. Other threads only read `ready`, and call `stop`."""

    name: str

    def __init__(self, config: Config, metrics: Metrics, topic: str, group: str) -> None:
        self.config, self.metrics, self.topics = config, metrics, Topics(config)
        self.topic, self._group = topic, group
        self.fetching: dict[str, int] = {}
        """Properties of this stage's consumer."""
        self.consumer: Consumer
        self.transactions: Transactions
        self.committed: dict[int, int] = {}
        """For each partition, the offset that is committed once the last transaction is through."""
        self.notes: dict[int, str] = {}
        """For each partition, the text that stood with its offset when the assignment began."""
        self.positions: dict[int, int] = {}
        """For each assigned partition, the next offset to read."""
        self.batch_limit = _FIRST_BATCH
        self.at_work = False
        """Whether an assignment has begun, and not ended."""
        self._assigned: list[int] | None = None
        self._clients: list[object] = []
        self._rebalanced = False
        self._stopping = threading.Event()
        self._transactional_id = f"{config.name}.{self.name}.{uuid.uuid4()}"
        self._backoff = _FIRST_BACKOFF
        self._interruptions = metrics.interruptions.labels(self.name)
        self._rebalances = metrics.rebalances.labels(self.name)
        self._lag = metrics.lag.labels(self.name)
        metrics.ready.labels(self.name).set_function(lambda: self.ready)

    # What a stage fills in.

    @abstractmethod
    def open_session(self) -> int:
        """Get ready before joining the group. Returns how many bytes a batch of outgoing messages may have."""

    @abstractmethod
    def begin(self, partitions: Sequence[int]) -> dict[int, int]:
        """Begin an assignment, with `committed` filled in. Returns the offset at which to start each partition."""

    @abstractmethod
    def gather(self, first: Message) -> list[Message]:
        """Add to a message those that are waiting behind it, without blocking."""

    @abstractmethod
    def step(self, batch: Consumed) -> None:
        """Process a batch, with `positions` already past it. It may be empty."""

    def note(self, partition: int, offset: int) -> str:
        """Some text to commit with an offset."""
        return ""

    def end(self, *, cleanly: bool) -> None:
        """End an assignment. Unless it ends cleanly, what is in memory may be ahead of what is committed."""
        return

    def close_session(self) -> None:
        return

    def may_work(self) -> bool:
        """While this is false the stage stays in its group and reads nothing."""
        return True

    def has_finished(self, *, idle: bool) -> bool:
        """Whether to leave now, once asked to stop."""
        return True

    @property
    def ready(self) -> bool:
        return self.at_work

    @property
    def producer(self) -> Producer:
        return self.transactions.producer

    # The lifecycle.

    def run(self) -> None:
        """Run until stopped. Only a FatalError, or a bug, gets out."""
        while not self._stopping.is_set():
            try:
                with kafka_faults():
                    self._session()
            except RetriableError as fault:
                log.warning("%s: %s. Starting again from what is committed.", self.name, fault)
                self._interruptions.inc()
                self._stopping.wait(self._backoff)
                self._backoff = min(2 * self._backoff, _LAST_BACKOFF)

    def stop(self) -> None:
        self._stopping.set()

    def _session(self) -> None:
        with ExitStack() as stack:
            stack.callback(self.close_session)
            self.topics.partitions()
            batch_bytes = self.open_session()
            self._discard_clients()
            self.transactions = Transactions(
                clients.producer(self.config.kafka, transactional_id=self._transactional_id, batch_bytes=batch_bytes)
            )
            self.consumer = clients.consumer(self.config.kafka, self._group, self.fetching)
            self._clients = [self.transactions, self.consumer]
            stack.callback(call_best_effort, self.consumer.close)
            self.transactions.init_transactions()
            stack.callback(self._end, cleanly=False)
            self._assigned = None
            self.consumer.subscribe(
                [self.topic],
                on_assign=self._on_assign,
                on_revoke=self._on_revoke,
                on_lost=partial(self._on_revoke, cleanly=False),
            )
            self._work()
            self._end(cleanly=True)

    def _discard_clients(self) -> None:
        if self._clients:
            del self.transactions, self.consumer
            clients.close_clients(self._clients)
            self._clients = []

    def _work(self) -> None:
        assigned_at, next_tick, idle = time.monotonic(), time.monotonic() + _TICK, False
        while not (self._stopping.is_set() and self.has_finished(idle=idle)):
            if self._assigned is not None and self.may_work() != self.at_work:
                self._begin_or_pause(self._assigned)
            if self._assigned is not None:
                assigned_at = time.monotonic()
            elif time.monotonic() > assigned_at + _JOIN_TIMEOUT:
                raise RetriableError(f"the group {self._group} gives no assignment")
            idle = not self._take_step()
            if self.at_work and time.monotonic() >= next_tick:
                self._tick(idle=idle)
                next_tick = time.monotonic() + _TICK

    def _take_step(self) -> bool:
        """Wait briefly for messages, and process them. Returns whether there were any."""
        self._rebalanced = False
        first = self.consumer.poll(IDLE_WAIT if self.at_work else 0.05)
        messages = [] if first is None else self.gather(first)
        # What a poll returns around a rebalance may belong to the assignment that has ended.
        if self.at_work and not self._rebalanced:
            self.step(self._advance(messages))
            if messages:
                # Batches start small in each assignment, so that one too large for a timeout is not repeated.
                self.batch_limit = min(2 * self.batch_limit, self.config.kafka.batch_size)
        return bool(messages)

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # Fetching starts in _begin, when it is known from where.
        consumer.assign([])
        self._assigned, self._rebalanced = sorted(each.partition for each in partitions), True
        self._rebalances.inc()

    def _on_revoke(self, consumer: Consumer, _: object, *, cleanly: bool = True) -> None:
        # A consumer whose closing was abandoned may still call back.
        if consumer in self._clients:
            self._assigned, self._rebalanced = None, True
            self._end(cleanly=cleanly)

    def _begin(self, partitions: list[int]) -> None:
        self.transactions.wait()
        # The generation in this metadata is what lets the broker refuse the offsets of a worker that was replaced.
        self._membership = self.consumer.consumer_group_metadata()
        found = committed(self.consumer, self.topic, partitions)
        self.committed = {partition: each.offset for partition, each in found.items()}
        self.notes = {partition: each.metadata or "" for partition, each in found.items()}
        self.positions = self.begin(partitions)
        self.consumer.assign([TopicPartition(self.topic, *start) for start in self.positions.items()])
        self.batch_limit, self.at_work = min(_FIRST_BATCH, self.config.kafka.batch_size), True
        log.info("%s: working on partitions %s of %s", self.name, partitions, self.topic)

    def _begin_or_pause(self, partitions: list[int]) -> None:
        if self.at_work:
            self.consumer.assign([])
            self._end(cleanly=True)
        else:
            self._begin(partitions)

    def _end(self, *, cleanly: bool) -> None:
        if self.at_work:
            self.at_work = False
            self._lag.set(0)
            # A commit that failed is raised by the next wait for it, which ends the session.
            failure = self.transactions.last.exception()
            self.end(cleanly=cleanly and failure is None)

    def _advance(self, messages: list[Message]) -> Consumed:
        """Move `positions` past the messages, and return those that are not the client's own notices.

        The notice of a partition's end also moves it past transaction markers, which no message reveals.
        """
        notices = list(compress(messages, map(Message.error, messages)))
        if notices:
            messages = list(filterfalse(Message.error, messages))
        partitions: list[Any] = list(map(Message.partition, messages))
        offsets: list[Any] = list(map(Message.offset, messages))
        for partition, offset in dict(zip(partitions, offsets, strict=True)).items():
            self.positions[partition] = offset + 1
        for notice in notices:
            error, partition = notice.error(), notice.partition()
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if partition in self.positions:
                self.positions[partition] = max(self.positions[partition], notice.offset() or 0)
        return Consumed(messages, partitions, offsets)

    def _tick(self, *, idle: bool) -> None:
        if self.uncommitted():
            self.commit()
        elif idle:
            # While nothing is sent, nothing else would notice that the broker is away.
            self.producer.list_topics(self.topic, timeout=TIMEOUT / 2)
        self._backoff = max(self._backoff / 2, _FIRST_BACKOFF)
        ends = {
            p: self.consumer.get_watermark_offsets(TopicPartition(self.topic, p), cached=True)[1]
            for p in self.positions
        }
        self._lag.set(sum(max(end - self.positions[partition], 0) for partition, end in ends.items()))

    def uncommitted(self) -> dict[int, int]:
        return {p: offset for p, offset in self.positions.items() if offset > self.committed.get(p, -1)}

    def commit(self, produce: Action = lambda: None, then: Action = lambda: None, *, background: bool = False) -> None:
        """Commit what `produce` sends together with `positions`, or neither. If that succeeds, call `then`."""
        offsets = self.uncommitted()
        noted = [TopicPartition(self.topic, p, offset, self.note(p, offset)) for p, offset in offsets.items()]
        (self.transactions.start if background else self.transactions.run)(produce, noted, self._membership, then)
        self.committed |= offsets
