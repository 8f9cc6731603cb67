"""All that a stage reaches beyond itself. A test can replace any part."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from semastream.config import Config
from semastream.kafka.partition_reader import PartitionReader
from semastream.kafka.sender import Sender
from semastream.kafka.topics import Topics
from semastream.metrics import Metrics
from semastream.pipeline.backpressure import Backpressure
from semastream.pipeline.versions import VersionSource
from semastream.store.redis_store import RedisStateStore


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
