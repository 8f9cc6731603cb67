"""A producer outside any transaction, that loses nothing silently."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, Message

from semastream.config import Config
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, BrokerError, kafka_faults

_INCOMPLETE = "Kafka at kafka.bootstrap_servers did not take every message"


class Sender:
    def __init__(self, config: Config, batch_bytes: int = clients.BATCH_BYTES) -> None:
        self._producers = [clients.producer(config.kafka, batch_bytes=batch_bytes)]
        self._failures: list[tuple[str | None, KafkaError]] = []
        # A message keeps its callback alive, so that must not lead back to the producer.
        self._delivered = partial(_record_failure, self._failures)

    def send(self, topic: str, value: bytes, **more: object) -> None:
        with kafka_faults():
            clients.produce(self._producers[0], topic, value, on_delivery=self._delivered, **more)

    def send_many(self, topic: str, messages: Iterable[tuple[bytes, str | bytes | None]], headers: Any = None) -> None:
        """Each is a value and a key. It saves most of what `send` costs."""
        producer, delivered = self._producers[0], self._delivered
        with kafka_faults():
            for value, key in messages:
                try:
                    producer.produce(topic, value, key, on_delivery=delivered, headers=headers)
                except BufferError:
                    clients.produce(producer, topic, value, key=key, on_delivery=delivered, headers=headers)

    def finish(self, seconds: float = 3 * TIMEOUT) -> None:
        """Block until everything has been acknowledged."""
        waiting = self._producers[0].flush(seconds)
        for topic, error in self._failures:
            raise BrokerError(f"{_INCOMPLETE} for {topic} [{error.name()}]: {error.str()}", error)
        if waiting:
            raise BrokerError(f"{_INCOMPLETE}: {waiting} were not acknowledged")

    def close(self) -> None:
        """Give up whatever has not been acknowledged."""
        clients.close_clients(self._producers)


def _record_failure(failures: list[tuple[str | None, KafkaError]], error: KafkaError | None, message: Message) -> None:
    if error is not None:
        failures.append((message.topic(), error))
