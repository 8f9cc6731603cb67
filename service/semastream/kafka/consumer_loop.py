"""The loop that drives a stage: it joins the group, polls, commits, and starts again after a fault.

A session is a transactional producer. An assignment lasts from one rebalance to the next. Any fault ends the session,
and with it all that the stage holds in memory: the next one starts from what is committed.
"""

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from semastream.config import Config
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.assignment import Assignment, advance
from semastream.kafka.clients import BrokerError, call_best_effort, kafka_faults, spawn
from semastream.kafka.stage import OutdatedError, Stage
from semastream.kafka.topic_watch import TopicWatch
from semastream.kafka.topics import Topics, committed
from semastream.kafka.transactions import Transactions
from semastream.metrics import Metrics

log = logging.getLogger(__name__)

_TICK = 1.0
_JOIN_TIMEOUT = 90.0
_FIRST_BACKOFF, _LAST_BACKOFF = 0.1, 5.0
# While a broker fails over, a member cannot leave its group, and the group would wait a session timeout for it. So
# the consumer is kept through Kafka's faults for so many seconds, unless they show that the group has moved on.
_KEEP_MEMBERSHIP = 30.0
_MEMBERSHIP_LOST = (
    *(KafkaError.ILLEGAL_GENERATION, KafkaError.UNKNOWN_MEMBER_ID, KafkaError.FENCED_INSTANCE_ID),
    *(KafkaError._MAX_POLL_EXCEEDED, KafkaError._FATAL),
)


