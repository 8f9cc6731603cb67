"""A producer outside any transaction, that loses nothing silently."""

from functools import partial

from confluent_kafka import KafkaError

from semastream.config import Config
from semastream.errors import RetriableError
from semastream.kafka import clients
from semastream.kafka.clients import TIMEOUT, kafka_faults


class Sender:
    def __init__(self, config: Config, batch_bytes: int = clients.BATCH_BYTES) -> None:
        self._producer = clients.producer(config.kafka, batch_bytes=batch_bytes)
        self.failures: list[KafkaError] = []
        # A message keeps its callback alive, so that must not lead back to the producer.
        self._delivered = partial(_note_failure, self.failures)

    def send(self, topic: str, value: bytes, **more: object) -> None:
        with kafka_faults():
            clients.produce(self._producer, topic, value, on_delivery=self._delivered, **more)

    def finish(self, seconds: float = 3 * TIMEOUT) -> None:
        """Block until everything has been acknowledged."""
        waiting = self._producer.flush(seconds)
        if waiting or self.failures:
            reason = self.failures[0].str() if self.failures else f"{waiting} were not acknowledged"
            raise RetriableError(f"Kafka at kafka.bootstrap_servers did not take every message: {reason}")


def _note_failure(failures: list[KafkaError], error: KafkaError | None, _: object) -> None:
    if error is not None:
        failures.append(error)
