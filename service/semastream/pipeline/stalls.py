"""Measures progress from outside the stages, so that it is measured also when they are stuck or keep starting again.

Every worker watches every partition: one that no worker holds is just as stalled.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from semastream.config import Config
from semastream.kafka.topics import Topics
from semastream.metrics import Metrics


class StallMonitor:
    """Watches one stage's group."""

    def __init__(self, stage: str, metrics: Metrics, clock: Callable[[], float]) -> None:
        self._stage, self._gauge, self._clock = stage, metrics.stalled, clock
        self._lags: Mapping[int, int] = {}
        self._waiting: dict[int, int] = {}
        """The committed offset of each partition that has work."""
        self._measured_at: float | None = None
        # While Kafka does not answer, nothing can be making progress.
        self._gauge.labels(stage, "all").set_function(lambda: clock() - (self._measured_at or clock()))

    def update(self, watermarks: Mapping[int, tuple[int, int]], committed: Mapping[int, int]) -> None:
        now = self._measured_at = self._clock()
        offsets = {partition: committed.get(partition, low) for partition, (low, _) in watermarks.items()}
        self._lags = {at: max(high - max(offsets[at], low), 0) for at, (low, high) in watermarks.items()}
        waiting = {partition: offsets[partition] for partition, lag in self._lags.items() if lag}
        for partition in self._waiting.keys() - waiting.keys():
            self._gauge.remove(self._stage, str(partition))
        for partition, _ in waiting.items() - self._waiting.items():
            self._gauge.labels(self._stage, str(partition)).set_function(partial(self._since, now))
        self._waiting = waiting

    def _since(self, moment: float) -> float:
        return self._clock() - moment

    def lag(self, partitions: Iterable[int] | None) -> int:
        """The offsets that are not committed in some partitions, or in all."""
        lags = self._lags
        return sum(lags.get(partition, 0) for partition in (lags if partitions is None else partitions))


class ProgressMonitor:
    """Watches both stages, and whether the topics exist."""

    def __init__(self, config: Config, topics: Topics, metrics: Metrics, clock: Callable[[], float]) -> None:
        self._config, self._topics, self._metrics = config, topics, metrics
        self.stages = {stage: StallMonitor(stage, metrics, clock) for stage in ("router", "updater")}

    def measure(self) -> None:
        """Blocks on Kafka, and raises RetriableError."""
        config, topics = self._config, self._topics
        found = topics.describe(config.topics)
        for name in config.topics:
            self._metrics.topic_missing.labels(name).set(name not in found)
        # What a producer's open transaction holds back is not yet the router's work. One of our own is a stall.
        for stage, group, topic, stable in (
            ("router", config.name, config.kafka.input_topic, True),
            ("updater", config.updater_group, config.shard_topic, False),
        ):
            if topic in found:
                partitions = range(found[topic].partitions)
                watermarks = topics.watermarks(topic, partitions, stable=stable)
                self.stages[stage].update(watermarks, topics.group_offsets(group, topic, partitions))
