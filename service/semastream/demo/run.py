"""Feeding a worker, and counting its predictions as any consumer would."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from semastream.admin.sending import send_batch
from semastream.codec.events.decoder import Decoder
from semastream.config import Config
from semastream.errors import FatalError
from semastream.kafka import clients
from semastream.kafka.sender import Sender
from semastream.worker.worker import Worker

# The embedded broker drops what exceeds 5 MiB in a partition, so much less than that is ever under way.
_WINDOW_BYTES = 2_500_000
_PATIENCE = 60.0


class _UnderWay(NamedTuple):
    events: int
    answers: int
    """The counts of events routed, and of predictions and dead letters read, when this batch is through."""
    size: int


class Run:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.worker = Worker(config)
        self.sent = self.predictions = self.rejected = 0
        self._under_way: deque[_UnderWay] = deque()
        self._expected = 0
        designs = [model.spec.design for model in config.models.values()]
        self._reply_bytes = sum(
            400 + 8 * len(each.variables) + sum(len(name) + 30 for name in each.random.names) for each in designs
        )

    def play(self, batches: Iterable[Sequence[bytes]], show: Callable[[], object]) -> None:
        """Send every batch and wait for every answer, calling `show` as they come."""
        kafka, worker = self.config.kafka, self.worker
        worker.prepare()
        worker.start()
        try:
            with closing(clients.consumer(kafka, "demo")) as self._reader:
                topics = (kafka.output_topic, kafka.dead_letter_topic)
                self._reader.assign(
                    [
                        TopicPartition(topic, at, OFFSET_BEGINNING)
                        for topic in topics
                        for at in range(self.config.state.shards)
                    ]
                )
                self._wait(lambda: worker.ready, show)
                self._send(batches, show)
        finally:
            worker.stop()

    def _send(self, batches: Iterable[Sequence[bytes]], show: Callable[[], object]) -> None:
        sender, decoder = Sender(self.config), Decoder(self.config.models, self.config.limits)
        for batch in batches:
            each = max(map(len, batch)) * len(self.config.models) + self._reply_bytes
            size = max(_WINDOW_BYTES // 4 // each, 1)
            for payloads in (batch[start : start + size] for start in range(0, len(batch), size)):
                decoded = decoder.decode(payloads)
                send_batch(sender, self.config.kafka.input_topics[0], payloads, decoded)
                sender.finish()
                self.sent += len(payloads)
                self._expected += len(decoded.rejections) + sum(
                    int(own.rows.is_event.sum()) for own in decoded.events.values()
                )
                self._under_way.append(_UnderWay(self.sent, self._expected, each * len(payloads)))
                self._wait(lambda: sum(part.size for part in self._under_way) < _WINDOW_BYTES, show)
        self._wait(lambda: not self._under_way, show)

    def _wait(self, done: Callable[[], bool], show: Callable[[], object]) -> None:
        """Read what has come back, at least once and until `done`."""
        deadline, timeout = time.monotonic() + _PATIENCE, 0.0
        while timeout == 0.0 or not done():
            for message in self._reader.consume(10_000, timeout):
                if message.error() is None:
                    dead = message.topic() == self.config.kafka.dead_letter_topic
                    self.rejected, self.predictions = self.rejected + dead, self.predictions + (not dead)
            routed = self.worker.metrics.registry.get_sample_value("semastream_events_total") or 0
            answers = self.predictions + self.rejected
            while self._under_way and self._under_way[0].events <= routed and self._under_way[0].answers <= answers:
                self._under_way.popleft()
                deadline = time.monotonic() + _PATIENCE
            if self.worker.ended.is_set() or time.monotonic() > deadline:
                raise FatalError(f"the demo stalled after {answers} of {self._expected} answers")
            show()
            timeout = 0.01
