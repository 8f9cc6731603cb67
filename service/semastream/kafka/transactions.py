"""A producer's transactions, one at a time."""

import gc
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from semastream.config import KafkaConfig
from semastream.errors import FatalError, RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, call_best_effort, call_with_timeout, spawn

Action = Callable[[], object]

_REMEDIES = {
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Lower transaction.timeout.ms in kafka.client.",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "Allow Write on the transactional ids with its prefix.",
    KafkaError._UNSUPPORTED_FEATURE: "The service needs a cluster that has transactions.",
}


class Transactions:
    def __init__(
        self,
        config: KafkaConfig,
        transactional_id: str,
        batch_bytes: int = clients.BATCH_BYTES,
        is_futile: Callable[[], bool] = lambda: False,
    ) -> None:
        """`is_futile` is asked whether to give up, while a call to Kafka is slow."""
        self._producers = [clients.producer(config, transactional_id=transactional_id, batch_bytes=batch_bytes)]
        self._id, self._is_futile = transactional_id, is_futile
        self.last: Future[None] = Future()
        """The last transaction that was started in the background."""
        self.last.set_result(None)

    @property
    def producer(self) -> Producer:
        return self._producers[0]

    def close(self) -> None:
        clients.close_clients(self._producers)
        # The traceback of a call that failed on another thread holds the producer in a cycle.
        self.last = Future()
        self.last.set_exception(RetriableError("the producer is closed"))
        call_best_effort(gc.collect)

    def init_transactions(self) -> None:
        """Settle any open transaction under the producer's id. That also fences out a call that was abandoned."""
        try:
            call_with_timeout(partial(self.producer.init_transactions, TIMEOUT), TIMEOUT + 1, self._is_futile)
        except KafkaException as error:
            if (remedy := _REMEDIES.get(error.args[0].code())) is None:
                raise
            raise FatalError(
                f"Kafka refuses the transactional producer {self._id}: {clients.describe(error)}. {remedy}"
            ) from None

    def run(self, produce: Action, offsets: list[TopicPartition], membership: object, then: Action) -> None:
        """Commit what `produce` sends together with a group's offsets, or neither. If that succeeds, call `then`."""
        self.wait()
        self._transact(produce, offsets, membership, then)

    def start(self, produce: Action, offsets: list[TopicPartition], membership: object, then: Action) -> None:
        """The same in the background."""
        self.wait()
        self.last = spawn(partial(self._transact, produce, offsets, membership, then))

    def wait(self) -> None:
        """Block until the last transaction is through. If it failed this raises, now and ever after."""
        self.last.result()

    def _transact(self, produce: Action, offsets: list[TopicPartition], membership: object, then: Action) -> None:
        def finish() -> None:
            self._send_offsets(offsets, membership)
            self._commit()

        self.producer.begin_transaction()
        try:
            produce()
            call_with_timeout(finish, 2 * TIMEOUT + 1, self._is_futile)
        except (KafkaException, RetriableError):
            # This only spares readers the wait: the next session's producer, or the broker's timeout, would abort it.
            spawn(partial(self.producer.abort_transaction, 1.0))
            raise
        then()

    def _send_offsets(self, offsets: list[TopicPartition], membership: object) -> None:
        self.producer.send_offsets_to_transaction(offsets, membership, TIMEOUT)

    def _commit(self) -> None:
        self.producer.commit_transaction(TIMEOUT)
