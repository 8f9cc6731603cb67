"""All that a stage reaches beyond itself. A test can replace any part."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from semastream.config import Config
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.sender import Sender
from semastream.kafka.stage import IDLE_WAIT
from semastream.kafka.topics import Topics
from semastream.metrics import Metrics
from semastream.pipeline.versions import VersionSource
from semastream.store.redis_store import RedisStateStore


class Backpressure:
    """How a worker's updater holds its routers back. The updater writes the attributes, and the routers read them."""

    def __init__(self) -> None:
        self.updater_at_work = False
        """While the updater cannot work, the input stays where it is."""
        self.updater_behind = False
        """Whether its last batch was full."""
        self.batch_share = 1.0
        """How much of a full batch each stage takes. An event whose record is not in memory takes far more of it."""
        self._batch_taken = threading.Event()

    def took_batch(self, *, full: bool) -> None:
        self.updater_behind = full
        self._batch_taken.set()

    def await_turn(self) -> None:
        """While the updater lags, let the router handle one batch for each of the updater's.

        The router then works while the updater waits for Kafka, and does not run far ahead.
        """
        if self.updater_behind:
            self._batch_taken.wait(IDLE_WAIT)
        self._batch_taken.clear()


@dataclass
class StageContext:
    config: Config
    """As in the worker's file. The models come from the catalogue."""
    metrics: Metrics
    topics: Topics
    catalogue: VersionSource
    backpressure: Backpressure = field(default_factory=Backpressure)
    clock: Callable[[], float] = time.monotonic
    now: Callable[[], float] = time.time
    """Epoch seconds, to compare with Kafka's timestamps."""

    def store(self) -> RedisStateStore:
        return RedisStateStore(self.config, self.metrics)

    def sender(self, batch_bytes: int) -> Sender:
        return Sender(self.config, batch_bytes)

    def shard_reader(self) -> PartitionReader:
        """It does not wait for open transactions, and so also sees what they will abort."""
        return PartitionReader(self.config, self.config.shard_topic, {"isolation.level": "read_uncommitted"})

    def reader(self, topic: str) -> PartitionReader:
        return PartitionReader(self.config, topic)
