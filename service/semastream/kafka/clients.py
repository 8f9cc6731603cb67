"""Kafka clients, with the properties that the service's guarantees and speed rest on."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from semastream.config import KafkaConfig
from semastream.errors import FatalError, RetriableError

T = TypeVar("T")
C = TypeVar("C", AdminClient, Consumer, Producer)

log = logging.getLogger("semastream.kafka")

TIMEOUT = 10.0
"""Seconds that one call to the broker may block."""

MAX_MESSAGE_BYTES = 16_777_216
BATCH_BYTES = 900_000
SESSION_TIMEOUT_MS = 20_000
"""Longer than a broker's failover. A member that outlives its session must wait for the group to drop its old self."""

CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    # An eager strategy: every rebalance ends one assignment and begins the next.
    "partition.assignment.strategy": "roundrobin",
    "session.timeout.ms": SESSION_TIMEOUT_MS,
    "heartbeat.interval.ms": 1000,
    "max.poll.interval.ms": 60_000,  # also how long a rebalance waits for a member that never rejoins
    "queued.max.messages.kbytes": 4096,
    "queued.min.messages": 10_000,
    "max.partition.fetch.bytes": 262_144,
    "topic.metadata.refresh.interval.ms": 5000,  # how soon new partitions are noticed
    "fetch.queue.backoff.ms": 5,
}
PRODUCER = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "compression.type": "lz4",
    "linger.ms": 100,  # every step flushes, so this only lets batches fill
    "delivery.report.only.error": True,
    "queue.buffering.max.kbytes": 65_536,
    "message.max.bytes": MAX_MESSAGE_BYTES,
    "retry.backoff.ms": 5,
}
TRANSACTION_TIMEOUT_MS = 10_000

_SLOW, _FIRST_CONTACT = 2.0, 0.25
_INSTANCE_ID = "group.instance.id"


class BrokerError(RetriableError):
    """Kafka refused a request, or did not answer it."""

    def __init__(self, message: str, error: KafkaError | None = None) -> None:
        super().__init__(message)
        self.error, self.code = error, None if error is None else error.code()

    @property
    def denied(self) -> bool:
        """Whether the ACLs are the cause, so that waiting will not help."""
        return self.error is not None and self.error.name().endswith("AUTHORIZATION_FAILED")


def _build(kind: type[C], config: KafkaConfig, defaults: dict[str, Any], fixed: dict[str, Any]) -> C:
    own = {key: value.get_secret_value() for key, value in config.client.items() if key != _INSTANCE_ID}
    common: dict[str, Any] = {
        "bootstrap.servers": config.bootstrap_servers,
        "client.id": "semastream",
        "socket.nagle.disable": True,
        "allow.auto.create.topics": False,  # or asking about a deleted topic would create it again
    }
    # The client's own log would repeat each failed connection. What matters is raised, and reported once.
    quiet: dict[str, Any] = {"logger": log, "log_level": 2, "reconnect.backoff.max.ms": 1000}
    try:
        return kind(common | quiet | defaults | own | fixed)
    except (KafkaException, TypeError, ValueError) as error:
        raise FatalError(f"kafka.client: {describe(error)}") from None


def admin(config: KafkaConfig, **fixed: Any) -> AdminClient:
    return _build(AdminClient, config, {}, fixed)


def consumer(
    config: KafkaConfig, group: str, defaults: dict[str, Any] | None = None, *, worker: str | None = None
) -> Consumer:
    """`worker` names a consumer that will join the group. Workers share a config, but must not share an instance id."""
    fixed = {"group.id": group}
    if worker is not None and _INSTANCE_ID in config.client:
        fixed[_INSTANCE_ID] = f"{config.client[_INSTANCE_ID].get_secret_value()}-{worker}"
    return _build(Consumer, config, CONSUMER | (defaults or {}), fixed)


def producer(config: KafkaConfig, *, transactional_id: str | None = None, batch_bytes: int = BATCH_BYTES) -> Producer:
    defaults, fixed = PRODUCER | {"batch.size": batch_bytes}, {}
    if transactional_id is not None:
        defaults["transaction.timeout.ms"], fixed["transactional.id"] = TRANSACTION_TIMEOUT_MS, transactional_id
    client = _build(Producer, config, defaults, fixed)
    # A producer that is used before it knows a broker waits half a second to ask for its id.
    with suppress(KafkaException):
        client.cluster_id(timeout=_FIRST_CONTACT)
    return client


def describe(error: Exception) -> str:
    cause = error.args[0] if error.args else error
    return str(cause.str() if hasattr(cause, "str") else cause)


@contextmanager
def kafka_faults() -> Iterator[None]:
    """Turn whatever a Kafka client raises into a BrokerError that names the setting."""
    try:
        yield
    except KafkaException as error:
        cause = error.args[0] if error.args and isinstance(error.args[0], KafkaError) else None
        raise BrokerError(f"Kafka at kafka.bootstrap_servers failed: {describe(error)}", cause) from None


def spawn(call: Callable[[], T]) -> Future[T]:
    """Start a call on a thread of its own, which does not keep the process alive."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=threading.current_thread().name, daemon=True).start()
    return outcome


def call_with_timeout(call: Callable[[], T], seconds: float, is_futile: Callable[[], bool] = lambda: False) -> T:
    """Make a call, and abandon it if it takes too long, or is slow and `is_futile` says so.

    When a broker goes away at the wrong moment, some of librdkafka's calls block past their timeout, or for ever.
    """
    outcome, deadline = spawn(call), time.monotonic() + seconds
    wait([outcome], min(_SLOW, seconds))
    while not outcome.done() and time.monotonic() < deadline and not is_futile():
        wait([outcome], _SLOW / 4)
    return answer(outcome, 0)


def call_best_effort(call: Callable[[], object]) -> None:
    with suppress(KafkaException, RetriableError):
        call_with_timeout(call, 2.0)


def leave_group(member: Consumer) -> None:
    """Close a consumer that has subscribed, once the rebalances that are in its queue have been served.

    `close` would serve them too. But if an `assign` has already answered one, librdkafka shuts the group down
    meanwhile, and the callback waits for it for ever, holding the GIL.
    """
    with suppress(KafkaException):
        member.assign([])
        while member.poll(0) is not None:
            pass
    member.close()


def close_clients(owners: list[Any]) -> None:
    """Empty a list that holds the last references to some clients. Destroying a client can block too."""
    call_best_effort(owners.clear)


def answer(future: Future[T], seconds: float = TIMEOUT + 1) -> T:
    """The result of a request, or a BrokerError if none comes."""
    try:
        return future.result(seconds)
    except TimeoutError:
        raise BrokerError("Kafka at kafka.bootstrap_servers does not answer") from None


def produce(client: Producer, topic: str, value: bytes | None, **more: Any) -> None:
    """Queue one message, and block while the queue is full."""
    deadline = time.monotonic() + 3 * TIMEOUT
    while True:
        try:
            return client.produce(topic, value, **more)
        except BufferError:
            if time.monotonic() > deadline:
                raise BrokerError("the producer's queue stays full: Kafka is taking no messages") from None
            client.flush(0.05)