class ConsumerLoop:
    """Runs on one thread of its own. Other threads only read its properties, and call `stop`."""

    def __init__(
        self,
        config: Config,
        stage: Stage,
        topics: Topics,
        metrics: Metrics,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.stage = stage
        self.last_assigned: list[int] | None = None
        """The partitions of the latest assignment, even if it has ended."""
        self._config, self._topics, self._clock = config, topics, clock
        self._consumer: Consumer | None = None
        self._transactions: Transactions | None = None
        self._assigned: list[int] | None = None
        self._assignment: Assignment | None = None
        self._rebalanced = False
        self._stopping = threading.Event()
        self._transactional_id = f"{config.name}.{stage.name}.{uuid.uuid4()}"
        self._backoff = _FIRST_BACKOFF
        self._failing_since: float | None = None
        self._lag, self._lag_at = 0, -_JOIN_TIMEOUT
        self._interruptions = metrics.interruptions.labels(stage.name)
        self._rebalances = metrics.rebalances.labels(stage.name)

    @property
    def ready(self) -> bool:
        """At work, and past recovery."""
        return self._assignment is not None and not self.stage.recovering

    @property
    def lag(self) -> int | None:
        """The offsets that are yet to be read, or None if the loop has not come round lately to count them."""
        return self._lag if self._clock() < self._lag_at + 3 * _TICK else None

    def run(self) -> None:
        """Run until stopped. Only a FatalError, or a bug, gets out."""
        try:
            while not self._stopping.is_set():
                try:
                    with kafka_faults():
                        self._session()
                except RetriableError as fault:
                    self._after(fault)
        finally:
            self._leave_group()

    def stop(self) -> None:
        self._stopping.set()

    def _after(self, fault: RetriableError) -> None:
        log.warning("%s: %s. Starting again from what is committed.", self.stage.name, fault)
        self._interruptions.inc()
        if isinstance(fault, BrokerError):
            for limits in self.stage.outputs:
                limits.learn_from(fault)
        if self._failing_since is None:
            self._failing_since = self._clock()
        passing = isinstance(fault, BrokerError) and fault.code not in _MEMBERSHIP_LOST
        passing &= self._clock() < self._failing_since + _KEEP_MEMBERSHIP
        if passing and self._consumer is not None and self._assigned is not None:
            self._consumer.assign([])
            self._stopping.wait(_FIRST_BACKOFF)
        else:
            self._leave_group()
            self._stopping.wait(self._backoff)
            self._backoff = min(2 * self._backoff, _LAST_BACKOFF)

    def _session(self) -> None:
        stage = self.stage
        names = list(dict.fromkeys([stage.topic, *(limits.topic for limits in stage.outputs)]))
        self._watch = TopicWatch(self._config, self._topics, names, self._clock)
        for limits in stage.outputs:
            limits.update(self._topics.settings(limits.topic))
        batch_bytes = min(limits.batch_bytes for limits in stage.outputs)
        with ExitStack() as stack:
            stack.callback(stage.close_session)
            stage.open_session(batch_bytes)
            if self._transactions is not None:
                spawn(self._transactions.close)
            self._transactions = Transactions(
                self._config.kafka, self._transactional_id, batch_bytes, self._watch.has_lost_a_broker
            )
            self._transactions.init_transactions()
            if self._consumer is None:
                self._consumer = self._join_group()
            stack.callback(self._end, cleanly=False)
            self._work(self._consumer)
            self._end(cleanly=True)

    def _join_group(self) -> Consumer:
        # No two workers can have one host and port, and a worker that restarts keeps them.
        worker = f"{socket.gethostname()}-{self._config.http.port or os.getpid()}"
        if self.stage.topic in self._config.kafka.input_topics[1:]:
            worker += f"-{self.stage.topic}"  # a worker's routers are members of one group
        consumer = clients.consumer(self._config.kafka, self.stage.group, self.stage.consumer_properties, worker=worker)
        on_lost = partial(self._on_revoke, cleanly=False)
        consumer.subscribe([self.stage.topic], on_assign=self._on_assign, on_revoke=self._on_revoke, on_lost=on_lost)
        return consumer

    def _leave_group(self) -> None:
        leaving, self._consumer, self._assigned = self._consumer, None, None
        if leaving is not None:
            call_best_effort(partial(clients.leave_group, leaving))

    def _work(self, consumer: Consumer) -> None:
        assigned_at, next_tick = self._clock(), self._clock() + _TICK
        while not (self._stopping.is_set() and self.stage.has_finished()):
            try:
                self._take_step(consumer)
                self._begin_or_pause(consumer)
            except OutdatedError:
                consumer.assign([])
                self._end(cleanly=False)
            if self._assigned is not None:
                assigned_at = self._clock()
            elif self._clock() > assigned_at + _JOIN_TIMEOUT:
                raise RetriableError(f"the group {self.stage.group} gives no assignment")
            if self._assignment is not None and self._clock() >= next_tick:
                self._tick(consumer, self._assignment)
                next_tick = self._clock() + _TICK

    def _take_step(self, consumer: Consumer) -> None:
        """Wait briefly for messages, and process them."""
        assignment, self._rebalanced = self._assignment, False
        first = consumer.poll(0.05 if assignment is None else self.stage.poll_timeout)
        if assignment is None:
            _raise_refusal(None if first is None else first.error())
            return
        messages = [] if first is None else self.stage.gather(first, consumer)
        # What a poll returns around a rebalance may belong to the assignment that has ended, or is about to.
        if not self._rebalanced and self.stage.may_work():
            if messages:
                self._watch.confirm()
            self.stage.step(advance(assignment.next_offsets, messages))
            if messages:
                assignment.batch_limit = min(2 * assignment.batch_limit, self._config.kafka.batch_size)

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # Fetching starts in _begin, when it is known from where.
        consumer.assign([])
        if consumer is self._consumer:
            self._assigned = self.last_assigned = sorted(each.partition for each in partitions)
            self._rebalanced = True
            self._rebalances.inc()

    def _on_revoke(self, consumer: Consumer, _: object, *, cleanly: bool = True) -> None:
        # A consumer that is leaving may still call back.
        if consumer is self._consumer:
            self._assigned, self._rebalanced = None, True
            self._end(cleanly=cleanly)

    def _begin_or_pause(self, consumer: Consumer) -> None:
        if self._assignment is not None and not self.stage.may_work():
            consumer.assign([])
            self._end(cleanly=True)
        if self._assignment is None and self._assigned is not None and self.stage.may_work():
            self._begin(consumer, self._assigned)

    def _begin(self, consumer: Consumer, partitions: list[int]) -> None:
        transactions, topic = self._transactions, self.stage.topic
        assert transactions is not None
        transactions.wait()
        membership, offsets = consumer.consumer_group_metadata(), committed(consumer, topic, partitions)
        self._watch.confirm()
        assignment = Assignment(topic, self._watch.ids[topic], partitions, offsets, transactions, membership)
        assignment.batch_limit = min(assignment.batch_limit, self._config.kafka.batch_size)
        self.stage.begin(assignment)
        if self.stage.fetches:
            consumer.assign([TopicPartition(topic, *start) for start in assignment.next_offsets.items()])
        self._assignment = assignment
        log.info("%s: working on partitions %s of %s", self.stage.name, partitions, topic)

    def _end(self, *, cleanly: bool) -> None:
        if (assignment := self._assignment) is not None:
            self._assignment = None
            # A commit that failed is raised by the next wait for it, which ends the session.
            failure = assignment.transactions.last.exception()
            self.stage.end(cleanly=cleanly and failure is None)

    def _tick(self, consumer: Consumer, assignment: Assignment) -> None:
        self._watch.confirm()
        assignment.flush()
        self._backoff, self._failing_since = max(self._backoff / 2, _FIRST_BACKOFF), None
        lag = 0
        for partition, offset in assignment.next_offsets.items() if self.stage.fetches else ():
            end = consumer.get_watermark_offsets(TopicPartition(assignment.topic, partition), cached=True)[1]
            lag += max(end - offset, 0)
        self._lag, self._lag_at = lag, self._clock()


def _raise_refusal(error: KafkaError | None) -> None:
    """Raise an error that a consumer gives while it has nothing to read."""
    if error is not None and error.code() == KafkaError.INVALID_SESSION_TIMEOUT:
        raise FatalError("the broker does not allow this session.timeout.ms. Set another in kafka.client.")
    if error is not None and error.code() != KafkaError._PARTITION_EOF:
        raise KafkaException(error)
